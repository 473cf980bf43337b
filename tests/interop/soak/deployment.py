"""A cluster as it would run in production: TLS alone, users, a cluster secret and an AOF."""

import os
from pathlib import Path

from certificates import issue, self_signed
from servers import HOST, run, server_command, slotmesh_binary, wait_until

SHARDS, REPLICAS = 3, 2
ADMIN = {"password": "admin-secret"}
APP = {"username": "app", "password": "app-secret"}
APP_RULES = ["on", ">app-secret", "~app:*", "&app:*", "+@all", "-@dangerous"]
NODE_FLAGS = (
    f"--bind {HOST} --port 0 --tls-cluster yes --tls-replication yes --cluster-enabled yes "
    "--cluster-secret bus-secret-of-the-soak --cluster-allow-replica-migration no "
    "--requirepass admin-secret --masterauth admin-secret --enable-debug-command yes "
    "--sync-replication yes --appendonly yes --auto-aof-rewrite-min-size 4mb"
).split()


class Deployment:
    def __init__(self, servers, directory):
        self.servers, self.authority = servers, self_signed(directory)
        self.identity = issue(self.authority, "cluster")
        self.visitor = issue(self.authority, "client")
        self.nodes = [self.start_node() for _ in range(SHARDS * (REPLICAS + 1))]
        addresses = [node.address for node in self.nodes]
        self.seeds = ",".join(addresses)
        self.operate("create", "--replicas", REPLICAS, *addresses)
        self.proxies = [self.start_proxy() for _ in range(2)]
        self.dashboard = self.start_dashboard()
        self.admin(self.proxies[0]).execute_command("ACL", "SETUSER", "app", *APP_RULES)
        for proxy in self.proxies:
            wait_until("the user", lambda proxy=proxy: self.connect(proxy, **APP).ping())

    def start(self, command, port):
        server = self.servers.program([*command, *self.identity.settings()], port)
        server.speaks_resp = False
        return server.start()

    def start_node(self):
        port = self.servers.port()
        return self.start([*server_command("slotmesh"), *NODE_FLAGS, "--tls-port", port], port)

    def start_proxy(self):
        port = self.servers.port()
        flags = ["--listen", "", "--tls-listen", port, "--backend-password", ADMIN["password"]]
        return self.start([*self.front("proxy"), *flags, "--threads", 2], port)

    def start_dashboard(self):
        port = self.servers.port()
        flags = ["--listen", port, "--https", "yes", "--node-password", ADMIN["password"]]
        return self.start([*self.front("dashboard"), *flags], port)

    def front(self, role):
        return [slotmesh_binary(), role, "--seeds", self.seeds, "--tls-backend", "yes"]

    def connect(self, server, **options):
        return server.client(**self.visitor.options(), **options)

    def admin(self, server):
        return self.connect(server, **ADMIN)

    def ask(self, node, *command):
        with self.admin(node) as client:
            client.set_response_callback("DEBUG", lambda reply: reply)
            return client.execute_command(*command)

    def command(self, *args):
        program = ["env", f"SLOTMESH_PASSWORD={ADMIN['password']}", slotmesh_binary(), "cluster"]
        return run(*program, *args, *self.visitor.flags())

    def operate(self, *args):
        return self.command(*args, "--yes")

    def is_master(self, node):
        return self.ask(node, "INFO", "replication")["role"] == "master"

    def is_well(self):
        try:
            self.command("check", self.seeds)
        except RuntimeError:
            return False
        infos = [self.ask(node, "INFO", "replication") for node in self.nodes]
        counts = [info["connected_slaves"] for info in infos if info["role"] == "master"]
        return counts == [REPLICAS] * SHARDS

    def renew_certificate(self):
        fresh = issue(self.authority, "renewed")
        fresh.key.replace(self.identity.key)
        fresh.cert.replace(self.identity.cert)


def footprint(server):
    """Its resident megabytes and its descriptors."""
    status = Path(f"/proc/{server.pid}/status").read_text()
    resident = int(status.split("VmRSS:")[1].split()[0]) / 1000
    return resident, len(os.listdir(f"/proc/{server.pid}/fd"))
