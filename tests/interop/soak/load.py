"""Clients that check every reply that they get."""

import random
import threading
from collections import Counter
from itertools import takewhile

import redis

from soak.deployment import APP

# The only errors that a fault may cause.
FAULTS = ("UNKNOWN", "NOREPLICAS", "TRYAGAIN", "CLUSTERDOWN", "The cluster is down")
KEYS_PER_TYPE = 40
BATCH = 8
# Between batches, to leave the servers most of a small machine.
PAUSE_SECONDS = 0.015
MOVE_ONE = """local n = redis.call('INCRBY', KEYS[1], 3)
    redis.call('HSET', ARGV[1], 'by-script', n) return {n, redis.call('LLEN', KEYS[2])}"""


class Interrupted(Exception):
    """A fault has left it open what was applied."""


class Pace:
    """What the test tells its workers."""

    def __init__(self):
        self.stop, self.go = threading.Event(), threading.Event()
        self.go.set()


class Worker(threading.Thread):
    def __init__(self, deployment, number, pace):
        super().__init__(daemon=True)
        self.deployment, self.number, self.pace = deployment, number, pace
        self.rng, self.counts, self.failure = random.Random(number), Counter(), None
        self.is_resting = False

    def connect(self, **options):
        proxy = self.rng.choice(self.deployment.proxies)
        return self.deployment.connect(proxy, **APP, **options)

    def turns(self):
        """Those of one connection, which ends early for a rest."""
        return takewhile(lambda _: self.pace.go.is_set(), range(self.rng.randrange(100)))

    def rest_if_asked(self):
        if not self.pace.go.is_set():
            self.is_resting = True
            self.pace.go.wait()
            self.is_resting = False

    def run(self):
        try:
            while not self.pace.stop.is_set():
                self.work()
                self.rest_if_asked()
        except Exception as error:
            self.failure = error

    def note_fault(self, error):
        fault = next((fault for fault in FAULTS if fault in str(error)), None)
        self.counts[fault or "ordinary error"] += 1
        return fault


def exchange(client, commands):
    """The replies to a pipeline, as they came."""
    link = client.connection_pool.get_connection()
    link.send_packed_command(link.pack_commands(commands))
    replies = []
    for _ in commands:
        try:
            replies.append(link.read_response())
        except redis.ResponseError as error:
            replies.append(error)
    client.connection_pool.release(link)
    return replies


def without_wording(reply):
    if isinstance(reply, list):
        return [without_wording(item) for item in reply]
    return type(reply) if isinstance(reply, Exception) else reply


class Twin(Worker):
    """Sends the same commands to the cluster and to one Valkey, on keys of its own."""

    def __init__(self, deployment, number, pace, oracle):
        super().__init__(deployment, number, pace)
        self.protocol = 2 + number % 2
        self.oracle = oracle.client(**APP, protocol=self.protocol)

    def key(self, kind, index=None):
        index = self.rng.randrange(KEYS_PER_TYPE) if index is None else index
        return f"app:{self.number}:{kind}:{index}"

    def draw(self):
        """A few commands that belong together."""
        key, n = self.key, self.rng.randrange(100)
        a, b, queue, count = key("text"), key("text"), key("list"), key("count")
        return self.rng.choice(
            [
                [("SET", a, "v" * self.rng.choice([n, 50 * n, 500 * n]), "EX", 86400)],
                [("GET", a), ("INCR", count)],
                [("MSET", a, n, b, n), ("MGET", a, b, count)],
                [("DEL", a, key("set")), ("EXISTS", a, b)],
                [("RENAME", a, b), ("STRLEN", b)],
                [("HSET", key("hash"), n, a), ("HGET", key("hash"), n)],
                [("RPUSH", queue, n), ("LTRIM", queue, -50, -1), ("LRANGE", queue, 0, -1)],
                [("LMOVE", queue, key("list"), "LEFT", "RIGHT")],
                [("SADD", key("set"), n), ("SUNIONSTORE", key("union"), key("set"), key("set"))],
                [("ZINCRBY", key("rank"), 1, n), ("ZRANGE", key("rank"), 0, 5)],
                [("MULTI",), ("INCR", count), ("DECR", key("count")), ("LLEN", queue), ("EXEC",)],
                [("EVAL", MOVE_ONE, 2, count, queue, key("hash"))],
                [("EVAL", "return redis.call('GET', ARGV[1])", 1, a, f"private:{n}")],
                [("GET", f"private:{n}"), ("FLUSHALL",)],
            ]
        )

    def compare(self, client, commands):
        ours = exchange(client, commands)
        if [reply for reply in ours if isinstance(reply, Exception) and self.note_fault(reply)]:
            raise Interrupted
        theirs = exchange(self.oracle, commands)
        for command, our, their in zip(commands, ours, theirs, strict=True):
            shown = f"{command!r:.300} gave {our!r:.300}, not {their!r:.300}"
            assert without_wording(our) == without_wording(their), shown
        self.counts["checked"] += len(commands)

    def start_afresh(self, client):
        kinds = ["text", "count", "hash", "list", "set", "union", "rank"]
        command = ("DEL", *(self.key(kind, n) for kind in kinds for n in range(KEYS_PER_TYPE)))
        while isinstance(reply := exchange(client, [command])[0], Exception):
            assert self.note_fault(reply), reply
        exchange(self.oracle, [command])

    def send_batch(self, client):
        self.pace.stop.wait(PAUSE_SECONDS)
        try:
            self.compare(client, [it for _ in range(BATCH) for it in self.draw()])
        except Interrupted:
            self.start_afresh(client)

    def work(self):
        with self.connect(protocol=self.protocol) as client:
            for _ in self.turns():
                self.send_batch(client)


class LastingTwin(Twin):
    """Keeps one connection to the proxy of its number, so that a leak in a session would add up."""

    def work(self):
        proxy = self.deployment.proxies[self.number]
        with self.deployment.connect(proxy, **APP, protocol=self.protocol) as client:
            while not self.pace.stop.is_set():
                self.send_batch(client)
                self.rest_if_asked()


class Queues(Worker):
    """Blocks on queues of several shards, and publishes. Nothing may come twice or out of order."""

    last_sent = 0

    def work(self):
        queues = [f"app:queue:{index}" for index in range(4)]
        with self.connect() as producer, self.connect() as consumer, consumer.pubsub() as listener:
            listener.subscribe("app:news")
            link, last_heard = consumer.connection_pool.get_connection(), 0
            for _ in self.turns():
                self.last_sent += 1
                link.send_command("BLPOP", *queues, 30)
                self.pass_one(producer, link, queues)
                exchange(producer, [("PUBLISH", "app:news", self.last_sent)])
                while message := listener.get_message():
                    if message["type"] == "message":
                        assert int(message["data"]) > last_heard, message
                        last_heard = int(message["data"])
                        self.counts["heard"] += 1

    def pass_one(self, producer, link, queues):
        queue, errors = self.rng.choice(queues), 0
        while isinstance(
            reply := exchange(producer, [("RPUSH", queue, self.last_sent)])[0], Exception
        ):
            assert self.note_fault(reply), reply
            errors += 1
        try:
            popped = link.read_response()
        except redis.ResponseError as error:
            assert self.note_fault(error), error
            errors += 1
        if errors or popped is None:
            # A master that dies between a pop and its reply loses that element.
            self.counts["pop cut short"] += 1
            while isinstance(reply := exchange(producer, [("DEL", *queues)])[0], Exception):
                assert self.note_fault(reply), reply
        else:
            assert popped == [queue, str(self.last_sent)], popped
            self.counts["popped"] += 1
