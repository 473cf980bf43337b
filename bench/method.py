"""How CPU time per request is measured and reported."""

from __future__ import annotations

import argparse
import os
import resource
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import TypeVar

from servers import HOST, Server, run, server_command, slotmesh_binary

RANDOM_KEY = "key:__rand_int__"
VALUE = "x" * 64
KEYS = 200_000

T = TypeVar("T")


@dataclass(frozen=True)
class Load:
    title: str
    # What follows redis-benchmark's options: a command, or `-t` and one of its own tests.
    command: tuple[str, ...]
    depth: int = 1
    # Requests, as a multiple of --requests, so that each run takes about as long.
    scale: float = 1
    clients: int = 50
    keys: int = KEYS
    # A last argument that is too long for a command line.
    value: str = ""


GET = ("GET", RANDOM_KEY)
SMALL = {
    "get1": Load("GET, depth 1", GET),
    "get32": Load("GET, depth 32", GET, depth=32, scale=10),
    "set32": Load("SET, depth 32", ("SET", RANDOM_KEY, VALUE), depth=32, scale=10),
    "mget": Load("MGET of 20", ("MGET", *[RANDOM_KEY] * 20), scale=0.3),
}


@dataclass(frozen=True)
class Sample:
    cpu_us: float
    per_second: float
    p50_ms: float
    p99_ms: float


class Cores:
    """Puts this process and all that it starts on one core, and keeps another for the measured."""

    def __init__(self) -> None:
        self._cores = sorted(os.sched_getaffinity(0))
        if len(self._cores) < 2:
            sys.exit("This benchmark needs two cores.")
        os.sched_setaffinity(0, {self._cores[0]})

    def isolate(self, server: Server) -> Server:
        run("taskset", "--all-tasks", "--cpu-list", "--pid", self._cores[-1], server.pid)
        return server


def allow_many_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def resident_bytes(server: Server) -> int:
    status = Path(f"/proc/{server.pid}/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) * 1024


def cpu_seconds(pid: int) -> float:
    """User plus system time of all threads, from the clock that clock_getcpuclockid(3) names."""
    return time.clock_gettime((~pid << 3) | 2)


def measure(server: Server, load: Load, requests: int) -> Sample:
    turn = load.clients * load.depth
    count = max(1, round(requests * load.scale / turn)) * turn
    options = ["-c", load.clients, "-r", load.keys, "-d", len(VALUE), "-P", load.depth, "-n", count]
    options += ["-h", HOST, "-p", server.port, "--csv", *(["-x"] if load.value else [])]
    before = cpu_seconds(server.pid)
    output = run("redis-benchmark", *options, *load.command, stdin=load.value, seconds=3600)
    spent = cpu_seconds(server.pid) - before
    # The last seven columns. The first repeats the command, quotes and all.
    figures = output.rsplit('","', 7)[1:]
    per_second, _, _, p50, _, p99, _ = (float(text.strip('"\n')) for text in figures)
    return Sample(spent / count * 1e6, per_second, p50, p99)


def take_turns(subjects: Sequence[T], pairs: int) -> Iterator[Sequence[T]]:
    """The order of the subjects in each round: reversed in every other."""
    for pair in range(pairs):
        print(f"round {pair + 1} of {pairs}", file=sys.stderr)
        yield subjects[::-1] if pair % 2 else subjects


def cpu_ratios(ours: Iterable[Sample], peer: Iterable[Sample]) -> list[float]:
    return [a.cpu_us / b.cpu_us for a, b in zip(ours, peer, strict=True)]


def cpu_cell(runs: Sequence[Sample]) -> str:
    return f"{median(run.cpu_us for run in runs):.2f}"


def ratio_cell(ours: Iterable[Sample], peer: Iterable[Sample]) -> str:
    ratios = cpu_ratios(ours, peer)
    return f"{median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"


def speed_cell(runs: Sequence[Sample]) -> str:
    p50, p99 = median(run.p50_ms for run in runs), median(run.p99_ms for run in runs)
    return f"{median(run.per_second for run in runs) / 1000:,.1f}k, {p50:.2f}, {p99:.2f}"


def print_table(title: str, columns: Sequence[str], rows: dict[str, list[str]]) -> None:
    print(f"\n| {title} | " + " | ".join(columns) + " |")
    print("|---" * (len(columns) + 1) + "|")
    for name, cells in rows.items():
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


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
