"""A node with many keys, beside Valkey: cost per request, and the worst delays."""

from __future__ import annotations

import argparse
import socket
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import median

from filling import KEY, fill
from method import (
    SMALL,
    VALUE,
    Cores,
    Sample,
    cpu_cell,
    describe_machine,
    measure,
    positive,
    print_table,
    ratio_cell,
    take_turns,
)
from servers import HOST, PATIENCE_SECONDS, Kind, Server, Servers, wait_until
from subjects import lone_master

KINDS: tuple[Kind, Kind] = ("slotmesh", "valkey")
LOADS = [SMALL["get32"], SMALL["set32"]]
MILLION = 1_000_000
PROBE_PAUSE_SECONDS = 0.001
MAX_PROBE_SECONDS = 600
# The keys that expire together are given this long, beyond twice what it took to write them.
EXPIRY_LEAD_SECONDS = 3
DONE = b"probes:done"


def probe(port: int) -> float:
    """Asks for a key every millisecond until it is there. Gives the longest wait, in ms."""
    worst, deadline = 0.0, time.monotonic() + MAX_PROBE_SECONDS
    with socket.create_connection((HOST, port), PATIENCE_SECONDS) as link:
        while (sent := time.monotonic()) < deadline:
            link.sendall(b"DEL %s\r\n" % DONE)
            reply = link.recv(64)
            worst = max(worst, time.monotonic() - sent)
            if reply != b":0\r\n":
                return worst * 1000
            time.sleep(PROBE_PAUSE_SECONDS)
    raise TimeoutError("the work did not end")


def worst_delay(server: Server, work: Callable[[], object]) -> float:
    """What another client, in a process of its own, sees while `work` runs."""
    with ProcessPoolExecutor(1) as pool:
        worst = pool.submit(probe, server.port)
        wait_until("the probe", lambda: "cmd=del" in server.cli("CLIENT", "LIST"))
        try:
            work()
        finally:
            server.client().set(DONE, 1)
        return worst.result()


def expire_a_million(server: Server) -> float:
    client = server.client()
    before, started = client.dbsize(), time.time()
    fill(server, ["SET", "brief:%012d", VALUE, "EX", "86400"], range(MILLION))
    when = time.time() + 2 * (time.time() - started) + EXPIRY_LEAD_SECONDS
    fill(server, ["PEXPIREAT", "brief:%012d", str(int(when * 1000))], range(MILLION))
    if time.time() > when:
        raise RuntimeError("the keys began to expire before all had their time")
    return worst_delay(server, lambda: wait_until("expiry", lambda: client.dbsize() == before, 300))


def delete_a_huge_hash(server: Server) -> float:
    client = server.client()
    fill(server, ["HSET", "huge", "field:%012d", VALUE], range(MILLION))

    def delete() -> None:
        client.delete("huge")
        wait_until("freeing", lambda: not client.info("memory")["lazyfree_pending_objects"])

    return worst_delay(server, delete)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run scale", description=__doc__)
    parser.add_argument("--pairs", type=positive, default=5)
    parser.add_argument("--keys", type=positive, nargs="+", default=[MILLION, 10 * MILLION])
    parser.add_argument("--repeats", type=positive, default=3, help="of expiry and deletion")
    options = parser.parse_args()
    describe_machine()
    cores, counts = Cores(), sorted(options.keys)
    costs: dict[str, list[str]] = {}
    with Servers() as servers:
        nodes = [cores.isolate(lone_master(servers, kind)) for kind in KINDS]
        loading = dict.fromkeys(nodes, 0.0)
        for first, count in zip([0, *counts], counts, strict=False):
            for node in nodes:
                load_keys = partial(fill, node, ["SET", KEY, VALUE], range(first, count))
                loading[node] = max(loading[node], worst_delay(node, load_keys))
            for load in (replace(load, keys=count) for load in LOADS):
                runs: dict[Server, list[Sample]] = {node: [] for node in nodes}
                for order in take_turns(nodes, options.pairs):
                    for node in order:
                        runs[node].append(measure(node, load, 50_000))
                cells = [*map(cpu_cell, runs.values()), ratio_cell(*runs.values())]
                costs[f"{load.title}, {count:,} keys"] = cells
        print_table("CPU µs per request", ["slotmesh", "Valkey", "Ratio"], costs)

        delays = {f"Loading {counts[-1]:,} keys": [f"{loading[node]:.1f}" for node in nodes]}
        for title, trial in [
            ("A million keys expire at once", expire_a_million),
            ("DEL of a hash of a million fields", delete_a_huge_hash),
        ]:
            trials = ([trial(node) for _ in range(options.repeats)] for node in nodes)
            delays[title] = [f"{median(worst):.1f} ({max(worst):.1f})" for worst in trials]
        print_table("Worst delay in ms: median (highest)", ["slotmesh", "Valkey"], delays)


if __name__ == "__main__":
    main()
