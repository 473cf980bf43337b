"""Standalone replication with Redis and Valkey, in both directions, and redis-cli's side of it."""

import threading

import pytest

from servers import HOST, run, wait_until

FLAGS = ("--repl-diskless-sync-delay", 0)
LIBRARY = (
    "#!lua name=lib\nredis.register_function{function_name='one', "
    "callback=function() return 1 end, flags={'no-writes'}}"
)
MIXED_PAIRS = [
    ("slotmesh", "redis"),
    ("slotmesh", "valkey"),
    ("redis", "slotmesh"),
    ("valkey", "slotmesh"),
]
# Above all, writes whose effect depends on chance or the clock.
WRITES = """
SET text a EX 1000; SETEX brief 1000 b; GETEX text PX 500000; APPEND text b; SETRANGE text 5 c
INCRBYFLOAT float 0.1; INCR count; EXPIRE count 900; MSET m1 1 m2 2; GETDEL m1; RENAME m2 m3
RPUSH list a b c d e f; LMOVE list other LEFT RIGHT; BLPOP list 1; BLMPOP 1 1 list LEFT COUNT 2
SADD set 1 2 3 4 5 6 x; SPOP set; SPOP set 2; SUNIONSTORE union set none; SORT set ALPHA STORE abc
ZADD zset 1 a 2 b 3.5 c 4 d; ZINCRBY zset 0.1 a; BZPOPMAX zset 1; ZMPOP 1 zset MIN; COPY zset copy
HSET hash a 1 b 2; HINCRBYFLOAT hash a 0.25; HDEL hash b; PFADD hll a b c; PFCOUNT hll
SETBIT bits 70 1; BITFIELD bits INCRBY u8 0 7; GEOADD geo 13.36 38.11 palermo; MOVE geo 1
XADD stream * a 1; XADD stream * b 2; XADD stream MAXLEN ~ 9 * c 3; XGROUP CREATE stream group 0
XREADGROUP GROUP group one COUNT 2 STREAMS stream >; XAUTOCLAIM stream group two 0 0 COUNT 1
"""
READERS = {
    "string": lambda db, key: db.get(key),
    "list": lambda db, key: db.lrange(key, 0, -1),
    "set": lambda db, key: db.smembers(key),
    "zset": lambda db, key: db.zrange(key, 0, -1, withscores=True),
    "hash": lambda db, key: db.hgetall(key),
    "stream": lambda db, key: (db.xrange(key), db.xpending(key, "group")),
}


def write(server, db):
    client = server.client(db=db)
    for command in WRITES.strip().replace("\n", ";").split(";"):
        client.execute_command(*command.split())
    client.pipeline().incr("count").rpush("large", *range(1000)).execute()
    client.eval("redis.call('SET', 'now', redis.call('TIME')[2]); redis.call('SPOP', 'set')", 0)
    client.move("now", 1)


def contents(server):
    found = {}
    for number in range(4):
        db = server.client(db=number, decode_responses=False)
        for key in db.keys():
            found[number, key] = READERS[db.type(key).decode()](db, key), db.pexpiretime(key)
    return found


def await_same_data(master, replica):
    def place(server):
        info = server.client().info("replication")
        return info["master_replid"], info["master_repl_offset"]

    wait_until("the link", lambda: replica.client().info().get("master_link_status") == "up")
    wait_until("the replica to catch up", lambda: place(replica) == place(master))
    assert contents(replica) == contents(master)
    assert replica.client().info("stats")["unexpected_error_replies"] == 0


def syncs(server):
    stats = server.client().info("stats")
    return stats["sync_full"], stats["sync_partial_ok"]


@pytest.mark.parametrize("diskless", ["yes", "no"])
@pytest.mark.parametrize(("master_kind", "replica_kind"), MIXED_PAIRS)
def test_a_mixed_pair_syncs_resumes_and_changes_places(
    servers, master_kind, replica_kind, diskless
):
    master = servers.node(*FLAGS, "--repl-diskless-sync", diskless, kind=master_kind)
    client = master.client()
    write(master, 0)
    client.function_load(LIBRARY)
    replica = servers.node(*FLAGS, "--replicaof", HOST, master.port, kind=replica_kind)
    await_same_data(master, replica)
    assert replica.client().fcall_ro("one", 0) == 1

    assert client.client_kill_filter(_type="replica") == 1
    write(master, 2)
    client.set("last", 1)
    assert client.wait(1, 0) == 1
    await_same_data(master, replica)
    assert syncs(master) == (1, 1)

    assert master.cli("FAILOVER") == "OK"
    wait_until("the failover", lambda: replica.client().info()["role"] == "master")
    write(replica, 3)
    await_same_data(replica, master)
    assert syncs(replica) == (0, 1)


def test_our_node_passes_the_stream_of_redis_on_to_valkey(servers):
    first = servers.redis(*FLAGS)
    middle = servers.node("--replicaof", HOST, first.port)
    write(first, 2)
    await_same_data(first, middle)
    last = servers.valkey("--replicaof", HOST, middle.port)
    await_same_data(first, last)
    first.client(db=2).incr("count")
    await_same_data(first, last)


@pytest.mark.parametrize(("master_kind", "replica_kind"), MIXED_PAIRS[1::2])
def test_hash_fields_keep_their_expiry_with_valkey(servers, master_kind, replica_kind):
    master = servers.node(*FLAGS, kind=master_kind)
    client = master.client()
    client.hset("hash", mapping={"a": 1, "b": 2, "c": 3})
    client.hexpire("hash", 1000, "a")
    replica = servers.node("--replicaof", HOST, master.port, kind=replica_kind)
    await_same_data(master, replica)
    client.hexpire("hash", 2000, "b")
    client.hpexpire("hash", 1, "c")
    wait_until("the field to expire", lambda: client.hlen("hash") == 2)
    await_same_data(master, replica)
    assert replica.client().hpexpiretime("hash", "a", "b") == client.hpexpiretime("hash", "a", "b")


@pytest.mark.parametrize("kind", ["slotmesh", "redis"])
def test_a_full_sync_finishes_under_writes_far_past_the_buffer_limit(servers, kind):
    master = servers.node("--save", "", "--enable-debug-command", "yes")
    client, stop = master.client(), threading.Event()
    client.execute_command("DEBUG", "POPULATE", 200_000)
    client.config_set("client-output-buffer-limit", "replica 4mb 0 0")

    def load():
        for _ in range(10_000):
            if stop.wait(0.001):
                return
            master_client.set("bulk", "x" * 65536)

    master_client, writer = master.client(), threading.Thread(target=load)
    writer.start()
    replica = servers.node("--save", "", "--replicaof", HOST, master.port, kind=kind)
    try:
        wait_until("the sync to begin", lambda: client.info()["connected_slaves"])
        replica.freeze()
        goal = client.info()["master_repl_offset"] + (32 << 20)
        wait_until("the writes", lambda: client.info()["master_repl_offset"] > goal)
        replica.thaw()
        wait_until("the link", lambda: replica.client().info()["master_link_status"] == "up")
    finally:
        stop.set()
        writer.join()
    client.set("last", 1)
    assert client.wait(1, 0) == 1
    assert (syncs(master), replica.client().dbsize()) == ((1, 0), client.dbsize())


def test_a_redis_replica_confirms_synchronous_writes(servers):
    master = servers.node("--sync-replication", "yes", "--sync-replication-timeout", 60_000)
    replica = servers.redis("--replicaof", HOST, master.port)
    for count in range(1, 20):
        assert master.client().incr("count") == count
        assert replica.client().get("count") == str(count)


@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_redis_cli_fetches_a_file_that_redis_loads(servers, diskless):
    node = servers.node("--repl-diskless-sync", diskless)
    write(node, 0)
    node.client().function_load(LIBRARY)
    for option, expected in [("--rdb", contents(node)), ("--functions-rdb", {})]:
        stock = servers.redis(start=False)
        run("redis-cli", "-h", HOST, "-p", node.port, option, stock.dir / "dump.rdb")
        stock.start()
        assert contents(stock) == expected
        assert stock.client().fcall_ro("one", 0) == 1
