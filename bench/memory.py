"""Resident memory per key in cluster mode, beside Valkey and Redis."""

from __future__ import annotations

import argparse
import socket
from pathlib import Path

from servers import HOST, PATIENCE_SECONDS, Kind, Server, Servers, wait_until

BATCH = 1000
KEY = "key:%012d"
KINDS: tuple[Kind, ...] = ("slotmesh", "valkey", "redis")
FIELDS = [word for n in range(5) for word in (f"field{n}", f"value-{n:02}")]
SHAPES = {
    "16-byte value": ["SET", KEY, "x" * 16],
    "64-byte value with expiry": ["SET", KEY, "x" * 64, "EX", "86400"],
    "hash of five short fields": ["HSET", KEY, *FIELDS],
}


def lone_master(servers: Servers, kind: Kind) -> Server:
    """A cluster of one node, which has every slot."""
    server = servers.node("--cluster-enabled", "yes", "--save", "", kind=kind)
    server.cli("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until("the cluster", lambda: "cluster_state:ok" in server.cli("CLUSTER", "INFO"))
    return server


def resident_bytes(server: Server) -> int:
    status = Path(f"/proc/{server.pid}/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) * 1024


def fill(server: Server, command: list[str], numbers: range) -> None:
    """Runs the command once for each numbered key."""
    words = "".join(f"${len(word % 0 if word == KEY else word)}\r\n{word}\r\n" for word in command)
    template = f"*{len(command)}\r\n{words}".encode()
    with (
        socket.create_connection((HOST, server.port), PATIENCE_SECONDS) as link,
        link.makefile("rb") as replies,
    ):
        for start in range(0, len(numbers), BATCH):
            batch = numbers[start : start + BATCH]
            link.sendall(b"".join(template % number for number in batch))
            for _ in batch:
                if (reply := replies.readline())[:1] not in (b"+", b":"):
                    raise RuntimeError(f"{server.command} answered {reply!r}")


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
