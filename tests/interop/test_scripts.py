"""The same scripts and scripting commands get the same bytes from us, Redis and Valkey."""

import random
import socket
from pathlib import Path

import pytest

CASES = Path(__file__).parent / "scripts" / "cases.txt"

# Turns any values into one string, tables in the order of `next`, which scripts can observe.
SHOW = (
    "local function show(...) local out = {} for n = 1, select('#', ...) do "
    "local v = (select(n, ...)) "
    "if type(v) == 'table' then local parts = {} "
    "for k, item in pairs(v) do parts[#parts + 1] = show(k) .. '=' .. show(item) end "
    "v = '{' .. table.concat(parts, ' ') .. '}' "
    "elseif type(v) == 'number' then v = v ~= v and 'nan' or string.format('%.17g', v) "
    "elseif type(v) == 'string' then v = '<' .. v .. '>' "
    "elseif type(v) == 'function' or type(v) == 'userdata' then v = type(v) end "
    "out[n] = tostring(v) end return table.concat(out, ',') end "
)


class Wire:
    """A connection that returns each reply as the bytes that came."""

    def __init__(self, server, protocol):
        self.socket = socket.create_connection(("127.0.0.1", server.port), timeout=60)
        self.file = self.socket.makefile("rb")
        self.call("HELLO", protocol)

    def call(self, *words):
        words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        bulks = b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)
        self.socket.sendall(b"*%d\r\n%s" % (len(words), bulks))
        return self.read()

    def read(self):
        line = self.file.readline()
        assert line, "the server closed the connection"
        kind = line[:1]
        if kind in b"$=" and int(line[1:]) >= 0:
            return line + self.file.read(int(line[1:]) + 2)
        if kind in b"*~%":
            count = int(line[1:]) * (2 if kind == b"%" else 1)
            return line + b"".join(self.read() for _ in range(count))
        return line


@pytest.fixture(scope="module")
def trio(module_servers):
    return module_servers.node(), module_servers.redis(), module_servers.valkey()


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def wires(trio, request):
    wires = [Wire(server, request.param) for server in trio]
    for wire in wires:
        wire.call("FUNCTION", "FLUSH")
        wire.call("SCRIPT", "FLUSH")
    yield wires
    for wire in wires:
        wire.file.close()
        wire.socket.close()


def check_all(wires, commands, fresh=False):
    """Redis 7.2 lies between the two peers, so where they differ, either one's reply is right."""
    differences = []
    for command in commands:
        if fresh:
            for wire in wires:
                wire.call("FLUSHDB")
        ours, *theirs = (wire.call(*command) for wire in wires)
        if ours not in theirs:
            shown = str(command).replace(SHOW, "")
            differences.append(
                f"{shown}\n  us:     {ours}\n  Redis:  {theirs[0]}\n  Valkey: {theirs[1]}"
            )
    assert not differences, "\n".join(differences[:40])


def test_written_cases(wires):
    lines = [line for line in CASES.read_text().splitlines() if not line.startswith("--")]
    bodies = [f"{SHOW}return show({line[1:]})" if line[0] == "=" else line for line in lines]
    assert len(bodies) > 150
    check_all(wires, [("EVAL", body, 0) for body in bodies], fresh=True)


def texts(rng, pieces, longest):
    return b"".join(rng.choices(pieces, k=rng.randint(0, longest)))


PATTERN = rb"a b . %a %d %W %s %. [ab] [^a] [a-c] []] [%d-] * + - ? ( ) () ^ $ %b() %f[%w] %1 % [ ]"
JSON = rb'{ } [ ] [ ] : , , " "a" "a": "\n" "\u00e9" \ \u \ud83d 1 -0.5 1e3 - . 0x true null nan'
MSGPACK = "00 7f 81 82 91 92 a1 a2 c0 c1 c2 ca cb cc cd d0 d1 d2 d9 da dc de e0 ff 01"
FORMAT = b"b B h H i I i3 I5 l f d x c2 c0 s > < ! !2 !4"


def pattern_case(rng):
    subject = texts(rng, [b"a", b"b", b"ab", b"1", b" ", b"(", b")", b"]", b"-", b"\0"], 8)
    call = rng.choice(
        [
            "string.find(ARGV[1], ARGV[2], ARGV[3])",
            "string.match(ARGV[1], ARGV[2], ARGV[3])",
            "string.gsub(ARGV[1], ARGV[2], '<%0|%1%%>')",
            "string.gsub(ARGV[1], ARGV[2], show, ARGV[3])",
            "(function(f) return {f()}, {f()}, {f()} end)(string.gmatch(ARGV[1], ARGV[2]))",
        ]
    )
    return call, subject, texts(rng, PATTERN.split(), 5), rng.randint(-4, 6)


def json_case(rng):
    call = rng.choice(["cjson.decode(ARGV[1])", "cjson.encode(cjson.decode(ARGV[1]))"])
    return call, texts(rng, [*JSON.split(), b" "], 7)


def msgpack_case(rng):
    call = rng.choice(["cmsgpack.unpack(ARGV[1])", "cmsgpack.pack(cmsgpack.unpack(ARGV[1]))"])
    return call, texts(rng, [bytes.fromhex(byte) for byte in MSGPACK.split()], 8)


def struct_case(rng):
    numbers = [rng.choice([0, 1, -1, 300, -70000, 2**40, 12.5]) for _ in range(5)]
    data = texts(rng, [b"\0", b"\1", b"\2", b"a", b"\xf0"], 30)
    call, rest = rng.choice(
        [("struct.pack", numbers), ("struct.unpack", [data]), ("struct.size", [])]
    )
    return f"{call}(unpack(ARGV))", texts(rng, FORMAT.split(), 5), *rest


@pytest.mark.parametrize("wires", [2], indirect=True)
@pytest.mark.parametrize("generate", [pattern_case, json_case, msgpack_case, struct_case])
def test_generated_cases(wires, generate):
    rng = random.Random(1)
    cases = (generate(rng) for _ in range(3000))
    check_all(wires, [("EVAL", f"{SHOW}return show({call})", 0, *args) for call, *args in cases])


def test_script_commands(wires):
    sha = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"
    words = f"""EVALSHA {sha} 0|EVALSHA short x|SCRIPT EXISTS {sha} x|EVAL return 1|EVAL return -1
        |EVAL return x|EVALSHA {sha} x|SCRIPT FLUSH now|SCRIPT FLUSH SYNC ASYNC|SCRIPT KILL
        |SCRIPT DEBUG NO|SCRIPT DEBUG maybe|SCRIPT LOAD (|SCRIPT FLUSH sync"""
    commands = [command.split() for command in words.split("|")]
    write = "return redis.call('set', 'k', 1)"
    heads = ["", "#!lua", "#!lua\n", "#!js\n", "#!lua x\n", "#!lua flags=x\n", "#!lua flags=\n"]
    heads += ["#!lua flags=no-writes\n", "#!lua flags=no-cluster,allow-oom\n", "#!lua 'a\n"]
    bodies = [(name, head + write, 0) for head in heads for name in ("EVAL", "EVAL_RO")]
    check_all(wires, [*commands, ("SCRIPT", "LOAD", "return 1"), *commands, *bodies])


def test_function_commands(wires):
    good = "redis.register_function('f', function(keys, args) return {keys, args} end)"
    heads = ["", "#!lua", "#!lua\n", "#!js name=a\n", "#!lua name=a b\n", "#!lua name=a name=b\n"]
    heads += ["#!lua name=a-b\n", "#!lua name=\n", '#!LUA NAME="a"\n', "#!lua name=a\n"]
    heads += ["#!lua name=b\n"]
    commands = [("FUNCTION", "LOAD", head + good) for head in heads]
    bodies = ["", "(", "error('x')", "x = 1", "redis.call('ping')", "math.random()", good + good]
    bodies += [
        f"local f = function() redis.call('incr', 'k', 1) end redis.register_function{arguments}"
        for arguments in [
            "()",
            "('f')",
            "(f, f)",
            "('f', 1)",
            "('a b', f)",
            "{function_name = 'f'}",
            "{callback = f}",
            "{function_name = f}",
            "{callback = 1}",
            "{description = f}",
            "{flags = 1}",
            "{flags = {'x'}}",
            "{other = 1}",
            "{function_name = 'f', callback = f, description = 'd', flags = {'no-writes'}}",
        ]
    ]
    commands += [("FUNCTION", "LOAD", "REPLACE", f"#!lua name=a\n{body}") for body in bodies]
    words = """FCALL f 0|FCALL_RO F 1 k a|FCALL g 0|FCALL f x|FCALL f 2 k|FCALL f -1|FUNCTION STATS
        |FUNCTION LIST|FUNCTION LIST WITHCODE LIBRARYNAME A|FUNCTION LIST LIBRARYNAME
        |FUNCTION LIST x|FUNCTION LOAD x y|FUNCTION RESTORE x|FUNCTION RESTORE x y
        |FUNCTION RESTORE x y z|FUNCTION KILL|FUNCTION FLUSH x|FUNCTION FLUSH x y
        |FUNCTION DELETE b|FUNCTION DELETE a"""
    check_all(wires, commands + [command.split() for command in words.split("|")])


def test_function_dumps_pass_between_us_and_the_peers(trio):
    ours, redis, valkey = (server.client(decode_responses=False) for server in trio)
    code = "#!lua name=moved\nredis.register_function('seven', function() return 7 end)"
    for source, target in [(ours, redis), (ours, valkey), (redis, ours), (valkey, ours)]:
        for client in (source, target):
            client.function_flush()
        source.function_load(code)
        target.function_restore(source.function_dump())
        assert target.fcall("seven", 0) == 7
