"""A move of 2,730 slots under writes: its time and a client's worst stall, beside Valkey."""

from __future__ import annotations

import argparse
import gc
import multiprocessing
import socket
import time
from binascii import crc_hqx
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, cycle, islice
from multiprocessing.connection import Connection
from statistics import median
from typing import Any

from servers import HOST, PATIENCE_SECONDS, Kind, Server, Servers, wait_until

LAST_SLOT = 2729
KEYS = 100_000
FIELDS = 500_000
VALUE = "x" * 64
BATCH = 1000
# Clients go on for this long after the move, so that the source's deleting is measured too.
AFTERMATH_SECONDS = 0.5
POLL_SECONDS = 0.005
KINDS: tuple[Kind, ...] = ("slotmesh", "valkey")


@dataclass(frozen=True)
class Sample:
    seconds: float
    stall_ms: float
    writes: int


def moving_keys(prefix: str) -> Iterator[str]:
    names = (f"{prefix}:{number}" for number in count())
    return (name for name in names if crc_hqx(name.encode(), 0) % 16384 <= LAST_SLOT)


def fill(source: Server, keys: list[str], large: str) -> None:
    pipe = source.client().pipeline(transaction=False)
    for start in range(0, KEYS, BATCH):
        for key in keys[start : start + BATCH]:
            pipe.set(key, VALUE)
        pipe.execute()
    for start in range(0, FIELDS, BATCH):
        pipe.hset(large, mapping={f"field:{n}": f"value:{n}" for n in range(start, start + BATCH)})
        pipe.execute()


def write(port: int, keys: list[str], large: str, parent: Connection) -> None:
    """Writes to the moving slots, one command at a time, and follows MOVED at once.

    It tells the parent when it has begun and, once asked, its longest wait and its rounds.
    """
    gc.disable()
    links: dict[int, socket.socket] = {}

    def call(request: bytes) -> None:
        nonlocal port
        while True:
            if port not in links:
                links[port] = socket.create_connection((HOST, port), PATIENCE_SECONDS)
            links[port].sendall(request)
            reply = links[port].recv(256)
            if reply.startswith(b"-MOVED"):
                port = int(reply.rsplit(b":", 1)[1])
            elif reply.startswith((b"+", b":")):
                return
            else:
                raise RuntimeError(f"{request!r} was answered {reply!r}")

    worst, rounds = 0.0, 0
    increment = f"HINCRBY {large} counter 1\r\n".encode()
    parent.send(None)
    for key in cycle(keys):
        for request in (f"SET {key} {VALUE}\r\n".encode(), increment):
            started = time.perf_counter()
            call(request)
            worst = max(worst, time.perf_counter() - started)
        rounds += 1
        if rounds % 64 == 0 and parent.poll():
            break
    parent.send((worst, rounds))


def move(kind: Kind, source: Server, target: Server) -> float:
    """Moves the slots, and returns the seconds until the source said that it had finished."""
    target_id, client = target.cli("cluster", "myid"), source.client()
    start, report, field, endings = {
        "slotmesh": (("MOVESLOTS", target_id, "SLOTS", 0, LAST_SLOT), "MOVES", "stage", "done"),
        "valkey": (
            ("MIGRATESLOTS", "SLOTSRANGE", 0, LAST_SLOT, "NODE", target_id),
            "GETSLOTMIGRATIONS",
            "state",
            "success",
        ),
    }[kind]
    call: Any = client.execute_command
    call("PING")
    started = time.perf_counter()
    call("CLUSTER", *start)
    while time.perf_counter() - started < PATIENCE_SECONDS:
        [words] = call("CLUSTER", report)
        state = words[words.index(field) + 1]
        if state == endings:
            return time.perf_counter() - started
        if state in ("failed", "cancelled"):
            raise RuntimeError(f"the move ended badly: {words}")
        time.sleep(POLL_SECONDS)
    raise TimeoutError("the move did not end")


def measure(kind: Kind, replicas: int, keys: list[str], large: str) -> Sample:
    with Servers() as servers:
        nodes = servers.cluster(3, replicas, "--save", "", kind=kind).nodes
        source, target = nodes[:2]
        fill(source, keys, large)
        wait_until("the replicas", lambda: source.client().wait(replicas, 100) == replicas)
        ours, theirs = multiprocessing.Pipe()
        arguments = (source.port, keys, large, theirs)
        writer = multiprocessing.Process(target=write, args=arguments, daemon=True)
        writer.start()
        theirs.close()
        ours.recv()
        seconds = move(kind, source, target)
        time.sleep(AFTERMATH_SECONDS)
        ours.send(None)
        worst, rounds = ours.recv()
        writer.join()
        arrived = target.client()
        found = (arrived.dbsize(), arrived.hlen(large), arrived.hget(large, "counter"))
        if found != (KEYS + 1, FIELDS + 1, str(rounds)):
            raise RuntimeError(f"{kind} lost data: the target has {found} after {rounds} rounds")
        return Sample(seconds, worst * 1000, 2 * rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--replicas", type=int, default=0, help="for each master")
    options = parser.parse_args()
    keys, large = list(islice(moving_keys("key"), KEYS)), next(moving_keys("hash"))
    samples: dict[Kind, list[Sample]] = {kind: [] for kind in KINDS}
    for _ in range(options.rounds):
        for kind in KINDS:
            samples[kind].append(measure(kind, options.replicas, keys, large))

    print("| Server | Time, median (range) | Worst stall, median (range) | Writes meanwhile |")
    print("|---|---|---|---|")
    medians = []
    for kind in KINDS:
        times = [sample.seconds for sample in samples[kind]]
        stalls = [sample.stall_ms for sample in samples[kind]]
        medians.append((median(times), median(stalls)))
        print(
            f"| {kind} | {median(times):.2f} s ({min(times):.2f} to {max(times):.2f}) "
            f"| {median(stalls):.0f} ms ({min(stalls):.0f} to {max(stalls):.0f}) "
            f"| {median(sample.writes for sample in samples[kind]):.0f} |"
        )
    (our_time, our_stall), (their_time, their_stall) = medians
    print(f"\nRatios: time {our_time / their_time:.2f}, stall {our_stall / their_stall:.2f}")


if __name__ == "__main__":
    main()
