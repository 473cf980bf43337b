"""What `slotmesh cluster` says of a stock cluster in trouble."""

import resource

import pytest
import redis

from servers import wait_until
from test_operations import LIBRARY, healthy, operate


def cluster_info(node, name):
    return int(node.client().execute_command("CLUSTER INFO")[name])


def messages(result):
    return " ".join(problem["message"] for problem in result["problems"])


@pytest.mark.parametrize("kind", ["redis", "redis-7.2", "redis-8.8", "valkey"])
def test_a_node_that_was_just_removed_is_added_again_and_stays(servers, kind):
    nodes = servers.cluster(3, 0, "--cluster-node-timeout", 5000, kind=kind).nodes
    seed, (extra,) = nodes[0].address, servers.cluster_nodes(1, kind=kind)

    def add_and_see_it_stay():
        operate("add-node", seed, extra.address, "--yes")
        # Heartbeats carry the ban.
        pongs = "cluster_stats_messages_pong_received"
        before = cluster_info(nodes[0], pongs)
        wait_until("gossip", lambda: cluster_info(nodes[0], pongs) > before + 4)
        assert [cluster_info(node, "cluster_known_nodes") for node in nodes] == [4, 4, 4]

    operate("add-node", seed, extra.address, "--yes")
    operate("del-node", seed, extra.address, "--yes")
    add_and_see_it_stay()

    # As redis-cli removes one.
    for node in nodes:
        node.cli("cluster", "forget", extra.cli("cluster", "myid"))
    extra.cli("cluster", "reset", "soft")
    add_and_see_it_stay()


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_check_fails_while_a_stock_master_refuses_writes(servers, kind):
    (master,) = servers.cluster(1, 0, "--rdbcompression", "no", kind=kind).nodes
    client = master.client()
    client.set("b", "x" * 2_000_000)
    for setting, on, cause in [("maxmemory", "2mb", "maxmemory"), ("min-replicas-to-write", 1, "")]:
        client.config_set(setting, on)
        assert (cause or setting) in messages(operate("check", master.address, code=4))
        client.config_set(setting, 0)
    operate("check", master.address)
    resource.prlimit(master.pid, resource.RLIMIT_FSIZE, (500_000, 500_000))
    client.bgsave()
    wait_until("the save to fail", lambda: client.info()["rdb_last_bgsave_status"] == "err")
    with pytest.raises(redis.ResponseError, match="MISCONF"):
        client.set("b", 1)
    assert "cannot save" in messages(operate("check", master.address, code=4))


def test_a_stranger_at_a_stock_nodes_address_is_named(servers):
    first, second = servers.cluster(2, 0, kind="redis-7.2").nodes
    second.kill()
    second.command += ["--cluster-enabled", "no"]
    second.start()
    found = messages(operate("check", first.address, code=4))
    assert "a server that is not in cluster mode has taken the place" in found


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_a_stock_replica_that_never_synced_takes_over_only_from_a_dead_master(servers, kind):
    master, other = servers.cluster(2, 0, kind=kind).nodes
    (replica,) = servers.cluster_nodes(1, "--masterauth", "wrong", kind=kind)
    master.client().mset({f"{{b}}{number}": 1 for number in range(40)})
    other.client().mset({f"{{a}}{number}": 1 for number in range(40)})
    add = ["add-node", master.address, replica.address, "--yes"]
    assert "masterauth" in operate(*add, "--replica-of", master.address, code=3)["error"]
    operate(*add)
    replica.cli("cluster", "replicate", master.cli("cluster", "myid"))

    takeover = ["failover", other.address, "--to", replica.address, "--takeover", "--yes"]
    assert "(40 keys against 0)" in operate(*takeover, code=3)["error"]
    master.kill()
    assert "about 40 keys will be lost" in " ".join(operate(*takeover)["plan"]["warnings"])


def test_a_stock_replica_whose_full_syncs_fail_is_not_done(servers):
    (master,) = servers.cluster(1, 0, "--rdbcompression", "no", kind="redis-7.2").nodes
    master.client().set("b", "x" * 2_000_000)
    master.client().config_set("repl-diskless-sync", "no")
    master.client().config_set("stop-writes-on-bgsave-error", "no")
    resource.prlimit(master.pid, resource.RLIMIT_FSIZE, (500_000, 500_000))
    (replica,) = servers.cluster_nodes(1, kind="redis-7.2")
    result = operate("add-node", master.address, replica.address, "--replica", "--yes", code=1)
    assert "full syncs have failed" in result["error"]


def test_an_older_server_gets_the_functions_but_cannot_be_sent_keys(servers):
    (master,) = servers.cluster(1, 0, kind="redis-7.2").nodes
    (older,) = servers.cluster_nodes(1, kind="redis")
    master.client().set("b", 1)
    master.client().function_load(LIBRARY)
    add = ["add-node", master.address, older.address]
    assert "RDB format" in operate(*add, "--replica", "--dry-run", code=3)["error"]
    operate(*add, "--yes")
    assert "bump" in older.cli("function", "list")
    healthy(master.address)
    move = ["move", master.address, "--slots", 3300, "--to", older.address, "--dry-run"]
    assert "RDB format" in operate(*move, code=3)["error"]


def test_a_replica_that_cannot_apply_valkeys_write_is_not_promoted_until_it_has_synced(servers):
    (master,) = servers.cluster(1, 0, kind="valkey").nodes
    (replica,) = servers.cluster_nodes(1)
    operate("add-node", master.address, replica.address, "--replica", "--yes")
    healthy(master.address)
    master.cli("config", "set", "repl-diskless-sync-delay", 1000)
    master.cli("set", "a", 1)
    wait_until("the first write", lambda: replica.client().dbsize() == 1)
    master.cli("set", "a", 2, "ifeq", 1)
    wait_until("the failure", lambda: replica.client().info()["unexpected_error_replies"])

    (problem,) = operate("check", master.address, code=4)["problems"]
    assert problem["kind"] == "diverged" and "SET failed" in problem["message"]
    failover = ["failover", master.address, "--yes"]
    for how in (["--from", master.address], ["--to", replica.address, "--takeover"]):
        assert "failed to apply a write" in operate(*failover, *how, code=3)["error"]

    master.cli("config", "set", "repl-diskless-sync-delay", 0)
    healthy(master.address)
    operate(*failover, "--to", replica.address)
    assert replica.client().get("a") == "2"
