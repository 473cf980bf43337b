"""Time from the death of a master to the first write that its replica accepts."""

from __future__ import annotations

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import redis

from servers import Kind, Server, Servers, wait_until

TITLES: dict[Kind, str] = {"slotmesh": "slotmesh", "redis": "Redis 7.0", "valkey": "Valkey 9.1"}
# In the first third of the slots, which the first of three masters owns.
KEY = "bar"
POLL_SECONDS = 0.002
LIMIT_SECONDS = 120


def first_write(node: Server) -> float:
    """Writes until the node accepts, and returns when that was."""
    client = node.client()
    deadline = time.monotonic() + LIMIT_SECONDS
    while time.monotonic() < deadline:
        try:
            if client.incr(KEY) != 2:
                raise RuntimeError("the new master lacks the write that it had acknowledged")
            return time.monotonic()
        except redis.ResponseError:
            time.sleep(POLL_SECONDS)
    raise TimeoutError(f"no failover within {LIMIT_SECONDS} s:\n{node.log()}")


def measure(kind: Kind, fault: str) -> float:
    """Seconds that one failover takes, in a new cluster of three masters and three replicas."""
    with Servers() as servers:
        nodes = servers.cluster(3, 1, kind=kind).nodes
        master, replica = nodes[0], nodes[3]
        client = master.client(single_connection_client=True)
        client.set(KEY, 1)
        wait_until("the replica to have the key", lambda: client.wait(1, 1000))
        start = time.monotonic()
        if fault == "kill":
            master.process.kill()
        else:
            master.freeze()
        return first_write(replica) - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--fault", choices=["kill", "freeze"], default="kill")
    parser.add_argument("--subjects", nargs="+", choices=list(TITLES), default=list(TITLES))
    options = parser.parse_args()
    times: dict[Kind, list[float]] = {kind: [] for kind in options.subjects}
    # The subjects of a round run side by side: they spend their time waiting.
    with ThreadPoolExecutor() as pool:
        for number in range(options.runs):
            results = pool.map(lambda kind: measure(kind, options.fault), times)
            for kind, seconds in zip(times, results, strict=True):
                times[kind].append(seconds)
                print(f"run {number + 1}, {TITLES[kind]}: {seconds:.3f} s", file=sys.stderr)
    print("| | Median | Fastest | Slowest |\n|---|---|---|---|")
    for kind, runs in times.items():
        print(f"| {TITLES[kind]} | {median(runs):.3f} s | {min(runs):.3f} s | {max(runs):.3f} s |")


if __name__ == "__main__":
    main()
