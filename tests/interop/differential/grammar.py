"""Turns a template into a function that draws a step.

WORD, 1, "a b"   itself            name       drawn from that pool
name1            drawn once for the whole step
(a | b)          one of them       [a | b]    one of them, or nothing
x*   x+          0 to 3 times, 1 to 4 times
#x               1 to 3 times, after that number
a ; b            two commands
"""

import re
from collections.abc import Callable
from random import Random

from .pools import POOLS

TOKEN = re.compile(r'"[^"]*"|[][()|;#*+]|[^][()|;#*+\s]+')


class Draft:
    """A step that is being drawn."""

    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.commands: list[list[bytes]] = [[]]
        self.fixed: dict[str, list[bytes]] = {}


Rule = Callable[[Draft], object]


class Template:
    def __init__(self, text: str) -> None:
        tokens = TOKEN.findall(text)
        self.options = [token.encode() for token in tokens[1:] if token.isupper()]
        self._rule = _sequence(tokens[::-1])

    def draw(self, rng: Random) -> list[list[bytes]]:
        draft = Draft(rng)
        self._rule(draft)
        return draft.commands


# The parsers below take tokens off the end of a reversed list.


def _sequence(tokens: list[str]) -> Rule:
    rules = []
    while tokens and tokens[-1] not in "|)]":
        rules.append(_repetition(tokens))

    def each(draft: Draft) -> None:
        for rule in rules:
            rule(draft)

    return rules[0] if len(rules) == 1 else each


def _repetition(tokens: list[str]) -> Rule:
    counted = tokens[-1] == "#" and bool(tokens.pop())
    rule = _atom(tokens)
    suffix = tokens.pop() if tokens and tokens[-1] in "*+" else ""
    if not counted and not suffix:
        return rule
    choices = {"": (1, 1, 2, 3), "*": (0, 0, 1, 1, 2, 3), "+": (1, 1, 2, 4)}[suffix]

    def repeat(draft: Draft) -> None:
        times = draft.rng.choice(choices)
        if counted:
            draft.commands[-1].append(b"%d" % times)
        for _ in range(times):
            rule(draft)

    return repeat


def _atom(tokens: list[str]) -> Rule:
    token = tokens.pop()
    if token in "([":
        choices = [_sequence(tokens)]
        while tokens.pop() == "|":
            choices.append(_sequence(tokens))
        if token == "[":
            choices += [lambda draft: None] * len(choices)
        return lambda draft: draft.rng.choice(choices)(draft)
    if token == ";":
        return lambda draft: draft.commands.append([])
    if not token[0].islower():
        word = token.strip('"').encode()
        return lambda draft: draft.commands[-1].append(word)
    pool = POOLS[token.rstrip("12")]
    if token[-1] in "12":
        return lambda draft: draft.commands[-1].extend(
            draft.fixed.setdefault(token, pool(draft.rng))
        )
    return lambda draft: draft.commands[-1].extend(pool(draft.rng))
