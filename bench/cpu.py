"""CPU time per request: our proxy beside twemproxy, and our node beside Redis and Valkey."""

from __future__ import annotations

import argparse
import csv
import os
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from servers import (
    HOST,
    PATIENCE_SECONDS,
    Kind,
    Server,
    Servers,
    run,
    server_command,
    slotmesh_binary,
)

CLIENTS = 50
KEYS = 200_000
VALUE = "x" * 64
RANDOM_KEY = "key:__rand_int__"
SHARDS = 3
NO_SAVES = ("--save", "")


@dataclass(frozen=True)
class Load:
    title: str
    command: tuple[str, ...]
    depth: int
    # Requests, as a multiple of --requests, so that each run takes about as long.
    scale: float


LOADS = {
    "get1": Load("GET, depth 1", ("GET", RANDOM_KEY), 1, 1),
    "get32": Load("GET, depth 32", ("GET", RANDOM_KEY), 32, 10),
    "set32": Load("SET, depth 32", ("SET", RANDOM_KEY, VALUE), 32, 10),
    "mget": Load("MGET of 20", ("MGET", *[RANDOM_KEY] * 20), 1, 0.5),
}


@dataclass(frozen=True)
class Sample:
    cpu_us: float
    per_second: float
    p50_ms: float
    p99_ms: float


def node(kind: Kind) -> Callable[[Servers], Server]:
    return lambda servers: servers.node(*NO_SAVES, kind=kind)


def proxy(backends: Kind) -> Callable[[Servers], Server]:
    return lambda servers: servers.proxy(
        servers.cluster(SHARDS, 0, *NO_SAVES, kind=backends), "--threads", 1
    )


def twemproxy(servers: Servers) -> Server:
    """It knows nothing of Redis Cluster, so its backends are standalone."""
    port = servers.port()
    server = servers.program(
        ["nutcracker", "-c", "pool.yml", "-a", HOST, "-s", servers.port()], port
    )
    lines = [
        f"listen: {server.address}",
        "redis: true",
        "hash: fnv1a_64",
        "distribution: modula",
        "servers:",
    ]
    lines += [f"  - {servers.redis(*NO_SAVES).address}:1" for _ in range(SHARDS)]
    (server.dir / "pool.yml").write_text("pool:\n" + "".join(f"  {line}\n" for line in lines))
    return server.start()


SUBJECTS: dict[str, tuple[str, Callable[[Servers], Server]]] = {
    "node": ("slotmesh node", node("slotmesh")),
    "valkey": ("Valkey", node("valkey")),
    "redis": ("Redis", node("redis")),
    "proxy": ("slotmesh proxy, Redis nodes", proxy("redis")),
    "twemproxy": ("twemproxy, Redis nodes", twemproxy),
    "mesh": ("slotmesh proxy, slotmesh nodes", proxy("slotmesh")),
}
RATIOS = [
    ("node", "valkey"),
    ("node", "redis"),
    ("proxy", "twemproxy"),
    ("mesh", "twemproxy"),
    ("proxy", "redis"),
]

Samples = dict[tuple[str, str], list[Sample]]


def fill(server: Server) -> None:
    """Writes every key that redis-benchmark will ask for, so that each GET is a hit."""
    batch = 1000
    with (
        socket.create_connection((HOST, server.port), PATIENCE_SECONDS) as link,
        link.makefile("rb") as replies,
    ):
        for first in range(0, KEYS, batch):
            keys = (f"key:{number:012}" for number in range(first, first + batch))
            tail = f"${len(VALUE)}\r\n{VALUE}\r\n"
            link.sendall(
                "".join(f"*3\r\n$3\r\nSET\r\n$16\r\n{key}\r\n{tail}" for key in keys).encode()
            )
            for _ in range(batch):
                if (reply := replies.readline()) != b"+OK\r\n":
                    raise RuntimeError(f"{server.command} answered {reply!r}")


def cpu_seconds(pid: int) -> float:
    """User plus system time of all threads, from the clock that clock_getcpuclockid(3) names."""
    return time.clock_gettime((~pid << 3) | 2)


def measure(server: Server, load: Load, requests: int) -> Sample:
    turn = CLIENTS * load.depth
    count = max(1, round(requests * load.scale / turn)) * turn
    options = ["-c", CLIENTS, "-r", KEYS, "-P", load.depth, "-n", count, "--csv"]
    before = cpu_seconds(server.pid)
    output = run(
        "redis-benchmark", "-h", HOST, "-p", server.port, *options, *load.command, seconds=3600
    )
    spent = cpu_seconds(server.pid) - before
    row = next(csv.DictReader(line for line in output.splitlines() if line.startswith('"')))
    return Sample(
        spent / count * 1e6,
        float(row["rps"]),
        float(row["p50_latency_ms"]),
        float(row["p99_latency_ms"]),
    )


def collect(options: argparse.Namespace) -> Samples:
    """The measured process has one core, and the load and the backends share another."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("This benchmark needs two cores.")
    os.sched_setaffinity(0, {cores[0]})
    samples: Samples = {}
    with Servers() as servers:
        started = [(name, SUBJECTS[name][1](servers)) for name in options.subjects]
        for _, server in started:
            run("taskset", "--all-tasks", "--cpu-list", "--pid", cores[-1], server.pid)
            fill(server)
        for pair in range(options.pairs):
            print(f"pair {pair + 1} of {options.pairs}", file=sys.stderr)
            for load in options.loads:
                for name, server in reversed(started) if pair % 2 else started:
                    sample = measure(server, LOADS[load], options.requests)
                    samples.setdefault((name, load), []).append(sample)
    return samples


def print_table(title: str, loads: list[str], rows: dict[str, list[str]]) -> None:
    print(f"\n| {title} | " + " | ".join(LOADS[load].title for load in loads) + " |")
    print("|---" * (len(loads) + 1) + "|")
    for name, cells in rows.items():
        print(f"| {name} | " + " | ".join(cells) + " |")


def report(samples: Samples, subjects: list[str], loads: list[str]) -> None:
    def by_subject(cell: Callable[[list[Sample]], str]) -> dict[str, list[str]]:
        return {
            SUBJECTS[name][0]: [cell(samples[name, load]) for load in loads] for name in subjects
        }

    def ratio(ours: str, peer: str, load: str) -> str:
        pairs = zip(samples[ours, load], samples[peer, load], strict=True)
        ratios = [a.cpu_us / b.cpu_us for a, b in pairs]
        return f"{median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"

    def speed(runs: list[Sample]) -> str:
        p50, p99 = median(run.p50_ms for run in runs), median(run.p99_ms for run in runs)
        return f"{median(run.per_second for run in runs) / 1000:.0f}k, {p50:.2f}, {p99:.2f}"

    ratios = {
        f"{SUBJECTS[ours][0]} / {SUBJECTS[peer][0]}": [ratio(ours, peer, load) for load in loads]
        for ours, peer in RATIOS
        if ours in subjects and peer in subjects
    }
    print_table(
        "CPU µs per request",
        loads,
        by_subject(lambda runs: f"{median(run.cpu_us for run in runs):.2f}"),
    )
    print_table("Ratio of CPU time: median (range)", loads, ratios)
    print_table("Requests per second, p50 ms, p99 ms", loads, by_subject(speed))


def describe_machine() -> None:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(": ")[-1] for line in lines if line.startswith("model name")), "CPU")
    print(f"{model}, {len(os.sched_getaffinity(0))} cores, Linux {os.uname().release}")
    for program in (
        slotmesh_binary(),
        *server_command("redis"),
        *server_command("valkey"),
        "nutcracker",
    ):
        print(run(program, "--version").splitlines()[0].split(" sha=")[0])


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run cpu", description=__doc__)
    parser.add_argument(
        "--pairs", type=positive, default=5, help="runs of each subject under each load"
    )
    parser.add_argument(
        "--requests",
        type=positive,
        default=100_000,
        help="per run at depth 1; ten times this at depth 32",
    )
    parser.add_argument("--subjects", nargs="+", choices=SUBJECTS, default=list(SUBJECTS))
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    options = parser.parse_args()
    describe_machine()
    report(collect(options), options.subjects, options.loads)


if __name__ == "__main__":
    main()
