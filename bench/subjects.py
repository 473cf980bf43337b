"""The servers and proxies that are compared, each with one thread and nothing to save."""

from __future__ import annotations

import json
from collections.abc import Callable

from servers import HOST, Kind, Server, Servers, wait_until

SHARDS = 3
NO_SAVES = ("--save", "")

Starter = Callable[[Servers], Server]


def node(kind: Kind) -> Starter:
    return lambda servers: servers.node(*NO_SAVES, kind=kind)


def lone_master(servers: Servers, kind: Kind, *args: object) -> Server:
    """A cluster of one node, which has every slot."""
    server = servers.node("--cluster-enabled", "yes", *NO_SAVES, *args, kind=kind)
    server.cli("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until("the cluster", lambda: "cluster_state:ok" in server.cli("CLUSTER", "INFO"))
    return server


def proxy(backends: Kind) -> Starter:
    return lambda servers: servers.proxy(
        servers.cluster(SHARDS, 0, *NO_SAVES, kind=backends), "--threads", 1
    )


def twemproxy(servers: Servers) -> Server:
    """It knows nothing of Redis Cluster, so its backends are standalone."""
    port = servers.port()
    server = servers.program(
        ["nutcracker", "-c", "pool.yml", "-a", HOST, "-s", servers.port()], port
    )
    pool = {
        "listen": server.address,
        "redis": "true",
        "hash": "fnv1a_64",
        "distribution": "modula",
        "backlog": 4096,
        "servers": "".join(f"\n   - {servers.redis(*NO_SAVES).address}:1" for _ in range(SHARDS)),
    }
    lines = (f"  {key}: {value}\n" for key, value in pool.items())
    (server.dir / "pool.yml").write_text("pool:\n" + "".join(lines))
    return server.start()


def envoy(servers: Servers) -> Server:
    """With its batching of writes on, which costs it less CPU than its default."""

    def at(port: int) -> dict[str, object]:
        return {"address": {"socket_address": {"address": HOST, "port_value": port}}}

    port, seed = servers.port(), servers.cluster(SHARDS, 0, *NO_SAVES, kind="redis").nodes[0]
    redis_proxy = {
        "@type": "type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy",
        "stat_prefix": "redis",
        "settings": {
            "op_timeout": "30s",
            "enable_hashtagging": True,
            "max_buffer_size_before_flush": 1024,
            "buffer_flush_timeout": "0.001s",
        },
        "prefix_routes": {"catch_all_route": {"cluster": "nodes"}},
    }
    filters = [{"name": "envoy.filters.network.redis_proxy", "typed_config": redis_proxy}]
    cluster = {
        "name": "nodes",
        "lb_policy": "CLUSTER_PROVIDED",
        "cluster_type": {"name": "envoy.clusters.redis"},
        "load_assignment": {
            "cluster_name": "nodes",
            "endpoints": [{"lb_endpoints": [{"endpoint": at(seed.port)}]}],
        },
    }
    listener = {**at(port), "filter_chains": [{"filters": filters}]}
    flags = ["--concurrency", 1, "--disable-hot-restart", "--log-level", "warn"]
    server = servers.program(["envoy", "-c", "envoy.json", *flags], port)
    resources = {"listeners": [listener], "clusters": [cluster]}
    (server.dir / "envoy.json").write_text(json.dumps({"static_resources": resources}))
    return server.start()


SUBJECTS: dict[str, tuple[str, Starter]] = {
    "node": ("slotmesh node", node("slotmesh")),
    "valkey": ("Valkey", node("valkey")),
    "redis": ("Redis", node("redis")),
    "proxy": ("slotmesh proxy, Redis nodes", proxy("redis")),
    "mesh": ("slotmesh proxy, slotmesh nodes", proxy("slotmesh")),
    "twemproxy": ("twemproxy", twemproxy),
    "envoy": ("Envoy", envoy),
}
