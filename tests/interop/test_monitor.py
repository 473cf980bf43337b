"""MONITOR through the proxy shows a client's commands as one Redis 7.2 does."""

import re

from talk import Talk

CALLS = "for _, key in ipairs(ARGV) do redis.call('get', key) end redis.call('ping')"
# The keys a, b and c lie on three different shards.
STEPS = f"""
    UNWATCH; WATCH a b; MULTI; SET a 1; PING; EXEC; MULTI; SET a 2; GET b; SELECT 1; EXEC; SELECT 0
    MULTI; SELECT 1; EXEC; SELECT 0; MULTI; DISCARD
    EXEC; DISCARD; MULTI; NOSUCH; EXEC; MULTI; EXEC; GET; LPUSH a 1
    WATCH a; SET a 3; MULTI; GET a; EXEC; WATCH a b; SET b 3; MULTI; GET a; GET b; EXEC
    EVAL "{CALLS}" 1 a a; EVAL "{CALLS}" 1 a a b c; EVAL "{CALLS}" 2 a b c a
    MULTI; EVAL "{CALLS}" 1 a a; EXEC; MULTI; GET a; EVAL "{CALLS}" 1 a a c; EXEC
    RENAME a c; SUNION x y z; MSET {{a}}1 1 {{a}}2 2; BLPOP {{a}}q 0.01; BLPOP {{a}}q {{b}}q 0.01
    TIME; ROLE; COMMAND COUNT; ACL WHOAMI; LASTSAVE; INFO server; ECHO '\a\b"é'; CLIENT ID
    HELLO 2 AUTH default secret SETNAME x; AUTH nobody secret; CONFIG GET hz; READONLY; WAIT 0 0
    DBSIZE; KEYS none; SCAN 0; RANDOMKEY; SCRIPT LOAD 'return 1'; SCRIPT EXISTS x; FLUSHALL
    PUBLISH news x; PUBSUB NUMSUB news; SUBSCRIBE news; PING; UNSUBSCRIBE news; SELECT 2; RESET
"""


def watch(server, steps):
    """The lines without their times, and with the word "client" for the client's address."""
    with Talk(server) as monitor, Talk(server) as client:
        assert monitor.call("MONITOR") == "OK"
        address = "{}:{}".format(*client.socket.getsockname())
        lines = []
        for step in steps:
            client.call(step)
            # The lines of different masters are in order only if the monitor keeps up. This
            # command does not show, and its empty reply follows the lines so far.
            monitor.send("CLIENT LIST ID 0")
            while line := monitor.read():
                lines.append(re.sub(r"^\d+\.\d{6} ", "", line).replace(address, "client"))
        return lines, monitor.call("GET a")


def test_the_lines_are_those_of_redis(servers):
    steps = [step for line in STEPS.strip().splitlines() for step in line.split(";")]
    proxy = servers.proxy(servers.cluster(3, 0, "--save", ""))
    assert watch(proxy, steps) == watch(servers.node("--save", "", kind="redis-7.2"), steps)


def test_a_script_of_another_proxy_shows_once_and_as_lua(servers):
    cluster = servers.cluster(3, 0, "--save", "")
    with Talk(servers.proxy(cluster)) as monitor, Talk(servers.proxy(cluster)) as client:
        monitor.call("MONITOR")
        client.call(f'EVAL "{CALLS}" 1 a a b')
        client.call("GET a")
        lines = [monitor.read().split(" ")[2:4] for _ in range(5)]
    assert [name for _, name in lines] == ['"EVAL"', '"get"', '"get"', '"ping"', '"GET"']
    assert [source == "lua]" for source, _ in lines] == [False, True, True, True, False]


def test_stock_nodes_feed_it_too(servers):
    proxy = servers.proxy(servers.cluster(2, 0, "--save", "", kind="redis-7.2"))
    steps = ["UNWATCH", "WATCH a", "MULTI", "GET a", "EXEC", f'EVAL "{CALLS}" 1 a a', "TIME"]
    lines, _ = watch(proxy, steps)
    shown = [line.split('"')[1] for line in lines if '"SCRIPT"' not in line]
    assert shown == ["UNWATCH", "WATCH", "MULTI", "GET", "EXEC", "EVAL", "get", "ping", "TIME"]
