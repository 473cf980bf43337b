"""Kills, freezes and cuts off nodes under `sync-replication`, and accounts for every write.

Each write appends a number of its own to a list. After a round, an acknowledged number must be in
its list once and in order, a refused one never, and one whose outcome was unknown at most once.
test_no_loss.py runs this, in a network namespace of its own.
"""

import argparse
import itertools
import random
import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from hosts import HUB_IP, Network
from servers import PATIENCE_SECONDS, Servers, run, server_command, slotmesh_binary, wait_until

PORT = 7000
NODE_TIMEOUT_MS = 1000
NODE_FLAGS = (
    f"--port {PORT} --protected-mode no --enable-debug-command yes --cluster-enabled yes "
    f"--cluster-node-timeout {NODE_TIMEOUT_MS} --sync-replication yes "
    f"--sync-replication-timeout {2 * NODE_TIMEOUT_MS}"
).split()
# One hash tag in each of three shards.
TAGS = ["{b}", "{c}", "{a}"]
SCRIPT = "for _, key in ipairs(KEYS) do redis.call('RPUSH', key, ARGV[1]) end return 1"
PIPELINE_DEPTH = 8
MAX_WRITES_PER_ROUND = 200_000


class Node:
    def __init__(self, network, servers):
        self.host = network.add_host()
        command = [*self.host.prefix, *server_command("slotmesh"), *NODE_FLAGS]
        self.server = servers.program([*command, "--bind", self.host.ip], PORT)
        self.server.launch()
        self.address = f"{self.host.ip}:{PORT}"

    def call(self, *command):
        options = {"socket_timeout": PATIENCE_SECONDS, "retry": Retry(NoBackoff(), 0)}
        with redis.Redis(self.host.ip, PORT, protocol=2, decode_responses=True, **options) as link:
            link.set_response_callback("DEBUG", lambda reply: reply)
            return link.execute_command(*command)

    def is_master(self):
        return self.call("INFO")["role"] == "master"

    def is_well(self, replicas):
        info, view = self.call("INFO"), self.call("CLUSTER", "NODES")
        is_linked = info.get("master_link_status") == "up" or info["connected_slaves"] == replicas
        is_up = "cluster_state:ok" in self.call("CLUSTER", "INFO")
        return is_linked and is_up and "fail" not in view and "disconnected" not in view


@contextmanager
def kill(node, _):
    """It comes back with no data, as it has saved none."""
    node.server.kill()
    yield
    node.server.launch()


@contextmanager
def freeze(node, _):
    node.server.freeze()
    yield
    node.server.thaw()


@contextmanager
def cut_from_nodes(node, others):
    """The proxy still reaches it, so a master goes on being sent writes."""
    node.host.cut_from(others)
    yield
    node.host.mend()


def cut_from_all(node, others):
    return cut_from_nodes(node, [*others, HUB_IP])


FAULTS = [kill, freeze, cut_from_nodes, cut_from_all]


class Writer(threading.Thread):
    """Sends pipelines of writes, each of which appends its number to all of `keys`."""

    def __init__(self, proxy, keys, stop):
        super().__init__(daemon=True)
        self.keys, self.stop, self.client = keys, stop, proxy.client()
        self.outcomes = defaultdict(list)
        self.sent = 0
        self.failure = None

    def commands(self, number):
        pushes = [("RPUSH", key, number) for key in self.keys]
        forms = [
            [("MULTI",), *pushes, ("EXEC",)],
            [("EVAL", SCRIPT, len(self.keys), *self.keys, number)],
        ]
        forms += [pushes] * (len(pushes) == 1)
        return forms[number % len(forms)]

    def run(self):
        try:
            link = self.client.connection_pool.get_connection()
            while self.sent < MAX_WRITES_PER_ROUND and not self.stop.wait(0.002):
                numbers = range(self.sent, self.sent + PIPELINE_DEPTH)
                self.sent = numbers.stop
                batch = {number: self.commands(number) for number in numbers}
                link.send_packed_command(link.pack_commands(itertools.chain(*batch.values())))
                for number, commands in batch.items():
                    self.outcomes[[read_outcome(link) for _ in commands][-1]].append(number)
        except Exception as error:
            self.failure = error

    def has_written_since(self, number):
        assert not self.failure, self.failure
        return self.outcomes["acknowledged"][-1:] >= [number]

    def check(self):
        assert not self.failure, self.failure
        acknowledged = set(self.outcomes["acknowledged"])
        for key in self.keys:
            stored = [int(number) for number in self.client.lrange(key, 0, -1)]
            twice = [number for number, count in Counter(stored).items() if count > 1]
            assert not twice, f"{key}: applied twice: {twice}"
            lost = acknowledged - set(stored)
            assert not lost, f"{key}: acknowledged and lost: {sorted(lost)}"
            stray = set(stored) - acknowledged - set(self.outcomes["unknown"])
            causes = {it for it, numbers in self.outcomes.items() if stray.intersection(numbers)}
            assert not stray, f"{key}: applied though refused with {causes}: {sorted(stray)}"
            in_order = [number for number in stored if number in acknowledged]
            assert in_order == sorted(in_order), f"{key}: out of order"


def read_outcome(link):
    try:
        reply = link.read_response()
    except redis.ResponseError as error:
        return "unknown" if str(error).startswith("UNKNOWN") else f"refused: {str(error)[:70]}"
    assert not (isinstance(reply, list) and any(isinstance(it, Exception) for it in reply)), reply
    return "acknowledged"


def await_writes(writers):
    """Waits until each has had a write acknowledged that it has not sent yet."""
    for writer, number in [(writer, writer.sent) for writer in writers]:
        wait_until(f"a write to {writer.keys}", lambda w=writer, n=number: w.has_written_since(n))


def make_a_replica_diverge(master, nodes, proxy, name):
    """Gives one replica a string where its master is about to make a list."""
    replica = next(it for it in nodes if it.call("INFO").get("master_host") == master.host.ip)
    for tag in TAGS:
        replica.call("DEBUG", "POPULATE", 1, f"{tag}{name}")
    with proxy.client() as client:
        for tag in TAGS:
            client.rpush(f"{tag}{name}:0", 1)
    wait_until("the divergence", lambda: replica.call("INFO")["replica_diverged"])


def play_round(number, nodes, proxy, options, rng):
    """Gives the round's writers."""
    replicas = options.replicas
    stop, key_sets = threading.Event(), [*([tag] for tag in TAGS * 2), TAGS]
    writers = [
        Writer(proxy, [f"{tag}{number}:{index}" for tag in tags], stop)
        for index, tags in enumerate(key_sets)
    ]
    # The first rounds have each fault hit a master, and last until it is replaced.
    is_first = number < len(FAULTS)
    hits_master, is_brief = is_first or rng.random() < 0.8, not is_first and rng.random() < 0.4
    fault = FAULTS[number % len(FAULTS)]
    victim = rng.choice([node for node in nodes if node.is_master() == hits_master])
    seconds = rng.choice([0, rng.uniform(0, 2.5 * NODE_TIMEOUT_MS / 1000)])
    role, length = (
        "master" if hits_master else "replica",
        f"{seconds:.2f} s" if is_brief else "long",
    )
    print(f"round {number}: {fault.__name__}, {role} {victim.host.ip}, {length}", flush=True)

    for writer in writers:
        writer.start()
    await_writes(writers)
    if options.diverge and hits_master:
        make_a_replica_diverge(victim, nodes, proxy, f"clash{number}")
    with fault(victim, [node.host.ip for node in nodes if node is not victim]):
        if is_brief:
            time.sleep(seconds)
        elif replicas > 1:
            await_writes(writers)
        else:
            time.sleep(3 * NODE_TIMEOUT_MS / 1000)
    wait_until("the cluster to heal", lambda: all(node.is_well(replicas) for node in nodes))
    await_writes(writers)
    stop.set()
    for writer in writers:
        writer.join()
        writer.check()
        writer.client.close()
    return writers


def check_copies(nodes, replicas):
    def have_same_data():
        copies = Counter(node.call("DEBUG", "DIGEST") for node in nodes)
        return list(copies.values()) == [replicas + 1] * len(TAGS)

    wait_until("each replica to hold its master's data", have_same_data)


def play(servers, network, options):
    nodes = [Node(network, servers) for _ in range(len(TAGS) * (options.replicas + 1))]
    for node in nodes:
        wait_until(f"{node.address} to start", lambda node=node: node.call("PING"))
    addresses = [node.address for node in nodes]
    run(slotmesh_binary(), "cluster", "create", "--yes", "--replicas", options.replicas, *addresses)
    flags = ["--listen", f"127.0.0.1:{PORT}", "--seeds", ",".join(addresses), "--threads", 2]
    proxy = servers.program([slotmesh_binary(), "proxy", *flags], PORT).start()

    rng, writers, totals = random.Random(options.seed), [], Counter()
    for number in range(options.rounds):
        writers += play_round(number, nodes, proxy, options, rng)
    for writer in writers:
        writer.check()
        writer.client.close()
        totals.update({outcome: len(numbers) for outcome, numbers in writer.outcomes.items()})
    check_copies(nodes, options.replicas)
    print(f"{options.rounds} rounds, nothing lost or applied twice: {dict(totals)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("--rounds", "--replicas", "--seed"):
        parser.add_argument(name, type=int, required=True)
    parser.add_argument("--diverge", action="store_true", help="before a master's fault")
    options = parser.parse_args()
    with Network() as network, Servers() as servers:
        try:
            play(servers, network, options)
        except BaseException:
            for server in servers.all:
                print("----", server.command[-1], *server.log().splitlines()[-40:], sep="\n")
            raise


if __name__ == "__main__":
    main()
