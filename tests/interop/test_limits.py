"""Greedy clients at full size, against default settings. `-s` prints the peak resident sizes."""

import socket
from contextlib import closing, suppress
from pathlib import Path

import pytest
import redis

from servers import HOST, PATIENCE_SECONDS, Cluster, slotmesh_binary, wait_until

MB = 1 << 20
CEILING_MB = 500
# What a process may still hold beside its data, once the greedy client has left.
IDLE_MB = 60
SCRIPT = "local t = {} for i = 1, ARGV[1] do t[i] = redis.call('GET', KEYS[1]) end return t"

# The keys b, c and a lie on the first, second and third shard. Each shape has the size of their
# values in MB, and requests for about 2 GB.
SHAPES = {
    "gets": ({"a": 1}, "GET a\r\n" * 2000),
    "huge_gets": ({"a": 100}, "GET a\r\n" * 20),
    "mget": ({"a": 1}, "MGET" + " a" * 2000 + "\r\n"),
    "huge_mget": ({"a": 100}, "MGET" + " a" * 20 + "\r\n"),
    "mgets": ({"a": 1}, ("MGET" + " a" * 50 + "\r\n") * 40),
    "exec": ({"a": 1}, "MULTI\r\n" + "GET a\r\n" * 2000 + "EXEC\r\n"),
    "huge_exec": ({"a": 100}, "MULTI\r\n" + "GET a\r\n" * 20 + "EXEC\r\n"),
    "script": ({"a": 1}, f'EVAL "{SCRIPT}" 1 a 2000\r\n'),
    "huge_script": ({"a": 100}, f'EVAL "{SCRIPT}" 1 a 20\r\n'),
    "huge_mgets": ({"a": 60}, "MGET a a\r\n" * 17),
}
ACROSS_SHARDS = {
    "huge_gets": (dict.fromkeys("abc", 60), "GET a\r\nGET b\r\nGET c\r\n" * 12),
    "mget": (dict.fromkeys("abc", 1), "MGET" + " a b c" * 700 + "\r\n"),
    "mgets": (dict.fromkeys("abc", 1), ("MGET" + " a b c" * 20 + "\r\n") * 35),
    "huge_mgets": (dict.fromkeys("ab", 40), "MGET a b\r\n" * 26),
    "script": (dict.fromkeys("ab", 1), f'EVAL "{SCRIPT}" 2 a b 2000\r\n'),
    "exec": (dict.fromkeys("ab", 1), "MULTI\r\n" + "GET a\r\nGET b\r\n" * 1000 + "EXEC\r\n"),
    "execs": (dict.fromkeys("ab", 1), ("MULTI\r\n" + "GET a\r\nGET b\r\n" * 25 + "EXEC\r\n") * 40),
    "huge_exec": (dict.fromkeys("ab", 100), "MULTI\r\n" + "GET a\r\nGET b\r\n" * 10 + "EXEC\r\n"),
}


def memory_mb(server, field):
    lines = Path(f"/proc/{server.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) >> 10


def start(servers, front):
    if front == "node":
        return servers.node("--save", "")
    if front == "proxy of one node":
        return servers.proxy(Cluster([start(servers, "node")]), "--threads", 1)
    return servers.proxy(servers.cluster(3, 0, "--save", ""), "--threads", 1)


def connect(server):
    return closing(socket.create_connection((HOST, server.port), PATIENCE_SECONDS))


def read(link, count):
    with link.makefile("rb") as stream:
        return stream.read(count)


def check_memory(servers, title, data_mb=0):
    """Call it once the greedy client has left."""
    wait_until(
        "memory to be returned",
        lambda: all(memory_mb(it, "VmRSS") < IDLE_MB + data_mb for it in servers.all),
    )
    peaks = [memory_mb(server, "VmHWM") for server in servers.all]
    print(f"\n{title}: peaks of {peaks} MB, the front last")
    assert max(peaks) < CEILING_MB


def never_read(servers, front, name, shapes):
    sizes, requests = shapes[name]
    server = start(servers, front)
    other = server.client()
    for key, size in sizes.items():
        other.setrange(key, size * MB - 1, "x")
    with connect(server) as greedy:
        # Tiny replies first, which make the proxy let many requests go at once.
        greedy.sendall(b"GET none\r\n" * 1000)
        read(greedy, 5000)
        greedy.sendall(requests.encode())
        greedy.recv(1, socket.MSG_PEEK)
        # Each of these waits behind whatever the greedy client has under way on its link.
        for _ in range(100):
            assert [other.strlen(key) for key in sizes] == [size * MB for size in sizes.values()]
    check_memory(servers, f"{name} on {len(sizes)} keys at the {front}", max(sizes.values()))
    assert "link to node" not in server.log()


@pytest.mark.parametrize("front", ["proxy", "node"])
@pytest.mark.parametrize("name", SHAPES)
def test_a_client_that_never_reads(servers, front, name):
    never_read(servers, front, name, SHAPES)


@pytest.mark.parametrize("name", ["gets", "huge_gets"])
def test_a_client_that_never_reads_from_a_node_that_cannot_hand_requests_back(servers, name):
    never_read(servers, "proxy of one node", name, SHAPES)


@pytest.mark.parametrize("name", ACROSS_SHARDS)
def test_a_client_that_never_reads_from_several_shards(servers, name):
    never_read(servers, "proxy", name, ACROSS_SHARDS)


@pytest.mark.parametrize("front", ["proxy", "node"])
@pytest.mark.parametrize("command", ["SUBSCRIBE news", "MONITOR"])
def test_a_listener_that_never_reads_is_dropped(servers, front, command):
    server = start(servers, front)
    other, message = server.client(), b"x" * MB
    with connect(server) as deaf:
        deaf.sendall(f"CLIENT SETNAME deaf\r\n{command}\r\n".encode())
        read(deaf, 6)
        for _ in range(2000):
            other.publish("news", message)
            if not any(client["name"] == "deaf" for client in other.client_list()):
                break
        else:
            pytest.fail("it was sent 2 GB, and is still there")
    check_memory(servers, f"{command} at the {front}")


@pytest.mark.parametrize("front", ["proxy", "node"])
def test_two_million_commands_written_before_any_read_finish(servers, front):
    server, count, value = start(servers, front), 2_000_000, b"v" * 40
    server.client().set("a", value)
    reply = b"$40\r\n" + value + b"\r\n"
    with connect(server) as link:
        link.sendall(b"*2\r\n$3\r\nGET\r\n$1\r\na\r\n" * count)
        is_right = read(link, len(reply) * count) == reply * count
    assert is_right
    check_memory(servers, f"two million commands at the {front}")


def test_two_million_writes_larger_than_any_buffer_finish_before_any_read(servers):
    server, count = start(servers, "proxy"), 2_000_000
    thousand = (b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$500\r\n" + b"v" * 500 + b"\r\n") * 1000
    with connect(server) as link:
        for _ in range(count // 1000):
            link.sendall(thousand)
        is_right = read(link, 5 * count) == b"+OK\r\n" * count
    assert is_right
    check_memory(servers, "two million writes at the proxy")


@pytest.mark.parametrize("value_bytes", [100, 1000, 100_000])
def test_a_client_that_writes_without_end_and_never_reads_is_dropped(servers, value_bytes):
    server, value = start(servers, "proxy"), b"v" * value_bytes
    write = b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$%d\r\n%b\r\n" % (value_bytes, value)
    batch = (write * 2 + b"GET a\r\n") * (MB // value_bytes)
    with connect(server) as link, pytest.raises(ConnectionError):
        for _ in range(1000):
            link.sendall(batch)
    check_memory(servers, f"endless writes of {value_bytes} bytes at the proxy")


def test_clients_that_pile_up_on_a_frozen_shard_delay_no_others(servers):
    proxy = start(servers, "proxy")
    other, frozen = proxy.client(), servers.all[2]
    other.mset({"a": 1, "b": 2})
    frozen.freeze()
    request = b"".join(redis.Connection().pack_command("SET", "a", "x" * 100_000))
    for _ in range(100):
        link = servers.enter_context(connect(proxy))
        link.setblocking(False)
        with suppress(BlockingIOError):
            link.sendall(request * 200)
        assert other.get("b") == "2"
    # Had the others waited for the frozen shard, they would have outlasted its link.
    assert "link to node" not in proxy.log()
    print(f"\na frozen shard: a peak of {memory_mb(proxy, 'VmHWM')} MB at the proxy")
    assert memory_mb(proxy, "VmHWM") < CEILING_MB


def with_open_files(server, soft, hard):
    server.kill()
    server.command = ["prlimit", f"--nofile={soft}:{hard}", *server.command]
    return server.start()


@pytest.mark.parametrize("role", ["proxy", "node", "sentinel"])
def test_clients_cannot_use_up_the_open_files(servers, role):
    if role == "sentinel":
        port = servers.port()
        server = servers.program([slotmesh_binary(), role, "s.conf", "--port", port], port)
        (server.dir / "s.conf").touch()
    else:
        server = start(servers, role)
    first = with_open_files(server, 64, 400).client()
    assert first.ping()
    assert "clients is lowered to 272" in server.log()
    answers = []
    for _ in range(450):
        link = servers.enter_context(connect(server))
        link.sendall(b"PING\r\n")
        answers.append(link.recv(100))
    assert set(answers) == {b"+PONG\r\n", b"-ERR max number of clients reached\r\n"}
    assert 240 < answers.count(b"+PONG\r\n") < 272
    if role != "sentinel":
        # These need a link to each node, and a new file.
        assert first.mset({"a": 1, "b": 2, "c": 3})
        assert first.save()


def test_a_glob_in_sentinel_reset_does_not_take_exponential_time(servers):
    master, port = servers.node(), servers.port()
    sentinel = servers.program([slotmesh_binary(), "sentinel", "s.conf", "--port", port], port)
    (sentinel.dir / "s.conf").write_text(f"sentinel monitor {'a' * 200} {HOST} {master.port} 1\n")
    assert sentinel.start().cli("SENTINEL", "RESET", "*a" * 100 + "*b") == "0"
