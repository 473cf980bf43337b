"""CPU time per request: our proxy beside twemproxy and Envoy, our node beside Valkey and Redis."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from filling import KEY, fill
from method import (
    GET,
    KEYS,
    SMALL,
    VALUE,
    Cores,
    Load,
    Sample,
    allow_many_files,
    cpu_cell,
    describe_machine,
    measure,
    positive,
    print_table,
    ratio_cell,
    speed_cell,
    take_turns,
)
from servers import Server, Servers
from subjects import SUBJECTS

# The keys of the large values, how many there are, and their size.
LARGE = {"16k": (2000, 16 << 10), "1m": (50, 1 << 20)}


def large(title: str, name: str, scale: float) -> dict[str, Load]:
    (keys, size), key = LARGE[name], f"{name}:__rand_int__"
    return {
        f"get{name}": Load(f"GET, {title}", ("GET", key), scale=scale, keys=keys),
        f"set{name}": Load(f"SET, {title}", ("SET", key), scale=scale, keys=keys, value="x" * size),
    }


HEAVY = {
    **large("16 KB", "16k", 0.3),
    **large("1 MB", "1m", 0.01),
    "crowd": Load("GET, 5,000 clients", GET, clients=5000),
}
LOADS = SMALL | HEAVY
RATIOS = [
    ("node", "valkey"),
    ("node", "redis"),
    ("proxy", "twemproxy"),
    ("mesh", "twemproxy"),
    ("proxy", "envoy"),
    ("proxy", "redis"),
]

# The heavy loads are for these alone.
PROXIES = ["proxy", "mesh", "twemproxy", "envoy"]

Samples = dict[tuple[str, str], list[Sample]]


def loads_of(subject: str, loads: list[str]) -> list[str]:
    return [load for load in loads if load in SMALL or subject in PROXIES]


def prepare(server: Server, loads: list[str]) -> None:
    """Writes every key that redis-benchmark will ask for, so that each GET is a hit."""
    fill(server, ["SET", KEY, VALUE], range(KEYS))
    for name, (keys, size) in LARGE.items():
        if f"get{name}" in loads:
            for number in range(keys):
                fill(server, ["SET", f"{name}:%012d", "x" * size], range(number, number + 1))


def collect(options: argparse.Namespace) -> Samples:
    cores = Cores()
    samples: Samples = {}
    with Servers() as servers:
        started = [(name, cores.isolate(SUBJECTS[name][1](servers))) for name in options.subjects]
        for name, server in started:
            prepare(server, loads_of(name, options.loads))
        for order in take_turns(started, options.pairs):
            for load in options.loads:
                for name, server in order:
                    if loads_of(name, [load]):
                        sample = measure(server, LOADS[load], options.requests)
                        samples.setdefault((name, load), []).append(sample)
    return samples


def report(samples: Samples, subjects: list[str], loads: list[str]) -> None:
    def by_subject(cell: Callable[[list[Sample]], str]) -> dict[str, list[str]]:
        return {
            SUBJECTS[name][0]: [cell(samples[name, load]) for load in loads] for name in subjects
        }

    ratios = {
        f"{SUBJECTS[ours][0]} / {SUBJECTS[peer][0]}": [
            ratio_cell(samples[ours, load], samples[peer, load]) for load in loads
        ]
        for ours, peer in RATIOS
        if ours in subjects and peer in subjects
    }
    columns = [LOADS[load].title for load in loads]
    print_table("CPU µs per request", columns, by_subject(cpu_cell))
    print_table("Ratio of CPU time: median (range)", columns, ratios)
    print_table("Requests per second, p50 ms, p99 ms", columns, by_subject(speed_cell))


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
    allow_many_files()
    samples = collect(options)
    for group in (SMALL, HEAVY):
        if loads := [load for load in options.loads if load in group]:
            report(samples, [name for name in options.subjects if loads_of(name, loads)], loads)


if __name__ == "__main__":
    main()
