"""Users through the proxy, against one real server and in front of stock nodes."""

import subprocess
import sys
from pathlib import Path

import pytest
import redis

from hosts import in_new_network
from servers import HOST, wait_until

# Each line is a connection and a command. `b`, `c` and `a` lie on three different shards.
SCENARIO = """
admin ACL WHOAMI
admin AUTH x
admin ACL SETUSER u on >p ~a ~b %R~r* &news.* +@all -@dangerous +sort (~c +get)
admin ACL SETUSER u +nosuch
admin ACL SETUSER u (+get
admin ACL SETUSER u <unknown
admin ACL GETUSER u
admin ACL GETUSER nobody
admin ACL USERS
admin ACL DRYRUN u SET a 1
admin ACL DRYRUN u SET c 1
admin ACL DRYRUN u FLUSHALL
admin ACL DRYRUN u PUBLISH other x
admin ACL DRYRUN u GET
admin ACL DRYRUN u NOSUCH
admin ACL DRYRUN nobody GET a
admin ACL DELUSER default
admin ACL CAT nosuch
admin ACL GENPASS 0
admin ACL LOG 1 2
user AUTH u wrong
user AUTH nobody p
user HELLO 2 AUTH u wrong
user AUTH u p
user ACL WHOAMI
user MSET a 1 b 2
user MSET a 3 c 3
user MGET a b r1
user MGET a c
user GET c
user SET r1 x
user COPY a r1
user RENAME a c
user FLUSHALL
user CONFIG GET port
user ACL SETUSER u +@all
user WATCH c
user BLPOP c 1
user PUBLISH news.a x
user PUBLISH other x
user SUBSCRIBE other
user PSUBSCRIBE news.a*
user EVAL return(redis.call('incr','b')) 1 a
user EVAL return(redis.pcall('incr','c')) 1 a
user EVAL return(redis.pcall('flushall')) 0
user EVAL return(redis.pcall('publish','other','x')) 2 a b
user EVAL return(redis.acl_check_cmd('get','c')) 0
user EVAL return(1) 1 c
user MULTI
user INCR a
user INCR c
user EXEC
user MULTI
user INCR a
user INCR b
user PUBLISH news.a x
user EVAL return(redis.pcall('incr','b')) 1 a
user DECR a
admin ACL SETUSER u resetkeys ~a resetchannels -decr
user EXEC
user MULTI
admin ACL SETUSER u -exec
user EXEC
admin MGET a b c
admin ACL SETUSER u off
user GET a
other AUTH u p
admin CLIENT KILL USER nobody
admin ACL DELUSER u nobody
user PING
admin CONFIG SET requirepass door
admin CONFIG GET requirepass
admin GET a
guest GET a
guest ACL WHOAMI
guest NOSUCH
guest HELLO 3
guest AUTH door
guest GET a
guest RESET
guest GET a
guest EXEC
admin ACL LOG RESET
guest AUTH wrong
guest AUTH wrong
admin ACL LOG
"""
VARYING = ("age-seconds", "client-info", "entry-id", "timestamp-created", "timestamp-last-updated")


def play(server):
    connections, replies = {}, []
    for line in SCENARIO.strip().splitlines():
        name, *command = line.split()
        if name not in connections:
            options = {"decode_responses": True, "protocol": 2, "socket_timeout": 30}
            connections[name] = redis.Connection(HOST, server.port, **options)
        try:
            connections[name].send_command(*command)
            reply = connections[name].read_response()
        except redis.AuthenticationError as error:
            reply = error
        except redis.ConnectionError:
            reply = "closed"
        except redis.ResponseError as error:
            reply = error
        replies.append((line, plain(reply)))
    return replies


def plain(reply):
    """A reply without what differs between runs, and between Redis 7.2 and Valkey."""
    if isinstance(reply, Exception):
        return f"{type(reply).__name__}: {reply}"
    if not isinstance(reply, list):
        return reply
    reply = [item for item in reply if item != "sanitize-payload"]
    dropped = {at for at, item in enumerate(reply) if item in (*VARYING, "databases")}
    return [plain(item) for at, item in enumerate(reply) if not {at, at - 1} & dropped]


def test_a_scenario_gets_the_same_replies_as_from_one_server(servers):
    mesh = ["--user", "mesh", "on", ">m", "~*", "&*", "+@all"]
    cluster = servers.cluster(3, 0, *mesh, "--masteruser", "mesh", "--masterauth", "m")
    proxy = servers.proxy(cluster, "--backend-user", "mesh", "--backend-password", "m")
    pairs = zip(play(proxy), play(servers.valkey(*mesh)), strict=True)
    differences = [f"{ours}\n{theirs}" for ours, theirs in pairs if ours != theirs]
    assert not differences, "\n\n".join(differences)


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_users_of_stock_nodes_bind_clients_and_their_scripts_are_refused(servers, kind):
    cluster = servers.cluster(3, 0, "--save", "", kind=kind)
    first, second = servers.proxy(cluster), servers.proxy(cluster)
    admin = first.client()
    admin.execute_command("ACL", "SETUSER", "u", "on", ">p", "~a", "~b", "+@all")
    assert all("u" in node.client().acl_users() for node in cluster.nodes)
    wait_until("the other proxy", lambda: "u" in second.client().acl_users())
    for proxy in (first, second):
        client = proxy.client(username="u", password="p")
        assert client.mset({"a": 1, "b": 2})
        with pytest.raises(redis.exceptions.NoPermissionError, match="key"):
            client.get("c")
        with pytest.raises(redis.exceptions.NoPermissionError, match="cannot bind a script"):
            client.eval("return redis.call('get', 'c')", 0)
    assert admin.eval("return 1", 0) == 1
    assert admin.acl_log()[0]["object"] == "c"
    with pytest.raises(redis.ResponseError, match="shut the proxy out"):
        admin.config_set("requirepass", "x")
    assert admin.acl_deluser("u") == 1
    with pytest.raises(redis.AuthenticationError):
        first.client(username="u", password="p").ping()


def test_no_role_serves_another_machine_without_credentials_unless_told_to():
    script = str(Path(__file__).with_name("protected_mode.py"))
    subprocess.run(in_new_network(sys.executable, script), check=True, timeout=120)
