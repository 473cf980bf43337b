"""The two things that an application can be pointed at in place of one Redis."""

from __future__ import annotations

from servers import Server, Servers

TARGETS = ["node", "proxy"]


def start_target(servers: Servers, target: str) -> Server:
    """One standalone node, or a proxy in front of three shards."""
    if target == "node":
        return servers.node("--save", "")
    return servers.proxy(servers.cluster(3, 0, "--save", ""))
