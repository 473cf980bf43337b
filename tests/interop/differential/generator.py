"""Draws rounds of steps from commands.txt.

A round starts on an empty server and uses a few families, so that their keys fill up and are used
in depth. Its seed and number alone decide it, so a failure can be replayed by itself.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from random import Random

from .grammar import Template
from .pools import JUNK, Key
from .wire import Command, Step

STEPS_PER_ROUND = 1000
MUTATION_CHANCE = 0.08
TRANSACTION_CHANCE = 0.02
SCRIPT_CHANCE = 0.02
CALL_SCRIPT = b"return redis.pcall(unpack(ARGV))"

DEFAULT_LIMITS = {
    "hash-max-listpack-entries": 512,
    "hash-max-listpack-value": 64,
    "set-max-intset-entries": 512,
    "set-max-listpack-entries": 128,
    "set-max-listpack-value": 64,
    "zset-max-listpack-entries": 128,
    "zset-max-listpack-value": 64,
    "list-max-listpack-size": -2,
    "stream-node-max-entries": 100,
    "hll-sparse-max-bytes": 3000,
}
# With these, ordinary commands keep crossing from one encoding to the next.
SMALL_LIMITS = {name: 8 if name.endswith(("entries", "size")) else 16 for name in DEFAULT_LIMITS}
SMALL_LIMITS["hll-sparse-max-bytes"] = 60


@dataclass(frozen=True)
class Entry:
    weight: int
    mark: str
    template: Template


def load_families() -> dict[str, list[Entry]]:
    text = re.sub(r"\n +", " ", Path(__file__).with_name("commands.txt").read_text())
    families: dict[str, list[Entry]] = {}
    for section in text.split("\n== ")[1:]:
        name, *lines = section.strip().splitlines()
        found = (re.findall(r"^(\d+ )?([!~@]?)(.*)", line)[0] for line in lines)
        families[name] = [Entry(int(n or 4), mark, Template(body)) for n, mark, body in found]
    return families


FAMILIES = load_families()


@dataclass(frozen=True)
class Round:
    number: int
    protocol: int
    limits: dict[str, int]
    steps: list[Step]


@dataclass(frozen=True)
class Generator:
    seed: int
    # Whether to use commands that depend on chance or the clock.
    unrepeatable: bool = False
    left_out: frozenset[str] = frozenset()

    def rounds(self, commands: int) -> Iterator[Round]:
        """Rounds until they hold so many commands."""
        for number in count():
            if commands <= 0:
                return
            yield (drawn := self.round(number))
            commands -= sum(map(len, drawn.steps))

    def round(self, number: int) -> Round:
        rng = Random(f"{self.seed}/{number}")
        names = [name for name in FAMILIES if name not in self.left_out]
        # Every family has its turn, in the company of others.
        chosen = [names[number % len(names)], *rng.sample(names, rng.choice((0, 1, 2, 6)))]
        entries = [entry for name in chosen for entry in FAMILIES[name]]
        entries = [entry for entry in entries if self.unrepeatable or entry.mark != "@"]
        # Families such as that of expiry need keys to work on.
        fillers = [entries[0] for name, entries in FAMILIES.items() if name in FILLERS]
        weights = [entry.weight for entry in entries] + [0.5] * len(fillers)
        drawn = iter(rng.choices(entries + fillers, weights, k=STEPS_PER_ROUND))
        steps = [_step(rng, entry, drawn) for entry in drawn]
        return Round(number, rng.choice((2, 3)), rng.choice((DEFAULT_LIMITS, SMALL_LIMITS)), steps)


FILLERS = {"strings", "hyperloglog", "hashes", "lists", "sets", "sorted sets", "streams"}


def _step(rng: Random, entry: Entry, upcoming: Iterator[Entry]) -> Step:
    if entry.mark == "!":
        return entry.template.draw(rng)
    command, chance = _command(rng, entry), rng.random()
    if entry.mark == "~" or chance < TRANSACTION_CHANCE:
        others = [next(upcoming, entry) for _ in range(rng.randrange(4))]
        queued = [_command(rng, other) for other in others if other.mark != "!"]
        return [[b"MULTI"], command, *queued, [b"EXEC"]]
    if chance > 1 - SCRIPT_CHANCE:
        keys = [word for word in command if isinstance(word, Key)]
        return [[b"EVAL", CALL_SCRIPT, b"%d" % len(keys), *keys, *command]]
    return [command]


def _command(rng: Random, entry: Entry) -> Command:
    [command] = entry.template.draw(rng)
    if len(command) > 1 and rng.random() < MUTATION_CHANCE:
        _mutate(rng, command, entry.template.options)
    return command


def _mutate(rng: Random, command: list[bytes], options: list[bytes]) -> None:
    """Makes one mistake of the kind that a user might. The keys stay in their places."""
    first = max((at for at, word in enumerate(command) if isinstance(word, Key)), default=0) + 1
    at = rng.randrange(1, len(command))
    match rng.randrange(6):
        case 0:
            del command[at:]
        case 1 if at >= first:
            del command[at]
        case 2 if options:
            command.insert(rng.randint(first, len(command)), rng.choice(options))
        case 3:
            command[:] = [w if isinstance(w, Key) or len(w) > 30 else w.lower() for w in command]
        case _ if not isinstance(command[at], Key):
            command[at] = rng.choice(JUNK)


def inner_command(command: Command) -> Command:
    """The command that a generated script calls, or else the command itself."""
    return command[3 + int(command[2]) :] if command[1:2] == [CALL_SCRIPT] else command
