"""The node's own commands, byte for byte beside Redis 7.2."""

import shlex
import socket
from urllib.request import urlopen

import pytest

from servers import HOST, PATIENCE_SECONDS, run

FLAGS = ["--save", "", "--enable-debug-command", "yes"]
END = b"end-of-replies"

SCRIPTS = {
    "connection": """
        PING; PING a; PING a b; ECHO a; SELECT 1; SELECT 16; SELECT -1; SELECT x
        SELECT 99999999999; HELLO 4; HELLO x; HELLO 2 nope; HELLO 2 AUTH a; HELLO 2 SETNAME 'a b'
        HELLO 2 AUTH a b; AUTH a; AUTH a b; AUTH a b c; AUTH default x; MODULE LIST; INFO nope
        LOLWUT VERSION x; RESET; RESET a
    """,
    "client": """
        CLIENT GETNAME; CLIENT SETNAME a; CLIENT GETNAME; CLIENT SETNAME 'a b'; CLIENT SETNAME ''
        CLIENT GETNAME; CLIENT SETINFO lib-name a; CLIENT SETINFO LIB-VER 'a b'; CLIENT SETINFO a b
        CLIENT LIST TYPE a; CLIENT LIST TYPE master; CLIENT LIST ID x; CLIENT LIST ID 999999
        CLIENT LIST a; CLIENT LIST ID; CLIENT KILL a; CLIENT KILL ID 0; CLIENT KILL ID x
        CLIENT KILL ID 999999; CLIENT KILL TYPE a; CLIENT KILL USER a; CLIENT KILL SKIPME a
        CLIENT KILL a b; CLIENT KILL ID 999999 ADDR; CLIENT KILL LADDR a
        CLIENT UNBLOCK 999999; CLIENT UNBLOCK x; CLIENT UNBLOCK x y; CLIENT UNBLOCK 1 ERROR a
        CLIENT PAUSE x; CLIENT PAUSE -1; CLIENT PAUSE 0; CLIENT PAUSE x y; CLIENT PAUSE 0 WRITE a
        CLIENT PAUSE 9223372036854775807 WRITE; CLIENT UNPAUSE; CLIENT NO-EVICT on
        CLIENT NO-EVICT a; CLIENT NO-TOUCH on; CLIENT NO-TOUCH a; CLIENT REPLY a; CLIENT REPLY ON
        CLIENT REPLY SKIP + PING a + PING b; CLIENT REPLY OFF + CLIENT REPLY SKIP + CLIENT REPLY ON
        CLIENT REPLY OFF + SUBSCRIBE c + UNSUBSCRIBE + CLIENT REPLY ON; MULTI + MONITOR + EXEC
    """,
    "config": """
        CONFIG GET maxmemory; CONFIG GET MAXMEMORY maxmemory; CONFIG GET nope
        CONFIG GET maxmemory-p*; CONFIG SET nope 1; CONFIG SET maxmemory x; CONFIG SET timeout -1
        CONFIG SET timeout 1 hz; CONFIG SET timeout 0 timeout 0; CONFIG SET databases 1
        CONFIG SET dir /; CONFIG SET maxmemory-policy a; CONFIG REWRITE; CONFIG RESETSTAT
    """,
    "logs": """
        SLOWLOG RESET; SLOWLOG GET 0; SLOWLOG GET -2; SLOWLOG GET x; SLOWLOG GET 1 2
        LATENCY LATEST; LATENCY HISTORY a; LATENCY GRAPH a; LATENCY RESET; LATENCY RESET a
        LATENCY HISTOGRAM nope lcs; CONFIG RESETSTAT; GET; LPUSH k; NOPE; EXEC; INFO errorstats
    """,
    "pubsub": """
        UNSUBSCRIBE; PUNSUBSCRIBE; SUNSUBSCRIBE; UNSUBSCRIBE a b; PUBLISH a b; SPUBLISH a b
        PUBSUB CHANNELS; PUBSUB CHANNELS a b; PUBSUB NUMSUB; PUBSUB NUMSUB a; PUBSUB NUMPAT
        PUBSUB SHARDCHANNELS a b; PUBSUB SHARDNUMSUB a; MULTI + SSUBSCRIBE a + EXEC
        MULTI + SUBSCRIBE a + EXEC + UNSUBSCRIBE; SUBSCRIBE a a b; PSUBSCRIBE a*; SSUBSCRIBE a
        PING a; GET k; PUBLISH a m; SPUBLISH a m; PUBSUB NUMSUB a c; UNSUBSCRIBE b c; UNSUBSCRIBE
        UNSUBSCRIBE; SUNSUBSCRIBE; PUNSUBSCRIBE; SUBSCRIBE a; RESET; PING
    """,
    "tracking": """
        CLIENT TRACKINGINFO; CLIENT GETREDIR; CLIENT CACHING yes; CLIENT TRACKING a
        CLIENT TRACKING on a; CLIENT TRACKING on REDIRECT; CLIENT TRACKING on REDIRECT x
        CLIENT TRACKING on REDIRECT 999999; CLIENT TRACKING on PREFIX a
        CLIENT TRACKING on BCAST OPTIN; CLIENT TRACKING on OPTIN OPTOUT
        CLIENT TRACKING on BCAST PREFIX a PREFIX ab; CLIENT TRACKING on OPTIN; CLIENT GETREDIR
        CLIENT TRACKING on OPTOUT; CLIENT TRACKING on BCAST; CLIENT CACHING no; CLIENT CACHING a
        CLIENT CACHING yes + CLIENT TRACKINGINFO + GET a + GET b + MSET a 1 b 2
        CLIENT CACHING yes + MULTI + GET a + GET b + EXEC + DEL b; FLUSHALL; CLIENT TRACKING off
        CLIENT TRACKING on BCAST NOLOOP PREFIX b PREFIX a; CLIENT TRACKING on BCAST PREFIX ab
        CLIENT TRACKINGINFO; CLIENT TRACKING off; CLIENT TRACKING on; HGET h f + HSET h f v
    """,
    "acl": r"""
        ACL WHOAMI; ACL USERS; ACL CAT; ACL CAT nope; ACL CAT a b; ACL GENPASS 0; ACL GENPASS x
        ACL GENPASS 4097; ACL GENPASS 1 2; ACL LOAD; ACL LOG RESET; ACL LOG; ACL LOG x; ACL LOG 1 2
        ACL DELUSER default; ACL DELUSER nope; ACL GETUSER nope; ACL LIST
        ACL SETUSER 'a b'; ACL SETUSER u; ACL LIST; ACL SETUSER u nope; ACL SETUSER u +nope
        ACL SETUSER u +@nope; ACL SETUSER u '#ab'; ACL SETUSER u <p; ACL SETUSER u %X~a
        ACL SETUSER u %~a; ACL SETUSER u ~* ~a; ACL SETUSER u &* &a; ACL SETUSER u '~a b'
        ACL SETUSER u +get|; ACL SETUSER u +config|nope; ACL SETUSER u +config|get|a
        ACL SETUSER u -select|0; ACL SETUSER u (+get ~a; ACL SETUSER u (on); ACL SETUSER u ((+get))
        ACL SETUSER u on >p >q <q %R~r* %W~w* ~b %R~w* &c* +@READ -get +set +get +select|0 ''
        ACL SETUSER u +config|get +config -config|set +sort +publish (+del ~d) '(+eval ~e &*)' ()
        ACL LIST; ACL DRYRUN nope GET a; ACL DRYRUN u nope; ACL DRYRUN u GET
        ACL DRYRUN u GET r; ACL DRYRUN u GET x; ACL DRYRUN u DEL d; ACL DRYRUN u DEL b
        ACL DRYRUN u PUBLISH x m; ACL DRYRUN u CONFIG SET a b; ACL DRYRUN u SELECT 1
        ACL SETUSER u +ping +@transaction; AUTH u x; AUTH u p; ACL WHOAMI; GET r; GET x; SET r 1
        PUBLISH x m; SORT r BY a*; SORT r GET a*; SELECT 0; MULTI + GET x + EXEC
        EVAL "return redis.pcall('lpush', 'e', 1)" 0; EVAL "return redis.pcall('get', 'x')" 0
        EVAL "return {redis.acl_check_cmd('get', 'r'), redis.acl_check_cmd('get', 'x')}" 0
        AUTH default x; ACL SETUSER u reset; ACL GETUSER u
        ACL SETUSER u on >p %R~r &c +get (+set ~s); ACL GETUSER u; ACL DELUSER u u
    """,
    "debug": """
        FLUSHALL; DEBUG DIGEST; DEBUG nope; DEBUG SLEEP; DEBUG SLEEP 0; DEBUG OBJECT nope
        DEBUG ERROR 'MINE text'; DEBUG POPULATE x; DEBUG POPULATE 3; DEBUG POPULATE 4 p 9; GET p:3
        SET s 12 EX 600; RPUSH l a 1; SADD i 1 2; SADD t a b; HSET h f v g w; XADD x 1-2 f v g w
        ZADD z 0 a 1.5 b inf c 0.1 d 1e8 e -12e9 f 1e7 g 1e30 h 1e-9 i 123456789012 j 1e17 k
        DEBUG DIGEST-VALUE s l i t h x z nope; SELECT 3; SET a b; DEBUG DIGEST; DEBUG RELOAD
        DEBUG DIGEST; DEBUG PROTOCOL nope; DEBUG PROTOCOL string; DEBUG PROTOCOL integer
        DEBUG PROTOCOL double; DEBUG PROTOCOL bignum; DEBUG PROTOCOL null; DEBUG PROTOCOL array
        DEBUG PROTOCOL set; DEBUG PROTOCOL map; DEBUG PROTOCOL attrib; DEBUG PROTOCOL push
        DEBUG PROTOCOL verbatim; DEBUG PROTOCOL true; DEBUG PROTOCOL false
    """,
}


@pytest.fixture(scope="module")
def pair(module_servers):
    return [module_servers.node(*FLAGS, kind=kind) for kind in ("slotmesh", "redis-7.2")]


def encode(command):
    words = [word.encode() for word in shlex.split(command)]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words)


def exchange(link, step):
    """All that a step's commands bring, up to the reply to a PING that marks the end."""
    link.sendall(b"".join(map(encode, [*step.split(" + "), f"PING {END.decode()}"])))
    received = b""
    while not received.endswith(END + b"\r\n"):
        chunk = link.recv(1 << 16)
        assert chunk, f"closed after {step}"
        received += chunk
    return received.removesuffix(b"$%d\r\n%s\r\n" % (len(END), END))


def transcript(server, protocol, steps):
    with socket.create_connection((HOST, server.port), PATIENCE_SECONDS) as link:
        exchange(link, f"HELLO {protocol} + FLUSHALL")
        return [exchange(link, step) for step in steps]


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("name", SCRIPTS)
def test_replies_are_those_of_redis(pair, name, protocol):
    steps = [
        step.strip() for line in SCRIPTS[name].strip().splitlines() for step in line.split(";")
    ]
    rows = zip(steps, *(transcript(server, protocol, steps) for server in pair), strict=True)
    wrong = [
        f"{step}\n  ours:  {ours!r}\n  redis: {theirs!r}"
        for step, ours, theirs in rows
        if ours != theirs
    ]
    assert not wrong, "\n".join(wrong)


def test_client_list_has_the_fields_of_redis_in_order(pair):
    ours, theirs = (list(server.client().client_list()[0]) for server in pair)
    assert ours == theirs


@pytest.mark.parametrize("category", ["admin", "dangerous", "connection", "pubsub", "keyspace"])
def test_acl_categories_hold_the_commands_that_they_do_in_redis(pair, category):
    ours, theirs = (set(server.client().acl_cat(category)) for server in pair)
    known = [
        {*server.client().acl_cat("fast"), *server.client().acl_cat("slow")} for server in pair
    ]
    assert ours & known[1] == theirs & known[0]


def test_promtool_accepts_the_metrics(pair):
    pair[0].client().set("k", "v")
    with urlopen(f"http://{HOST}:{pair[0].metrics_port}/metrics") as response:
        text = response.read().decode()
    assert "slotmesh_node_command_duration_seconds_bucket" in text
    run("promtool", "check", "metrics", stdin=text)
