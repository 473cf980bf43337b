"""Certificates as Redis's users make them with openssl."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from servers import run


@dataclass
class Identity:
    cert: Path
    key: Path
    ca: Path

    def settings(self) -> list[object]:
        """For any role of slotmesh, and for Redis."""
        own: list[object] = ["--tls-cert-file", self.cert, "--tls-key-file", self.key]
        return [*own, "--tls-ca-cert-file", self.ca]

    def flags(self) -> list[object]:
        """For redis-cli and `slotmesh cluster`."""
        return ["--tls", "--cert", self.cert, "--key", self.key, "--cacert", self.ca]

    def options(self) -> dict[str, Any]:
        """For redis-py."""
        files = {"ssl_certfile": self.cert, "ssl_keyfile": self.key, "ssl_ca_certs": self.ca}
        return {"ssl": True, "ssl_check_hostname": False, **files}


def self_signed(directory: Path, name: str = "authority", *options: str) -> Identity:
    """An authority, which can also serve as its own certificate."""
    cert, key = directory / f"{name}.crt", directory / f"{name}.key"
    run("openssl", "req", "-x509", *_new_key(key, name), *options, "-out", cert)
    return Identity(cert, key, cert)


def issue(authority: Identity, name: str, days: int = 30) -> Identity:
    """A certificate with no extensions, and so with no host name."""
    cert, key, request = (authority.cert.with_name(f"{name}.{it}") for it in ("crt", "key", "csr"))
    run("openssl", "req", *_new_key(key, name), "-out", request)
    issuer = ["-CA", authority.cert, "-CAkey", authority.key]
    run("openssl", "x509", "-req", "-in", request, *issuer, "-days", days, "-out", cert)
    return Identity(cert, key, authority.cert)


def _new_key(path: Path, name: str) -> list[object]:
    return ["-newkey", "rsa:2048", "-nodes", "-keyout", path, "-subj", f"/O=Test/CN={name}"]
