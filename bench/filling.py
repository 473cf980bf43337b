"""Fills a server with numbered keys."""

from __future__ import annotations

import socket
from collections.abc import Sequence

from servers import HOST, PATIENCE_SECONDS, Server

BATCH = 1000
# The names that redis-benchmark gives its keys.
KEY = "key:%012d"


def fill(server: Server, command: Sequence[str], numbers: range) -> None:
    """Runs the command once for each number, which takes the place of `%012d` in one word."""
    lengths = (len(word % 0 if "%" in word else word) for word in command)
    words = "".join(f"${n}\r\n{word}\r\n" for n, word in zip(lengths, command, strict=True))
    template = f"*{len(command)}\r\n{words}".encode()
    with socket.create_connection((HOST, server.port), PATIENCE_SECONDS) as link:
        for start in range(0, len(numbers), BATCH):
            batch = numbers[start : start + BATCH]
            link.sendall(b"".join([template % number for number in batch]))
            missing = len(batch)
            while missing:
                replies = link.recv(1 << 16)
                if not replies or b"-" in replies:
                    raise RuntimeError(f"{server.command} answered {replies[:200]!r}")
                missing -= replies.count(b"\n")
