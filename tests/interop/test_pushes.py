"""Pushes and replies come on a RESP3 connection in the order in which Redis 7.2 sends them."""

import shlex
import socket
from contextlib import closing

import pytest

from differential.wire import Reply, encode, parse_one
from servers import HOST, PATIENCE_SECONDS, wait_until
from targets import start_target

EVENTS = "PSUBSCRIBE __keyevent@0__:*"
PUBLISHING = "redis.call('PUBLISH', 'c', ARGV[1])"
WRITING = "redis.call('SET', KEYS[1], 1) redis.call('DEL', KEYS[1])"

# Each line is sent once the one before is answered; commands parted by semicolons go together.
# A line that starts with "other:" is another client's. One with "blocks:" is not waited for.
SCENARIOS = {
    "publish to itself": ["SUBSCRIBE c", "PUBLISH c 1", "PING", "PUBLISH c 2", "GET k"],
    "pipelined publishes": ["SUBSCRIBE c ; PUBLISH c 1 ; PING ; PUBLISH c 2 ; GET k ; UNSUBSCRIBE"],
    "channel and pattern": ["SUBSCRIBE c ; PSUBSCRIBE c* ; PUBLISH c 1 ; PUBLISH cc 2 ; PING"],
    "shard channel": ["SSUBSCRIBE c ; SPUBLISH c 1 ; PING ; SUNSUBSCRIBE c ; SPUBLISH c 2"],
    "publish in a transaction": [
        "SUBSCRIBE c ; MULTI ; PUBLISH c 1 ; SET k v ; PUBLISH c 2 ; EXEC ; PING"
    ],
    "unsubscribe in a transaction": ["SUBSCRIBE c", "MULTI ; PUBLISH c 1 ; UNSUBSCRIBE c ; EXEC"],
    "subscribe in a transaction": ["MULTI ; SET k v ; SUBSCRIBE c ; GET k ; EXEC", "PUBLISH c 1"],
    "publish in a script": ["SUBSCRIBE c", f'EVAL "{PUBLISHING} return 7" 0 1', "PING"],
    "publish in a script that fails": ["SUBSCRIBE c", f'EVAL "{PUBLISHING} error(1)" 0 1', "PING"],
    "script in a transaction": ["SUBSCRIBE c", f'MULTI ; EVAL "{PUBLISHING}" 0 1 ; PING ; EXEC'],
    "replies turned off": ["SUBSCRIBE c ; CLIENT REPLY OFF ; PUBLISH c 1 ; CLIENT REPLY ON"],
    "reply skipped": ["SUBSCRIBE c ; CLIENT REPLY SKIP ; PUBLISH c 1 ; PING"],
    "subscribe with replies off": ["CLIENT REPLY OFF ; SUBSCRIBE c d ; CLIENT REPLY ON"],
    "reset": ["SUBSCRIBE c ; PUBLISH c 1 ; RESET ; PUBLISH c 2"],
    "own events": [EVENTS, "SET k v EX 100", "GET k", "LPUSH l a", "LPOP l", "DEL k", "PING"],
    "both kinds of event": ["PSUBSCRIBE __key*", "SET {a}1 v", "RENAME {a}1 {a}2", "PING"],
    "misses and new keys": [EVENTS, "GET k", "MGET {a}1 {a}2", "HSET h f v", "XREAD STREAMS s 0"],
    "events of a transaction": [EVENTS, "MULTI ; SET k 1 ; INCR k ; GET k ; DEL k ; EXEC", "PING"],
    "events of a script": [EVENTS, f'EVAL "{WRITING}" 1 k', "PING"],
    "another client's message": ["SUBSCRIBE c", "other: PUBLISH c 1", "other: PUBLISH c 2"],
    "waking another": [EVENTS, "other: blocks: BLPOP l 0", "RPUSH l a", "PING"],
}
# The proxy gets replies and messages over different connections; see docs/proxy.md.
LOOSE_THROUGH_PROXY = {
    "message while blocked": [
        "SUBSCRIBE c",
        "blocks: BLPOP l 0",
        "other: PUBLISH c 1",
        "other: CLIENT UNBLOCK {id}",
    ],
    "pop that does not wait": ["other: RPUSH l a", EVENTS, "BLPOP l 0", "PING"],
    "woken by a push": [EVENTS, "blocks: BLPOP l 0", "other: RPUSH l a"],
    "woken to move": [EVENTS, "blocks: BLMOVE {a}1 {a}2 LEFT LEFT 0", "other: RPUSH {a}1 a"],
    "woken by a transaction": [
        EVENTS,
        "blocks: BZPOPMIN z 0",
        "other: MULTI ; ZADD z 1 a ; ZADD z 0 b ; EXEC",
    ],
    "woken by a stream": [EVENTS, "blocks: XREAD BLOCK 0 STREAMS s 0", "other: XADD s 1 f v"],
    "pipelined events": [EVENTS, "SET k v ; GET k ; DEL k ; PING"],
}
# Through the proxy, a subscription in a transaction begins after the other commands have run.
NODE_ONLY = {
    "subscribe, then publish in a transaction": ["MULTI ; SUBSCRIBE c ; PUBLISH c 1 ; EXEC"],
}


class Connection:
    def __init__(self, server):
        self.socket = socket.create_connection((HOST, server.port), PATIENCE_SECONDS)
        self.unread, self.frames = b"", []

    def close(self):
        self.socket.close()

    def send(self, line):
        commands = [shlex.split(command) for command in line.split(" ; ")]
        self.socket.sendall(encode([[word.encode() for word in words] for words in commands]))

    def read(self):
        while True:
            try:
                frame, end = parse_one(self.unread, 0)
                if end <= len(self.unread):
                    self.unread = self.unread[end:]
                    self.frames.append(frame)
                    return frame
            except ValueError:
                pass
            self.unread += (data := self.socket.recv(65536))
            assert data, f"closed after {self.frames}"

    def run(self, line):
        """Sends a line, and reads up to the end of its replies."""
        if "SUBSCRIBE" not in line:
            self.send(line)
            for _ in line.split(" ; "):
                while self.read().kind == b">":
                    pass
        else:
            self.run_marked(line)

    def run_marked(self, line):
        """For a line whose replies cannot be counted. A command behind it marks their end."""
        self.send(line + " ; ECHO done")
        while self.read() != Reply(b"$", b"done"):
            pass
        self.frames.pop()


def frames_of(server, lines, expected_count=0):
    """All that a client is sent. It waits for so many frames, and then looks for any more."""
    admin = server.client()
    admin.flushall()
    admin.config_set("notify-keyspace-events", "KEAmn")
    with closing(Connection(server)) as own, closing(Connection(server)) as other:
        own.run("HELLO 3 ; CLIENT ID")
        own_id = own.frames[-1].text.decode()
        own.frames.clear()
        for line in lines:
            link = other if line.startswith("other: ") else own
            line = line.removeprefix("other: ").replace("{id}", own_id)
            if line.startswith("blocks: "):
                link.send(line.removeprefix("blocks: "))
                wait_until("it to block", lambda: admin.info("clients")["blocked_clients"])
            else:
                link.run(line)
        while len(own.frames) < expected_count:
            own.read()
        own.run_marked("UNWATCH")
    wait_until("it to leave", lambda: not admin.pubsub_channels() and not admin.pubsub_numpat())
    wait_until("its shard channels to end", lambda: not admin.pubsub_shardchannels())
    return own.frames[:-1]


@pytest.fixture(scope="module")
def redis(module_servers):
    return module_servers.node("--save", "", kind="redis-7.2")


@pytest.fixture(scope="module")
def node(module_servers):
    return start_target(module_servers, "node")


@pytest.fixture(scope="module")
def proxy(module_servers):
    return start_target(module_servers, "proxy")


@pytest.mark.parametrize("name", [*SCENARIOS, *LOOSE_THROUGH_PROXY, *NODE_ONLY])
def test_a_node_sends_pushes_and_replies_in_the_order_of_redis(node, redis, name):
    lines = (SCENARIOS | LOOSE_THROUGH_PROXY | NODE_ONLY)[name]
    assert frames_of(node, lines) == frames_of(redis, lines)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_proxy_sends_pushes_and_replies_in_the_order_of_redis(proxy, redis, name):
    expected = frames_of(redis, SCENARIOS[name])
    assert frames_of(proxy, SCENARIOS[name], len(expected)) == expected


@pytest.mark.parametrize("name", LOOSE_THROUGH_PROXY)
def test_the_proxy_keeps_the_order_among_pushes_and_among_replies(proxy, redis, name):
    def pushes_last(frames):
        return sorted(frames, key=lambda frame: frame.kind == b">")

    expected = frames_of(redis, LOOSE_THROUGH_PROXY[name])
    frames = frames_of(proxy, LOOSE_THROUGH_PROXY[name], len(expected))
    assert pushes_last(frames) == pushes_last(expected)
