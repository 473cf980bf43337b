"""Our nodes under Redis's tools and cluster clients, and in one cluster with Redis and Valkey."""

from pathlib import Path

import pytest
from redis.cluster import RedisCluster

from servers import HOST, run, wait_until

APPS = Path(__file__).parent / "apps"
# One key in each third of the slots.
KEYS = ["bar", "c", "foo"]
STOCK_TIMEOUT = ("--cluster-node-timeout", 3000)


def cluster_tool(*args):
    return run("redis-cli", "--cluster", *args)


def node_id(node):
    return node.cli("CLUSTER", "MYID")


def view(node):
    """Each node's flags and master, by ID."""
    lines = [line.split() for line in node.cli("CLUSTER", "NODES").splitlines()]
    return {fields[0]: (fields[2].removeprefix("myself,"), fields[3]) for fields in lines}


def is_up(node):
    return "cluster_state:ok" in node.cli("CLUSTER", "INFO")


def wait_for_pair(nodes, master, replica):
    """Waits until all nodes agree that one replicates the other, and it does."""
    master_id, replica_id = node_id(master), node_id(replica)
    wanted = {master_id: ("master", "-"), replica_id: ("slave", master_id)}
    for node in nodes:
        wait_until(f"{node.address} to agree", lambda n=node: wanted.items() <= view(n).items())
        wait_until(f"{node.address} to be up", lambda n=node: is_up(n))
    wait_until("the link", lambda: replica.client().info()["master_link_status"] == "up")


def write(master, key, value):
    """Writes a key, and waits until a replica has it."""
    client = master.client(single_connection_client=True)
    client.set(key, value)
    assert client.wait(1, 0) >= 1


def join_as_replicas(masters, replicas, members):
    for replica in replicas:
        replica.cli("CLUSTER", "MEET", HOST, masters[0].port)
    for master, replica in zip(masters, replicas, strict=True):
        command = ("CLUSTER", "REPLICATE", node_id(master))
        wait_until("the meeting", lambda r=replica, c=command: r.cli(*c) == "OK")
    for master, replica in zip(masters, replicas, strict=True):
        wait_for_pair(members + replicas, master, replica)


def test_redis_cli_creates_and_checks_a_cluster_of_our_nodes(servers):
    nodes = servers.cluster_nodes(6)
    addresses = [node.address for node in nodes]
    created = cluster_tool("create", *addresses, "--cluster-replicas", 1, "--cluster-yes")
    assert "[OK] All 16384 slots covered." in created
    for node in nodes:
        wait_until("three replicas", lambda n=node: n.cli("CLUSTER", "NODES").count("slave") == 3)
    checked = cluster_tool("check", addresses[4])
    assert "[OK] All nodes agree about slots configuration." in checked
    assert checked.count("1 additional replica(s)") == 3
    assert nodes[0].cli("-c", "SET", "foo", 1) == "OK"


def test_our_node_replicates_a_master_inside_a_redis_cluster(servers):
    masters = servers.cluster(3, 0, kind="redis").nodes
    masters[0].client().hset("{bar}before", mapping={"a": 1, "b": 2})
    [ours] = servers.cluster_nodes(1)
    join_as_replicas(masters[:1], [ours], masters)
    write(masters[0], "bar", "after")

    reader = ours.client(single_connection_client=True)
    reader.readonly()
    assert reader.hgetall("{bar}before") == {"a": "1", "b": "2"}
    assert reader.get("bar") == "after"
    assert "[OK] All 16384 slots covered." in cluster_tool("check", ours.address)


def test_votes_are_not_asked_of_redis_masters_that_cannot_send_them(servers):
    """They would count as cast, and no others would be for two node timeouts."""
    masters = servers.cluster(3, 0, kind="redis").nodes
    [ours] = servers.cluster_nodes(1)
    join_as_replicas(masters[:1], [ours], masters)
    write(masters[0], "bar", "kept")
    ours.cli("CONFIG", "SET", "cluster-announce-bus-port", servers.port())
    wait_until("their links to end", lambda: "from" not in ours.cli("CLUSTER", "LINKS").split())
    assert ours.cli("CLUSTER", "FAILOVER", "FORCE") == "OK"
    wait_until("the attempt to end", lambda: "timed out" in ours.log())
    assert "Standing for election" not in ours.log()

    ours.cli("CONFIG", "SET", "cluster-announce-bus-port", 0)
    wait_until("their links", lambda: ours.cli("CLUSTER", "LINKS").split().count("from") == 3)
    assert ours.cli("CLUSTER", "FAILOVER", "FORCE") == "OK"
    wait_for_pair([*masters, ours], ours, masters[0])
    assert ours.client().get("bar") == "kept"


@pytest.fixture
def mixed(servers):
    """Masters of Redis 7.0, Valkey and Redis 7.0, and a replica of ours for each."""
    kinds = ["redis", "valkey", "redis"]
    stock = [servers.cluster_nodes(1, *STOCK_TIMEOUT, kind=kind)[0] for kind in kinds]
    cluster_tool("create", *[node.address for node in stock], "--cluster-yes")
    ours = servers.cluster_nodes(3, *STOCK_TIMEOUT, "--cluster-announce-hostname", "localhost")
    join_as_replicas(stock, ours, stock)
    yield stock, ours
    for node in stock:
        assert "extension" not in node.log().lower()


def swap(nodes, master, replica, key):
    write(master, key, replica.address)
    assert replica.cli("CLUSTER", "FAILOVER") == "OK"
    wait_for_pair(nodes, replica, master)
    assert replica.client().get(key) == replica.address


def test_our_nodes_take_over_from_redis_and_valkey_and_hand_back(mixed):
    stock, ours = mixed
    for shard in (0, 1):
        swap(stock + ours, stock[shard], ours[shard], KEYS[shard])
    for shard in (0, 1):
        swap(stock + ours, ours[shard], stock[shard], KEYS[shard])

    for publisher, listener in [(ours[0], stock[1]), (stock[1], ours[2]), (stock[0], ours[1])]:
        with listener.client().pubsub() as subscription:
            subscription.subscribe("news")
            assert subscription.get_message(timeout=60)["type"] == "subscribe"
            publisher.client().publish("news", publisher.address)
            assert subscription.get_message(timeout=60)["data"] == publisher.address


def test_ours_and_theirs_vote_in_each_others_elections(mixed):
    stock, ours = mixed
    write(stock[2], KEYS[2], "kept")
    stock[2].kill()
    wait_until("Redis and Valkey to elect ours", lambda: ours[2].cli("GET", KEYS[2]) == "kept")
    nodes = stock[:2] + ours
    for shard in (0, 1):
        swap(nodes, stock[shard], ours[shard], KEYS[shard])

    # Every voter is now one of ours.
    for shard in (0, 1):
        ours[shard].kill()
        elected, key, value = stock[shard], KEYS[shard], ours[shard].address
        wait_until("the election", lambda n=elected, k=key, v=value: n.cli("GET", k) == v)
        assert f"Voted for {node_id(elected)}" in ours[2].log()
        ours[shard].start()
        wait_for_pair(nodes, elected, ours[shard])


def test_our_master_that_restarts_empty_gives_way_to_a_redis_replica(servers):
    masters = servers.cluster(3, 0, "--save", "").nodes
    [replica] = servers.cluster_nodes(1, kind="redis")
    join_as_replicas(masters[:1], [replica], masters)
    write(masters[0], "bar", "kept")
    for voter in masters[1:]:
        voter.freeze()
    masters[0].kill()
    masters[0].start()
    for voter in masters[1:]:
        voter.thaw()
    wait_for_pair([*masters, replica], replica, masters[0])
    assert replica.client().get("bar") == "kept"


@pytest.mark.parametrize("protocol", [2, 3])
def test_the_cluster_client_of_redis_py(servers, protocol):
    nodes = servers.cluster(3, 1).nodes
    client = RedisCluster(HOST, nodes[0].port, protocol=protocol, decode_responses=True)
    values = {f"key:{number}": str(number) for number in range(50)}
    client.mset_nonatomic(values)
    assert client.mget_nonatomic(list(values)) == list(values.values())
    assert set(client.scan_iter()) == set(values)
    assert client.pipeline().incr("bar").incr("foo").execute() == [1, 1]
    assert client.eval("return redis.call('INCR', KEYS[1])", 1, "foo") == 2
    assert len(client.cluster_shards()) == 3

    swap(nodes, nodes[0], nodes[3], "{bar}swap")
    assert client.incr("bar") == 2


def test_the_cluster_client_of_ioredis(servers):
    nodes = servers.cluster(3, 1).nodes
    for master, replica in zip(nodes[:3], nodes[3:], strict=True):
        wait_for_pair(nodes[:1], master, replica)
    run("node", APPS / "ioredis_cluster.js", nodes[0].address)
