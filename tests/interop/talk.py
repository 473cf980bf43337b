"""A connection that shows every frame as it comes, pushes included."""

from __future__ import annotations

import shlex
import socket
from typing import Any, Self

from servers import HOST, PATIENCE_SECONDS, Server


class Error(str):
    pass


class Push(list[Any]):
    def __repr__(self) -> str:
        return ">" + super().__repr__()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Push) and super().__eq__(other)


class Talk:
    def __init__(self, server: Server) -> None:
        self.socket = socket.create_connection((HOST, server.port), PATIENCE_SECONDS)
        self.file = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()
        self.socket.close()

    def send(self, *commands: str) -> None:
        """Writes commands all at once. Their words are quoted as in a shell."""
        parts = []
        for command in commands:
            words = [word.encode() for word in shlex.split(command)]
            parts += [b"*%d\r\n" % len(words), *(b"$%d\r\n%s\r\n" % (len(w), w) for w in words)]
        self.socket.sendall(b"".join(parts))

    def read(self) -> Any:
        """The next frame: text, a list or a dict. Numbers and null are text too."""
        line = self.file.readline()
        if not line:
            raise ConnectionError("the server closed the connection")
        kind, text = chr(line[0]), line[1:-2].decode(errors="replace")
        if kind == "_" or (kind in "$*" and text == "-1"):
            return "(nil)"
        if kind in "$=":
            return self.file.read(int(text) + 2)[:-2].decode(errors="replace")
        if kind in "%|":
            pairs = {self.read(): self.read() for _ in range(int(text))}
            return pairs if kind == "%" else [pairs, self.read()]
        if kind in "*~>":
            items = [self.read() for _ in range(int(text))]
            return Push(items) if kind == ">" else items
        return Error(text) if kind == "-" else text

    def call(self, command: str) -> Any:
        self.send(command)
        return self.read()
