"""The node beside Valkey, command by command: standalone, in a cluster, replicated and with AOF."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from statistics import median

from filling import KEY, fill
from method import (
    KEYS,
    RANDOM_KEY,
    VALUE,
    Cores,
    Load,
    Sample,
    cpu_ratios,
    describe_machine,
    measure,
    positive,
    print_table,
    take_turns,
)
from servers import HOST, Kind, Server, Servers, wait_until
from subjects import NO_SAVES, lone_master

KINDS: tuple[Kind, Kind] = ("slotmesh", "valkey")
SCRIPT = "return redis.call('GET', KEYS[1])"
SCRIPT_SHA1 = "d3c21d0c2b9ca22f82737626a27bcaf5d288f99f"
SMALL_COLLECTIONS = 10_000
# How many times more requests a run has at depth 32.
DEEP_SCALE = 5


def builtin(name: str) -> Load:
    return Load(name.upper(), ("-t", name))


def lrange(count: int) -> Load:
    return Load(f"LRANGE_{count}", ("LRANGE", "range", "0", str(count - 1)), scale=10 / count)


def on_small(title: str, *command: str) -> Load:
    return Load(title, command, scale=0.5, keys=SMALL_COLLECTIONS)


# In redis-benchmark's order, in which each pop finds what the pushes left.
BUILTIN = "ping_inline ping_mbulk set get incr lpush rpush lpop rpop sadd hset spop zadd zpopmin"
ALL = [
    *map(builtin, BUILTIN.split()),
    *map(lrange, (100, 300, 500, 600)),
    # The tag lets it run in cluster mode too.
    Load("MSET_10", ("MSET", *["{tag}:__rand_int__", VALUE] * 10), scale=0.3),
    on_small("ZRANGE_10", "ZRANGE", "zset:__rand_int__", "0", "-1"),
    on_small("HGETALL_10", "HGETALL", "hash:__rand_int__"),
    Load("XADD", ("XADD", "stream", "*", "field", VALUE)),
    Load("EVALSHA", ("EVALSHA", SCRIPT_SHA1, "1", RANDOM_KEY), scale=0.5),
]
LOADS = {load.title.lower(): load for load in ALL}


def with_replica(servers: Servers, kind: Kind) -> Server:
    master = servers.node(*NO_SAVES, "--repl-diskless-sync-delay", 0, kind=kind)
    replica = servers.node(*NO_SAVES, "--replicaof", HOST, master.port, kind=kind)
    wait_until("the replica", lambda: "master_link_status:up" in replica.cli("INFO"))
    return master


SETUPS: dict[str, Callable[[Servers, Kind], Server]] = {
    "standalone": lambda servers, kind: servers.node(*NO_SAVES, kind=kind),
    "cluster": lone_master,
    "replica": with_replica,
    # A rewrite would fall on whichever command happened to be running, and Valkey's in a child.
    "aof": lambda servers, kind: servers.node(
        *NO_SAVES, "--appendonly", "yes", "--auto-aof-rewrite-percentage", 0, kind=kind
    ),
}


def prepare(server: Server) -> None:
    pairs = [word for n in range(10) for word in (str(n), f"member{n}")]
    fill(server, ["SET", KEY, VALUE], range(KEYS))
    fill(server, ["ZADD", "zset:%012d", *pairs], range(SMALL_COLLECTIONS))
    fill(server, ["HSET", "hash:%012d", *pairs[::-1]], range(SMALL_COLLECTIONS))
    server.cli("RPUSH", "range", *[VALUE] * 600)
    if server.cli("SCRIPT", "LOAD", SCRIPT) != SCRIPT_SHA1:
        raise RuntimeError("the script has another hash")


def compare(setup: str, loads: list[Load], options: argparse.Namespace, cores: Cores) -> list[str]:
    samples: dict[tuple[Kind, Load], list[Sample]] = {}
    with Servers() as servers:
        started = [(kind, cores.isolate(SETUPS[setup](servers, kind))) for kind in KINDS]
        for _, server in started:
            prepare(server)
        for order in take_turns(started, options.pairs):
            for load in loads:
                for kind, server in order:
                    sample = measure(server, load, options.requests)
                    samples.setdefault((kind, load), []).append(sample)
    return [f"{median(cpu_ratios(*(samples[k, load] for k in KINDS))):.2f}" for load in loads]


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run commands", description=__doc__)
    parser.add_argument("--pairs", type=positive, default=5)
    parser.add_argument("--requests", type=positive, default=20_000, help="per run at depth 1")
    parser.add_argument("--setups", nargs="+", choices=SETUPS, default=list(SETUPS))
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    options = parser.parse_args()
    describe_machine()
    cores, shallow = Cores(), [LOADS[name] for name in options.loads]
    deep = [replace(load, depth=32, scale=load.scale * DEEP_SCALE) for load in shallow]
    columns = [compare(setup, shallow + deep, options, cores) for setup in options.setups]
    rows = {
        load.title: [f"{cells[at]}, {cells[at + len(shallow)]}" for cells in columns]
        for at, load in enumerate(shallow)
    }
    print_table("CPU time beside Valkey's at depths 1, 32", options.setups, rows)


if __name__ == "__main__":
    main()
