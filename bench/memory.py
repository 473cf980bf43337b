"""Resident memory per key in cluster mode, beside Valkey and Redis."""

from __future__ import annotations

import argparse

from filling import KEY, fill
from method import resident_bytes
from servers import Kind, Servers
from subjects import lone_master

KINDS: tuple[Kind, ...] = ("slotmesh", "valkey", "redis")
FIELDS = [word for n in range(5) for word in (f"field{n}", f"value-{n:02}")]
SHAPES = {
    "16-byte value": ["SET", KEY, "x" * 16],
    "64-byte value with expiry": ["SET", KEY, "x" * 64, "EX", "86400"],
    "hash of five short fields": ["HSET", KEY, *FIELDS],
}


def bytes_per_key(kind: Kind, command: list[str], counts: list[int]) -> list[float]:
    """The growth of the resident set since the node was empty, as it passes each count."""
    with Servers() as servers:
        server = lone_master(servers, kind)
        empty, figures = resident_bytes(server), []
        for first, count in zip([0, *counts], counts, strict=False):
            fill(server, command, range(first, count))
            figures.append((resident_bytes(server) - empty) / count)
        return figures


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run memory", description=__doc__)
    parser.add_argument("--keys", type=int, nargs="+", default=[1_000_000, 2_000_000, 5_000_000])
    counts = sorted(parser.parse_args().keys)
    print("| Bytes per key | Keys | slotmesh | Valkey | Redis | slotmesh / Valkey |")
    print("|---" * 6 + "|")
    for title, command in SHAPES.items():
        figures = [bytes_per_key(kind, command, counts) for kind in KINDS]
        for count, ours, valkey, redis in zip(counts, *figures, strict=True):
            cells = f"{ours:.1f} | {valkey:.1f} | {redis:.1f} | {ours / valkey:.2f}"
            print(f"| {title} | {count:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
