"""RDB files, DUMP payloads and AOF directories travel between slotmesh, Redis 7.0 and Valkey 9."""

import random
import shutil

import pytest

from servers import run, wait_until

LIBRARY = "#!lua name=sample\nredis.register_function('seven', function() return 7 end)"
FAR_MS = 9_999_999_999_999
# The files are copied from a running server. Under everysec, Redis puts off writes during an fsync.
AOF = ("--appendonly", "yes", "--appendfsync", "no", "--save", "")


def raw(server, db=0):
    client = server.client(decode_responses=False, db=db)
    client.response_callbacks.clear()
    return client.execute_command


def populate(server):
    """Every type, on each side of every change of encoding."""
    call, rng = raw(server), random.Random(1)
    numbers = [
        sign * (1 << bit) + step for bit in range(63) for sign in (1, -1) for step in (0, -1)
    ]
    texts = [b"", b"007", b"-0", b"\0\xff\r\n", b"ab" * 5000, *map(rng.randbytes, (63, 64, 5000))]
    for index, value in enumerate(numbers + texts):
        call("SET", f"string{index}", value)
    call("SET", "expiring", 1, "PXAT", FAR_MS)
    call("PFADD", "hll", *range(100))
    shapes = {
        "short": [1, 2, 300],
        "integers": list(dict.fromkeys(numbers))[-100:],
        "words": ["a", 1, ""],
        "long": texts,
        "many": [f"item{n}" for n in range(2000)],
    }
    for name, items in shapes.items():
        scores = [0.1, "inf", "-inf", 3, 1e300, -5e-324]
        call("RPUSH", f"list-{name}", *items)
        call("SADD", f"set-{name}", *items)
        call("HSET", f"hash-{name}", *(word for item in items for word in (item, item)))
        call("ZADD", f"zset-{name}", *(w for item in items for w in (rng.choice(scores), item)))
    for n in range(1, 300):
        fields = ["same", n] if n % 4 else [f"f{n}", rng.choice(texts), "g", rng.choice(numbers)]
        call("XADD", "stream", f"{n**7}-{(300 - n) ** 7}", *fields)
    call("XGROUP", "CREATE", "stream", "readers", 0)
    call("XGROUP", "CREATE", "stream", "late", "$")
    call("XGROUP", "CREATECONSUMER", "stream", "late", "idle")
    for consumer in ("a", "b"):
        call("XREADGROUP", "GROUP", "readers", consumer, "COUNT", 5, "STREAMS", "stream", ">")
    call("XDEL", "stream", f"{2**7}-{298**7}", f"{150**7}-{150**7}")
    call("XGROUP", "CREATE", "empty-stream", "group", "$", "MKSTREAM")
    call("FUNCTION", "LOAD", LIBRARY)
    raw(server, db=9)("SET", "elsewhere", "here")


def pairs(flat):
    return dict(zip(flat[::2], flat[1::2], strict=True))


def stream(call, key):
    info = pairs(call("XINFO", "STREAM", key))
    history = [
        info[name] for name in (b"last-generated-id", b"max-deleted-entry-id", b"entries-added")
    ]
    groups = []
    for group in map(pairs, call("XINFO", "GROUPS", key)):
        pending = call("XPENDING", key, group[b"name"], "-", "+", 100)
        owned = [(entry, consumer, deliveries) for entry, consumer, _, deliveries in pending]
        groups.append((group[b"name"], group[b"last-delivered-id"], group[b"consumers"], owned))
    return call("XRANGE", key, "-", "+"), history, groups


READERS = {
    b"string": lambda call, key: call("GET", key),
    b"list": lambda call, key: call("LRANGE", key, 0, -1),
    b"set": lambda call, key: set(call("SMEMBERS", key)),
    b"hash": lambda call, key: pairs(call("HGETALL", key)),
    b"zset": lambda call, key: [
        (member, float(score))
        for member, score in pairs(call("ZRANGE", key, 0, -1, "WITHSCORES")).items()
    ],
    b"stream": stream,
}


def contents(server):
    found = {"function": raw(server)("FCALL", "seven", 0)}
    for db in (0, 9):
        call = raw(server, db)
        for key in call("KEYS", "*"):
            found[db, key] = READERS[call("TYPE", key)](call, key), call("PEXPIRETIME", key)
    return found


def load(servers, kind, source, *args):
    """A new server, started on a copy of another's files."""
    server = servers.node(*args, kind=kind, start=False)
    shutil.copytree(source.dir, server.dir, dirs_exist_ok=True)
    return server.start()


def rewrite(server):
    client = server.client()
    client.bgrewriteaof()
    wait_until("the rewrite", lambda: not client.info("persistence")["aof_rewrite_in_progress"])


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_rdb_files_go_there_and_back(servers, kind):
    theirs = servers.node("--maxmemory-policy", "allkeys-lfu", kind=kind)
    populate(theirs)
    expected = contents(theirs)
    theirs.client().save()

    ours = load(servers, "slotmesh", theirs, "--maxmemory-policy", "allkeys-lru")
    assert contents(ours) == expected
    (ours.dir / "dump.rdb").unlink()
    ours.client().bgsave()
    wait_until("the save", (ours.dir / "dump.rdb").exists)
    assert "RDB looks OK" in run("redis-check-rdb", ours.dir / "dump.rdb")
    assert contents(load(servers, kind, ours, "--sanitize-dump-payload", "yes")) == expected


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_dump_payloads_go_there_and_back(servers, kind):
    theirs, ours = servers.node("--sanitize-dump-payload", "yes", kind=kind), servers.node()
    populate(theirs)
    expected, them, us = contents(theirs), raw(theirs), raw(ours)
    for key in them("KEYS", "*"):
        us("RESTORE", key, max(0, them("PEXPIRETIME", key)), them("DUMP", key), "ABSTTL")
        them("RESTORE", key, max(0, us("PEXPIRETIME", key)), us("DUMP", key), "ABSTTL", "REPLACE")
    assert contents(theirs) == expected

    # A consumer that has never been active makes the payload carry a field of our own.
    us("XGROUP", "CREATECONSUMER", "stream", "readers", "never-active")
    them("RESTORE", "stream", 0, us("DUMP", "stream"), "REPLACE")
    assert stream(them, "stream") == stream(us, "stream")


def test_a_valkey_cluster_node_s_file_with_expiring_fields_loads(servers):
    theirs = servers.valkey("--cluster-enabled", "yes")
    call = raw(theirs)
    call("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until("the cluster", lambda: b"cluster_state:ok" in call("CLUSTER", "INFO"))
    call("HSET", "hash", "a", 1, "b", 2)
    call("HPEXPIREAT", "hash", FAR_MS, "FIELDS", 1, "b")
    call("SAVE")
    ours = raw(load(servers, "slotmesh", theirs))
    ours("RESTORE", "copy", 0, call("DUMP", "hash"))
    for key in ("hash", "copy"):
        assert ours("HPEXPIRETIME", key, "FIELDS", 2, "a", "b") == [-1, FAR_MS]


@pytest.mark.parametrize("preamble", ["yes", "no"])
@pytest.mark.parametrize(("writer", "reader"), [("redis", "slotmesh"), ("slotmesh", "redis")])
def test_aof_directories_load_on_the_other_side(servers, writer, reader, preamble):
    options = ("--aof-use-rdb-preamble", preamble, "--aof-timestamp-enabled", "yes")
    source = servers.node(*AOF, *options, kind=writer)
    populate(source)
    assert contents(load(servers, reader, source, *AOF)) == contents(source)

    rewrite(source)
    source.client().pipeline().incr("after").spop("set-many").expire("hll", 9000).execute()
    # Redis's rewrite as commands forgets a pending entry that was deleted, also for Redis itself.
    expected = contents(load(servers, writer, source, *AOF) if writer == "redis" else source)
    assert contents(load(servers, reader, source, *AOF)) == expected
