"""Sentinels with stock Redis, beside redis-sentinel, and under the clients that speak to them."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import takewhile

import pytest
import redis
from redis.sentinel import Sentinel

from servers import HOST, PATIENCE_SECONDS, ROOT, Servers, slotmesh_binary, wait_until

COMMANDS = {
    "slotmesh": lambda: [slotmesh_binary(), "sentinel"],
    "redis": lambda: ["redis-sentinel"],
}


def start_nodes(servers, kind, priorities):
    """A master, then a replica for each priority, all in sync."""
    flags = ["--save", "", "--repl-diskless-sync-delay", 0]
    nodes = [servers.node(*flags, kind=kind)]
    for priority in priorities:
        role = ["--replicaof", HOST, nodes[0].port, "--replica-priority", priority]
        nodes.append(servers.node(*flags, *role, kind=kind))
        wait_until("the first sync", lambda: follows(nodes[-1], nodes[0]))
    return nodes


def start_sentinel(servers, kind, master, quorum, down_after=1500):
    port = servers.port()
    sentinel = servers.program([*COMMANDS[kind](), "sentinel.conf"], port)
    (sentinel.dir / "sentinel.conf").write_text(
        f"port {port}\nbind {HOST}\nsentinel monitor m {HOST} {master.port} {quorum}\n"
        f"sentinel down-after-milliseconds m {down_after}\nsentinel failover-timeout m 5000\n"
    )
    return sentinel.start()


def await_discovery(sentinels, replicas):
    def knows_all(sentinel):
        client = sentinel.client()
        linked = [it for it in client.sentinel_slaves("m") if it["master-link-status"] == "ok"]
        return (len(linked), len(client.sentinel_sentinels("m"))) == (replicas, len(sentinels) - 1)

    wait_until("discovery", lambda: all(knows_all(sentinel) for sentinel in sentinels))


def await_master(sentinels, master):
    def names_it(sentinel):
        return sentinel.client().sentinel_master("m")["port"] == master.port

    wait_until("the new master", lambda: all(names_it(sentinel) for sentinel in sentinels))


def follows(replica, master):
    info = replica.client().info("replication")
    return (info.get("master_port"), info.get("master_link_status")) == (master.port, "up")


def start_proxy(servers, sentinels):
    port, addresses = servers.port(), ",".join(sentinel.address for sentinel in sentinels)
    flags = ["--listen", port, "--sentinels", addresses, "--master-name", "m", "--threads", 1]
    proxy = servers.program([slotmesh_binary(), "proxy", *flags], port).start()
    wait_until("the proxy's master", lambda: "CLUSTERDOWN" not in proxy.cli("DBSIZE"))
    return proxy


def side_by_side(scenario, *cases):
    """Runs the cases at once, as they spend their time waiting on the protocol's timers."""

    def run(case):
        with Servers() as servers:
            try:
                return scenario(servers, *case)
            except Exception as error:
                error.add_note(f"in the case {case}")
                for server in servers.all:
                    error.add_note(f"{server.command}\n{server.log()[-3000:]}")
                raise

    with ThreadPoolExecutor(len(cases)) as pool:
        return list(pool.map(run, cases))


def test_clients_follow_a_failover():
    side_by_side(
        fail_over_under_clients,
        ("slotmesh", "slotmesh slotmesh slotmesh"),
        ("redis", "slotmesh slotmesh slotmesh"),
        ("slotmesh", "slotmesh redis redis"),
        ("redis", "slotmesh slotmesh redis"),
    )


def fail_over_under_clients(servers, data, kinds):
    old, other, best = start_nodes(servers, data, [100, 10])
    # With a quorum of all three, both kinds must take part.
    sentinels = [start_sentinel(servers, kind, old, 3) for kind in kinds.split()]
    ports = [sentinel.port for sentinel in sentinels]
    ioredis = servers.program(["node", ROOT / "tests/interop/apps/ioredis_sentinel.js", *ports], 0)
    ioredis.launch()
    await_discovery(sentinels, 2)
    redis_py = Sentinel([(HOST, port) for port in ports]).master_for("m")
    plain = start_proxy(servers, sentinels).client()
    assert (redis_py.incr("count"), plain.incr("count")) == (1, 2)
    wait_until("replication", lambda: best.client().get("count") == "2")
    wait_until("ioredis", lambda: best.client().get("ioredis"))

    old.kill()
    await_master(sentinels, best)
    assert wait_until("redis-py", lambda: redis_py.incr("count")) == 3
    assert plain.incr("count") == 4
    old.start()
    counted = int(plain.get("ioredis"))
    wait_until("ioredis", lambda: int(best.client().get("ioredis")) > counted)
    plain.set("stop", 1)
    assert ioredis.wait() == 0
    wait_until("the replicas", lambda: follows(other, best) and follows(old, best))
    assert old.client().get("count") == "4"


def test_each_kind_is_elected_by_the_other():
    side_by_side(elect, ("slotmesh", "redis"), ("redis", "slotmesh"))


def elect(servers, leader, voter):
    master, replica = start_nodes(servers, "redis", [100])
    # The voter's quorum cannot be met, so it never stands.
    sentinels = [
        start_sentinel(servers, leader, master, 2),
        start_sentinel(servers, voter, master, 3),
    ]
    await_discovery(sentinels, 1)
    master.kill()
    await_master(sentinels, replica)
    assert "+elected-leader" in sentinels[0].log()


def test_a_planned_failover_of_stock_redis_loses_no_write(servers):
    master, replica = start_nodes(servers, "redis", [100])
    sentinel = start_sentinel(servers, "slotmesh", master, 1, down_after=30_000)
    await_discovery([sentinel], 1)
    # Redis refuses a hand-over until the replica has first acknowledged.
    wait_until("the replica to be online", lambda: "state=online" in master.cli("INFO"))
    writer = master.client()

    def write_until_refused():
        acknowledged = 0
        with suppress(redis.ReadOnlyError):
            while acknowledged < 1_000_000:
                acknowledged = writer.incr("count")
        return acknowledged

    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write_until_refused)
        wait_until("writes", lambda: master.client().get("count"))
        assert sentinel.cli("SENTINEL", "FAILOVER", "m") == "OK"
        await_master([sentinel], replica)
        assert int(replica.client().get("count")) == writing.result()
    wait_until("the old master", lambda: follows(master, replica))


def raw_reply(server, command, protocol):
    """The bytes of a reply, without the values that differ from run to run."""
    with socket.create_connection((HOST, server.port), PATIENCE_SECONDS) as link:
        link.sendall(f"HELLO {protocol}\r\nPING start\r\n{command}\r\nPING finish\r\n".encode())
        lines = takewhile(lambda line: line != b"finish\r\n", link.makefile("rb"))
        text = b"".join(lines).decode().split("start\r\n", 1)[1]
    varying = r"(last-[a-z-]+|info-refresh|role-reported-time|link-[a-z-]+|slave-repl-offset)"
    return re.sub(rf"\n{varying}\r\n\$\d+\r\n\d+", r"\n\1", text)


SAME_REPLIES = """
PING; PING hi; ROLE; INFO sentinel; GET a; PUBLISH a b; AUTH x; CLIENT GETNAME
SENTINEL MASTERS; SENTINEL MASTER m; SENTINEL MASTER x; SENTINEL MASTER; SENTINEL nonsense
SENTINEL REPLICAS m; SENTINEL SLAVES m; SENTINEL REPLICAS x; SENTINEL CKQUORUM m
SENTINEL GET-MASTER-ADDR-BY-NAME m; SENTINEL GET-MASTER-ADDR-BY-NAME x; SENTINEL FAILOVER x
SENTINEL IS-MASTER-DOWN-BY-ADDR {host} {port} 0 *; SENTINEL IS-MASTER-DOWN-BY-ADDR {host} x 0 *
SENTINEL IS-MASTER-DOWN-BY-ADDR {host} {port} 5 {a}
SENTINEL IS-MASTER-DOWN-BY-ADDR {host} {port} 5 {b}
SENTINEL IS-MASTER-DOWN-BY-ADDR {host} {port} 4 {b}
SENTINEL IS-MASTER-DOWN-BY-ADDR {host} {free} 9 {b}
SENTINEL MONITOR n {host} {free} 3; SENTINEL MONITOR n {host} {free} 3; SENTINEL CKQUORUM n
SENTINEL MONITOR o {host} {free} 0; SENTINEL MONITOR o {host} x 1; SENTINEL MONITOR o {host} 70000 1
SENTINEL MONITOR o {host} {free} x
SENTINEL FAILOVER n; SENTINEL SENTINELS n; SENTINEL RESET n*; SENTINEL REMOVE n; SENTINEL REMOVE n
SENTINEL SET m parallel-syncs 3 failover-timeout 9000; SENTINEL SET m quorum 0; SENTINEL SET m x 1
SENTINEL SET m quorum; SENTINEL MASTER m; SENTINEL FLUSHCONFIG; SENTINEL CONFIG GET *
SENTINEL CONFIG SET announce-hostnames yes; SENTINEL CONFIG GET announce-h*; SENTINEL CONFIG SET a b
SENTINEL CONFIG SET announce-port x; SUBSCRIBE a b; PSUBSCRIBE *; UNSUBSCRIBE
"""


def test_replies_are_those_of_redis_sentinel(servers):
    master, _ = start_nodes(servers, "redis", [100])
    pair = [start_sentinel(servers, kind, master, 2, down_after=30_000) for kind in COMMANDS]
    await_discovery(pair, 1)
    script = SAME_REPLIES.format(
        host=HOST, port=master.port, free=servers.port(), a="a" * 40, b="b" * 40
    )
    differences = []
    for protocol in (2, 3):
        for command in re.split(r"; |\n", script.strip()):
            ours, theirs = (raw_reply(sentinel, command, protocol) for sentinel in pair)
            if ours != theirs:
                differences.append(f"{command}: {ours!r} is not {theirs!r}")
    assert not differences, "\n".join(differences)
    ours, theirs = (list(sentinel.client().sentinel_sentinels("m")[0]) for sentinel in pair)
    assert ours == theirs


def events_of_a_failover(servers, kind):
    master, best, other = start_nodes(servers, "redis", [10, 100])
    sentinel = start_sentinel(servers, kind, master, 1)
    await_discovery([sentinel], 2)
    names = {
        master.port: "OLD",
        best.port: "BEST",
        other.port: "OTHER",
        sentinel.cli("SENTINEL", "MYID"): "ID",
    }
    subscription = sentinel.client().pubsub()
    subscription.psubscribe("*")
    messages = subscription.listen()
    next(messages)
    master.kill()
    events = []
    while not events or not events[-1].startswith("+switch-master"):
        event = "{channel} {data}".format_map(next(messages))
        for value, name in names.items():
            event = re.sub(rf"\b{value}\b", name, event)
        events.append(event)
    return events


def test_events_are_those_of_redis_sentinel():
    ours, theirs = side_by_side(events_of_a_failover, ["slotmesh"], ["redis"])
    assert ours == theirs


@pytest.mark.parametrize(("first", "second"), [("redis", "slotmesh"), ("slotmesh", "redis")])
def test_each_kind_starts_from_the_others_file(servers, first, second):
    master, replica = start_nodes(servers, "redis", [100])
    sentinel = start_sentinel(servers, first, master, 1, down_after=30_000)
    await_discovery([sentinel], 1)
    own_id = sentinel.cli("SENTINEL", "MYID")
    sentinel.stop()
    master.kill()
    sentinel.command = [*COMMANDS[second](), "sentinel.conf"]
    sentinel.start()
    assert sentinel.cli("SENTINEL", "MYID") == own_id
    assert [it["port"] for it in sentinel.client().sentinel_slaves("m")] == [replica.port]
