"""Test hosts in network namespaces of their own, joined by a bridge that leads nowhere else."""

from __future__ import annotations

import os
import socket
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from servers import run, wait_until

# From the range that is set aside for tests of networks.
SUBNET = "198.18.0"
HUB_IP = f"{SUBNET}.1"


def in_new_network(*command: str) -> list[str]:
    """A command line that runs a program where it may build a `Network`."""
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    return ["setpriv", "--pdeathsig", "KILL", "unshare", *as_root, "--net", *command]


@dataclass(frozen=True)
class Host:
    ip: str
    # What makes a command run on this host.
    prefix: tuple[str, ...]

    def cut_from(self, ips: Sequence[str]) -> None:
        """Silently drops every packet to and from these addresses."""
        others = "{" + ", ".join(ips) + "}"
        rules = f"""table ip cut {{
            chain arriving {{ type filter hook input priority 0; ip saddr {others} drop; }}
            chain leaving {{ type filter hook output priority 0; ip daddr {others} drop; }}
        }}"""
        run(*self.prefix, "nft", "-f", "-", stdin=rules + "\n")

    def mend(self) -> None:
        run(*self.prefix, "nft", "delete", "table", "ip", "cut")


class Network(ExitStack):
    """This process is the hub, at `HUB_IP`. The hosts end with the `with` block."""

    def __init__(self) -> None:
        super().__init__()
        routes = run("ip", "route", "show", "table", "all")
        if routes or any(name.startswith(("eth", "en")) for _, name in socket.if_nameindex()):
            raise RuntimeError("this must run in a new network namespace: see in_new_network")
        self.hosts: list[Host] = []
        _configure((), "link add name hub type bridge", *_bring_up("hub", HUB_IP))

    def add_host(self) -> Host:
        holder = subprocess.Popen(in_new_network("sleep", "infinity"))
        self.callback(holder.wait)
        self.callback(holder.kill)
        space = f"/proc/{holder.pid}/ns/net"
        wait_until("a namespace", lambda: os.readlink(space) != os.readlink("/proc/self/ns/net"))
        number = len(self.hosts) + 2
        host = Host(f"{SUBNET}.{number}", ("nsenter", f"--net={space}"))
        _configure(
            (),
            f"link add name port{number} type veth peer name wire netns {holder.pid}",
            f"link set port{number} master hub up",
        )
        _configure(host.prefix, *_bring_up("wire", host.ip))
        self.hosts.append(host)
        return host


def _bring_up(device: str, ip: str) -> list[str]:
    return [f"address add {ip}/24 dev {device}", f"link set dev {device} up", "link set dev lo up"]


def _configure(prefix: Sequence[str], *commands: str) -> None:
    run(*prefix, "ip", "-batch", "-", stdin="".join(f"{command}\n" for command in commands))
