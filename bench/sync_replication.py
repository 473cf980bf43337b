"""The cost of `sync-replication` in throughput and latency, on a node and through the proxy."""

from __future__ import annotations

import argparse
import csv
import sys
from dataclasses import dataclass
from statistics import median

from method import KEYS, RANDOM_KEY, VALUE, describe_machine, positive
from servers import HOST, Server, Servers, run, wait_until
from subjects import NO_SAVES, SHARDS

MODES = ("no", "yes")


@dataclass(frozen=True)
class Load:
    clients: int
    depth: int
    # Requests, as a multiple of --requests, so that each run takes about as long.
    scale: float


LOADS = [Load(1, 1, 0.2), Load(50, 1, 1), Load(50, 32, 10)]


@dataclass(frozen=True)
class Sample:
    per_second: float
    p50_ms: float
    p99_ms: float


def pair(servers: Servers, mode: str) -> Server:
    master = servers.node(*NO_SAVES, "--sync-replication", mode)
    servers.node(*NO_SAVES, "--sync-replication", mode, "--replicaof", HOST, master.port)
    wait_until("the replica", lambda: master.client().wait(1, 100))
    return master


def cluster(servers: Servers, mode: str) -> Server:
    nodes = servers.cluster(SHARDS, 1, *NO_SAVES, "--sync-replication", mode)
    return servers.proxy(nodes, "--threads", 1)


SUBJECTS = {"node": pair, "proxy": cluster}


def measure(server: Server, load: Load, requests: int) -> Sample:
    """redis-benchmark fails at the first error reply, so every write counted was confirmed."""
    turn = load.clients * load.depth
    count = max(1, round(requests * load.scale / turn)) * turn
    options = ["-c", load.clients, "-P", load.depth, "-r", KEYS, "-n", count, "--csv"]
    command = ["redis-benchmark", "-h", HOST, "-p", server.port, *options]
    output = run(*command, "SET", RANDOM_KEY, VALUE, seconds=3600)
    row = next(csv.DictReader(line for line in output.splitlines() if line.startswith('"')))
    return Sample(float(row["rps"]), float(row["p50_latency_ms"]), float(row["p99_latency_ms"]))


def compare(targets: dict[str, Server], load: Load, options: argparse.Namespace) -> list[str]:
    """The cells of one row: without, with, and the ratio of their throughput."""
    samples: dict[str, list[Sample]] = {mode: [] for mode in MODES}
    for number in range(options.pairs):
        for mode in reversed(MODES) if number % 2 else MODES:
            samples[mode].append(measure(targets[mode], load, options.requests))
    cells = [
        f"{median(it.per_second for it in runs) / 1000:.1f}k, "
        f"{median(it.p50_ms for it in runs):.2f}, {median(it.p99_ms for it in runs):.2f}"
        for runs in samples.values()
    ]
    ratios = [on.per_second / off.per_second for off, on in zip(*samples.values(), strict=True)]
    return [*cells, f"{median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run sync_replication", description=__doc__)
    parser.add_argument("--pairs", type=positive, default=5, help="runs with and without")
    parser.add_argument(
        "--requests", type=positive, default=100_000, help="per run, with 50 clients at depth 1"
    )
    parser.add_argument("--subjects", nargs="+", choices=SUBJECTS, default=list(SUBJECTS))
    options = parser.parse_args()
    describe_machine()
    print(
        "\n| SET to | Clients | Depth | Off: per second, p50 ms, p99 ms | On | Throughput on/off |"
    )
    print("|---" * 6 + "|")
    for name in options.subjects:
        with Servers() as servers:
            targets = {mode: SUBJECTS[name](servers, mode) for mode in MODES}
            for load in LOADS:
                cells = [name, load.clients, load.depth, *compare(targets, load, options)]
                print("| " + " | ".join(map(str, cells)) + " |")
                sys.stdout.flush()


if __name__ == "__main__":
    main()
