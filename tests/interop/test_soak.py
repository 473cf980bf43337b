"""Mixed load with TLS and ACLs, under failovers and slot moves.

SLOTMESH_SOAK_MINUTES sets its length. Without it there is one round, which cannot show a trend.
"""

import os
import random
import signal
import statistics
import time
from collections import Counter, defaultdict

from servers import wait_until
from soak.deployment import APP_RULES, REPLICAS, SHARDS, Deployment, footprint
from soak.load import LastingTwin, Pace, Queues, Twin

MINUTES = float(os.environ.get("SLOTMESH_SOAK_MINUTES", "0"))
# How many replies each client has checked between one disturbance and the next, at least.
PROGRESS = 300
# From the second quarter of a run to its last.
MAX_MEMORY_GROWTH, MAX_DESCRIPTOR_GROWTH = 1.15, 3
# Resident memory moves by whole huge pages. What a node has allocated shows a smaller leak.
MAX_ALLOCATED_GROWTH_MB = 1.5


class Soak:
    def __init__(self, servers, directory):
        self.cluster, self.rng = Deployment(servers, directory), random.Random(1)
        oracle, self.pace = servers.valkey("--save", ""), Pace()
        oracle.cli("ACL", "SETUSER", "app", *APP_RULES)
        twins = enumerate([LastingTwin, LastingTwin, Twin, Twin])
        self.workers = [kind(self.cluster, number, self.pace, oracle) for number, kind in twins]
        self.workers.append(Queues(self.cluster, 4, self.pace))
        # One node of each shard is never killed, so that a leak in it would add up.
        self.lasting, self.mortal = self.cluster.nodes[:SHARDS], self.cluster.nodes[SHARDS:]
        self.done, self.samples, self.allocated = Counter(), defaultdict(list), defaultdict(list)

    def await_progress(self):
        def has_checked(worker, goal):
            assert not worker.failure, repr(worker.failure)
            return worker.counts["checked"] + 30 * worker.counts["popped"] >= goal

        for worker in self.workers:
            goal = worker.counts["checked"] + 30 * worker.counts["popped"] + PROGRESS
            wait_until("replies", lambda worker=worker, goal=goal: has_checked(worker, goal))

    def planned_failover(self):
        heir = self.rng.choice([it for it in self.mortal if not self.cluster.is_master(it)])
        self.cluster.operate("failover", self.cluster.seeds, "--to", heir.address)

    def killed_master(self):
        victim = self.rng.choice([it for it in self.mortal if self.cluster.is_master(it)])
        victim.kill()
        self.await_progress()
        victim.start()

    def failback(self):
        for node in self.lasting:
            if not self.cluster.is_master(node):
                self.cluster.operate("failover", self.cluster.seeds, "--to", node.address)

    def slot_move(self):
        first, target = self.rng.randrange(15_000), self.rng.choice(self.lasting).address
        slots = f"{first}-{first + 1000}"
        self.cluster.operate("move", self.cluster.seeds, "--slots", slots, "--to", target)

    def rebalance(self):
        self.cluster.operate("rebalance", self.cluster.seeds)

    def renewal(self):
        self.cluster.renew_certificate()
        # A change of users borrows a link to each node, which is kept for ten seconds. So it goes
        # through every proxy, and comes last in a round: each sample then counts those links.
        for proxy in self.cluster.proxies:
            proxy.process.send_signal(signal.SIGHUP)
            rules = ["reset", "on", f">{self.rng.random()}"]
            self.cluster.ask(proxy, "ACL", "SETUSER", "guest", *rules)

    def play_round(self):
        steps = [self.planned_failover, self.killed_master, self.failback]
        for step in [*steps, self.slot_move, self.rebalance, self.renewal]:
            step()
            wait_until(f"health after {step.__name__}", self.cluster.is_well)
            self.await_progress()
            self.done[step.__name__] += 1
        self.pace.go.clear()
        for worker in self.workers:
            wait_until("a rest", lambda worker=worker: worker.is_resting or worker.failure)
        self.take_samples()
        self.pace.go.set()

    def take_samples(self):
        roles = {"node": self.lasting, "proxy": self.cluster.proxies}
        for role, members in (roles | {"dashboard": [self.cluster.dashboard]}).items():
            for index, member in enumerate(members):
                self.samples[f"{role} {index}"].append(footprint(member))
        for index, node in enumerate(self.lasting):
            allocated = self.cluster.ask(node, "INFO", "memory")["used_memory"] / 1e6
            self.allocated[f"node {index}"].append([allocated])

    def has_equal_copies(self):
        digests = Counter(self.cluster.ask(node, "DEBUG", "DIGEST") for node in self.cluster.nodes)
        return list(digests.values()) == [REPLICAS + 1] * SHARDS


def quarter(samples, index):
    part = samples[len(samples) * index // 4 : len(samples) * (index + 1) // 4]
    return [statistics.median(figures) for figures in zip(*part, strict=True)]


def check_flat(samples, allocated):
    in_use = {name: [quarter(them, n)[0] for n in range(4)] for name, them in allocated.items()}
    for name, figures in in_use.items():
        print(name, *(f"{megabytes:.1f} MB allocated" for megabytes in figures), sep=" | ")
    quarters = {name: [quarter(them, n) for n in range(4)] for name, them in samples.items()}
    for name, figures in quarters.items():
        print(
            name,
            *(f"{megabytes:.1f} MB, {count:.0f} fds" for megabytes, count in figures),
            sep=" | ",
        )
    for name, (_, early, _, late) in quarters.items():
        assert late[0] <= early[0] * MAX_MEMORY_GROWTH, name
        assert late[1] <= early[1] + MAX_DESCRIPTOR_GROWTH, name
    for name, (_, early, _, late) in in_use.items():
        assert late <= early + MAX_ALLOCATED_GROWTH_MB, name


def test_mixed_load_gets_no_wrong_reply_and_leaks_nothing(servers, tmp_path):
    soak = Soak(servers, tmp_path)
    end = time.monotonic() + 60 * MINUTES
    for worker in soak.workers:
        worker.start()
    try:
        soak.play_round()
        while MINUTES and (time.monotonic() < end or soak.done["renewal"] < 4):
            soak.play_round()
    finally:
        soak.pace.stop.set()
        soak.pace.go.set()
        print(dict(soak.done), sum((worker.counts for worker in soak.workers), Counter()))
    for worker in soak.workers:
        worker.join()
        assert not worker.failure, repr(worker.failure)
    wait_until("each replica to hold its master's data", soak.has_equal_copies)
    for server in servers.all:
        assert server.process.poll() is None and "panicked" not in server.log()
        assert "-secret" not in server.log().replace("cluster-secret", "")
    if MINUTES:
        check_flat(soak.samples, soak.allocated)
