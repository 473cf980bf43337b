"""INFO has the fields that Redis 7.2 has, and its counters agree after the same commands."""

import socket
from collections import Counter
from contextlib import closing, suppress
from dataclasses import replace

import pytest
import redis

from differential.generator import Generator, inner_command
from differential.pools import words
from differential.runner import Target, leeway_for, play, playable
from differential.wire import Link, parse
from servers import HOST, wait_until
from targets import TARGETS, start_target

REDIS = "redis-7.2"
FLAGS = ("--save", "", "--repl-diskless-sync-delay", 0)
BOTH_KINDS = ("slotmesh", REDIS)
# What we show beyond Redis 7.2. Most are fields of later versions.
ADDED = {
    *("slotmesh_version", "metrics_listen", "pubsub_clients", "watching_clients"),
    *("total_watched_keys", "expired_subkeys", "evicted_scripts", "master_link_last_error"),
    *("client_query_buffer_limit_disconnections", "client_output_buffer_limit_disconnections"),
    *("replica_diverged", "master_sync_retry_in_seconds"),
}
ADDED_PREFIXES = ("slotmesh_", "cross_shard_")
# The fields of these depend on the commands that were used.
SECTIONS_OF_COMMANDS = ("Commandstats", "Errorstats", "Latencystats")


def sections(text):
    found = {}
    for part in text.decode().removeprefix("txt:").split("# ")[1:]:
        title, *lines = part.strip().split("\r\n")
        found[title] = dict(line.split(":", 1) for line in lines)
    return found


def info(server, *asked):
    with closing(Link(server.port)) as link:
        return sections(link.call("INFO", *asked).text)


def form_of(value):
    """The names within a value such as `keys=1,expires=0`, or else whether it is a number."""
    if "=" in value:
        return [part.partition("=")[0] for part in value.split(",")]
    with suppress(ValueError):
        return float(value.removesuffix("%")) * 0, value.endswith("%")
    return "text"


def assert_same_fields(ours, theirs):
    assert list(info(ours)) == list(info(theirs))
    mine, other = info(ours, "everything"), info(theirs, "everything")
    assert list(mine) == list(other)
    for title in other.keys() - SECTIONS_OF_COMMANDS:
        missing = other[title].keys() - mine[title].keys()
        assert not missing, title
        added = mine[title].keys() - other[title].keys() - ADDED
        assert not [name for name in added if not name.startswith(ADDED_PREFIXES)], title
        for name, value in other[title].items():
            # An ID in hexadecimal may happen to read as a number.
            if not name.endswith(("_id", "sha1", "replid")):
                assert form_of(mine[title][name]) == form_of(value), name


def test_a_standalone_node_has_the_fields_of_redis(servers):
    flags = (*FLAGS, "--appendonly", "yes", "--unixsocket", "socket")
    pair = [servers.node(*flags, kind=kind) for kind in BOTH_KINDS]
    for server in pair:
        server.client().set("k", "v", ex=1000)
    assert_same_fields(*pair)


def test_a_master_and_its_replica_have_the_fields_of_redis(servers):
    masters = [servers.node(*FLAGS, "--min-replicas-to-write", 1, kind=it) for it in BOTH_KINDS]
    replicas = [
        servers.node(*FLAGS, "--replicaof", HOST, master.port, kind=kind)
        for master, kind in zip(masters, BOTH_KINDS, strict=True)
    ]

    def links_are(status):
        return all(it.client().info()["master_link_status"] == status for it in replicas)

    wait_until("the syncs", lambda: links_are("up"))
    assert_same_fields(*masters)
    assert_same_fields(*replicas)
    for master in masters:
        master.kill()
    wait_until("the links to fail", lambda: links_are("down"))
    assert_same_fields(*replicas)


def test_a_replica_that_is_receiving_a_snapshot_has_the_fields_of_redis(servers):
    """Its master announces 1000 bytes and sends none."""
    replicas = []
    for kind in BOTH_KINDS:
        master = servers.enter_context(socket.create_server((HOST, servers.port())))
        master.settimeout(60)
        replica = servers.node(*FLAGS, "--replicaof", *master.getsockname(), kind=kind)
        link = servers.enter_context(master.accept()[0])
        for line in servers.enter_context(link.makefile("rb")):
            if line == b"PSYNC\r\n":
                link.sendall(b"+FULLRESYNC %s 0\r\n$1000\r\n" % (b"a" * 40))
                break
            link.sendall({b"PING\r\n": b"+PONG\r\n", b"REPLCONF\r\n": b"+OK\r\n"}.get(line, b""))
        size = lambda it=replica: it.client().info().get("master_sync_total_bytes")  # noqa: E731
        wait_until("the size", lambda size=size: size() == 1000, seconds=20)
        replicas.append(replica)
    assert_same_fields(*replicas)


def test_a_node_of_a_cluster_has_the_fields_of_redis(servers):
    nodes = [servers.cluster(3, 0, *FLAGS, kind=kind).nodes[0] for kind in BOTH_KINDS]
    assert_same_fields(*nodes)
    for node in nodes:
        client = node.client()
        wait_until("two links to each", lambda it=client: it.info()["cluster_connections"] == 4)
        assert client.info()["mem_cluster_links"] > 0


def test_the_proxy_has_the_fields_of_a_standalone_redis(servers):
    proxy = start_target(servers, "proxy")
    assert_same_fields(proxy, servers.node(*FLAGS, kind=REDIS))
    assert info(proxy)["Server"]["listener0"] == f"name=tcp,bind={HOST},port={proxy.port}"


def counters(text):
    """The counts in an INFO that the same commands must leave the same."""
    found, counts = sections(text), Counter()
    for name in ("total_commands_processed", "total_error_replies", "expired_keys"):
        counts[name] = int(found["Stats"][name])
    for name in ("keyspace_hits", "keyspace_misses"):
        counts[name] = int(found["Stats"][name])
    counts["changes"] = int(found["Persistence"]["rdb_changes_since_last_save"])
    for name, row in (found["Commandstats"] | found["Errorstats"] | found["Keyspace"]).items():
        for part, _, count in (part.partition("=") for part in row.split(",")):
            if not part.startswith(("usec", "avg_ttl")):
                counts[f"{name} {part}"] = int(count)
    return counts


def counts_after(target, drawn):
    ask = [words("INFO stats persistence commandstats errorstats keyspace")]
    steps = [[words("CONFIG RESETSTAT")], ask, *drawn.steps, ask]
    replies = play(target, replace(drawn, steps=steps), with_events=False).replies
    before, after = (counters(parse(replies[at])[0].text) for at in (1, -1))
    after["changes"] -= before["changes"]
    return after


def is_counted_alike(command):
    """Redis 7.2 counts a hit for each key that SCAN checks the type of; later versions do not.
    SORT, and PFADD on another family's key, can meet differences that change the data."""
    name, *rest = (word.upper() for word in inner_command(command))
    is_spoiling = name.startswith(b"SORT") or (
        name == b"PFADD" and b"HLL" not in b"".join(rest[:1])
    )
    return not (name == b"SCAN" and b"TYPE" in rest) and not is_spoiling


def assert_same_counts(ours, theirs, rounds, keeps_step=lambda step: True, left_out=()):
    compared = Counter()
    for drawn in rounds:
        drawn = playable(drawn, leeway_for(REDIS))
        steps = [step for step in drawn.steps if all(map(is_counted_alike, step))]
        drawn = replace(drawn, steps=[step for step in steps if keeps_step(step)])
        mine, other = counts_after(ours, drawn), counts_after(theirs, drawn)
        # A damaged HyperLogLog, which only we notice, leaves the data different.
        is_alike = mine["errorstat_INVALIDOBJ count"] == other["errorstat_INVALIDOBJ count"]
        compared[is_alike] += 1
        if is_alike:
            names = (mine.keys() | other.keys()) - {*left_out}
            differing = {it: (mine[it], other[it]) for it in names if mine[it] != other[it]}
            assert not differing, f"round {drawn.number}"
    assert compared[True] > 4 * compared[False]


def generated_rounds():
    return Generator(7, left_out=frozenset({"field expiry"})).rounds(25_000)


def test_a_node_counts_generated_commands_as_redis_does(servers):
    ours, theirs = (Target.node(servers.node(*FLAGS, kind=kind)) for kind in BOTH_KINDS)
    assert_same_counts(ours, theirs, generated_rounds())


@pytest.mark.parametrize("shards", [1, 3])
def test_the_proxy_counts_generated_commands_as_redis_does(servers, shards):
    """Only the nodes count the calls inside scripts. Where a command spans shards, each shard
    counts the lookups and changes of its own part."""
    cluster = servers.cluster(shards, 0, *FLAGS)
    ours = Target(servers.proxy(cluster), cluster.nodes)
    assert_same_counts(
        ours,
        Target.node(servers.node(*FLAGS, kind=REDIS)),
        generated_rounds(),
        keeps_step=lambda step: not any(command[0].startswith(b"EVAL") for command in step),
        left_out=() if shards == 1 else ("changes", "keyspace_hits", "keyspace_misses"),
    )


@pytest.fixture(params=TARGETS)
def pair(servers, request):
    return start_target(servers, request.param), servers.node(*FLAGS, kind=REDIS)


def fields(client, *names):
    found = client.info("everything")
    return {name: found.get(name) for name in names}


def test_waiting_clients_and_subscriptions_are_counted_as_in_redis(pair):
    def observe(server):
        client = server.client(single_connection_client=True)
        client.config_resetstat()
        client.xgroup_create("s", "g", mkstream=True)
        client.function_load("#!lua name=l\nredis.register_function('f', function() end)")
        client.script_load("return 1")
        listener = server.client().pubsub()
        listener.subscribe("a", "b", "__keyevent@0__:del")
        listener.psubscribe("*")
        waiters = [server.client().connection_pool.get_connection() for _ in range(3)]
        waits = ("BLPOP l 1000", "BLPOP l 0", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >")
        for waiter, command in zip(waiters, waits, strict=True):
            waiter.send_command(*command.split())
        wait_until("the waits", lambda: client.info()["blocked_clients"] == 3)
        wait_until("the pattern", client.pubsub_numpat)
        waiting = fields(
            client,
            *("connected_clients", "total_blocking_keys", "total_blocking_keys_on_nokey"),
            *("clients_in_timeout_table", "pubsub_channels", "pubsub_patterns"),
            *("number_of_functions", "number_of_libraries", "number_of_cached_scripts"),
        )
        client.delete("s")
        for other in client.client_list():
            if other["cmd"] == "blpop":
                client.client_unblock(other["id"], error=True)
        for waiter in waiters:
            with pytest.raises(redis.ResponseError):
                waiter.read_response()
        ended = fields(client, "cmdstat_blpop", "cmdstat_xreadgroup")
        ended = {name: (row["calls"], row["failed_calls"]) for name, row in ended.items()}
        return waiting, ended, client.info("errorstats")

    assert observe(pair[0]) == observe(pair[1])


def test_expiry_refusals_and_connections_are_counted_as_in_redis(pair):
    def observe(server):
        client = server.client(single_connection_client=True)
        client.config_resetstat()
        for number in range(20):
            client.set(f"k{number}", "v", px=1)
        client.set("lasting", "v", ex=100_000)
        client.mset({f"plain{number}": "v" for number in range(20)})
        wait_until("the sweep", lambda: client.info()["expired_keys"] == 20)
        assert 99_000_000 < wait_until("avg_ttl", lambda: client.info()["db0"]["avg_ttl"])
        with socket.create_connection((HOST, server.port)) as link:
            link.sendall(b"*x\r\n")
            assert link.recv(100).startswith(b"-ERR Protocol error")
        client.config_set("maxmemory", 1)
        with pytest.raises(redis.OutOfMemoryError):
            client.set("k", "v")
        wait_until("time over", lambda: client.info()["current_eviction_exceeded_time"])
        client.config_set("maxmemory", 2**30)
        client.set("k", "v")
        wait_until("its end", lambda: not client.info()["current_eviction_exceeded_time"])
        found = client.info("everything")
        for name in ("total_eviction_exceeded_time", "total_reads_processed", "eventloop_cycles"):
            assert found[name] > 0, name
        assert 0 < found["eventloop_duration_cmd_sum"] <= found["eventloop_duration_sum"]
        sets = found["cmdstat_set"]
        totals = [found[name] for name in ("total_connections_received", "total_error_replies")]
        return totals, sets["calls"], sets["rejected_calls"], client.info("errorstats")

    assert observe(pair[0]) == observe(pair[1])
