"""Decides whether two replies that differ in their bytes mean the same.

Only what Redis leaves open is forgiven here: the order of unordered things, chance, and the clock.
Real differences are in allowed.py.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .generator import inner_command
from .wire import Command, Reply, Step

# How far apart two servers may be when they run the same command.
CLOCK_SLACK_MS = 60_000

UNORDERED = {b"SMEMBERS", b"SINTER", b"SUNION", b"SDIFF", b"HKEYS", b"HVALS", b"KEYS"}
SCANS = {b"SCAN", b"SSCAN", b"HSCAN", b"ZSCAN"}
RANDOM = {b"SPOP", b"SRANDMEMBER", b"HRANDFIELD", b"ZRANDMEMBER", b"RANDOMKEY"}
TIME_UNITS_MS = {
    **dict.fromkeys((b"TTL", b"EXPIRETIME", b"HTTL", b"HEXPIRETIME"), 1000),
    **dict.fromkeys((b"PTTL", b"PEXPIRETIME", b"HPTTL", b"HPEXPIRETIME"), 1),
}
STREAM_TIMES = {b"idle", b"inactive", b"seen-time", b"active-time"}
SOME_TIME = Reply(b":", b"time")


class Answered(NamedTuple):
    command: Command
    ours: Reply
    theirs: Reply


def mismatches(answered: Sequence[Answered], slack_ms: int) -> Iterator[Answered]:
    """Those of a step's commands whose replies mean different things."""
    is_ordered = False
    for command, mine, other in answered:
        name = command[0].upper()
        if name in RANDOM and mine.kind != b"-":
            same = _is_like_sample(command, mine, other, population=answered[-1].ours)
        elif name in TIME_UNITS_MS:
            same = _is_close(mine, other, slack_ms // TIME_UNITS_MS[name])
        else:
            same = mine == other if is_ordered else _plain(command, mine) == _plain(command, other)
        if not same:
            yield Answered(command, mine, other)
        # A collection that has just been shown to be packed has Redis's order.
        is_ordered = name == b"OBJECT" and other.text in (b"listpack", b"intset")


def pair_up(step: Step, ours: list[Reply], theirs: list[Reply]) -> Iterator[Answered]:
    """Each command with its two replies, looking inside transactions and scripts."""
    queued = []
    for command, mine, other in zip(step, ours, theirs, strict=False):
        if other == (b"+", b"QUEUED"):
            queued.append(command)
        if command[0] == b"EXEC" and len(mine.items) == len(other.items) == len(queued) > 0:
            yield from map(Answered, queued, mine.items, other.items)
        else:
            yield Answered(inner_command(command), mine, other)
    assert len(ours) == len(theirs) >= len(step), (step, ours, theirs)


def _plain(command: Command, reply: Reply) -> object:
    """The reply without what is left open."""
    name = command[0].upper()
    if not reply.items:
        return reply
    if name in UNORDERED:
        return reply.kind, sorted(reply.items)
    if name == b"HGETALL":
        return reply.kind, sorted(_groups(reply.items, 2))
    if name in SCANS:
        has_values = name in (b"HSCAN", b"ZSCAN") and not command[-1].startswith(b"NO")
        cursor, found = reply.items
        return cursor, found.kind, sorted(_groups(found.items, 1 + has_values))
    if name == b"XPENDING" and reply.items[0].kind == b"*":
        return [(*entry.items[:2], *entry.items[3:]) for entry in reply.items]
    return _without_times(reply) if name == b"XINFO" else reply


def _groups(items: Sequence[Reply], size: int) -> list[Sequence[Reply]]:
    return [items[at : at + size] for at in range(0, len(items), size)]


def _without_times(reply: Reply) -> Reply:
    items = []
    for label, item in zip((reply, *reply.items), reply.items, strict=False):
        if label.text in STREAM_TIMES and item.kind == b":" and item.text != b"-1":
            item = SOME_TIME
        elif label.text == b"pending" and item.items:
            entries = ((*entry.items[:-2], SOME_TIME, entry.items[-1]) for entry in item.items)
            item = Reply(item.kind, tuple(Reply(b"*", entry) for entry in entries))
        items.append(_without_times(item))
    return Reply(reply.kind, tuple(items)) if items else reply


def _is_close(ours: Reply, theirs: Reply, slack: int) -> bool:
    if ours.kind == theirs.kind == b":" and min(int(ours.text), int(theirs.text)) > 0:
        return abs(int(ours.text) - int(theirs.text)) <= slack
    if ours.items and len(ours.items) == len(theirs.items):
        return all(_is_close(*pair, slack) for pair in zip(ours.items, theirs.items, strict=True))
    return ours == theirs


def _leaves(reply: Reply) -> list[Reply]:
    if isinstance(reply.content, bytes):
        return [reply]
    return [leaf for item in reply.items for leaf in _leaves(item)]


def _shape(reply: Reply) -> object:
    return reply.kind, [_shape(item) for item in reply.items]


def _is_like_sample(command: Command, ours: Reply, theirs: Reply, population: Reply) -> bool:
    """Whether ours has the form of theirs, and comes from what the step's last command lists."""
    if _shape(ours) != _shape(theirs) or ours.kind == b"_":
        return ours == theirs
    width = 1 + command[-1].startswith(b"WITH")
    stride = 2 if command[0] in (b"HRANDFIELD", b"ZRANDMEMBER") else 1
    drawn = [tuple(group) for group in _groups(_leaves(ours), width)]
    known = {tuple(group[:width]) for group in _groups(_leaves(population), stride)}
    may_repeat = len(command) > 2 and command[2].startswith(b"-")
    return known.issuperset(drawn) and (may_repeat or len(set(drawn)) == len(drawn))
