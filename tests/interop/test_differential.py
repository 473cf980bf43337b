"""The same generated commands give the same replies and data as in Redis and Valkey, and in copies.

SLOTMESH_DIFF_COMMANDS sets how many commands each test sends, and SLOTMESH_DIFF_SEED which.
"""

import os
import re
import shutil
from contextlib import closing, contextmanager

import pytest

from differential.allowed import BOTH, DIFFERENCES
from differential.contents import BALLAST, readings
from differential.generator import Generator, Round
from differential.pools import words
from differential.runner import (
    OUR_COPY,
    REDIS_7_0_COPY,
    REDIS_7_2_COPY,
    VALKEYS_COPY,
    Target,
    compare,
    data_difference,
    first_difference,
    leeway_for,
    play,
)
from differential.wire import Link, parse
from servers import HOST, ROOT, Servers, wait_until

COMMANDS = int(os.environ.get("SLOTMESH_DIFF_COMMANDS", 60_000))
SEED = int(os.environ.get("SLOTMESH_DIFF_SEED", 1))
NO_SAVES = ("--save", "")
# The longest lifetime that the generator's `soon` pool gives.
SOON_MS = 30


def assert_no_differences(*reports):
    if any(reports):
        pytest.fail(f"seed {SEED}:\n" + "\n".join(reports[:10]))


def assert_answers_as(servers, peer, ours, seed, commands):
    theirs, leeway = Target.node(servers.node(*NO_SAVES, kind=peer)), leeway_for(peer)
    left_out = frozenset() if leeway.has_field_expiry else frozenset({"field expiry"})
    rounds = Generator(seed, left_out=left_out).rounds(commands)
    assert_no_differences(*compare(ours, theirs, rounds, leeway))


@pytest.mark.parametrize("peer", BOTH)
def test_a_node_answers_as_a_stock_server_does(servers, peer):
    assert_answers_as(servers, peer, Target.node(servers.node(*NO_SAVES)), SEED, COMMANDS)


@pytest.mark.parametrize("peer", BOTH)
def test_the_proxy_on_three_shards_answers_as_one_stock_server_does(servers, peer):
    cluster = servers.cluster(3, 0, *NO_SAVES)
    ours = Target(servers.proxy(cluster), cluster.nodes)
    assert_answers_as(servers, peer, ours, SEED + 1, COMMANDS // 2)


def test_a_difference_in_data_alone_is_noticed(servers):
    first, second = servers.node(*NO_SAVES), servers.node(*NO_SAVES)
    for server, at_ms in ((first, 5 * 10**12), (second, 5 * 10**12 + 1)):
        server.client().hset("h", "f", "v")
        server.client().hpexpireat("h", at_ms, "f")
    assert "HPEXPIRETIME" in data_difference(first, second)


def test_the_docs_list_exactly_the_allowed_differences():
    page = (ROOT / "docs/differences.md").read_text()
    rows = re.findall(r"^\| \*\*(.+?)\*\* \|", page, re.MULTILINE)
    assert sorted(rows) == sorted(difference.name for difference in DIFFERENCES)


@pytest.fixture(scope="module")
def three_products(module_servers):
    return {kind: module_servers.node(*NO_SAVES, kind=kind) for kind in ("slotmesh", *BOTH)}


@pytest.mark.parametrize("difference", DIFFERENCES, ids=lambda difference: difference.name)
def test_an_allowed_difference_is_still_there(three_products, difference):
    def outcome(server):
        steps = [[words(command) for command in difference.example.split(";")]]
        replies, events = play(Target.node(server), Round(0, 2, {}, steps), with_events=True)
        return parse(replies[-1])[-1], events

    ours = outcome(three_products["slotmesh"])
    assert tuple(peer for peer in BOTH if outcome(three_products[peer]) != ours) == difference.peers


def rounds_for_copies(offset, **options):
    """Each round ends in a wait or a restart, so there are fewer."""
    return Generator(SEED + offset, unrepeatable=True, **options).rounds(COMMANDS // 3)


def write(server, steps):
    """Returns once the keys and fields that were given short lifetimes are gone."""

    def now_ms():
        seconds, micros = link.call("TIME").items
        return int(seconds.text) * 1000 + int(micros.text) // 1000

    with closing(Link(server.port)) as link:
        replies = link.run(steps)
        until_ms = now_ms() + SOON_MS
        wait_until("short lifetimes to end", lambda: now_ms() > until_ms)
    return replies


def begin(drawn, node):
    """Returns the round's steps in two halves."""
    Target.node(node).configure(drawn.limits)
    middle = len(drawn.steps) // 2
    return [[[b"FLUSHALL"]], *drawn.steps[:middle]], drawn.steps[middle:]


@contextmanager
def started_from(path, *flags):
    """A new node with a copy of a file or folder."""
    with Servers() as servers:
        node = servers.node(*NO_SAVES, *flags, start=False)
        (shutil.copytree if path.is_dir() else shutil.copy)(path, node.dir / path.name)
        yield node.start()


def wait_for_end(server, field):
    wait_until(f"{field} to end", lambda: not server.client().info("persistence")[field])


def replicate(servers, kind, rounds):
    """Yields the master and its replica after each round."""
    master = servers.node(*NO_SAVES, "--repl-diskless-sync-delay", 0)
    replica = servers.node(*NO_SAVES, "--replicaof", HOST, master.port, kind=kind)
    wait_until("the sync", lambda: replica.client().info()["master_link_status"] == "up")
    for drawn in rounds:
        first, second = begin(drawn, master)
        known = replica.client().config_get("*")
        Target.node(replica).configure({k: v for k, v in drawn.limits.items() if k in known})
        write(master, first + second)
        with master.client(single_connection_client=True) as client:
            client.set("round", drawn.number)
            assert client.wait(1, 30_000) == 1
        yield master, replica
    assert master.client().info("stats")["sync_full"] == 1
    assert replica.client().info("stats")["unexpected_error_replies"] == 0


@pytest.mark.parametrize("kind", ["slotmesh", "valkey"])
def test_a_replica_holds_the_masters_data(servers, kind):
    for master, replica in replicate(servers, kind, rounds_for_copies(2)):
        leeway = OUR_COPY if kind == "slotmesh" else VALKEYS_COPY
        assert_no_differences(data_difference(replica, master, leeway))


def test_a_redis_7_2_replica_holds_the_masters_data(servers):
    rounds = rounds_for_copies(6, left_out=frozenset({"field expiry"}))
    for master, replica in replicate(servers, "redis-7.2", rounds):
        assert_no_differences(data_difference(master, replica, REDIS_7_2_COPY))


def test_a_redis_7_0_replica_holds_the_masters_data(servers):
    """Its replies are in an older form, so it is read through a file that it saves."""
    rounds = rounds_for_copies(3, left_out=frozenset({"field expiry"}))
    for master, replica in replicate(servers, "redis", rounds):
        replica.client().save()
        with started_from(replica.dir / "dump.rdb") as copy:
            assert_no_differences(data_difference(copy, master, REDIS_7_0_COPY))


def test_an_aof_replay_holds_the_masters_data(servers):
    master = servers.node(*NO_SAVES, "--appendonly", "yes", "--appendfsync", "no")
    for drawn in rounds_for_copies(4):
        first, second = begin(drawn, master)
        write(master, [*first, [[b"BGREWRITEAOF"]], *second])
        wait_for_end(master, "aof_rewrite_in_progress")
        flags = [word for name, limit in drawn.limits.items() for word in (f"--{name}", limit)]
        with started_from(master.dir / "appendonlydir", "--appendonly", "yes", *flags) as copy:
            assert_no_differences(data_difference(copy, master))


def test_a_snapshot_taken_during_writes_holds_the_data_of_its_moment(servers):
    master, overlaps = servers.node(*NO_SAVES), 0
    for drawn in rounds_for_copies(5):
        first, second = begin(drawn, master)
        write(master, [*first, BALLAST])
        with closing(Link(master.port)) as link:
            steps = readings(link)
            expected = link.run(steps)
        during = [[[b"BGSAVE"]], *second[:100], [[b"INFO", b"persistence"]], *second[100:]]
        overlaps += b"rdb_bgsave_in_progress:1" in write(master, during)[101]
        wait_for_end(master, "rdb_bgsave_in_progress")
        with started_from(master.dir / "dump.rdb") as copy, closing(Link(copy.port)) as link:
            assert_no_differences(first_difference(steps, link.run(steps), expected, OUR_COPY))
    assert overlaps > 0


def test_a_pop_across_shards_without_an_end_is_a_syntax_error(servers):
    with closing(Link(servers.proxy(servers.cluster(3, 0, *NO_SAVES)).port)) as link:
        step = [words("LMPOP 3 a b c"), words("BZMPOP 0 3 a b c")]
        assert link.run([step]) == [b"-ERR syntax error\r\n" * 2]
