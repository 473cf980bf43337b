"""redis-cli's cluster manager on our nodes, and slots between our nodes and Redis 7.0."""

import threading
from contextlib import contextmanager

from servers import HOST, run, wait_until

KEYS = 300


def manage(*args, stdin=""):
    return run("redis-cli", "--cluster", *args, stdin=stdin)


def node_id(node):
    return node.cli("cluster", "myid")


def slot_count(node):
    mine = next(line for line in node.cli("cluster", "nodes").splitlines() if "myself" in line)
    ranges = [word.split("-") for word in mine.split()[8:] if not word.startswith("[")]
    return sum(int(bounds[-1]) - int(bounds[0]) + 1 for bounds in ranges)


def wait_for_agreement(nodes):
    def view(node):
        lines = [line.split() for line in node.cli("cluster", "nodes").splitlines()]
        return sorted((words[0], words[3], words[8:]) for words in lines)

    def agree():
        views = [view(node) for node in nodes]
        is_up = all("cluster_state:ok" in node.cli("cluster", "info") for node in nodes)
        return is_up and all(other == views[0] and len(other) == len(nodes) for other in views)

    wait_until("the nodes to agree", agree)


def join(cluster, node):
    manage("add-node", node.address, cluster.nodes[0].address)
    cluster.nodes.append(node)
    wait_for_agreement(cluster.nodes)


def reshard(source, target, count):
    ends = ["--cluster-from", node_id(source), "--cluster-to", node_id(target)]
    manage("reshard", source.address, *ends, "--cluster-slots", count, "--cluster-yes")


def low_keys(client, count):
    """Keys in the lowest slots, which are the ones that redis-cli moves first."""
    pipe = client.pipeline(transaction=False)
    for number in range(3000):
        pipe.execute_command("CLUSTER", "KEYSLOT", number)
    slots = [(slot, number) for number, slot in enumerate(pipe.execute())]
    return [f"{{{number}}}" for _, number in sorted(slots)[:count]]


@contextmanager
def counting(client, keys):
    """Raises counters in transactions meanwhile, and checks that none is lost or doubled."""
    stop, outcome = threading.Event(), []

    def work():
        rounds = 0
        try:
            while not stop.wait(0.02):
                pipe = client.pipeline()
                for key in keys:
                    pipe.incr(key)
                rounds += 1
                assert pipe.execute() == [rounds] * len(keys)
        except Exception as error:  # noqa: BLE001
            outcome.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert outcome == []


def test_redis_cli_grows_reshards_rebalances_and_shrinks(servers):
    flags = ["--cluster-allow-replica-migration", "no"]
    cluster = servers.cluster(3, 0, *flags)
    proxy = servers.proxy(cluster)
    first, second, third = cluster.nodes
    tags = low_keys(first.client(), 8)
    values = {f"{tags[number % 8]}{number}": str(number) for number in range(KEYS)}
    clients = [proxy.client(db=db) for db in (0, 9)]
    for client in clients:
        client.mset(values)

    with counting(proxy.client(db=3), [*tags[:3], "elsewhere"]):
        [added] = servers.cluster_nodes(1, *flags)
        join(cluster, added)
        reshard(first, added, 20)
        assert slot_count(added) == 20
        assert added.client(db=9).dbsize() > 0
        wait_for_agreement(cluster.nodes)
        weights = [f"{node_id(node)}=1" for node in (first, second, third)]
        manage("rebalance", first.address, "--cluster-weight", *weights, f"{node_id(added)}=0")
        assert slot_count(added) == 0
        wait_for_agreement(cluster.nodes)
        manage("del-node", first.address, node_id(added))

    wait_for_agreement(cluster.nodes[:3])
    assert "All 16384 slots covered" in manage("check", first.address)
    for client in clients:
        assert client.mget(values) == list(values.values())
        assert client.dbsize() == KEYS


def test_redis_cli_fixes_a_move_that_was_left_open(servers):
    cluster = servers.cluster(3, 0)
    source, target, _ = cluster.nodes
    source.client().mset({"{b}gone": 1, "{b}here": 2})
    source.client(db=4).mset({"{b}gone": 4, "{b}other": 3})
    target.cli("cluster", "setslot", 3300, "importing", node_id(source))
    source.cli("cluster", "setslot", 3300, "migrating", node_id(target))
    for db in (0, 4):
        assert source.cli("-n", db, "migrate", HOST, target.port, "{b}gone", db, 60000) == "OK"

    manage("fix", source.address, "--cluster-yes")

    wait_for_agreement(cluster.nodes)
    assert "All 16384 slots covered" in manage("check", source.address)
    # Both have keys, so redis-cli may give the slot to either.
    owner = target if "MOVED" in source.cli("exists", "{b}") else source
    assert owner.client().mget("{b}gone", "{b}here") == ["1", "2"]
    assert owner.client(db=4).mget("{b}gone", "{b}other") == ["4", "3"]


def test_slots_go_to_redis_and_come_back(servers):
    flags = ["--cluster-allow-replica-migration", "no"]
    cluster = servers.cluster(3, 0, *flags)
    ours = cluster.nodes[0]
    [stock] = servers.cluster_nodes(1, *flags, kind="redis")
    join(cluster, stock)
    [tag] = low_keys(ours.client(), 1)
    writes = [
        f"SET {tag}text value EX 9000",
        f"RPUSH {tag}list " + " ".join(map(str, range(1000))),
        f"SADD {tag}set 1 2 3",
        f"ZADD {tag}zset 1.5 a -inf b",
        f"HSET {tag}hash a 1",
        f"XADD {tag}stream 1-1 a b",
        f"XGROUP CREATE {tag}stream group 0",
        f"XREADGROUP GROUP group reader STREAMS {tag}stream >",
        f"PFADD {tag}hll a b c",
    ]
    reads = (
        f"GET {tag}text\nLRANGE {tag}list 0 -1\nSMEMBERS {tag}set\nHGETALL {tag}hash\n"
        f"ZRANGE {tag}zset 0 -1 WITHSCORES\nXPENDING {tag}stream group\nPFCOUNT {tag}hll\n"
    )
    ours.cli(stdin="\n".join(writes))
    expected = ours.cli(stdin=reads)

    refused = ours.cli("cluster", "moveslots", node_id(stock), "slots", 0, 19)
    wait_until("the move to fail", lambda: "not a slotmesh node" in ours.cli("cluster", "moves"))
    assert refused in ours.cli("cluster", "moves")

    for source, target in [(ours, stock), (stock, ours)]:
        reshard(source, target, 20)
        wait_for_agreement(cluster.nodes)
        assert target.cli(stdin=reads) == expected
        assert 8000 < target.client().ttl(f"{tag}text") <= 9000
        assert source.client().dbsize() == 0
