"""TLS against OpenSSL: redis-cli, redis-py, and stock Redis as master, replica and member."""

import os
import shutil
from dataclasses import replace

import pytest
import redis

from certificates import issue, self_signed
from servers import HOST, run, server_command, slotmesh_binary, wait_until

MEMBER = ("--cluster-enabled", "yes", "--tls-cluster", "yes", "--cluster-node-timeout", 5000)
LARGE = os.urandom(1_500_000).hex()


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return self_signed(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="module")
def own(authority):
    identity = issue(authority, "redis")
    assert "Version: 1 " in run("openssl", "x509", "-in", identity.cert, "-text")
    return identity


def start(servers, command, port, identity):
    server = servers.program([*command, *identity.settings()], port)
    server.speaks_resp = False
    server.start()
    server.db = server.client(**identity.options())
    wait_until("an answer", server.db.ping)
    return server


def node(servers, identity, *args, kind="slotmesh"):
    port = servers.port()
    flags = ["--bind", HOST, "--port", 0, "--tls-port", port, "--tls-replication", "yes", *args]
    command = [*server_command(kind), "--repl-diskless-sync-delay", 0, *flags]
    return start(servers, command, port, identity)


def is_let_in(server, identity):
    try:
        return server.client(**identity.options()).ping()
    except redis.ConnectionError:
        return False


@pytest.mark.parametrize("version", ["TLSv1.2", "TLSv1.3"])
def test_clients_and_their_certificates(servers, authority, own, version, tmp_path):
    server = node(servers, own, "--tls-protocols", version)
    assert server.cli(*own.flags(), "SET", "key", "value") == "OK"
    assert server.db.set("large", LARGE)
    assert server.db.get("large") == LARGE
    # An authority of the same name, with another key.
    forged = replace(issue(self_signed(tmp_path), "redis"), ca=authority.cert)
    assert not is_let_in(server, forged)
    assert not is_let_in(server, issue(authority, "expired", days=-1))
    # A certificate of version 1 cannot vouch for another.
    minted = replace(issue(own, "minted"), ca=authority.cert)
    minted.cert.write_text(minted.cert.read_text() + own.cert.read_text())
    assert not is_let_in(server, minted)
    assert is_let_in(server, own)


@pytest.mark.parametrize("kind", ["slotmesh", "redis"])
def test_only_a_current_authority_vouches_for_others(servers, authority, own, kind, tmp_path):
    pinned = self_signed(tmp_path, "pinned", "-addext", "basicConstraints=critical,CA:FALSE")
    lapsed = self_signed(tmp_path, "lapsed")
    again = ["-in", lapsed.cert, "-key", lapsed.key, "-days", -1, "-out", tmp_path / "past.crt"]
    run("openssl", "x509", *again)
    listed = [authority.cert, pinned.cert, tmp_path / "past.crt"]
    (tmp_path / "all.crt").write_text("".join(path.read_text() for path in listed))
    server = node(servers, replace(own, ca=tmp_path / "all.crt"), kind=kind)
    assert is_let_in(server, replace(pinned, ca=authority.cert))
    for issuer in (pinned, lapsed):
        assert not is_let_in(server, replace(issue(issuer, "minted"), ca=authority.cert))


def test_one_self_signed_certificate_is_enough(servers, authority):
    master = node(servers, authority)
    replica = node(servers, authority, "--replicaof", HOST, master.port)
    master.db.set("key", "value")
    wait_until("the key", lambda: replica.db.get("key"))


def test_a_directory_of_authorities_trusts_only_hashed_names(servers, authority, own, tmp_path):
    shutil.copy(authority.cert, tmp_path / "authority.pem")
    run("openssl", "rehash", tmp_path)
    unlisted = self_signed(tmp_path, "unlisted")
    server = node(servers, own, "--enable-protected-configs", "yes")
    server.db.config_set("tls-ca-cert-dir", str(tmp_path), "tls-ca-cert-file", "")
    assert is_let_in(server, own)
    assert not is_let_in(server, replace(unlisted, ca=authority.cert))


@pytest.mark.parametrize("version", ["TLSv1.2", "TLSv1.3"])
@pytest.mark.parametrize("kinds", [("slotmesh", "redis"), ("redis", "slotmesh")], ids="-to-".join)
def test_replication(servers, own, kinds, version):
    master = node(servers, own, "--tls-protocols", version, kind=kinds[0])
    master.db.set("in-snapshot", LARGE)
    replica = node(servers, own, "--replicaof", HOST, master.port, kind=kinds[1])
    wait_until("the snapshot", lambda: replica.db.get("in-snapshot") == LARGE)
    master.db.set("in-stream", LARGE)
    wait_until("the stream", lambda: replica.db.get("in-stream") == LARGE)
    assert master.db.info()["slave0"]["port"] == replica.port


def test_a_mixed_cluster_fails_over_both_ways(servers, own):
    kinds = ["slotmesh", "redis", "slotmesh", "redis", "slotmesh", "redis"]
    nodes = [node(servers, own, *MEMBER, kind=kind) for kind in kinds]
    addresses = [it.address for it in nodes]
    run(slotmesh_binary(), "cluster", "create", "--yes", "--replicas", 1, *own.flags(), *addresses)
    keys = ["bar", "c", "foo"]
    for key in keys:
        assert nodes[1].cli(*own.flags(), "-c", "SET", key, key) == "OK"
    for replica, key in zip(nodes[3:5], keys, strict=False):
        wait_until("the key", lambda it=replica: it.db.dbsize() == 1)
        assert replica.cli(*own.flags(), "CLUSTER", "FAILOVER") == "OK"
        wait_until("the failover", lambda it=replica: it.db.info()["role"] == "master")
        assert nodes[2].cli(*own.flags(), "-c", "GET", key) == key


def test_a_proxy_in_front_of_stock_nodes(servers, own):
    addresses = [node(servers, own, *MEMBER, kind="redis").address for _ in range(3)]
    run("redis-cli", *own.flags(), "--cluster", "create", *addresses, "--cluster-yes")
    port = servers.port()
    flags = ["--seeds", addresses[0], "--listen", "", "--tls-listen", port, "--tls-backend", "yes"]
    proxy = start(servers, [slotmesh_binary(), "proxy", *flags], port, own)
    values = {"bar": LARGE, "c": "2", "foo": "3"}
    assert proxy.db.mset(values)
    assert proxy.db.mget(list(values)) == list(values.values())
    assert proxy.cli(*own.flags(), "GET", "foo") == "3"
    assert proxy.db.rpush("queue", "job") == 1
    assert proxy.db.blpop(["queue"], 60) == ("queue", "job")
