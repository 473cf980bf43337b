"""A command on a hash does not pay for the expired fields that a sweep has yet to reach."""

import random
import time

import pytest

from differential.runner import data_difference
from servers import HOST, wait_until

FLAGS = ("--save", "", "--enable-debug-command", "yes", "--repl-diskless-sync-delay", 0)
EXPIRED = 2000
# Three batches of 64, and the field that the command names.
MAX_REMOVED = 3 * 64 + 1


@pytest.fixture(scope="module")
def pair(module_servers):
    """A master that never sweeps, and its replica."""
    master = module_servers.node(*FLAGS)
    replica = module_servers.node(*FLAGS, "--replicaof", HOST, master.port)
    wait_until("the sync", lambda: replica.client().info()["master_link_status"] == "up")
    master.client().execute_command("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    return master, replica


def fill(client, lasting):
    """Makes the hash `h`, and returns once its fields `f0` and onwards have expired."""
    names = [f"f{number}" for number in range(EXPIRED)]
    together = client.pipeline().flushall().hset("h", mapping=dict.fromkeys(names + lasting, 5))
    together.hpexpire("h", 1, *names).execute()
    until = time.time() + 0.003
    wait_until("the fields to expire", lambda: time.time() > until)


def assert_replica_agrees(master, replica):
    with master.client(single_connection_client=True) as client:
        client.incr("mark")
        assert client.wait(1, 30_000) == 1
    assert data_difference(replica, master) is None
    assert replica.client().info("stats")["unexpected_error_replies"] == 0


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("HSET h f999 1", "1"),
        ("HSETNX h f999 1", "1"),
        ("HINCRBY h f999 1", "1"),
        ("HINCRBYFLOAT h f999 1.5", "1.5"),
        ("HDEL h f999", "0"),
        ("HGETDEL h FIELDS 1 f999", ""),
        ("HGETEX h PERSIST FIELDS 1 f999", ""),
        ("HSETEX h FNX KEEPTTL FIELDS 1 f999 1", "1"),
        ("HSETEX h EX 1000 FIELDS 1 f999 1", "1"),
        ("HEXPIRE h 1000 FIELDS 1 f999", "-2"),
        ("HPERSIST h FIELDS 1 f999", "-2"),
        ("HSCAN h 0 MATCH f*", None),
        ("HRANDFIELD h", None),
        ("EXPIRE h 1000", "1"),
        ("RENAME h other", "OK"),
        ("COPY h other", "1"),
        ("MOVE h 1", "1"),
        ("SET h v NX", ""),
        ("SET h v", "OK"),
        ("DEL h", "1"),
        ("LPUSH h v", "WRONGTYPE"),
        ("GET h", "WRONGTYPE"),
    ],
)
def test_a_command_removes_few_expired_fields(pair, command, expected):
    master, replica = pair
    client = master.client()
    fill(client, [f"lasting{number}" for number in range(50)])
    before = client.info("stats")["expired_subkeys"]
    reply = master.cli(*command.split())
    assert reply.split(" ")[0] == expected if expected is not None else "f" not in reply
    assert client.info("stats")["expired_subkeys"] - before <= MAX_REMOVED
    assert_replica_agrees(master, replica)


def test_a_hash_with_no_live_field_is_replaced_with_little_replication(pair):
    master, replica = pair
    client = master.client()
    fill(client, [])
    before = client.info("replication")["master_repl_offset"]
    assert client.hset("h", "f1", "new") == 1
    assert client.info("replication")["master_repl_offset"] - before < 200
    assert_replica_agrees(master, replica)


def test_a_step_of_hscan_on_a_replica_visits_about_count_fields(pair):
    master, replica = pair
    fill(master.client(), ["a", "b", "c"])
    wait_until("the replica", lambda: replica.client().hlen("h") == 3)
    client, cursor, found, steps = replica.client(), None, {}, 0
    while cursor != 0:
        cursor, fields = client.hscan("h", cursor or 0, count=10)
        found, steps = found | fields, steps + 1
    assert found == dict.fromkeys("abc", "5")
    # A step may visit 31 more than COUNT.
    assert steps >= EXPIRED // (10 + 31)


def test_random_writes_among_expired_fields_answer_as_if_those_were_gone(pair, servers):
    """The model is a node that has had the expired fields removed."""
    (master, replica), model, rng = pair, servers.node(*FLAGS), random.Random(1)
    templates = [
        *("HSET K F 1", "HSETNX K F 2", "HINCRBY K F 1", "HINCRBYFLOAT K F .5", "HDEL K F F"),
        *("HGETDEL K FIELDS 2 F F", "HGETEX K PERSIST FIELDS 1 F", "HGETEX K PXAT 1 FIELDS 1 F"),
        *("HSETEX K KEEPTTL FIELDS 1 F 3", "HSETEX K FXX FIELDS 1 F 4", "HPERSIST K FIELDS 1 F"),
        *("HSETEX K PXAT 1 FIELDS 1 F 4", "HPEXPIREAT K 9000000000000 FIELDS 2 F F", "HLEN K"),
        *("HPEXPIRETIME K FIELDS 1 F", "RENAME K K", "COPY K K REPLACE", "EXISTS K", "DBSIZE"),
    ]
    choices = {"K": ["h", "h", "g"], "F": ["a", "b", "f997", "f998", "f999"]}
    for _ in range(40):
        drawn = [rng.choice(templates).split() for _ in range(12)]
        commands = [[rng.choice(choices.get(word, [word])) for word in words] for words in drawn]
        outcomes = []
        for server in (master, model):
            fill(client := server.client(), ["a"])
            if server is model:
                assert client.hkeys("h") == ["a"]
            pipeline = client.pipeline(transaction=False)
            for words in commands:
                pipeline.execute_command(*words)
            outcomes.append([str(reply) for reply in pipeline.execute(raise_on_error=False)])
        assert outcomes[0] == outcomes[1], commands
        assert data_difference(master, model) is None, commands
        assert_replica_agrees(master, replica)


def test_expired_fields_stay_hidden_when_their_hash_changes_shards(servers):
    cluster = servers.cluster(3, 0, *FLAGS)
    for node in cluster.nodes:
        node.client().execute_command("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    client = servers.proxy(cluster).client()
    # These are on the first, second and third shard.
    for destination in ("b", "c", "a"):
        fill(client, ["lasting"])
        assert client.copy("h", destination + "{" + destination + "}")
        assert client.rename("h", destination)
        for key in (destination, destination + "{" + destination + "}"):
            assert client.hincrby(key, "f999") == 1
            assert client.hgetall(key) == {"lasting": "5", "f999": "1"}
