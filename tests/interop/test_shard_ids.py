"""Redis 7.2.4 refuses a nodes.conf in which a master and its replica have different shard IDs."""

import re

import pytest

from servers import wait_until
from test_cluster import join_as_replicas, node_id, swap, wait_for_pair

STRICT = "redis-7.2.4"


def saved_shard_ids(node, members):
    text = (node.dir / "nodes.conf").read_text()
    saved = dict(re.findall(r"^(\w{40}) \S*shard-id=(\w{40})", text, re.MULTILINE))
    return {saved.get(node_id(member)) for member in members}


@pytest.mark.parametrize("sibling_kind", [STRICT, "valkey"])
def test_redis_restarts_as_a_replica_of_our_master_and_as_its_heir(servers, sibling_kind):
    ours = servers.cluster(3, 1).nodes
    [strict] = servers.cluster_nodes(1, kind=STRICT)
    [sibling] = servers.cluster_nodes(1, kind=sibling_kind)
    join_as_replicas([ours[0]] * 2, [strict, sibling], ours)
    nodes, shard = [*ours, strict, sibling], [ours[0], ours[3], strict, sibling]
    shard_id = ours[0].cli("CLUSTER", "MYSHARDID")
    wait_until("one shard ID", lambda: saved_shard_ids(strict, shard) == {shard_id})
    strict.restart()
    wait_for_pair(nodes, ours[0], strict)

    swap(nodes, ours[0], strict, "bar")
    swap(nodes, strict, ours[3], "bar")
    assert saved_shard_ids(strict, shard) == {shard_id}
    strict.restart()


def test_our_replica_of_redis_7_0_names_no_shard_and_7_0_is_sent_none(servers):
    old = servers.cluster(3, 0, kind="redis").nodes
    [ours] = servers.cluster_nodes(1)
    [strict] = servers.cluster_nodes(1, kind=STRICT)
    join_as_replicas(old[:2], [ours, strict], old)

    def pings():
        info = strict.cli("CLUSTER", "INFO")
        return int(re.search(r"messages_ping_received:(\d+)", info)[1])

    enough = pings() + 8
    wait_until("several heartbeats", lambda: pings() > enough)
    assert len(saved_shard_ids(strict, [old[0], ours])) == 1
    strict.restart()

    # Redis 7.2.4 sends its own extensions to everybody, so the warnings are counted without it.
    strict.kill()
    swap([*old, ours], old[0], ours, "bar")
    warnings = old[2].log().count("extension")
    swap([*old, ours], ours, old[0], "bar")
    assert old[2].log().count("extension") == warnings
