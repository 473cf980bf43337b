"""Client-side caching beside Redis 7.2: the same pushes, grouped and ordered the same way."""

from contextlib import ExitStack

import pytest

from talk import Push, Talk
from targets import TARGETS, start_target

# Through the proxy, keys with the tags {a}, {b} and {c} lie on three different shards.
READ = "for _, key in ipairs(ARGV) do redis.call('GET', key) end"
LIBRARY = (
    "#!lua name=reading\n"
    "local function read(_, names) for _, key in ipairs(names) do redis.call('GET', key) end end\n"
    "redis.register_function{function_name='read', callback=read, flags={'no-writes'}}"
)
EACH = "other: SET {a}1 x ; other: SET {a}2 x ; other: SET {b}1 x ; other: SET {c}1 x"

# Steps are parted by semicolons, and each waits for the one before. Commands joined by "+" are
# pipelined. "choose" is the CLIENT CACHING that makes an exception of the next command.
SCENARIOS = {
    "told once": "choose + GET {a}1 ; GET {a}2 ; " + EACH + " ; " + EACH,
    "several keys": "choose + MGET {a}1 {a}2 {b}1 ; other: MSET {a}2 1 {a}3 1 {a}1 1 ; " + EACH,
    "several prefixes": "other: MSET b{t} 1 a{t} 2 ab{t} 3 c{t} 4 ; other: DEL a{t} b{t} ab{t}",
    "own write": "choose + GET {a}1 ; SET {a}1 x ; choose + GET {a}1 ; " + EACH,
    "own write across shards": "SET {a}1 x ; choose + GET {b}1 ; RENAME {a}1 {b}1 ; " + EACH,
    "no change": "SET {a}1 x ; choose + GET {a}1 ; other: SETNX {a}1 y ; other: DEL {a}2 ; " + EACH,
    "a write is no read": "choose + GETSET {a}1 x ; choose + INCR {a}2 ; " + EACH,
    "transaction": "choose + MULTI + GET {a}1 + GET {b}1 + EXEC ; GET {c}1 ; " + EACH,
    "write in a transaction": "choose + MULTI + GET {a}1 + SET {a}1 x + SET {a}2 x + EXEC ; "
    + EACH,
    "transaction of another": "choose + MGET {a}1 {a}2 ; "
    "other: MULTI + SET {a}2 x + SET {a}1 x + SET {a}2 y + EXEC",
    "choice and CLIENT": "choose + CLIENT GETNAME + GET {a}1 ; " + EACH,
    "choice and an error": "choose + NOSUCH + GET {a}1 ; choose + GET + GET {a}2 ; " + EACH,
    "flush": "choose + GET {a}1 ; other: FLUSHALL ; other: FLUSHDB ; FLUSHALL ; " + EACH,
    "other database": "SELECT 1 ; choose + GET {a}1 ; " + EACH,
    "turned off": "choose + GET {a}1 ; CLIENT TRACKING OFF ; " + EACH,
    "script": f'choose + EVAL "{READ}" 1 {{a}}2 {{a}}1 ; ' + EACH,
    "script with no keys": f'choose + EVAL_RO "{READ}" 0 {{a}}1 ; ' + EACH,
    "script across shards": f'choose + EVAL "{READ}" 2 {{a}}2 {{c}}1 {{a}}1 {{b}}1 ; ' + EACH,
    "script that reaches out": f'choose + EVAL "{READ}" 1 {{a}}2 {{a}}1 {{b}}1 ; ' + EACH,
    "script with a spanning read": "choose + EVAL \"redis.call('SUNION', unpack(ARGV))\" 0 "
    "{a}1 {b}1 ; " + EACH,
    "script with a spanning write": "choose + EVAL \"redis.call('MSETNX', unpack(ARGV))\" 0 "
    "x{a} 1 x{b} 1 ; other: DEL x{a} ; other: DEL x{b}",
    "script that reads and writes": "choose + EVAL \"redis.call('GET', ARGV[1]) "
    "redis.call('SET', ARGV[1], 1)\" 0 {a}1 ; " + EACH,
    "two scripts": f'choose + EVAL "{READ}" 0 {{a}}1 ; EVAL "{READ}" 0 {{b}}1 ; '
    f'choose + EVAL "{READ}" 0 {{c}}1 ; ' + EACH,
    "script of another": f'other: EVAL "{READ}" 0 {{a}}1 ; ' + EACH,
    "function": "choose + FCALL read 1 {a}2 {a}1 ; FCALL_RO read 0 {b}1 {c}1 ; " + EACH,
    "script in a transaction": f'choose + MULTI + EVAL "{READ}" 0 {{a}}1 {{b}}1 + EXEC ; ' + EACH,
}
# In broadcast mode, what one push covers of a pipeline depends on timing, in Redis too.
PIPELINE = "choose + GET {a}1 + SET {a}1 x + choose + GET {a}1 + SET {a}1 y + PING"
SCRIPTS_THAT_WRITE = ["script with a spanning write", "script that reads and writes"]
MODES = ["", "NOLOOP", "OPTIN", "OPTOUT", "BCAST", "BCAST NOLOOP"]
MODES += ["BCAST PREFIX b PREFIX a PREFIX {a} PREFIX {b}"]


@pytest.fixture(scope="module")
def oracle(module_servers):
    return module_servers.node("--save", "", kind="redis-7.2")


@pytest.fixture(scope="module", params=TARGETS)
def ours(module_servers, request):
    return start_target(module_servers, request.param)


def up_to_reply(talk):
    frames = [talk.read()]
    while isinstance(frames[-1], Push):
        frames.append(talk.read())
    return frames


def transcript(server, mode, route, scenario):
    """Every frame that the tracking client and its listener get, step by step."""
    choice = {"OPTIN": "CLIENT CACHING YES", "OPTOUT": "CLIENT CACHING NO"}.get(mode, "PING")
    with ExitStack() as stack:
        client, other, listener = (stack.enter_context(Talk(server)) for _ in range(3))
        other.call("FLUSHALL")
        other.call(f'FUNCTION LOAD REPLACE "{LIBRARY}"')
        client.call("HELLO 2" if route == "resp2" else "HELLO 3")
        if route != "direct":
            mode += f" REDIRECT {listener.call('CLIENT ID')}"
            listener.call("SUBSCRIBE __redis__:invalidate" if route == "resp2" else "HELLO 3")
        assert client.call(f"CLIENT TRACKING ON {mode}") == "OK"
        seen = []
        for step in scenario.split(" ; "):
            commands = step.removeprefix("other: ").replace("choose", choice).split(" + ")
            sender = other if step.startswith("other: ") else client
            sender.send(*commands)
            frames = [frame for _ in commands for frame in up_to_reply(sender)]
            # A round trip to every shard, which the pushes of this step do not fall behind.
            client.send("EXISTS {a}none {b}none {c}none")
            frames += up_to_reply(client)
            if route != "direct":
                # This passes through every thread of a proxy, behind what they hand each other.
                client.call("CLIENT LIST ID 1")
                listener.send("PING")
                while (frame := listener.read()) not in ("PONG", ["pong", ""]):
                    frames.append(frame)
            seen.append((step, frames))
        return seen


def one_key_each(steps):
    """A write on several shards gives a push for each of them, in any order."""

    def is_notice(frame):
        return isinstance(frame, list) and frame[0] in ("invalidate", "message")

    return [
        (
            step,
            [frame for frame in frames if not is_notice(frame)],
            sorted(key for frame in frames if is_notice(frame) for key in frame[-1]),
        )
        for step, frames in steps
    ]


@pytest.mark.parametrize("route", ["direct", "resp2", "resp3"])
@pytest.mark.parametrize("mode", MODES)
def test_pushes_are_those_of_redis(ours, oracle, mode, route):
    scenarios = SCENARIOS | ({} if "BCAST" in mode else {"pipeline": PIPELINE})
    if mode == "BCAST NOLOOP":
        scenarios = {name: it for name, it in scenarios.items() if name not in SCRIPTS_THAT_WRITE}
    wrong = []
    for name, scenario in scenarios.items():
        own, expected = (transcript(server, mode, route, scenario) for server in (ours, oracle))
        writes_on_two_shards = name in ("own write across shards", "script with a spanning write")
        if "proxy" in ours.command and "BCAST" in mode and writes_on_two_shards:
            own, expected = one_key_each(own), one_key_each(expected)
        pairs = zip(own, expected, strict=True)
        wrong += [f"{name}\n  ours:  {a}\n  redis: {b}" for a, b in pairs if a != b]
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("name", SCRIPTS_THAT_WRITE)
def test_noloop_covers_a_clients_scripts_in_broadcast_mode_too(ours, oracle, name):
    """Redis takes a script for another client here, though not in the other modes."""
    own, other = (
        transcript(server, "BCAST NOLOOP", "direct", SCENARIOS[name]) for server in (ours, oracle)
    )
    assert own[1:] == other[1:]
    assert (
        own[0][1] == [frame for frame in other[0][1] if not isinstance(frame, Push)] != other[0][1]
    )
