"""Certificates that openssl makes: those that work as in Redis, and those refused with a cause."""

import itertools
import socket
import ssl
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from certificates import Identity
from servers import HOST, PATIENCE_SECONDS, run, slotmesh_binary, wait_until

CA = "basicConstraints=critical,CA:TRUE"
LEAF = "basicConstraints=CA:FALSE"
RSA = ("-algorithm", "RSA")
PSS = ("-algorithm", "RSA-PSS")
PSS_PADDING = ("-sigopt", "rsa_padding_mode:pss")
ED25519 = ("-algorithm", "ED25519")
ED448 = ("-algorithm", "ED448")
MEMBER = ("--cluster-enabled", "yes", "--tls-cluster", "yes")


def curve(name):
    return ("-algorithm", "EC", "-pkeyopt", f"ec_paramgen_curve:{name}")


def rsa(bits):
    return (*RSA, "-pkeyopt", f"rsa_keygen_bits:{bits}")


P256 = curve("P-256")


@dataclass
class Made:
    cert: Path
    key: Path
    root: Path


class Workshop:
    """Makes certificates in a directory."""

    def __init__(self, directory):
        self.paths = (directory / f"{number}.pem" for number in itertools.count())

    def file(self, *parts):
        path = next(self.paths)
        path.write_text("".join(it.read_text() if isinstance(it, Path) else it for it in parts))
        return path

    def openssl(self, *args):
        path = next(self.paths)
        run("openssl", *args, "-out", path)
        return path

    def make(self, name, issuer, *extensions, key=P256, sign=(), days=30):
        """Self-signed if there is no issuer, and of version 1 if there are no extensions."""
        key = key if isinstance(key, Path) else self.openssl("genpkey", *key)
        request = self.openssl("req", "-new", "-key", key, "-subj", f"/CN={name}")
        signer = ["-CA", issuer.cert, "-CAkey", issuer.key] if issuer else ["-key", key]
        if extensions:
            signer += ["-extfile", self.file("\n".join(extensions))]
        cert = self.openssl("x509", "-req", "-in", request, *signer, "-days", days, *sign)
        return Made(cert, key, issuer.root if issuer else cert)

    def root(self, *extensions, **options):
        return self.make("root", None, *(extensions or [CA]), **options)

    def leaf(self, *extensions, root=None, **options):
        made = self.make("leaf", root or self.root(), *(extensions or [LEAF]), **options)
        return Identity(made.cert, made.key, made.root)

    def chain(self, middle=(CA,), leaf=(LEAF,), root=None, is_listed=False, **options):
        """A leaf below an intermediate, which is in the bundle or else in the leaf's file."""
        above = self.make("middle", root or self.root(), *middle, **options)
        made = self.make("leaf", above, *leaf)
        if is_listed:
            return Identity(made.cert, made.key, self.file(made.root, above.cert))
        return Identity(self.file(made.cert, above.cert), made.key, made.root)

    def below(self, key, sign=()):
        return self.leaf(root=self.root(key=key), sign=sign)


def self_signed(w, *extensions):
    made = w.make("leaf", None, *extensions)
    return Identity(made.cert, made.key, made.cert)


def two_listed_intermediates(w):
    upper = w.make("upper", w.root(), CA)
    lower = w.make("lower", upper, CA)
    return replace(w.leaf(root=lower), ca=w.file(upper.root, lower.cert, upper.cert))


def renewed_intermediate(w):
    """The bundle also has an expired copy of the intermediate, and a namesake with another key."""
    root = w.root()
    middle = w.make("middle", root, CA)
    others = [w.make("middle", root, CA, key=middle.key, days=-1), w.make("middle", root, CA)]
    return replace(
        w.leaf(root=middle), ca=w.file(root.cert, *(it.cert for it in others), middle.cert)
    )


def root_in_other_case(w):
    root = w.root()
    return replace(w.leaf(root=root), ca=w.make("ROOT", None, CA, key=root.key).cert)


def root_from_1950(w):
    root = w.root()
    settings = f"[ca]\ndefault_ca=a\n[a]\ndatabase={w.file()}\nserial={w.file('01')}\npolicy=p\n"
    settings = w.file(settings, f"x509_extensions=e\n[p]\ncommonName=supplied\n[e]\n{CA}\n")
    request = w.openssl("req", "-new", "-key", root.key, "-subj", "/CN=root")
    signing = ["-selfsign", "-keyfile", root.key, "-in", request, "-outdir", root.key.parent]
    dates = ["-startdate", "500101000000Z", "-days", 30, "-md", "sha256"]
    cert = w.openssl("ca", "-batch", "-config", settings, *signing, *dates)
    return w.leaf(root=Made(cert, root.key, cert))


def key_as(w, key, *conversion):
    return w.leaf(key=w.openssl(*conversion, "-in", w.openssl("genpkey", *key)))


def in_one_file(w):
    identity = w.leaf()
    both = w.file("Some text\n", identity.key, identity.cert)
    return replace(identity, cert=both, key=both)


def trusted_form(w):
    identity = w.leaf()
    return replace(identity, ca=w.openssl("x509", "-in", identity.ca, "-trustout"))


ACCEPTED = {
    "intermediate-in-bundle": lambda w: w.chain(is_listed=True),
    "two-intermediates-in-bundle": two_listed_intermediates,
    "renewed-intermediate-in-bundle": renewed_intermediate,
    "intermediate-in-file": lambda w: w.chain(),
    "version-1-below-intermediate": lambda w: w.chain(leaf=()),
    "version-1-root": lambda w: w.leaf(root=w.make("root", None)),
    "root-with-only-key-usage": lambda w: w.leaf(root=w.root("keyUsage=keyCertSign")),
    "root-in-other-case": root_in_other_case,
    "root-from-1950": root_from_1950,
    "leaf-is-ca": lambda w: w.leaf(CA),
    "leaf-is-ca-below-pathlen-0": lambda w: w.chain(middle=[f"{CA},pathlen:0"], leaf=[CA]),
    "self-signed": lambda w: self_signed(w, LEAF),
    "self-signed-version-1": self_signed,
    "critical-policies": lambda w: w.chain(
        middle=[
            CA,
            "certificatePolicies=critical,1.3.6.1.4.1.32473.1",
            "inhibitAnyPolicy=critical,1",
        ],
        leaf=["certificatePolicies=critical,1.3.6.1.4.1.32473.1"],
    ),
    "name-constraints-kept": lambda w: w.chain(
        middle=[CA, "nameConstraints=critical,permitted;DNS:example"],
        leaf=[CA, "subjectAltName=DNS:a.example"],
    ),
    "both-purposes": lambda w: w.leaf("extendedKeyUsage=critical,serverAuth,clientAuth"),
    "key-usage-with-unused-bits-set": lambda w: w.leaf("keyUsage=DER:03:02:05:a1"),
    "long-serial": lambda w: w.leaf(sign=["-set_serial", "0x" + "f" * 60]),
    "p521-key": lambda w: w.leaf(key=curve("P-521")),
    "p521-root": lambda w: w.below(curve("P-521")),
    "p521-root-sha512": lambda w: w.below(curve("P-521"), ["-sha512"]),
    "p256-root-sha512": lambda w: w.below(P256, ["-sha512"]),
    "p384-root-sha512": lambda w: w.below(curve("P-384"), ["-sha512"]),
    "secp256k1-root": lambda w: w.below(curve("secp256k1")),
    "ed25519": lambda w: w.leaf(root=w.root(key=ED25519), key=ED25519),
    "rsa-exponent-3": lambda w: w.leaf(key=(*RSA, "-pkeyopt", "rsa_keygen_pubexp:3")),
    "rsa-sha224": lambda w: w.below(RSA, ["-sha224"]),
    "rsa-sha3": lambda w: w.below(RSA, ["-sha3-256"]),
    "rsa-pss-longest-salt": lambda w: w.below(RSA, PSS_PADDING),
    "rsa-pss-usual-salt": lambda w: w.below(RSA, [*PSS_PADDING, "-sigopt", "rsa_pss_saltlen:32"]),
    "rsa-pss-root": lambda w: w.below(PSS),
    "root-signed-with-sha1": lambda w: w.leaf(root=w.root(sign=["-sha1"])),
    "pkcs1-key": lambda w: key_as(w, RSA, "rsa", "-traditional"),
    "sec1-key": lambda w: w.leaf(key=w.openssl("ecparam", "-genkey", "-name", "secp384r1")),
    "key-and-certificate-in-one-file": in_one_file,
}

ACCEPTED_IN_TLS13 = {
    "rsa-pss-key": lambda w: w.leaf(key=PSS),
    "rsa-pss-key-for-one-digest": lambda w: w.leaf(
        key=(
            *PSS,
            *("-pkeyopt", "rsa_pss_keygen_md:sha384"),
            *("-pkeyopt", "rsa_pss_keygen_mgf1_md:sha384"),
        )
    ),
    "compressed-point": lambda w: key_as(w, P256, "ec", "-conv_form", "compressed"),
}

# What makes the certificate, and the words that name the cause.
REFUSED = {
    "expired": (lambda w: w.leaf(days=-1), '"CN=leaf" expired on'),
    "expired-ca-leaf": (lambda w: w.leaf(CA, days=-1), '"CN=leaf" expired on'),
    "expired-intermediate": (lambda w: w.chain(days=-1), '"CN=middle" expired on'),
    "expired-root": (lambda w: w.leaf(root=w.root(days=-1)), '"CN=root" expired on'),
    "missing-intermediate": (
        lambda w: w.leaf(root=w.make("middle", w.root(), CA)),
        'issued by "CN=middle", which is not in its chain or listed',
    ),
    "namesake-root": (lambda w: replace(w.leaf(), ca=w.root().cert), "signed by another key"),
    "namesake-root-of-ca-leaf": (lambda w: replace(w.leaf(CA), ca=w.root().cert), "another key"),
    "namesake-root-with-pss": (
        lambda w: replace(w.below(RSA, PSS_PADDING), ca=w.root(key=RSA).cert),
        "another key",
    ),
    "namesake-root-of-intermediate": (
        lambda w: replace(w.chain(leaf=()), ca=w.root().cert),
        '"CN=middle" was signed by another key',
    ),
    "issuer-is-no-ca": (lambda w: w.chain(middle=[LEAF]), "may not sign certificates"),
    "issuer-of-version-1": (lambda w: w.chain(middle=()), "may not sign certificates"),
    "issuer-without-key-cert-sign": (
        lambda w: w.chain(middle=[CA, "keyUsage=digitalSignature"]),
        "may not sign certificates",
    ),
    "pathlen-of-root": (lambda w: w.chain(root=w.root(f"{CA},pathlen:0")), "pathlen"),
    "name-constraints-broken": (
        lambda w: w.chain(
            middle=[CA, "nameConstraints=critical,permitted;DNS:example"],
            leaf=[CA, "subjectAltName=DNS:a.invalid"],
        ),
        "name constraints",
    ),
    "name-constraints-of-root-broken": (
        lambda w: w.leaf(
            "subjectAltName=DNS:a.invalid", root=w.root(CA, "nameConstraints=permitted;DNS:example")
        ),
        "name constraints",
    ),
    "only-for-servers": (lambda w: w.leaf(CA, "extendedKeyUsage=serverAuth"), "lacks clientAuth"),
    "unknown-critical-extension": (
        lambda w: w.leaf("1.3.6.1.4.1.32473.1=critical,ASN1:NULL"),
        "critical extension 1.3.6.1.4.1.32473.1",
    ),
    "sha1": (lambda w: w.below(RSA, ["-sha1"]), "sha1WithRSAEncryption, which is too weak"),
    "rsa-1024-key": (lambda w: w.leaf(key=rsa(1024)), "an RSA key of 1024 bits"),
    "explicit-curve": (
        lambda w: w.leaf(key=(*P256, "-pkeyopt", "ec_param_enc:explicit")),
        "explicit curve parameters",
    ),
    "rsa-1024-root": (lambda w: w.below(rsa(1024)), '"CN=root" has an RSA key of 1024 bits'),
}

# Redis takes these.
UNSUPPORTED = {
    "ed448-root": (lambda w: w.below(ED448), '"CN=root" has a key of type ed448'),
    "brainpool-root": (lambda w: w.below(curve("brainpoolP256r1")), "on the curve"),
    "ecdsa-sha224": (lambda w: w.below(P256, ["-sha224"]), "ecdsa-with-SHA224"),
    "policy-constraints": (
        lambda w: w.chain(middle=[CA, "policyConstraints=critical,inhibitPolicyMapping:0"]),
        "critical extension policyConstraints",
    ),
}


@pytest.fixture
def w(tmp_path):
    return Workshop(tmp_path)


def node(servers, identity, *args, kind="slotmesh"):
    """A server with both ports. Its MIGRATE uses TLS."""
    port = servers.port()
    flags = ["--tls-port", port, "--tls-cluster", "yes", "--save", "", *identity.settings()]
    server = servers.node(*flags, *args, kind=kind)
    server.tls_port = port
    return server


def is_let_in(server, identity, checks_server=True):
    """Whether OpenSSL gets an answer. It is willing to present anything."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    context.load_cert_chain(identity.cert, identity.key)
    if checks_server:
        context.load_verify_locations(identity.ca)
    else:
        context.verify_mode = ssl.CERT_NONE
    with socket.create_connection((HOST, server.tls_port), PATIENCE_SECONDS) as plain:
        try:
            with context.wrap_socket(plain) as link:
                link.sendall(b"PING\r\n")
                return link.recv(64) == b"+PONG\r\n"
        except (ssl.SSLError, ConnectionError):
            return False


def check(identity, *args, role=("node", "--tls-port", 6380)):
    """The exit status and output of `--check`."""
    words = [slotmesh_binary(), *role, "--check", *identity.settings(), *args]
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=False)
    return done.returncode, done.stderr


def works_with_redis(servers, w, identity, version):
    assert check(identity, *MEMBER) == (0, "")
    # Each side trusts only the root, so the other must send its whole chain.
    only_root = replace(identity, ca=w.openssl("x509", "-in", identity.ca))
    ours = node(servers, identity, "--tls-protocols", version)
    stock = node(servers, identity, "--tls-protocols", version, kind="redis-7.2")
    assert is_let_in(stock, only_root)
    assert is_let_in(ours, only_root)
    assert ours.client().set("key", "value")
    for source, target in [(ours, stock), (stock, ours)]:
        source.client().migrate(HOST, target.tls_port, "key", 0, 60_000)
        assert target.client().get("key") == "value"


@pytest.mark.parametrize("version", ["TLSv1.2", "TLSv1.3"])
@pytest.mark.parametrize("case", ACCEPTED)
def test_what_redis_accepts_works_on_both_sides(servers, w, case, version):
    works_with_redis(servers, w, ACCEPTED[case](w), version)


@pytest.mark.parametrize("case", ACCEPTED_IN_TLS13)
def test_what_needs_tls13(servers, w, case):
    works_with_redis(servers, w, ACCEPTED_IN_TLS13[case](w), "TLSv1.3")


@pytest.mark.parametrize("kind", ["slotmesh", "redis-7.2"])
def test_a_client_completes_its_chain_from_its_bundle(servers, w, kind):
    root = w.root()
    target = node(servers, w.leaf(root=root), kind=kind)
    source = node(servers, w.chain(root=root, is_listed=True))
    source.client().set("key", "value")
    source.client().migrate(HOST, target.tls_port, "key", 0, 60_000)
    assert target.client().get("key") == "value"


def test_a_server_that_checks_nobody_still_completes_its_chain(servers, w):
    identity = w.chain(is_listed=True)
    server = node(servers, identity, "--tls-cluster", "no", "--tls-auth-clients", "no")
    assert is_let_in(server, replace(identity, ca=w.openssl("x509", "-in", identity.ca)))


@pytest.mark.parametrize("case", [*REFUSED, *UNSUPPORTED])
def test_check_and_the_log_name_the_cause(servers, w, case):
    make, cause = (REFUSED | UNSUPPORTED)[case]
    bad, good = make(w), w.leaf(root=w.make("other", None, CA))
    good = replace(good, ca=w.file(good.ca, bad.ca))
    stock, ours = node(servers, good, kind="redis-7.2"), node(servers, good)
    assert is_let_in(stock, bad, checks_server=False) == (case in UNSUPPORTED)
    assert not is_let_in(ours, bad, checks_server=False)
    assert cause in wait_until("the log", lambda: ours.log().partition("TLS with")[2])
    assert is_let_in(ours, good)
    status, output = check(bad, *MEMBER)
    assert status == 1
    assert cause in output


def test_check_fails_only_where_the_failure_is_certain(w):
    def verdict(identity, cause, *args, **options):
        status, output = check(identity, *args, **options)
        assert cause in output or not output
        return "fails" if status else "warns" if output else "passes"

    replica, open_to_all = ("--tls-replication", "yes"), ("--tls-auth-clients", "no")
    foreign = replace(w.leaf(), ca=w.make("other", None, CA).cert)
    assert verdict(foreign, "") == "passes"
    assert verdict(foreign, "would refuse it", *replica) == "warns"
    assert verdict(foreign, "would refuse it", *MEMBER) == "fails"
    assert verdict(replace(self_signed(w, LEAF), ca=foreign.ca), "self-signed", *MEMBER) == "warns"

    for_servers = w.leaf("extendedKeyUsage=serverAuth")
    assert verdict(for_servers, "") == "passes"
    assert verdict(for_servers, "clientAuth", *replica) == "fails"
    assert verdict(for_servers, "clientAuth", *replica, *open_to_all) == "warns"
    assert verdict(w.leaf("extendedKeyUsage=clientAuth"), "serverAuth") == "fails"
    assert verdict(w.leaf("keyUsage=keyCertSign"), "digitalSignature") == "warns"

    assert verdict(w.below(ED448), "ed448") == "fails"
    assert verdict(w.below(ED448), "ed448", *open_to_all) == "warns"
    assert verdict(w.leaf(key=ED448), "a key of type ed448") == "fails"
    assert verdict(replace(w.leaf(key=PSS), key=w.leaf(key=PSS).key), "not the key") == "fails"
    assert verdict(trusted_form(w), "TRUSTED CERTIFICATE") == "fails"

    names = (*MEMBER, "--tls-check-names", "yes")
    assert verdict(w.leaf("subjectAltName=DNS:localhost"), "by IP address", *names) == "fails"
    assert verdict(w.leaf(f"subjectAltName=IP:{HOST}"), "", *names) == "passes"

    old, for_rsa = ("--tls-protocols", "TLSv1.2"), ("--tls-ciphers", "ECDHE-RSA-AES128-GCM-SHA256")
    assert verdict(w.leaf(), "", *for_rsa) == "passes"
    assert verdict(w.leaf(), "none of them is for the ECDSA key", *for_rsa, *old) == "fails"
    assert verdict(w.leaf(key=PSS), "needs TLS 1.3", *old) == "fails"

    seeds, expired = ("--seeds", f"{HOST}:7000"), w.leaf(days=-1)
    for role in [
        ("proxy", *seeds, "--tls-listen", 6380),
        ("proxy", *seeds, "--tls-backend", "yes"),
        ("dashboard", *seeds, "--https", "yes"),
        ("sentinel", w.file(), "--tls-port", 26380),
    ]:
        assert verdict(expired, "expired on", role=role) == "fails"
        assert verdict(w.leaf(), "", role=role) == "passes"
