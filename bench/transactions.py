"""Transactions and scripts through the proxy: on one shard, beside the same across shards."""

from __future__ import annotations

import argparse
import itertools
import random
import selectors
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from statistics import median, quantiles

from method import describe_machine, positive
from servers import HOST, PATIENCE_SECONDS, Cluster, Server, Servers
from subjects import NO_SAVES, SHARDS

BUSY_CLIENTS = 50
KEYS_PER_SHARD = 1000
SCRIPT = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])"

Builder = Callable[[str, str], bytes]


def encode(*words: str) -> bytes:
    return (f"*{len(words)}\r\n" + "".join(f"${len(w)}\r\n{w}\r\n" for w in words)).encode()


def multi(first: str, second: str) -> bytes:
    commands = [("MULTI",), ("INCR", first), ("INCR", second), ("EXEC",)]
    return b"".join(encode(*command) for command in commands)


def script(first: str, second: str) -> bytes:
    return encode("EVAL", SCRIPT, "2", first, second)


# How to build a request, and how many lines answer it.
KINDS: dict[str, tuple[Builder, int]] = {"MULTI of two INCRs": (multi, 6), "Script": (script, 1)}


def keys_by_shard(cluster: Cluster, proxy: Server) -> list[list[str]]:
    names = (f"key:{number}" for number in range(KEYS_PER_SHARD * SHARDS))
    proxy.client().mset(dict.fromkeys(names, 0))
    return [node.cli("KEYS", "*").split() for node in cluster.nodes]


def load(proxy: Server, requests: Sequence[bytes], lines: int, clients: int) -> list[float]:
    """Sends the requests, one at a time on each connection, and gives each one's seconds."""
    waiting, latencies = iter(requests), list[float]()
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        state: dict[socket.socket, tuple[float, int]] = {}

        def send_next(link: socket.socket) -> None:
            if (request := next(waiting, None)) is not None:
                state[link] = (time.perf_counter(), lines)
                link.sendall(request)

        for _ in range(clients):
            link = stack.enter_context(socket.create_connection((HOST, proxy.port)))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(link, selectors.EVENT_READ, link)
            send_next(link)
        while len(latencies) < len(requests):
            if not (events := selector.select(PATIENCE_SECONDS)):
                raise TimeoutError("the proxy does not answer")
            for key, _ in events:
                data = key.data.recv(4096)
                if not data or b"-" in data:
                    raise RuntimeError(f"the proxy answered {data!r}")
                start, left = state[key.data]
                state[key.data] = (start, left - data.count(b"\n"))
                if state[key.data][1] == 0:
                    latencies.append(time.perf_counter() - start)
                    send_next(key.data)
    return latencies


def measure(proxy: Server, requests: Sequence[bytes], lines: int) -> tuple[float, float, float]:
    """Requests per second from many clients, and the p50 and p99 microseconds of a lone one."""
    alone = quantiles(load(proxy, requests[: len(requests) // 4], lines, 1), n=100)
    start = time.perf_counter()
    load(proxy, requests, lines, BUSY_CLIENTS)
    return len(requests) / (time.perf_counter() - start), alone[49] * 1e6, alone[98] * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run transactions", description=__doc__)
    parser.add_argument("--pairs", type=positive, default=5, help="runs of each kind")
    parser.add_argument("--requests", type=positive, default=20_000, help="per run")
    options = parser.parse_args()
    describe_machine()
    print(
        "\n| | Shards | Per second | p50 µs | p99 µs | p50 beside one shard |\n" + "|---" * 6 + "|"
    )
    with Servers() as servers:
        cluster = servers.cluster(SHARDS, 0, *NO_SAVES)
        proxy = servers.proxy(cluster, "--threads", 1)
        keys, rng = keys_by_shard(cluster, proxy), random.Random(1)
        for title, (build, lines) in KINDS.items():
            runs: dict[int, list[tuple[float, float, float]]] = {1: [], 2: []}
            for _, shards in itertools.product(range(options.pairs), runs):
                requests = [
                    build(rng.choice(keys[n % SHARDS]), rng.choice(keys[(n + shards - 1) % SHARDS]))
                    for n in range(options.requests)
                ]
                runs[shards].append(measure(proxy, requests, lines))
            for shards, samples in runs.items():
                rate, p50, p99 = (median(column) for column in zip(*samples, strict=True))
                ratio = median(a[1] / b[1] for a, b in zip(samples, runs[1], strict=True))
                print(f"| {title} | {shards} | {rate:,.0f} | {p50:.0f} | {p99:.0f} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
