"""Our node as the replica of a Valkey that sends a write which we lack: SET with IFEQ."""

import shutil

import pytest

from servers import HOST, slotmesh_binary, wait_until
from test_cluster import join_as_replicas, write

FLAGS = ("--repl-diskless-sync-delay", 0)


def has_diverged(replica):
    return replica.client().info("replication").get("replica_diverged")


def diverge(master, key):
    """The master then refuses to sync its replicas, so that they stay as they are."""
    client = master.client(single_connection_client=True)
    client.execute_command("ACL", "SETUSER", "default", "-psync")
    client.set(key, 1)
    client.execute_command("SET", key, 2, "IFEQ", 1)
    return client


def allow_syncs(master):
    master.cli("ACL", "SETUSER", "default", "+psync")


def test_wait_counts_the_replica_only_once_it_has_the_write(servers):
    master = servers.valkey(*FLAGS)
    replica = servers.node("--replicaof", HOST, master.port)
    wait_until("the link", lambda: replica.client().info()["master_link_status"] == "up")
    client = diverge(master, "a")
    assert client.wait(1, 500) == 0
    wait_until("the divergence", lambda: has_diverged(replica))
    allow_syncs(master)
    assert client.wait(1, 0) == 1
    assert (replica.client().get("a"), has_diverged(replica)) == ("2", 0)


def test_a_valkey_cluster_does_not_fail_over_to_it(servers):
    masters = servers.cluster(3, 0, kind="valkey").nodes
    [ours] = servers.cluster_nodes(1)
    join_as_replicas(masters[:1], [ours], masters)
    write(masters[0], "bar", 0)
    diverge(masters[0], "bar")
    wait_until("the divergence", lambda: has_diverged(ours))
    assert "could not apply a write" in ours.cli("CLUSTER", "FAILOVER")

    allow_syncs(masters[0])
    wait_until("the sync", lambda: not has_diverged(ours))
    assert ours.cli("CLUSTER", "FAILOVER") == "OK"
    wait_until("the failover", lambda: ours.cli("GET", "bar") == "2")


def test_a_slot_move_that_valkey_tells_its_replicas_of_is_no_divergence(servers):
    masters = servers.cluster(3, 0, kind="valkey").nodes
    # Only with a replica of its own kind does Valkey send the command.
    replicas = [*servers.cluster_nodes(1), *servers.cluster_nodes(1, kind="valkey")]
    join_as_replicas([masters[0]] * 2, replicas, masters)
    client = masters[0].client(single_connection_client=True)
    client.set("bar", 1)
    assert client.wait(2, 0) == 2
    assert masters[0].cli("CLUSTER", "SETSLOT", 0, "STABLE") == "OK"
    client.set("bar", 2)
    assert client.wait(2, 0) == 2
    assert client.info("stats")["sync_full"] == 2
    assert replicas[0].client().info("stats")["unexpected_error_replies"] == 0


@pytest.mark.parametrize("kind", ["slotmesh", "redis"])
def test_a_sentinel_promotes_the_other_replica(servers, kind):
    master = servers.valkey(*FLAGS)
    ours = servers.node("--replicaof", HOST, master.port, "--replica-priority", 1)
    other = servers.valkey("--replicaof", HOST, master.port)
    wait_until("both links", lambda: master.client().wait(2, 100) == 2)
    diverge(master, "a").wait(1, 0)
    wait_until("the divergence", lambda: has_diverged(ours))
    program = [slotmesh_binary(), "sentinel", "sentinel.conf"]
    if kind == "redis":
        program = ["redis-server", "sentinel.conf", "--sentinel"]
    sentinel = servers.program(program, servers.port())
    # A sentinel learns of replicas from their master, which no longer lists ours.
    (sentinel.dir / "sentinel.conf").write_text(
        f"port {sentinel.port}\nbind {HOST}\n"
        f"sentinel monitor main {HOST} {master.port} 1\n"
        "sentinel down-after-milliseconds main 2000\n"
        f"sentinel known-replica main {HOST} {ours.port}\n"
    )
    sentinel.start()

    def linked_replicas():
        return [it for it in sentinel.client().sentinel_slaves("main") if it["runid"]]

    wait_until("the sentinel to hear from both", lambda: len(linked_replicas()) == 2)
    master.kill()
    wait_until("the promotion", lambda: other.client().info()["role"] == "master")
    wait_until("ours to follow it", lambda: ours.client().get("a") == "2")


def test_an_aof_of_valkey_is_refused_until_valkey_has_rewritten_it(servers):
    valkey = servers.valkey("--appendonly", "yes")
    diverge(valkey, "a")
    valkey.stop()
    ours = servers.node("--appendonly", "yes", start=False)

    def copy_aof():
        shutil.rmtree(ours.dir / "appendonlydir", ignore_errors=True)
        shutil.copytree(valkey.dir / "appendonlydir", ours.dir / "appendonlydir")

    copy_aof()
    with pytest.raises(RuntimeError, match=r"incr\.aof: at offset 50: SET failed.*BGREWRITEAOF"):
        ours.start()
    valkey.start().cli("BGREWRITEAOF")
    wait_until("the rewrite", lambda: not valkey.client().info()["aof_rewrite_in_progress"])
    copy_aof()
    assert ours.start().client().get("a") == "2"


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_a_rough_trim_with_a_limit_is_applied_as_it_is_logged(servers, kind):
    """It is logged as `MAXLEN = n LIMIT m`, which a client may not send."""
    master = servers.node(*FLAGS, "--stream-node-max-entries", 2, kind=kind)
    replica = servers.node("--replicaof", HOST, master.port)
    wait_until("the link", lambda: replica.client().info()["master_link_status"] == "up")
    client = master.client(single_connection_client=True)
    for number in range(20):
        client.xadd("stream", {"n": number}, maxlen=10, limit=4)
    assert client.xtrim("stream", maxlen=1, limit=4) == 4
    assert client.wait(1, 0) == 1
    assert replica.client().xrange("stream") == client.xrange("stream")
    assert client.info("stats")["sync_full"] == 1


def test_a_last_id_that_only_redis_7_0_accepts_is_applied(servers):
    master = servers.redis(*FLAGS)
    replica = servers.node("--replicaof", HOST, master.port)
    wait_until("the link", lambda: replica.client().info()["master_link_status"] == "up")
    client = master.client(single_connection_client=True)
    client.xadd("stream", {"n": 1}, id="9-0")
    client.xdel("stream", "9-0")
    client.execute_command("XSETID", "stream", "1-0")
    client.xadd("stream", {"n": 2}, id="2-0")
    assert client.wait(1, 0) == 1
    assert replica.client().xrange("stream") == [("2-0", {"n": "2"})]
    assert client.info("stats")["sync_full"] == 1


def test_an_import_follows_such_a_trim_too(servers):
    source = servers.redis(*FLAGS, "--stream-node-max-entries", 2)
    [target, *_] = servers.cluster(3, 0).nodes
    flags = ["--from", source.address, "--yes"]
    follower = servers.program([slotmesh_binary(), "cluster", "import", target.address, *flags], 0)
    follower.launch()
    wait_until("the copy", lambda: "In step" in follower.log())
    client = source.client()
    for number in range(20):
        client.xadd("bar", {"LIMIT": number}, maxlen=10, limit=4)
    client.xtrim("bar", maxlen=1, limit=4)

    def has_caught_up():
        assert follower.process.poll() is None, follower.log()
        return target.client().xrange("bar") == client.xrange("bar")

    wait_until("the same entries", has_caught_up)
