"""The arguments that commands are filled with. Few enough names to collide, and many edge cases.

Two servers never share a clock, so every time here is either long past or far ahead.
"""

from collections.abc import Callable
from random import Random

Pool = Callable[[Random], list[bytes]]


class Key(bytes):
    """An argument that is a key."""


def words(text: str) -> list[bytes]:
    return [b"" if word == "''" else word.encode() for word in text.split()]


def one_of(*choices: bytes) -> Pool:
    return lambda rng: [choices[int(rng.random() * len(choices))]]


def between(low: int, high: int, pattern: bytes = b"%d") -> Pool:
    return lambda rng: [pattern % (low + int(rng.random() * (high - low + 1)))]


def mostly(usual: Pool, unusual: Pool, chance: float = 0.15) -> Pool:
    return lambda rng: (unusual if rng.random() < chance else usual)(rng)


def prefixed(prefixes: str, pool: Pool) -> Pool:
    prefix = one_of(*words(prefixes))
    return lambda rng: [prefix(rng)[0] + pool(rng)[0]]


def run_of(*patterns: bytes) -> Pool:
    """Numbered items, about as many as the limits of the packed encodings."""

    def draw(rng: Random) -> list[bytes]:
        count = rng.choice((7, 9, 30, 30, 126, 128, 129, 510, 512, 513))
        return [p % n if b"%" in p else p for n in range(count) for p in patterns]

    return draw


def keys(*families: str) -> Pool:
    return one_of(*(Key(b"%s:%d" % (f.encode(), n)) for f in families for n in range(4)))


def degrees(middle: float, spread: float) -> Pool:
    return lambda rng: [b"%.6f" % (middle + rng.uniform(-spread, spread) * rng.random() ** 4)]


def lifetime(unit: int, base: int = 0) -> Pool:
    """A time so widely drawn that no two of a round are close, whenever each was set."""
    far: Pool = lambda rng: [b"%d" % ((base + rng.randrange(1000, 10**9)) * unit)]  # noqa: E731
    return mostly(far, one_of(*words("0 -1 -9223372036854775808")), 0.1)


# What a mutation puts in any argument's place: so nothing that is a short time or a large size.
JUNK = words("'' x 0 -1 1.5 nan -0 +1 01 9223372036854775808 -9223372036854775808")

EDGE_INTEGERS = one_of(
    *words("9223372036854775807 -9223372036854775808 9223372036854775806 -9223372036854775807"),
    *words("127 128 -129 32767 32768 2147483647 2147483648 -2147483649 4294967296"),
)
EDGE_FLOATS = one_of(
    *words("inf -inf +inf Infinity -0 0.1 .5 1. 1e3 1E-5 3.0e15 1e17 1e21 1.0000000000000002"),
    *words("9007199254740993 4611686018427387904 1.7976931348623157e308 5e-324 1e400 nan"),
)
EDGE_TEXT = one_of(
    *(b"", b" ", b"\0", b"a\0b", b"\r\n", b"\xff\xfe", b"007", b"-0", b"1.5", b" 1", b"*"),
    *(b"x" * length for length in (15, 16, 17, 44, 45, 63, 64, 65)),
)
LONG_TEXT = one_of(*(b"long" * length for length in (130, 600, 2100)))
SMALL = between(-4, 12)
INTEGER = mostly(SMALL, EDGE_INTEGERS)
FLOAT = mostly(mostly(SMALL, between(-50, 50, b"%d.25"), 0.3), EDGE_FLOATS)
NAME = mostly(between(0, 11, b"m%d"), between(0, 520, b"m%d"))
MEMBER = mostly(mostly(NAME, INTEGER, 0.2), EDGE_TEXT, 0.04)
STREAM_ID = mostly(
    mostly(between(0, 60, b"%d-0"), between(0, 60), 0.3),
    one_of(*words("0-1 5-1 5-18446744073709551615 18446744073709551616 1-x")),
    0.05,
)
GLOB = one_of(*words("* m* m? *1 m[0-5] [^m]* \\m1 *:[12] s* ''"))

# Lexical ranges and places are defined only on sets that nothing else has written to.
SHARED = ("string", "bits", "hll", "hash", "list", "set", "ints", "zset", "stream")
ANY_KEY = keys(*SHARED)

POOLS: dict[str, Pool] = {
    **{family: mostly(keys(family), ANY_KEY, 0.03) for family in SHARED},
    **{family: mostly(keys(family), keys("string"), 0.02) for family in ("lex", "geo")},
    **{"own" + family: keys(family) for family in (*SHARED, "lex", "geo")},
    "key": ANY_KEY,
    "weight": keys("weight"),
    "record": keys("record"),
    "scratch": one_of(Key(b"scratch")),
    "db": mostly(between(0, 1), one_of(b"-1", b"16"), 0.05),
    "int": INTEGER,
    "small": SMALL,
    "index": mostly(SMALL, mostly(between(-600, 600), EDGE_INTEGERS, 0.3)),
    "count": mostly(between(0, 5), one_of(*words("-1 100 600 9223372036854775807"))),
    "offset": mostly(between(0, 40), one_of(*words("-1 100 3000 536870912000"))),
    "float": FLOAT,
    "plainfloat": mostly(between(-50, 50, b"%d.25"), one_of(*words("inf -inf -0 1e3 1e400 x"))),
    "member": MEMBER,
    "name": NAME,
    "value": mostly(mostly(MEMBER, mostly(EDGE_TEXT, FLOAT, 0.5), 0.3), LONG_TEXT, 0.01),
    "glob": GLOB,
    "seconds": lifetime(1),
    "millis": lifetime(1000),
    "unixseconds": lifetime(1, base=4 * 10**9),
    "unixmillis": lifetime(1000, base=4 * 10**9),
    "soon": between(1, 30),
    "timeout": one_of(*words("0 0 1 0.5 -1 1e30")),
    "bound": prefixed("'' '' (", mostly(FLOAT, one_of(b"-inf", b"+inf"), 0.3)),
    "lexbound": mostly(prefixed("[ (", MEMBER), one_of(b"-", b"+"), 0.3),
    "names": run_of(b"m%d"),
    "numbers": run_of(b"%d"),
    "pairs": run_of(b"m%d", b"%d"),
    "scored": run_of(b"%d", b"m%d"),
    "unscored": run_of(b"0", b"m%d"),
    "bit": mostly(between(0, 1), one_of(b"2"), 0.02),
    "bitoffset": mostly(between(0, 200), one_of(*words("-1 4294967296 9000")), 0.05),
    "bittype": mostly(prefixed("i u", between(1, 16)), one_of(*words("i64 u63 u64 i0 i32"))),
    "bitplace": prefixed("'' #", between(0, 20)),
    "longitude": mostly(degrees(13, 30), degrees(0, 181), 0.2),
    "latitude": mostly(degrees(38, 30), degrees(0, 86), 0.2),
    "length": mostly(between(0, 3000), one_of(*words("0 0.5 20000 1e7 inf -1"))),
    "unit": one_of(*words("km km KM m mi ft")),
    "id": STREAM_ID,
    "newid": mostly(between(0, 60, b"%d-*"), STREAM_ID, 0.4),
    "idbound": mostly(prefixed("'' '' (", STREAM_ID), one_of(b"-", b"+"), 0.4),
    "idle": one_of(*words("0 0 0 100000000")),
    "group": between(0, 1, b"g%d"),
    "consumer": between(0, 2, b"c%d"),
}
