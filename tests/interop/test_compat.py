"""The public compatibility cases of ../shared/compat, and the command table beside Redis's."""

import json
import re
import socket
from contextlib import closing

import pytest

from servers import HOST, PATIENCE_SECONDS, ROOT
from targets import TARGETS, start_target

CASES = [
    case
    for case in json.loads((ROOT.parent / "shared/compat/cts.json").read_text())
    if not case.get("skipped") and case.get("tags") != "cluster"
]


class Connection:
    """RESP2 with no client library in between, so that replies are compared as they were sent."""

    def __init__(self, server):
        self.socket = socket.create_connection((HOST, server.port), PATIENCE_SECONDS)
        self.replies = self.socket.makefile("rb")

    def close(self):
        self.replies.close()
        self.socket.close()

    def call(self, *words):
        bulks = (b"$%d\r\n%s\r\n" % (len(word), word.encode("latin-1")) for word in words)
        self.socket.sendall(b"*%d\r\n" % len(words) + b"".join(bulks))
        return self.read()

    def read(self):
        line = self.replies.readline().decode("latin-1")
        kind, rest = line[0], line[1:-2]
        if kind in "$*" and rest == "-1":
            return None
        if kind == "$":
            return self.replies.read(int(rest) + 2)[:-2].decode("latin-1")
        if kind == "*":
            return [self.read() for _ in range(int(rest))]
        return {"+": str, ":": int, "-": RuntimeError}[kind](rest)


def arguments(line, case):
    words = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^ ]+)', line)]
    if case.get("command_binary"):
        return [word.encode().decode("unicode_escape") for word in words]
    return words


def in_any_order(reply):
    return sorted(map(in_any_order, reply), key=repr) if isinstance(reply, list) else reply


def with_numbers(reply, number):
    if isinstance(reply, list):
        return [with_numbers(item, number) for item in reply]
    is_decimal = isinstance(reply, str) and re.fullmatch(r"-?\d+(\.\d+)?", reply)
    return number(float(reply)) if is_decimal else reply


@pytest.fixture(scope="module", params=TARGETS)
def target(request, module_servers):
    return start_target(module_servers, request.param)


def test_no_case_is_left_out():
    assert len(CASES) == 352


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(target, case):
    with closing(Connection(target)) as connection:
        assert connection.call("FLUSHALL") == "OK"
        for line, expected in zip(case["command"], case["result"], strict=False):
            reply = connection.call(*arguments(line, case))
            if case.get("sort_result"):
                reply, expected = in_any_order(reply), in_any_order(expected)
            if case.get("float_result"):
                reply = with_numbers(reply, float)
                expected = with_numbers(expected, lambda value: pytest.approx(value, abs=0.01))
            assert reply == expected, line


def command_table(server):
    """Each command's arity, flags, key range, categories and key specs, without Redis's prose."""

    def without_notes(key_spec):
        return key_spec[2:] if key_spec[0] == "notes" else key_spec

    with closing(Connection(server)) as connection:
        commands = connection.call("COMMAND")
    return {
        name: (arity, flags, key_range, categories, list(map(without_notes, key_specs)))
        for command in commands
        for name, arity, flags, *key_range, categories, _, key_specs, _ in [command, *command[9]]
    }


def test_the_command_table_is_that_of_redis(servers):
    """Redis 7.2 lies between the two servers at hand, so each fact must be that of one of them."""
    ours, older, newer = map(command_table, [servers.node(), servers.redis(), servers.valkey()])
    assert older.keys() - ours.keys() == {"module|load", "module|loadex", "module|unload"}
    extensions = ["moveslots", "moves", "cancelmove", "holdmove", "slotusage"]
    ours_alone = ours.keys() - older.keys() - newer.keys()
    assert ours_alone == {f"cluster|{name}" for name in extensions}
    of_neither = {
        name
        for name, facts in ours.items()
        for index, fact in enumerate(facts)
        if name not in ours_alone
        and not any(name in table and table[name][index] == fact for table in (older, newer))
    }
    # Valkey changed the flags of these after 7.2.
    assert of_neither - {"hgetex"} == {"wait", "waitaof", "client|setinfo", "client|no-touch"}
    # Valkey 9.1.0 omits that HGETEX updates its key, so Redis 8.8 is the oracle for that command.
    assert ours["hgetex"] == command_table(servers.node(kind="redis-8.8"))["hgetex"]


def test_redis_cli_reads_the_command_docs(servers):
    assert "[NX|XX] [GET] [EX seconds|PX milliseconds" in servers.node().cli("help", "set")
