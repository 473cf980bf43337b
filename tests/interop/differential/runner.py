"""Plays rounds on two servers and collects what differs."""

from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from os.path import commonprefix
from typing import NamedTuple

from servers import Kind, Server

from . import contents
from .allowed import (
    Blur,
    Difference,
    are_same_events,
    blur_field,
    blur_sign_of_zero,
    blurred,
    differences_from,
    excuse_for,
    is_avoided,
)
from .generator import Round
from .judge import CLOCK_SLACK_MS, Answered, mismatches, pair_up
from .wire import MARK, Link, Step, parse, pipeline

# One round in so many also compares keyspace events.
ROUNDS_PER_EVENT_CHECK = 3
SHOWN_CHARACTERS = 300


class Diverged(Exception):
    """An allowed difference has left the servers with different data."""


class Leeway(NamedTuple):
    """How far apart times may be, and what else is overlooked."""

    slack_ms: int
    blurs: Sequence[Blur]
    allowed: Sequence[Difference] = ()
    has_field_expiry: bool = True
    event_classes: str = "A"


def leeway_for(peer: Kind) -> Leeway:
    """For a stock server that is sent the same commands as ours."""
    allowed = differences_from(peer)
    blurs = [known.blurs for known in allowed if known.blurs]
    if peer == "redis-7.2":
        # Misses and new keys are compared too, since commands look keys up as they do in Redis.
        return Leeway(CLOCK_SLACK_MS, blurs, allowed, has_field_expiry=False, event_classes="Amn")
    return Leeway(CLOCK_SLACK_MS, blurs, allowed)


def playable(drawn: Round, leeway: Leeway) -> Round:
    """The round without the steps that an allowed difference would spoil."""
    steps = [step for step in drawn.steps if not any(is_avoided(leeway.allowed, c) for c in step)]
    return replace(drawn, steps=steps)


OUR_COPY = Leeway(0, [blur_sign_of_zero])
VALKEYS_COPY = Leeway(0, [blur_sign_of_zero, *leeway_for("valkey").blurs])
REDIS_7_2_COPY = leeway_for("redis-7.2")._replace(slack_ms=0)
# Redis 7.0 does not record when a consumer was last active, and may cut a stream up otherwise.
REDIS_7_0_FIELDS = (b"active-time", b"radix-tree-keys", b"radix-tree-nodes")
REDIS_7_0_COPY = Leeway(0, [blur_sign_of_zero, *map(blur_field, REDIS_7_0_FIELDS)])


@dataclass(frozen=True)
class Target:
    """Where commands are sent, and the nodes that hold the data."""

    front: Server
    nodes: Sequence[Server]

    @staticmethod
    def node(server: Server) -> "Target":
        return Target(server, [server])

    def configure(self, settings: dict[str, object]) -> None:
        for node in self.nodes:
            with closing(Link(node.port)) as link:
                link.call("CONFIG", "SET", *(word for pair in settings.items() for word in pair))


def compare(ours: Target, theirs: Target, rounds: Iterable[Round], leeway: Leeway) -> list[str]:
    """The first difference of each round that has one; after it the data may differ too."""
    one_node = len(ours.nodes) == 1
    found = []
    for drawn in rounds:
        with_events = one_node and drawn.number % ROUNDS_PER_EVENT_CHECK == 0
        with suppress(Diverged):
            if difference := _round_difference(ours, theirs, drawn, with_events, leeway):
                found.append(f"round {drawn.number}, RESP{drawn.protocol}: {difference}")
    return found


class Outcome(NamedTuple):
    """What each step was answered, and what it published."""

    replies: list[bytes]
    events: list[bytes]


def play(target: Target, drawn: Round, with_events: bool, classes: str = "A") -> Outcome:
    steps, events = drawn.steps, f"E{classes}" if with_events else ""
    target.configure({**drawn.limits, "notify-keyspace-events": events})
    with closing(Link(target.front.port)) as link, closing(Link(target.front.port)) as listener:
        link.call("HELLO", drawn.protocol)
        link.call("FLUSHALL")
        if not with_events:
            return Outcome(link.run(steps), [])
        listener.call("HELLO", 3)
        listener.call("PSUBSCRIBE", "*")
        replies = link.exchange(pipeline(steps, [[b"PUBLISH", b"steps", MARK]]), len(steps))
        # The last round's listener may still count as a receiver.
        replies = [reply[: reply.rindex(b":")] for reply in replies]
        return Outcome(replies, listener.exchange(b"", len(steps)))


def _round_difference(
    ours: Target, theirs: Target, drawn: Round, with_events: bool, leeway: Leeway
) -> str | None:
    drawn = playable(drawn, leeway)
    mine, other = (
        play(target, drawn, with_events, leeway.event_classes) for target in (ours, theirs)
    )
    return (
        first_difference(drawn.steps, mine.replies, other.replies, leeway)
        or _first_event_difference(drawn.steps, mine.events, other.events, leeway)
        or data_difference(ours.front, theirs.front, leeway)
    )


def first_difference(
    steps: Sequence[Step], ours: list[bytes], theirs: list[bytes], leeway: Leeway
) -> str | None:
    for number, (step, mine, other) in enumerate(zip(steps, ours, theirs, strict=True)):
        if mine != other:
            for mismatch in _mismatches(step, mine, other, leeway):
                if not (excuse := excuse_for(leeway.allowed, mismatch)):
                    return _report(number, step, mismatch.ours, mismatch.theirs)
                if excuse.ends_round:
                    raise Diverged
    return None


def _mismatches(step: Step, ours: bytes, theirs: bytes, leeway: Leeway) -> list[Answered]:
    answered = list(pair_up(step, parse(ours), parse(theirs)))
    if not any(mismatches(answered, leeway.slack_ms)):
        return []
    for blur in leeway.blurs:
        answered = [Answered(c, blurred(blur, c, a), blurred(blur, c, b)) for c, a, b in answered]
    return list(mismatches(answered, leeway.slack_ms))


def _first_event_difference(
    steps: Sequence[Step], ours: list[bytes], theirs: list[bytes], leeway: Leeway
) -> str | None:
    for number, (step, mine, other) in enumerate(zip(steps, ours, theirs, strict=False)):
        if mine != other:
            events = _events(step, mine), _events(step, other)
            if not are_same_events(leeway.allowed, step, *events):
                return "events of " + _report(number, step, *events)
    return None


def _events(step: Step, pushed: bytes) -> list[bytes]:
    messages = parse(pushed + b"$0\r\n\r\n")[:-1]
    events = [b"%s %s" % (message.items[2].text, message.items[3].text) for message in messages]
    # The keys that SORT misses depend on the order of ties, which is left open.
    sorts = any(command[0].startswith(b"SORT") for command in step)
    return [event for event in events if not (sorts and b":keymiss " in event)]


def data_difference(ours: Server, theirs: Server, leeway: Leeway = OUR_COPY) -> str | None:
    with closing(Link(ours.port)) as mine, closing(Link(theirs.port)) as other:
        steps = contents.readings(other, leeway.has_field_expiry)
        difference = first_difference(steps, mine.run(steps), other.run(steps), leeway)
    return difference and f"final data, {difference}"


def _report(number: int, step: Step, ours: object, theirs: object) -> str:
    shown = " ; ".join(" ".join(repr(word[:80])[2:-1] or "''" for word in c) for c in step)
    start = max(0, len(commonprefix([str(ours), str(theirs)])) - SHOWN_CHARACTERS // 2)
    lines = [
        f"step {number}: {shown}",
        f"  ours:   {'...' * (start > 0)}{str(ours)[start:]}",
        f"  theirs: {'...' * (start > 0)}{str(theirs)[start:]}",
    ]
    return "\n".join(line[:SHOWN_CHARACTERS] for line in lines)
