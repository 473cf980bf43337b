"""Strangers, runaway scripts and pauses behind the proxy, with stock nodes."""

import socket

import pytest
import redis

from servers import HOST, Cluster, server_command, wait_until

ONE_LINK = ("--threads", 1, "--request-timeout", "600s")


def error_of(server, *command):
    """The error that a command gets on a new connection, as it is on the wire."""
    with socket.create_connection((HOST, server.port), 60) as link:
        link.sendall(" ".join(command).encode() + b"\r\n")
        return link.recv(4096).decode()


@pytest.mark.parametrize("kind", ["redis", "redis-8.8", "valkey"])
@pytest.mark.parametrize("in_cluster_mode", [False, True])
def test_a_stranger_at_a_masters_address_gets_no_request(servers, kind, in_cluster_mode):
    cluster = servers.cluster(3, 0, "--save", "", "--cluster-node-timeout", 600_000, kind=kind)
    proxy = servers.proxy(cluster, "--failover-hold", "200ms")
    assert proxy.client().mset({"b": "ours", "a": "ours"})
    cluster.nodes[0].kill()
    port = cluster.nodes[0].port
    flags = ["--cluster-enabled", "yes", "--cluster-port", servers.port()] * in_cluster_mode
    command = [*server_command(kind), *flags, "--save", "", "--port", port, "--bind", HOST]
    stranger = servers.program(command, port).start()
    if in_cluster_mode:
        stranger.cli("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until("the stranger to serve", lambda: stranger.cli("SET", "b", "theirs") == "OK")
    for command in (["GET", "b"], ["SET", "b", "1"], ["BLPOP", "b", "9"]):
        assert error_of(proxy, *command).startswith("-CLUSTERDOWN")
    assert stranger.client().get("b") == "theirs"
    assert proxy.client().get("a") == "ours"


@pytest.mark.parametrize("kind", ["redis", "redis-8.8", "valkey"])
@pytest.mark.parametrize("in_cluster_mode", [False, True])
def test_a_runaway_script_gives_others_busy_and_can_be_killed(servers, kind, in_cluster_mode):
    flags = ("--save", "", "--busy-reply-threshold", 300)
    if in_cluster_mode:
        cluster = servers.cluster(3, 0, *flags, kind=kind)
    else:
        cluster = Cluster([servers.node(*flags, kind=kind)])
    proxy = servers.proxy(cluster, *ONE_LINK)
    client = proxy.client()
    assert client.set("b", 1)
    with socket.create_connection((HOST, proxy.port), 60) as runner:
        runner.sendall(b"EVAL 'while true do end' 1 b\r\n")
        wait_until("BUSY", lambda: error_of(cluster.nodes[0], "PING").startswith("-BUSY"))
        for command in (["GET", "b"], ["INCR", "b"], ["GET", "b"]):
            assert error_of(proxy, *command).startswith("-BUSY")
        assert client.script_kill()
        assert b"Script killed by user" in runner.recv(4096)
    assert client.get("b") == "1"
    with pytest.raises(redis.ResponseError, match="No scripts in execution"):
        client.script_kill()
