"""A pipelined connection that parses a reply only when asked to.

A step is a few commands that belong together, such as a transaction. Each is followed by an ECHO,
so one `split` cuts a whole pipeline's replies into steps, and equal steps are never parsed.
"""

import selectors
import socket
from collections.abc import Sequence
from typing import NamedTuple

from servers import HOST, PATIENCE_SECONDS

Command = Sequence[bytes]
Step = Sequence[Command]

MARK = b"end-of-step-5f0c1e"
MARK_BULK = b"$%d\r\n%s\r\n" % (len(MARK), MARK)
# A reply that ends in the mark, as when pushed to a subscriber, ends a step just as well.
END_OF_STEP = b"*2\r\n$4\r\nECHO\r\n" + MARK_BULK


class Reply(NamedTuple):
    """A RESP value. The kind is its type byte; the content is bytes, or a tuple of replies."""

    kind: bytes
    content: "bytes | tuple[Reply, ...]"

    @property
    def items(self) -> "tuple[Reply, ...]":
        return self.content if isinstance(self.content, tuple) else ()

    @property
    def text(self) -> bytes:
        return self.content if isinstance(self.content, bytes) else b""

    def __repr__(self) -> str:
        shown = list(self.content) if isinstance(self.content, tuple) else self.content[:200]
        return self.kind.decode() + repr(shown).removeprefix("b")


def encode(step: Step) -> bytes:
    parts = []
    for command in step:
        parts.append(b"*%d\r\n" % len(command))
        parts += [b"$%d\r\n%s\r\n" % (len(word), word) for word in command]
    return b"".join(parts)


def pipeline(steps: Sequence[Step], after_each: Step = ()) -> bytes:
    tail = encode(after_each) + END_OF_STEP
    return b"".join(encode(step) + tail for step in steps)


def parse(data: bytes) -> list[Reply]:
    replies, at = [], 0
    while at < len(data):
        reply, at = parse_one(data, at)
        replies.append(reply)
    return replies


def parse_one(data: bytes, at: int) -> tuple[Reply, int]:
    end = data.index(b"\r\n", at)
    kind, line, at = data[at : at + 1], data[at + 1 : end], end + 2
    if kind in b"$=*~>%" and line == b"-1":
        return Reply(b"_", kind), at
    if kind in b"$=":
        return Reply(kind, data[at : at + int(line)]), at + int(line) + 2
    if kind not in b"*~>%":
        return Reply(kind, line), at
    items = []
    for _ in range(int(line) * (2 if kind == b"%" else 1)):
        item, at = parse_one(data, at)
        items.append(item)
    return Reply(kind, tuple(items)), at


class Link:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((HOST, port), PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setblocking(False)

    def close(self) -> None:
        self.socket.close()

    def exchange(self, requests: bytes, steps: int) -> list[bytes]:
        """Sends while it reads, until it has the replies of so many steps."""
        unsent, unfinished = memoryview(requests), b""
        finished: list[bytes] = []
        with selectors.DefaultSelector() as selector:
            selector.register(self.socket, selectors.EVENT_READ)
            while len(finished) < steps:
                writing = selectors.EVENT_WRITE if unsent else 0
                selector.modify(self.socket, selectors.EVENT_READ | writing)
                ready = selector.select(PATIENCE_SECONDS)
                if not ready:
                    raise TimeoutError(f"no reply to step {len(finished)}")
                if ready[0][1] & selectors.EVENT_WRITE:
                    unsent = unsent[self.socket.send(unsent) :]
                if ready[0][1] & selectors.EVENT_READ:
                    if not (data := self.socket.recv(1 << 18)):
                        raise ConnectionError(f"closed at step {len(finished)}")
                    *whole, unfinished = (unfinished + data).split(MARK_BULK)
                    finished += whole
        return finished

    def run(self, steps: Sequence[Step]) -> list[bytes]:
        return self.exchange(pipeline(steps), len(steps))

    def call(self, *words: object) -> Reply:
        """Runs one command that must succeed."""
        command = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        [reply] = parse(self.run([[command]])[0])
        assert reply.kind != b"-", f"{command}: {reply}"
        return reply
