"""`slotmesh cluster` on stock clusters, and imports from Redis and Valkey."""

import itertools
import json
import random
import signal
import subprocess
import threading
from contextlib import contextmanager

import pytest

from servers import PATIENCE_SECONDS, run, slotmesh_binary, wait_until

LIBRARY = """#!lua name=lib
redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)"""


def cluster_command(*args):
    return [slotmesh_binary(), "cluster", *map(str, args), "--json"]


def operate(*args, code=0):
    done = subprocess.run(
        cluster_command(*args), capture_output=True, text=True, timeout=3 * PATIENCE_SECONDS
    )
    assert done.returncode == code, done.stdout + done.stderr[-2000:]
    return json.loads(done.stdout)


@contextmanager
def started(*args):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(cluster_command(*args), **pipes) as process:
        watchdog = threading.Timer(3 * PATIENCE_SECONDS, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def await_progress(process, condition):
    assert any(condition(json.loads(line)) for line in process.stderr), process.stdout.read()


def healthy(seed):
    check = cluster_command("check", seed)
    wait_until("check", lambda: subprocess.run(check, capture_output=True).returncode == 0)
    return operate("status", seed)["nodes"]


def slot_count(node):
    return sum(last - first + 1 for first, last in node["slots"])


def test_a_stock_cluster_grows_fails_over_and_shrinks(servers):
    cluster = servers.cluster(3, 0, kind="redis")
    seed, client = cluster.nodes[0].address, servers.proxy(cluster).client()
    values = {f"key{number}": str(number) for number in range(20_000)}
    client.mset(values)
    master, replica = servers.cluster_nodes(2, kind="redis")
    operate("add-node", seed, master.address, "--yes")
    operate("add-node", seed, replica.address, "--replica-of", master.address, "--yes")

    rebalance = ["rebalance", seed, "--weight", f"{master.address}=0.03", "--yes"]
    # At this rate each step, of about 4 KB, lasts for several reports of progress.
    with started(*rebalance, "--rate", "500") as killed:
        await_progress(killed, lambda progress: progress["doing"].startswith("slot"))
    steps = operate(*rebalance)["plan"]["steps"]
    assert {step["way"] for step in steps if step["step"] == "move"} == {"key-by-key"}
    counts = {node["addr"]: slot_count(node) for node in healthy(seed)}
    assert counts[master.address] in (162, 163)

    operate("failover", seed, "--to", replica.address, "--yes")
    operate("del-node", seed, replica.address, "--yes")
    operate("del-node", seed, master.address, "--yes")
    assert sorted(map(slot_count, healthy(seed))) == [5461, 5461, 5462]
    assert "All 16384 slots covered" in run("redis-cli", "--cluster", "check", seed)
    assert client.mget(list(values)) == list(values.values())


def test_slots_move_both_ways_between_redis_and_us_unless_redis_lacks_the_database(servers):
    (stock,) = servers.cluster(1, 0, kind="redis").nodes
    (ours,) = servers.cluster_nodes(1)
    stock.client().hset("{b}hash", mapping={"a": 1})
    operate("add-node", stock.address, ours.address, "--yes")
    operate("move", stock.address, "--slots", "3290-3310", "--to", ours.address, "--yes")
    healthy(stock.address)
    assert ours.client().hgetall("{b}hash") == {"a": "1"}

    back = ["move", stock.address, "--slots", "3300", "--to", stock.address, "--yes"]
    ours.client(db=3).set("{b}elsewhere", 1)
    assert "database 3" in operate(*back, code=3)["error"]
    ours.client(db=3).delete("{b}elsewhere")
    operate(*back)
    assert stock.client().hgetall("{b}hash") == {"a": "1"}


def test_a_redis_master_is_replaced_as_the_guide_says(servers):
    old = servers.cluster(3, 0, kind="redis").nodes[0]
    (new,) = servers.cluster_nodes(1)
    old.client().set("b", "kept")
    operate("add-node", old.address, new.address, "--replica-of", old.address, "--yes")
    healthy(old.address)
    operate("failover", old.address, "--to", new.address, "--yes")
    operate("del-node", new.address, old.address, "--yes")
    assert [node["server"].split()[0] for node in healthy(new.address)] == [
        "slotmesh",
        "redis",
        "redis",
    ]
    assert new.client().get("b") == "kept"


def writes(rng, turn):
    """Commands on every type, whose keys fall on different shards."""
    a, b, n = rng.randrange(40), rng.randrange(40), rng.randrange(1000)
    return [
        f"SET text{a} {turn} EX 5000",
        f"SET brief{a} 1 PX {1 + n}",
        f"APPEND brief{b} x",
        f"PEXPIRE brief{b} {1 + n}",
        f"MSET m{a} {n} m{b} {turn}",
        f"INCRBYFLOAT float{a} 0.1",
        f"FCALL bump 1 counter{a}",
        f"RPUSH list{a} {n} {turn}",
        f"LMOVE list{a} list{b} LEFT RIGHT",
        f"SORT list{a} STORE sorted{b}",
        f"SADD set{a} {n} word{n}",
        f"SPOP set{b}",
        f"SUNIONSTORE union{a} set{a} set{b}",
        f"HINCRBY hash{a} f{n} 1",
        f"HSET large field{n} {turn}",
        f"ZADD zset{a} {n / 7} m{n}",
        f"ZUNIONSTORE zsum{a} 2 zset{a} zset{b}",
        f"GEOADD geo{a} {n / 10} {n / 20} p{n}",
        f"PFADD hll{a} {turn}",
        f"PFMERGE merged{a} hll{a} hll{b}",
        f"SETBIT bits{a} {n} 1",
        f"BITOP XOR xor{a} bits{a} bits{b}",
        f"XADD stream MAXLEN ~ 3000 * n {n}",
        f"XREADGROUP GROUP group reader{a % 3} COUNT 1 STREAMS stream >",
        f"COPY hash{a} copy{b} DB 9 REPLACE",
        f"RENAME m{a} renamed{b}",
        f"MOVE renamed{a} 9",
        f"DEL sorted{a} union{b}",
    ]


def fill(client):
    pipe = client.pipeline(transaction=False)
    pipe.mset({f"plain{number}": number for number in range(1000)})
    pipe.hset("large", mapping={f"field{number}": number for number in range(5000)})
    pipe.zadd("ranking", {f"m{number}": number / 3 for number in range(3000)})
    pipe.sadd("members", *range(5000))
    pipe.rpush("queue", *range(20_000))
    pipe.set("blob", random.Random(0).randbytes(300_000), pxat=9_999_999_999_999)
    for number in range(2000):
        pipe.xadd("stream", {"n": "x" * 20 + str(number)})
    pipe.xgroup_create("stream", "group", "0")
    pipe.xreadgroup("group", "early", {"stream": ">"}, count=5)
    pipe.execute()


@contextmanager
def writing(clients):
    is_over, rng, errors = threading.Event(), random.Random(1), []
    pacer = clients[0]

    def write():
        try:
            for turn in itertools.takewhile(lambda _: not is_over.wait(0.01), itertools.count()):
                pipe = rng.choice(clients).pipeline(transaction=turn % 2 == 0)
                for command in writes(rng, turn):
                    pipe.execute_command(*command.split())
                pipe.execute()
                # The import acknowledges as a replica does, so this keeps to its pace.
                if turn % 10 == 9:
                    pacer.pipeline(transaction=False).incr("turns").wait(1, 5000).execute()
        except Exception as error:
            errors.append(error)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield
    finally:
        is_over.set()
        writer.join()
    assert not errors


def digests(nodes, db):
    """Each key's DEBUG DIGEST-VALUE, as an opinion apart from that of --verify."""
    found = {}
    for client in (node.client(db=db) for node in nodes):
        keys = [key for key in client.keys() if not key.startswith("brief")]
        found |= zip(keys, client.execute_command("DEBUG", "DIGEST-VALUE", *keys), strict=True)
        # Redis 7.0 digests a score by other digits than 7.2 does.
        for key in client.scan_iter(count=10_000, _type="zset"):
            found[key] = client.zrange(key, 0, -1, withscores=True)
    return found


@pytest.mark.parametrize(("kind", "diskless"), [("redis", "yes"), ("valkey", "no")])
def test_a_server_under_writes_is_imported_and_verified_equal(servers, monkeypatch, kind, diskless):
    debug = ["--enable-debug-command", "yes"]
    sync = ["--repl-diskless-sync", diskless, "--repl-diskless-sync-delay", 0]
    source, cluster = servers.node(*debug, *sync, kind=kind), servers.cluster(3, 0, *debug)
    clients = [source.client(db=db) for db in (0, 1, 15)]
    clients[0].function_load(LIBRARY)
    for client in clients:
        fill(client)
    clients[0].execute_command("ACL", "SETUSER", "mover", "on", ">secret", "~*", "+@all")
    monkeypatch.setenv("SLOTMESH_SOURCE_PASSWORD", "secret")
    arguments = ["import", cluster.seeds, "--from", source.address, "--source-user", "mover"]

    with started(*arguments, "--verify", "--yes") as importer:
        with writing(clients):
            await_progress(importer, lambda it: it["phase"] == "in-step" and it["writes"] > 1500)
        await_progress(importer, lambda it: it["phase"] == "safe-to-switch")
        importer.send_signal(signal.SIGINT)
        result = json.loads(importer.communicate()[0])
    assert (result["outcome"], result["verification"]["different"]) == ("done", 0)
    assert result["verification"]["compared"] > 3000

    operate(*arguments, "--verify-only")
    if kind == "redis":
        for db in (0, 1, 9, 15):
            assert digests(cluster.nodes, db) == digests([source], db)
    assert servers.proxy(cluster).client().fcall("bump", 1, "fresh") == 1


def test_the_cluster_is_not_flushed_before_the_source_gives_its_data(servers):
    source = servers.node("--repl-diskless-sync-delay", 1000, kind="redis")
    cluster = servers.cluster(1, 0)
    cluster.nodes[0].client().set("ours", 1)
    with started("import", cluster.seeds, "--from", source.address, "--flush", "--yes") as importer:
        await_progress(importer, lambda it: it["phase"] == "copying")
        wait_until("its link to be cut", lambda: source.client().client_kill_filter(_type="slave"))
        assert json.loads(importer.communicate()[0])["outcome"] == "failed"
    assert cluster.nodes[0].client().get("ours") == "1"
