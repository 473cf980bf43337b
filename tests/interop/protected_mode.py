"""Calls each role from an address that is not loopback. It runs in a network of its own."""

from __future__ import annotations

import socket
import subprocess
import tempfile
from pathlib import Path

from certificates import self_signed
from hosts import HUB_IP, Network
from servers import HOST, PATIENCE_SECONDS, Server, Servers, run, slotmesh_binary, wait_until


def start(servers: Servers, role: str, *flags: object) -> Server:
    """A server that listens on every address of this network."""
    port = servers.port()
    if role == "proxy":
        place = ["--listen", f"0.0.0.0:{port}", "--threads", 1]
    else:
        place = ["--bind", "0.0.0.0", "--port", port]
    return servers.program([slotmesh_binary(), role, *flags, *place], port).start()


def reply(host: str, port: int, request: bytes = b"*1\r\n$4\r\nPING\r\n") -> bytes:
    with socket.create_connection((host, port), PATIENCE_SECONDS) as link:
        link.sendall(request)
        return link.recv(7)


def check_clients(servers: Servers, folder: Path) -> None:
    node = start(servers, "node")
    guarded = start(servers, "node", "--requirepass", "x")
    (folder / "sentinel.conf").write_text("")
    for role, flags, password in [
        ("node", [], "--requirepass"),
        ("proxy", ["--seeds", node.address], "--password"),
        ("sentinel", [folder / "sentinel.conf"], "--requirepass"),
    ]:
        for more, expected in [
            ([], b"-DENIED"),
            ([password, "x"], b"-NOAUTH"),
            (["--protected-mode", "no"], b"+PONG\r\n"),
        ]:
            server = start(servers, role, *flags, *more)
            assert reply(HUB_IP, server.port) == expected, (role, more)
            assert reply(HOST, server.port) != b"-DENIED", (role, more)
            server.stop()
    login = ["--seeds", guarded.address, "--backend-password", "x"]
    assert reply(HUB_IP, start(servers, "proxy", *login).port) == b"-NOAUTH"
    trusting = start(servers, "proxy", *login, "--trust-clients", "yes")
    assert reply(HUB_IP, trusting.port) == b"-DENIED"


def check_tls_clients(servers: Servers, folder: Path) -> None:
    identity, node = self_signed(folder), start(servers, "node")
    for role, flags in [
        ("node", ["--tls-port", port := servers.port()]),
        ("proxy", ["--seeds", node.address, "--tls-listen", f"0.0.0.0:{port}"]),
    ]:
        server = start(servers, role, *flags, *identity.settings())
        command = ["redis-cli", "-h", HUB_IP, "-p", port, *identity.flags(), "PING"]
        assert run(*command).startswith("DENIED"), role
        server.stop()


def check_dashboard(servers: Servers) -> None:
    port = servers.port()
    flags = ["--seeds", f"{HOST}:{servers.port()}", "--listen", f"{HUB_IP}:{port}"]
    command = [slotmesh_binary(), "dashboard", *flags]
    refused = subprocess.run(command, capture_output=True, timeout=PATIENCE_SECONDS, check=False)
    assert refused.returncode == 1 and b"token" in refused.stderr, refused
    servers.program([*command, "--protected-mode", "no"], port).launch()
    request = f"GET / HTTP/1.1\r\nHost: {HUB_IP}\r\n\r\n".encode()
    assert wait_until("the page", lambda: reply(HUB_IP, port, request)) == b"HTTP/1."


def check_bus(servers: Servers) -> None:
    node = start(servers, "node", "--cluster-enabled", "yes")
    assert reply(HUB_IP, node.port + 10_000, b"") == b""
    wait_until("the log", lambda: "in protected mode" in node.log())
    assert "set cluster-secret or tls-cluster" in node.log()


def main() -> None:
    with Network(), Servers() as servers, tempfile.TemporaryDirectory() as folder:
        check_clients(servers, Path(folder))
        check_tls_clients(servers, Path(folder))
        check_dashboard(servers)
        check_bus(servers)


if __name__ == "__main__":
    main()
