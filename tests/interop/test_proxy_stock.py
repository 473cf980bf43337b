"""The proxy in front of stock Redis and Valkey nodes."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from redis.crc import key_slot

from servers import HOST, Cluster, run, slotmesh_binary, wait_until

# Keys of the first, second and third of three shards.
KEYS = ("b", "c", "a")
LIBRARY = "#!lua name=lib\nredis.register_function('f', function() return 7 end)"


@pytest.fixture(scope="module", params=["redis", "valkey"])
def stock(request, module_servers):
    flags = ["--cluster-databases", 16] if request.param == "valkey" else []
    cluster = module_servers.cluster(3, 0, "--save", "", *flags, kind=request.param)
    return request.param, cluster, module_servers.proxy(cluster), module_servers.proxy(cluster)


@pytest.fixture
def proxy(stock):
    stock[2].client().flushall()
    return stock[2]


def blocked(client):
    return client.info("clients")["blocked_clients"]


def next_message(pubsub):
    message = wait_until("a message", lambda: pubsub.get_message(timeout=0.05))
    return message["type"], message["channel"], message["data"]


@pytest.mark.parametrize("protocol", [2, 3])
def test_pipelines_and_split_commands_keep_their_order(proxy, protocol):
    client = proxy.client(protocol=protocol)
    values = {f"key:{n}": str(n) for n in range(500)}
    pipeline = client.pipeline(transaction=False).mset(values).hset("h", "f", "v")
    for key in values:
        pipeline.incr(key)
    pipeline.mget([*values, "none", "h"]).hgetall("h").exists(*values, "none").delete(*values)
    numbers = list(range(1, 501))
    texts = [*map(str, numbers), None, None]
    assert pipeline.execute() == [True, 1, *numbers, texts, {"f": "v"}, 500, 500]


def test_redis_benchmark_runs(proxy):
    tests = "ping,set,get,incr,hset,mset"
    address = ["-h", HOST, "-p", proxy.port]
    output = run("redis-benchmark", *address, "-t", tests, "-n", 2000, "-P", 8, "-r", 1000, "-q")
    assert output.count("requests per second") == 7
    assert "rror" not in output


def test_what_needs_a_coordinator_is_refused_with_nothing_applied(proxy):
    client = proxy.client()
    client.set("a", 1)
    attempts = [
        lambda: client.rename("a", "b"),
        lambda: client.msetnx({"b": 1, "c": 1}),
        lambda: client.pipeline().set("b", 1).set("c", 1).execute(),
        lambda: client.pipeline().set("b", 1).dbsize().execute(),
        lambda: client.eval("redis.call('set', KEYS[1], 1)", 2, "b", "c"),
        lambda: client.blpop(["b", "c"], 1),
    ]
    for attempt in attempts:
        with pytest.raises(redis.ResponseError, match="same slot"):
            attempt()
    assert client.keys() == ["a"]


def test_a_transaction_in_one_slot_can_be_watched(proxy):
    client, other = proxy.client(), proxy.client()
    mixed = client.pipeline().set("{t}a", 1).client_setname("me").incr("{t}b").echo("hi")
    assert mixed.execute() == [True, True, 1, "hi"]
    with client.pipeline() as pipeline:
        pipeline.watch("{t}a")
        other.set("{t}a", 2)
        pipeline.multi()
        with pytest.raises(redis.WatchError):
            pipeline.incr("{t}b").execute()
        pipeline.watch("{t}a")
        pipeline.multi()
        assert pipeline.incr("{t}b").execute() == [2]


def test_databases_are_those_of_the_nodes(stock, proxy):
    if stock[0] == "redis":
        with pytest.raises(redis.ResponseError, match="DB index is out of range"):
            proxy.client(db=1).ping()
        return
    proxy.client(db=1).mset(dict.fromkeys(KEYS, 1))
    assert proxy.client().pipeline().select(1).get("a").execute() == [True, "1"]
    assert (proxy.client().mget(KEYS), proxy.client(db=1).dbsize()) == ([None] * 3, 3)


def test_a_blocked_client_holds_up_nobody_and_takes_nothing_once_gone(proxy):
    client, waiter = proxy.client(), proxy.client(single_connection_client=True)
    waiter_id = waiter.client_id()
    with ThreadPoolExecutor() as pool:
        popped = pool.submit(waiter.blpop, "q")
        wait_until("the wait", lambda: blocked(client) == 1)
        client.rpush("q", "x")
        assert popped.result() == ("q", "x")

        popped = pool.submit(waiter.blpop, "q")
        wait_until("the wait", lambda: blocked(client) == 1)
        assert client.client_unblock(waiter_id)
        assert popped.result() is None

    waiter.connection.send_command("BLPOP", "q", 0)
    wait_until("the wait", lambda: blocked(client) == 1)
    waiter.connection.disconnect()
    wait_until("the wait to end", lambda: blocked(client) == 0)
    client.rpush("q", "y")
    assert client.lrange("q", 0, -1) == ["y"]


def test_messages_come_once_with_true_counts_across_proxies(stock, proxy):
    client = proxy.client()
    listeners = [server.client().pubsub() for server in stock[2:]]
    for listener in listeners:
        listener.psubscribe("*")
        listener.subscribe("a")
        listener.ssubscribe("c")
        assert [next_message(listener)[2] for _ in range(3)] == [1, 2, 1]
    assert (client.publish("a", 1), client.publish("b", 2)) == (4, 2)
    assert (client.pubsub_numsub("a"), client.pubsub_numpat()) == ([("a", 2)], 1)
    for listener in listeners:
        expected = [("message", "a", "1"), ("pmessage", "a", "1"), ("pmessage", "b", "2")]
        assert [next_message(listener) for _ in expected] == expected
    assert client.spublish("c", 3) == 2
    for listener in listeners:
        assert next_message(listener) == ("smessage", "c", "3")
        listener.close()


def test_keyspace_events_come_from_every_master(proxy):
    client, listener = proxy.client(), proxy.client().pubsub()
    client.config_set("notify-keyspace-events", "E$")
    listener.subscribe("__keyevent@0__:set")
    next_message(listener)
    client.mset(dict.fromkeys(KEYS, 1))
    client.config_set("notify-keyspace-events", "")
    assert sorted(next_message(listener)[2] for _ in KEYS) == sorted(KEYS)


def test_the_keyspace_reads_as_one(proxy):
    client = proxy.client()
    keys = {f"key:{n}" for n in range(300)}
    client.mset(dict.fromkeys(keys, 1))
    assert set(client.scan_iter(count=7)) == set(client.keys()) == keys
    assert 0 < client.scan(0)[0] < 2**53
    assert client.randomkey() in keys
    info = client.info()
    assert (info["cluster_enabled"], info["role"], info["db0"]["keys"]) == (0, "master", 300)


def test_scripts_and_functions_reach_every_master(proxy):
    client = proxy.client()
    sha = client.script_load("return KEYS[1]")
    client.function_load(LIBRARY, replace=True)
    assert [client.evalsha(sha, 1, key) for key in KEYS] == list(KEYS)
    assert [client.fcall("f", 1, key) for key in KEYS] == [7] * 3


def test_a_tracked_key_is_invalidated(stock, proxy):
    connection = proxy.client(protocol=3, single_connection_client=True).connection
    for command in (["CLIENT", "TRACKING", "ON"], ["GET", "a"]):
        connection.send_command(*command)
        connection.read_response()
    seen = []
    connection._parser.set_invalidation_push_handler(seen.append)
    stock[3].client().set("a", 1)
    connection.read_response(push_request=True)
    assert seen == [["invalidate", ["a"]]]


def test_a_slot_move_is_invisible(servers):
    cluster = servers.cluster(2, 0, "--save", "", kind="redis")
    client = servers.proxy(cluster).client()
    source, target = (node.client() for node in cluster.nodes)
    source_id, target_id = (node.cli("cluster", "myid") for node in cluster.nodes)
    keys, slot = [f"{{b}}{n}" for n in range(4)], key_slot(b"b")
    client.mset(dict.fromkeys(keys, 0))
    rounds = itertools.count(1)

    def check():
        number = next(rounds)
        pipeline = client.pipeline(transaction=False)
        for key in keys:
            pipeline.incr(key).get(key)
        assert pipeline.mget(keys).execute() == [number, str(number)] * 4 + [[str(number)] * 4]
        assert client.pipeline().get(keys[0]).execute() == [str(number)]

    target.execute_command("CLUSTER SETSLOT", slot, "IMPORTING", source_id)
    source.execute_command("CLUSTER SETSLOT", slot, "MIGRATING", target_id)
    for key in keys:
        source.migrate(HOST, cluster.nodes[1].port, key, 0, 5000)
        check()
    for node in (target, source):
        node.execute_command("CLUSTER SETSLOT", slot, "NODE", target_id)
        check()


def test_a_failover_is_a_pause(servers):
    cluster = servers.cluster(3, 1, "--save", "", "--cluster-node-timeout", 1000, kind="redis")
    proxy = servers.proxy(cluster)
    client, listener = proxy.client(single_connection_client=True), proxy.client().pubsub()
    listener.subscribe("news")
    next_message(listener)
    client.mset(dict.fromkeys(KEYS, 1))
    assert client.wait(1, 0) == 1
    stop = threading.Event()

    def read():
        reader = proxy.client()
        while not stop.wait(0.001):
            assert reader.mget(KEYS) == ["1"] * 3

    with ThreadPoolExecutor() as pool:
        reading, popped = pool.submit(read), pool.submit(proxy.client().blpop, "{b}q", 50)
        try:
            wait_until("the wait", lambda: blocked(client) == 1)
            cluster.nodes[0].kill()
            assert client.get("b") == "1"
            client.rpush("{b}q", "x")
            assert popped.result() == ("{b}q", "x")
        finally:
            stop.set()
        reading.result()
    wait_until("the subscription", lambda: client.publish("news", "back") == 1)
    assert next_message(listener) == ("message", "news", "back")


def test_one_standalone_server_can_stand_behind_the_proxy(servers):
    client = servers.proxy(Cluster([servers.redis("--save", "")])).client(db=3)
    assert client.pipeline().set("a", 1).rename("a", "b").dbsize().execute() == [True, True, 1]
    assert (client.mget(KEYS), list(client.scan_iter())) == (["1", None, None], ["b"])


def test_a_mixed_cluster_is_served_as_a_stock_one(servers):
    nodes = servers.cluster_nodes(1, "--save", "")
    nodes += servers.cluster_nodes(2, "--save", "", kind="redis")
    run(
        slotmesh_binary(),
        "cluster",
        "create",
        "--yes",
        "--replicas",
        0,
        *(n.address for n in nodes),
    )
    client = servers.proxy(Cluster(nodes)).client()
    keys = {f"key:{n}" for n in range(200)} | {f"{{b}}{n}" for n in range(100)}
    client.mset(dict.fromkeys(keys, 1))
    assert set(client.scan_iter(count=7)) == keys
    assert client.pipeline().incr("{b}1").incr("{b}2").execute() == [2, 2]
    with pytest.raises(redis.ResponseError, match="same slot"):
        client.rename("{b}1", "a")
