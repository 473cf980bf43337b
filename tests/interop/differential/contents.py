"""Steps that read everything a server holds."""

from .wire import Command, Link, Step, parse

# The generator uses no others.
DATABASES = (b"0", b"1")

# Keys that make a snapshot's walk take several steps. They are listed, but not read.
BALLAST_PREFIX = b"ballast:"
BALLAST: Step = [[b"MSET", *(BALLAST_PREFIX + b"%d" % number for number in range(10_000))]]


def listing() -> list[Step]:
    return [[[b"SELECT", db], [b"KEYS", b"*"], [b"SELECT", b"0"]] for db in DATABASES]


def readings(link: Link, has_field_expiry: bool = True) -> list[Step]:
    """The steps that list the keys, and read each key that `link`'s server has."""
    steps = listing()
    for db, listed in zip(DATABASES, link.run(steps), strict=True):
        keys = sorted(key.text for key in parse(listed)[1].items)
        keys = [key for key in keys if not key.startswith(BALLAST_PREFIX)]
        asked = [[b"SELECT", db], *([b"TYPE", key] for key in keys)]
        kinds = [reply.text for reply in parse(link.run([asked])[0])[1:]]
        for key, kind in zip(keys, kinds, strict=True):
            reads = [[b"PEXPIRETIME", key], *_reads(link, key, kind, has_field_expiry)]
            steps.append([[b"SELECT", db], *reads, [b"SELECT", b"0"]])
    link.call("SELECT", 0)
    return steps


def _reads(link: Link, key: bytes, kind: bytes, has_field_expiry: bool) -> list[Command]:
    match kind:
        case b"string":
            return [[b"GET", key]]
        case b"list":
            return [[b"LRANGE", key, b"0", b"-1"]]
        case b"set":
            return [[b"SMEMBERS", key]]
        case b"zset":
            return [[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]]
        case b"hash" if not has_field_expiry:
            return [[b"HGETALL", key]]
        case b"hash":
            fields = sorted(field.text for field in link.call("HKEYS", key).items)
            expiries = [b"HPEXPIRETIME", key, b"FIELDS", b"%d" % len(fields), *fields]
            return [[b"HGETALL", key], expiries]
        case _:
            return [[b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"]]
