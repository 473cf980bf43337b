"""The differences from Redis 7.2 and Valkey that docs/differences.md explains, and no others.

One that changes only a reply is excused, or blurred, where it is met. One that would leave the two
servers with different data is kept out of the generated steps, or else ends its round. Each has an
example, which a test runs to see that the difference is still there.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from servers import Kind

from .generator import inner_command
from .judge import Answered, mismatches
from .wire import Command, Reply, Step

MAX_FIELD_EXPIRY_MS = 2**48 - 1

# The stock servers that a difference is from.
VALKEY: tuple[Kind, ...] = ("valkey",)
REDIS: tuple[Kind, ...] = ("redis-7.2",)
BOTH = REDIS + VALKEY

# Given a part of a reply and the text before it, returns what is compared in its place.
Blur = Callable[[Command, bytes, Reply], Reply]


@dataclass(frozen=True)
class Difference:
    name: str
    # Commands separated by semicolons. The last reply, or the events, differ.
    example: str
    # The servers that answer the example otherwise than we do.
    peers: tuple[Kind, ...] = VALKEY
    excuses: Callable[[Answered], bool] | None = None
    ends_round: bool = False
    blurs: Blur | None = None
    # Given a step, an event of ours and the peer's in its place, which may be empty.
    excuses_event: Callable[[Step, bytes, bytes], bool] | None = None
    # Given a command whose words are in upper case.
    avoids: Callable[[Command], bool] | None = None


def _errors(ours: bytes, theirs: bytes) -> Callable[[Answered], bool]:
    return lambda m: (
        m.ours.kind == m.theirs.kind == b"-" and ours in m.ours.text and theirs in m.theirs.text
    )


def _valkey_checks_first(*names: bytes) -> Callable[[Answered], bool]:
    """Valkey refuses an argument that we did not come to, for the key was missing or unfit."""

    def excuses(mismatch: Answered) -> bool:
        name, ours = mismatch.command[0].upper(), mismatch.ours
        missing = {b"BITCOUNT": [b"0"], b"BITPOS": [b"0", b"-1"], b"GETEX": [b"$", b""]}
        stopped_early = ours.text.startswith(b"WRONGTYPE") or ours.text in missing.get(name, [])
        refused_another = name == b"BITCOUNT" and ours.kind == b"-"
        return (
            name in names
            and (stopped_early or refused_another)
            and mismatch.theirs.text.startswith(b"ERR")
        )

    return excuses


def _has_negative_offset(command: Command) -> bool:
    pairs = zip(command, command[1:], strict=False)
    return b"RANGE" in command[0] and any(a == b"LIMIT" and b[:1] == b"-" for a, b in pairs)


def _has(step: Step, *names: bytes) -> bool:
    return any(name in inner_command(command)[0].upper() for command in step for name in names)


def _lacks_fields_keyword(command: Command) -> bool:
    names = (b"HTTL", b"HPTTL", b"HEXPIRETIME", b"HPEXPIRETIME", b"HPERSIST", b"HGETDEL")
    return command[0] in names and len(command) > 4 and command[2] != b"FIELDS"


def _is_negative_lag(label: bytes, theirs: Reply) -> bool:
    return label == b"lag" and theirs.kind == b":" and int(theirs.text) < 0


def _differs_only_in_negative_lags(mismatch: Answered) -> bool:
    def mended(ours: Reply, theirs: Reply, label: bytes = b"") -> Reply:
        if _is_negative_lag(label, theirs) and not _is_negative_lag(label, ours):
            return ours
        if not theirs.items or len(ours.items) != len(theirs.items):
            return theirs
        labels = (before.text for before in (theirs, *theirs.items))
        return Reply(theirs.kind, tuple(map(mended, ours.items, theirs.items, labels)))

    command, ours, theirs = mismatch
    return command[0].upper() == b"XINFO" and not any(
        mismatches([Answered(command, ours, mended(ours, theirs))], slack_ms=0)
    )


def blur_field(name: bytes) -> Blur:
    def blurs(command: Command, label: bytes, reply: Reply) -> Reply:
        return Reply(b":", b"any") if label == name and command[0].upper() == b"XINFO" else reply

    return blurs


def blur_sign_of_zero(command: Command, label: bytes, reply: Reply) -> Reply:
    """A packed set cannot hold a score of -0, and a copy may be packed when its source is not."""
    is_negative_zero = b"Z" in command[0][:2].upper() and reply.text == b"-0"
    return Reply(reply.kind, b"0") if is_negative_zero else reply


def _blur_digits(command: Command, label: bytes, reply: Reply) -> Reply:
    if b"Z" in command[0][:2].upper() and re.fullmatch(rb"-?\d[-+.e\d]{4,}", reply.text):
        return Reply(reply.kind, float(reply.text).hex().encode())
    return reply


def _blur_script_error(command: Command, label: bytes, reply: Reply) -> Reply:
    if reply.kind != b"-":
        return reply
    without_sha = re.sub(rb"(?<= script: )[0-9a-f]{40}, ", b"", reply.text)
    return Reply(reply.kind, without_sha.replace(b" Redis command ", b" command "))


DIFFERENCES = [
    Difference(
        "Wording of a script's errors", "EVAL redis.call('GET') 0", blurs=_blur_script_error
    ),
    Difference(
        "Digits of a score",
        "ZADD z 6.25e21 a ; ZSCORE z a",
        peers=BOTH,
        blurs=_blur_digits,
    ),
    Difference(
        "Damaged HyperLogLog",
        "PFADD h a ; APPEND h x ; PFADD h b",
        peers=BOTH,
        excuses=lambda m: (
            m.command[0].upper() == b"PFADD" and m.ours.text.startswith(b"INVALIDOBJ")
        ),
        ends_round=True,
    ),
    Difference(
        "`radix-tree-nodes`",
        f"XADD s 1 f {'v' * 5000} ; XADD s 2 f v ; XINFO STREAM s",
        peers=BOTH,
        blurs=blur_field(b"radix-tree-nodes"),
    ),
    Difference(
        "A consumer group's `lag`",
        "XADD s 2 f v ; XADD s 3 f v ; XGROUP CREATE s g 1 ; XDEL s 2 ; XINFO GROUPS s",
        blurs=blur_field(b"lag"),
    ),
    Difference(
        "Negative `lag`",
        "XADD s 1 f v ; XGROUP CREATE s g 1 ENTRIESREAD 7 ; XINFO GROUPS s",
        peers=BOTH,
        excuses=_differs_only_in_negative_lags,
    ),
    Difference(
        "`SORT` after a number out of range",
        "ZADD z 5e-324 1 ; SORT z",
        peers=REDIS,
        excuses=lambda m: (
            m.command[0].upper().startswith(b"SORT")
            and m.ours.kind != b"-"
            and b"can't be converted into double" in m.theirs.text
        ),
        ends_round=True,
    ),
    Difference(
        "`LREM` with the lowest integer",
        "RPUSH l a ; LREM l -9223372036854775808 a",
        avoids=lambda command: command[:3:2] == [b"LREM", b"-9223372036854775808"],
    ),
    Difference(
        "Another word in place of `FIELDS`",
        "HSET h f v ; HTTL h other 1 f",
        peers=BOTH,
        avoids=_lacks_fields_keyword,
    ),
    Difference(
        "Score of -0 beside a long member",
        f"ZADD z -0 a 1 {'b' * 65} ; ZSCORE z a",
        peers=REDIS,
        blurs=blur_sign_of_zero,
    ),
    Difference(
        "`NOVALUES` and `NOSCORES`",
        "HSET h f v ; HSCAN h 0 NOVALUES",
        peers=REDIS,
        avoids=lambda command: b"NOVALUES" in command or b"NOSCORES" in command,
    ),
    Difference(
        "Event of an expiry time in the past",
        "SET k v ; EXPIRE k -1",
        excuses_event=lambda step, ours, theirs: (
            ours.replace(b":del ", b":expired ") == theirs
            and _has(step, b"EXPIRE", b"GETEX", b"SET", b"RESTORE")
        ),
    ),
    Difference(
        "`BITFIELD` that only grows a string",
        "BITFIELD k OVERFLOW FAIL SET u1 0 2",
        peers=BOTH,
        excuses_event=lambda step, ours, theirs: (
            b":setbit " in ours and not theirs and _has(step, b"BITFIELD")
        ),
    ),
    Difference(
        "`BITFIELD` saturating near the lowest integer",
        "BITFIELD k OVERFLOW SAT SET i8 0 -9223372036854775808 GET i8 0",
        peers=BOTH,
        avoids=lambda command: (
            b"SAT" in command and any(word.startswith(b"-92233") for word in command)
        ),
    ),
    Difference(
        "Unknown subcommand in a script",
        "EVAL return(redis.pcall('XINFO','unknown')) 0",
        excuses=_errors(b"command called from script", b"unknown subcommand"),
    ),
    Difference("Hexadecimal scores", "ZADD z 0x10 a"),
    Difference("Loose numbers in `SORT` and score ranges", "RPUSH l '' ; SORT l"),
    Difference(
        "Negative `LIMIT` offset",
        f"ZADD z 1 a 2 {'b' * 65} ; ZRANGEBYSCORE z 0 9 LIMIT -1 1",
        avoids=_has_negative_offset,
    ),
    Difference(
        "`LSET` beyond 32 bits",
        "RPUSH l a ; LSET l 4294967296 b",
        peers=BOTH,
        avoids=lambda command: command[0] == b"LSET" and len(command) > 2 and len(command[2]) > 9,
    ),
    Difference(
        "`MULTI` or `WATCH` inside a transaction",
        "MULTI ; MULTI ; EXEC",
    ),
    Difference(
        "Order of checks in `BITCOUNT`, `BITPOS` and `GETEX`",
        "GETEX missing EX 0",
        excuses=_valkey_checks_first(b"BITCOUNT", b"BITPOS", b"GETEX"),
    ),
    Difference(
        "`BITCOUNT` with a start alone",
        "SET k v ; BITCOUNT k 0",
        excuses=lambda m: m.command[0].upper() == b"BITCOUNT" and len(m.command) == 3,
    ),
    Difference(
        "Error for a missing place",
        "GEOADD g 1 1 a ; GEORADIUSBYMEMBER g b 1 km",
        excuses=_errors(b"could not decode requested zset member", b"does not exist"),
    ),
    Difference(
        "Error for a search without a shape",
        "GEOSEARCH g FROMLONLAT 1 1 ASC ASC",
        excuses=_errors(b"BYRADIUS and BYBOX", b"BYRADIUS, BYBOX and BYPOLYGON"),
    ),
    Difference("`SCAN` of an unknown type", "SCAN 0 TYPE unknown"),
    Difference("`XREAD` from `+`", "XADD s 1 f v ; XREAD STREAMS s +"),
    Difference(
        "Latest expiry of a field",
        f"HSET h f v ; HPEXPIREAT h {MAX_FIELD_EXPIRY_MS + 1} FIELDS 1 f",
        peers=BOTH,
    ),
]


def differences_from(peer: Kind) -> list[Difference]:
    return [difference for difference in DIFFERENCES if peer in difference.peers]


def excuse_for(allowed: Sequence[Difference], mismatch: Answered) -> Difference | None:
    return next((known for known in allowed if known.excuses and known.excuses(mismatch)), None)


def are_same_events(
    allowed: Sequence[Difference], step: Step, ours: list[bytes], theirs: list[bytes]
) -> bool:
    excuses = [known.excuses_event for known in allowed if known.excuses_event]
    left = list(theirs)
    for event in ours:
        if left and (event == left[0] or any(test(step, event, left[0]) for test in excuses)):
            del left[0]
        elif not any(test(step, event, b"") for test in excuses):
            return False
    return not left


def blurred(blur: Blur, command: Command, reply: Reply, label: bytes = b"") -> Reply:
    reply = blur(command, label, reply)
    labelled = zip((reply, *reply.items), reply.items, strict=False)
    items = tuple(blurred(blur, command, item, before.text) for before, item in labelled)
    return Reply(reply.kind, items) if items else reply


def is_avoided(allowed: Sequence[Difference], command: Command) -> bool:
    upper = [word.upper() for word in inner_command(command)]
    return any(known.avoids(upper) for known in allowed if known.avoids)
