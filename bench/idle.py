"""What doing nothing costs: CPU for each process, and memory for a connection to the proxy."""

from __future__ import annotations

import argparse
import socket
import time
from contextlib import ExitStack

from method import (
    allow_many_files,
    cpu_seconds,
    describe_machine,
    positive,
    print_table,
    resident_bytes,
)
from servers import HOST, PATIENCE_SECONDS, Server, Servers
from subjects import SHARDS


def bytes_per_connection(proxy: Server, count: int) -> float:
    """Each connection has had a request answered."""
    before = resident_bytes(proxy)
    with ExitStack() as stack:
        for number in range(count):
            link = socket.create_connection((HOST, proxy.port), PATIENCE_SECONDS)
            stack.enter_context(link).sendall(b"GET key:%d\r\n" % number)
            if (reply := link.recv(64)) != b"$-1\r\n":
                raise RuntimeError(f"the proxy answered {reply!r}")
        return (resident_bytes(proxy) - before) / count


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run idle", description=__doc__)
    parser.add_argument("--seconds", type=positive, default=20)
    parser.add_argument("--connections", type=positive, default=9000)
    options = parser.parse_args()
    describe_machine()
    allow_many_files()
    with Servers() as servers:
        cluster = servers.cluster(SHARDS, 1)
        proxy = servers.proxy(cluster)
        roles = {"Node": cluster.nodes, "Proxy": [proxy], "Dashboard": [servers.dashboard(cluster)]}
        before = {server: cpu_seconds(server.pid) for server in servers.all}
        time.sleep(options.seconds)
        spent = {server: cpu_seconds(server.pid) - before[server] for server in servers.all}
        rows = {
            role: [f"{max(spent[server] for server in members) / options.seconds * 100:.2f}"]
            for role, members in roles.items()
        }
        print_table("Idle", ["% of a core, highest"], rows)
        each = bytes_per_connection(proxy, options.connections)
        print(
            f"\nEach of {options.connections:,} idle connections costs the proxy {each:.0f} bytes."
        )


if __name__ == "__main__":
    main()
