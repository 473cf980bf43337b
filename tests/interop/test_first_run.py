"""Unmodified clients, none in cluster mode, against the proxy of `slotmesh up`."""

import csv
import re
import urllib.request

import pytest
import redis

from servers import HOST, run, slotmesh_binary, wait_until


@pytest.fixture(scope="module")
def up(module_servers):
    port, metrics, dashboard = module_servers.port(), module_servers.port(), module_servers.port()
    flags = ["--port", port, "--metrics-port", metrics, "--dashboard-port", dashboard]
    server = module_servers.program(
        [slotmesh_binary(), "up", *flags, "--base-port", module_servers.port(6)], port
    )
    server.start()
    wait_until("the banner", lambda: "Ctrl-C stops everything" in server.log())
    yield server
    server.stop()


def test_redis_cli(up):
    assert up.cli("MSET", "a", 1, "b", 2, "c", 3) == "OK"
    assert up.cli("MGET", "c", "missing", "a").split("\n") == ["3", "", "1"]
    assert up.cli("-n", 2, "SET", "a", "other") == "OK"
    assert up.cli("-3", "GET", "a") == "1"
    piped = up.cli("--pipe", stdin="".join(f"SET piped:{n} {n}\r\n" for n in range(1000)))
    assert "errors: 0, replies: 1000" in piped
    assert len(set(up.cli("--scan", "--pattern", "piped:*").split())) == 1000


@pytest.mark.parametrize("depth", [1, 16])
def test_redis_benchmark(up, depth):
    load = ["-t", "set,get,incr,hset,mset", "-n", 1600, "-c", 10, "-r", 100, "-P", depth, "--csv"]
    output = run("redis-benchmark", "-h", HOST, "-p", up.port, *load)
    tests = [row["test"].split()[0] for row in csv.DictReader(output.splitlines())]
    assert tests == ["SET", "GET", "INCR", "HSET", "MSET"], output


@pytest.mark.parametrize("options", [{}, {"protocol": 2}, {"protocol": 3}])
def test_redis_py(up, options):
    client = redis.Redis(HOST, up.port, db=options.get("protocol", 1), **options)
    values = {b"\x00\r\n%d" % n: b"\xff" * n for n in range(100)}
    assert client.mset(values)
    assert client.mget(list(values)) == list(values.values())
    assert client.hset("user", mapping={"name": "Ada"}) == 1
    assert client.hgetall("user") == {b"name": b"Ada"}
    assert client.pipeline().incr("x").incr("y").incr("x").execute() == [1, 1, 2]
    with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
        client.get("user")
    assert client.delete("user", "x", "y", *values) == 103


def test_promtool_accepts_the_metrics_of_every_role(up):
    pattern = r"Dashboard +http://\S+:(\d+)|:(\d+)/metrics|metrics on (\d+)"
    ports = ["".join(groups) for groups in re.findall(pattern, up.log())]
    assert len(ports) == 8
    for port in ports:
        with urllib.request.urlopen(f"http://{HOST}:{port}/metrics") as response:
            text = response.read().decode()
        names = re.findall(r"^# TYPE (\S+)", text, re.MULTILINE)
        assert len(names) > 1 and all(name.startswith("slotmesh_") for name in names)
        run("promtool", "check", "metrics", stdin=text)
        for path in ("healthz", "readyz"):
            with urllib.request.urlopen(f"http://{HOST}:{port}/{path}") as response:
                assert response.status == 200
