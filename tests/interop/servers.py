"""Starts servers for the interop tests and the benchmarks: ours, stock Redis, and Valkey."""

from __future__ import annotations

import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

ROOT = Path(__file__).resolve().parents[2]
HOST = "127.0.0.1"
# How long anything may take. Generous, because it only passes when a test fails.
PATIENCE_SECONDS = 60.0
CLIENT_PORTS = range(12_000, 22_000)
BUS_OFFSET = 10_000

# "redis" is Debian's Redis 7.0, and "valkey" is Valkey 9.1. tools.sh installs them all.
# Redis 7.2.4 is stricter about shard IDs in nodes.conf than later releases.
Kind = Literal["slotmesh", "redis", "redis-7.2.4", "redis-7.2", "redis-8.8", "valkey"]
T = TypeVar("T")


def slotmesh_binary() -> str:
    return str(Path(os.environ.get("SLOTMESH_BIN", ROOT / "target/release/slotmesh")).resolve())


def stock_program(kind: Kind, name: str) -> str:
    """A program that comes with a stock server, such as its `redis-cli`."""
    if kind == "redis":
        return name
    folder = Path(os.environ.get("SLOTMESH_STOCK_SERVERS", ROOT / "target/stock-servers"))
    return str(folder.resolve() / kind / "bin" / name)


def server_command(kind: Kind) -> list[str]:
    if kind == "slotmesh":
        return [slotmesh_binary(), "node"]
    return [stock_program(kind, "valkey-server" if kind == "valkey" else "redis-server")]


def wait_until(what: str, attempt: Callable[[], T | None], seconds: float = PATIENCE_SECONDS) -> T:
    """Tries until `attempt` gives something true. A server that is down or loading is a no."""
    deadline = time.monotonic() + seconds
    while True:
        cause = None
        try:
            if result := attempt():
                return result
        except (redis.ConnectionError, ConnectionError) as error:
            cause = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}") from cause
        time.sleep(0.02)


def run(*command: object, stdin: str = "", seconds: float = 2 * PATIENCE_SECONDS) -> str:
    """Runs a program that must succeed, and returns all that it printed."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words,
        input=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=seconds,
        check=False,
    )
    if done.returncode != 0:
        raise RuntimeError(f"{words} ended with {done.returncode}:\n{done.stdout}")
    return done.stdout


def reserve_ports(count: int) -> tuple[int, ExitStack]:
    """The first of some consecutive ports, held with their bus ports until the stack closes.

    tests/harness/src/port.rs explains the scheme, and follows it too.
    """
    for first in random.SystemRandom().sample(CLIENT_PORTS[:-count], 1000):
        with suppress(OSError), ExitStack() as held:
            for number in range(first, first + count):
                reservation = held.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
                reservation.bind(f"\0slotmesh-test-port-{number}")
                for port in (number, number + BUS_OFFSET):
                    socket.create_server((HOST, port)).close()
            return first, held.pop_all()
    raise OSError("no free ports")


class Server:
    """A process with a port and a directory of its own, which can be stopped and started again."""

    def __init__(self, command: Sequence[object], port: int, directory: Path) -> None:
        self.command = [str(word) for word in command]
        self.port = port
        self.metrics_port = 0
        self.dir = directory
        self.speaks_resp = True
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def process(self) -> subprocess.Popen[bytes]:
        assert self._process, "never started"
        return self._process

    @property
    def pid(self) -> int:
        return self.process.pid

    def log(self) -> str:
        path = self.dir / "output.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def client(self, **options: Any) -> redis.Redis:
        """A plain redis-py client that decodes replies, speaks RESP2 and never retries."""
        defaults: dict[str, Any] = {
            "decode_responses": True,
            "protocol": 2,
            "socket_timeout": PATIENCE_SECONDS,
            "retry": Retry(NoBackoff(), 0),
        }
        return redis.Redis(HOST, self.port, **(defaults | options))

    def cli(self, *args: object, stdin: str = "") -> str:
        """What redis-cli prints for a command."""
        return run("redis-cli", "-h", HOST, "-p", self.port, *args, stdin=stdin).strip()

    def launch(self) -> None:
        """Starts the process without waiting. The kernel kills it if this thread ends."""
        with (self.dir / "output.log").open("ab") as log:
            command = ["setpriv", "--pdeathsig", "KILL", *self.command]
            self._process = subprocess.Popen(
                command, cwd=self.dir, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def wait_ready(self) -> None:
        wait_until(f"{self.address} to start", self._is_ready)

    def start(self) -> Self:
        self.launch()
        self.wait_ready()
        return self

    def _is_ready(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.command} ended while starting:\n{self.log()}")
        with socket.create_connection((HOST, self.port), PATIENCE_SECONDS) as link:
            if not self.speaks_resp:
                return True
            link.sendall(b"*1\r\n$4\r\nPING\r\n")
            reply = link.recv(256)
            return bool(reply) and not reply.startswith(b"-LOADING")

    def wait(self) -> int:
        return self.process.wait(PATIENCE_SECONDS)

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self.wait()

    def stop(self) -> None:
        """SIGTERM, and waits for a clean exit."""
        self.process.terminate()
        if (status := self.wait()) != 0:
            raise RuntimeError(f"SIGTERM ended {self.address} with {status}:\n{self.log()}")

    def restart(self) -> None:
        self.stop()
        self.start()

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)


@dataclass
class Cluster:
    """At first the masters come first, in slot order, and the rest replicate them in turn."""

    nodes: list[Server]

    @property
    def seeds(self) -> str:
        return ",".join(node.address for node in self.nodes)


class Servers(ExitStack):
    """Starts servers, and on leaving its `with` block kills them and removes their files."""

    def __init__(self) -> None:
        super().__init__()
        self.all: list[Server] = []

    def port(self, count: int = 1) -> int:
        """A free port, or the first of `count` consecutive ones."""
        first, held = reserve_ports(count)
        self.enter_context(held)
        return first

    def program(self, command: Sequence[object], port: int) -> Server:
        """Any program that will listen on `port`, not yet started."""
        directory = Path(tempfile.mkdtemp(prefix="slotmesh-"))
        self.callback(shutil.rmtree, directory, ignore_errors=True)
        server = Server(command, port, directory)
        self.callback(server.kill)
        self.all.append(server)
        return server

    def node(self, *args: object, kind: Kind = "slotmesh", start: bool = True) -> Server:
        """A data server with Redis's defaults and these flags."""
        port = self.port()
        server = self.program([*server_command(kind), *args, "--port", port, "--bind", HOST], port)
        if kind == "slotmesh":
            self._add_metrics(server)
        return server.start() if start else server

    def redis(self, *args: object, start: bool = True) -> Server:
        return self.node(*args, kind="redis", start=start)

    def valkey(self, *args: object, start: bool = True) -> Server:
        return self.node(*args, kind="valkey", start=start)

    def cluster_nodes(self, count: int, *args: object, kind: Kind = "slotmesh") -> list[Server]:
        """Nodes in cluster mode that have not met."""
        flags = ["--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0", *args]
        nodes = [self.node(*flags, kind=kind, start=False) for _ in range(count)]
        for node in nodes:
            node.launch()
        for node in nodes:
            node.wait_ready()
        return nodes

    def cluster(
        self, shards: int, replicas: int, *args: object, kind: Kind = "slotmesh"
    ) -> Cluster:
        """A cluster that is formed, agrees and replicates."""
        nodes = self.cluster_nodes(shards * (replicas + 1), *args, kind=kind)
        addresses = [node.address for node in nodes]
        run(slotmesh_binary(), "cluster", "create", "--yes", "--replicas", replicas, *addresses)
        return Cluster(nodes)

    def proxy(self, cluster: Cluster, *args: object) -> Server:
        server = self._front("proxy", cluster, "--threads", 2, *args)
        self._add_metrics(server)
        return server.start()

    def dashboard(self, cluster: Cluster, *args: object) -> Server:
        server = self._front("dashboard", cluster, *args)
        server.metrics_port = server.port
        server.speaks_resp = False
        return server.start()

    def _front(self, role: str, cluster: Cluster, *args: object) -> Server:
        port = self.port()
        flags = ["--listen", f"{HOST}:{port}", "--seeds", cluster.seeds, *args]
        return self.program([slotmesh_binary(), role, *flags], port)

    def _add_metrics(self, server: Server) -> None:
        server.metrics_port = self.port()
        server.command += ["--metrics-listen", f"{HOST}:{server.metrics_port}"]
