"""The proxy beside one standalone Redis 7.2: what it answers, refuses, and says of itself."""

import pytest
import redis

from servers import HOST, Cluster, run, stock_program, wait_until
from talk import Error, Talk

FLAGS = ["--save", "", "--enable-debug-command", "yes"]

# All that Redis would do and the proxy does not. These are never sent to Redis.
REFUSED = {
    "shutdown": ("SHUTDOWN NOSAVE", "SHUTDOWN is not available through the proxy"),
    "replicaof": ("REPLICAOF {host} {port}", "REPLICAOF is not available through the proxy"),
    "slaveof": ("SLAVEOF {host} {port}", "SLAVEOF is not available through the proxy"),
    "sync": ("SYNC", "SYNC is not available through the proxy"),
    "psync": ("PSYNC ? -1", "PSYNC is not available through the proxy"),
    "script|debug": ("SCRIPT DEBUG YES", "The Lua debugger is not supported"),
    "debug": ("DEBUG RESTART", "unknown subcommand"),
    "config|set": ("CONFIG SET port {port}", "can't set immutable config"),
    "module|load": ("MODULE LOAD x", "unknown subcommand"),
    "module|loadex": ("MODULE LOADEX x", "unknown subcommand"),
    "module|unload": ("MODULE UNLOAD x", "unknown subcommand"),
}
# Redis refuses this one, and the proxy answers it.
EXTRA = {"cluster|keyslot"}

# Any other command is sent with the fewest arguments, all "x" and then all "1".
SAMPLES = """
    SHUTDOWN ABORT; SHUTDOWN x; SHUTDOWN SAVE NOSAVE; SHUTDOWN ABORT NOW
    REPLICAOF NO ONE; SLAVEOF no one; REPLICAOF x x; REPLICAOF x 65536
    FAILOVER; FAILOVER ABORT; FAILOVER x; FAILOVER TIMEOUT 0; FAILOVER TO x; FAILOVER FORCE FORCE
    FAILOVER TO {host} {port} TIMEOUT 5 FORCE; FAILOVER TO {host} x
    REPLCONF; REPLCONF x; REPLCONF x x; REPLCONF capa eof listening-port 1; REPLCONF rdb-only x
    MIGRATE {host} {port} x 0 1; MIGRATE {host} {port} x x 1; MIGRATE {host} {port} x 0 1 KEYS a
    MIGRATE {host} {port} '' 0 1 KEYS a b c; MIGRATE {host} {port} '' 0 1 x
    SCRIPT DEBUG NO; SCRIPT DEBUG x; MESH LINK 1; MESH; MESH x; SELECT 16; SELECT x
    DEBUG x; DEBUG HELP; DEBUG SLEEP 0; DEBUG SLEEP; DEBUG OBJECT x; DEBUG LOG x; DEBUG RELOAD
    DEBUG SET-ACTIVE-EXPIRE 1; DEBUG CHANGE-REPL-ID; DEBUG ERROR 'MOVED 1 x:1'; DEBUG POPULATE x
    DEBUG PROTOCOL push; DEBUG PROTOCOL attrib; DEBUG PROTOCOL x; DEBUG DIGEST-VALUE
    CONFIG SET timeout 0; CONFIG SET timeout -1; CONFIG SET timeout 0 hz; CONFIG SET maxclients 0
    CONFIG SET timeout 0 timeout 0; CONFIG SET maxclients 500; CONFIG SET cluster-enabled no
    CONFIG SET dir x; CONFIG SET dbfilename x; CONFIG SET unixsocket x; CONFIG SET x x
    CONFIG SET client-output-buffer-limit x; CONFIG SET client-output-buffer-limit 'x 0 0 0'
    CONFIG SET client-output-buffer-limit 'normal 0 0 0 slave 1gb 0 0 pubsub 32mb 8mb 60'
    CONFIG SET requirepass '' hz 10; CONFIG SET requirepass '' requirepass ''
    CLIENT UNBLOCK 1 x x; CLIENT NO-TOUCH ON; CLIENT LIST x; CLIENT LIST TYPE x; CLIENT LIST ID x
    CLIENT KILL x x; CLIENT KILL ID 0; CLIENT KILL USER x; CLIENT KILL SKIPME x
    CLIENT TRACKING OFF; HELLO 4; HELLO 2 x; ACL LOG x x; WAITAOF 2 0 0; WAITAOF 1 0 0; WAIT 0 -1
    BLPOP x 0.01; BRPOP x 0.01; BZPOPMIN x 0.01; BZPOPMAX x 0.01; BRPOPLPUSH x y 0.01
    BLPOP x x; SLOWLOG GET x; SLOWLOG GET -2; SCAN 0 COUNT 0; SCAN 0 x; LATENCY HISTOGRAM set
"""
ONLY_AS_SAMPLED = {"migrate", "blpop", "brpop", "bzpopmin", "bzpopmax", "brpoplpush", *REFUSED}


@pytest.fixture(scope="module")
def cluster(module_servers):
    return module_servers.cluster(3, 0, *FLAGS)


@pytest.fixture(scope="module")
def proxy(module_servers, cluster):
    return module_servers.proxy(cluster)


@pytest.fixture(scope="module")
def oracle(module_servers):
    return module_servers.node(*FLAGS, kind="redis-7.2")


def every_request(oracle):
    with Talk(oracle) as talk:
        for name in sorted(set(talk.call("COMMAND LIST")) - ONLY_AS_SAMPLED - EXTRA):
            words = name.split("|")
            arity = abs(int(talk.call(f"COMMAND INFO {name}")[0][1]))
            yield from sorted({" ".join(words + [it] * (arity - len(words))) for it in "x1"})
    for line in SAMPLES.strip().splitlines():
        yield from line.format(host=HOST, port=oracle.port).split(";")


def verdict(server, request):
    """A request's error, or None, on a new connection to a server with no keys."""
    with Talk(server) as talk:
        talk.call("FLUSHALL")
        reply = talk.call(request)
    if request.startswith("bg"):
        busy = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress"]
        wait_until("the save", lambda: not any(server.client().info()[it] for it in busy))
    return reply if isinstance(reply, Error) else None


def test_every_command_is_answered_as_redis_does_or_is_listed_as_refused(proxy, oracle):
    rows = [(it, verdict(proxy, it), verdict(oracle, it)) for it in every_request(oracle)]
    assert len(rows) > 600
    wrong = [
        f"{it}\n  ours:  {ours}\n  redis: {other}" for it, ours, other in rows if ours != other
    ]
    assert not wrong, "\n".join(wrong)
    for request, cause in REFUSED.values():
        assert cause in verdict(proxy, request.format(host=HOST, port=oracle.port))


def test_an_error_that_redis_gives_when_it_runs_a_command_does_not_doom_a_transaction(
    proxy, oracle
):
    queued = ["READONLY", "CLUSTER INFO", "REPLICAOF NO ONE", "FAILOVER", "CONFIG SET dir x"]
    queued += ["MONITOR", "DEBUG SLEEP 0", "SET a 1"]

    def replies(server):
        with Talk(server) as talk:
            return [talk.call(it) for it in ["MULTI", *queued, "EXEC"]]

    assert replies(proxy) == replies(oracle)


@pytest.mark.parametrize("option", ["--bigkeys", "--memkeys", "--hotkeys", "--keystats", "--scan"])
def test_the_newest_redis_cli_surveys_the_keys(proxy, option):
    client = proxy.client()
    client.flushall()
    client.config_set("maxmemory-policy", "allkeys-lfu")
    client.mset({"a": "1", "b": "22"})
    client.rpush("the-long-list", *range(50))
    client.lrange("the-long-list", 0, -1)
    printed = run(stock_program("redis-8.8", "redis-cli"), "-h", HOST, "-p", proxy.port, option)
    client.config_set("maxmemory-policy", "noeviction")
    assert "the-long-list" in printed


@pytest.mark.parametrize("kind", ["slotmesh", "redis-7.2"])
@pytest.mark.parametrize("protocol", [2, 3])
def test_config_get_describes_one_server_at_the_proxys_address(servers, kind, protocol):
    flags = ["--save", "", "--cluster-announce-ip", HOST, "--pidfile", "node.pid"]
    cluster = servers.cluster(2, 0, *flags, kind=kind)
    proxy = servers.proxy(cluster, "--password", "outer", "--max-bulk-size", "2mb")
    client = proxy.client(password="outer", protocol=protocol)
    shown, info = client.config_get("*"), client.info()
    expected = {
        "cluster-enabled": "no",
        "cluster-announce-ip": "",
        "pidfile": "",
        "port": str(proxy.port),
        "bind": HOST,
        "dir": str(proxy.dir.resolve()),
        "maxclients": str(info["maxclients"]),
        "proto-max-bulk-len": str(2 << 20),
        "requirepass": "outer",
        "databases": "16" if kind == "slotmesh" else "1",
    }
    assert {name: shown[name] for name in expected} == expected
    assert client.config_get("PORT") == {"PORT": str(info["tcp_port"])}
    for node in cluster.nodes:
        marks = {str(node.port), str(node.dir.resolve()), f"{HOST}:{node.metrics_port}"}
        assert not marks & set(shown.values())


def test_client_settings_bind_the_proxys_clients_and_not_the_proxy(servers):
    cluster = servers.cluster(1, 0, "--save", "")
    proxy, node = servers.proxy(cluster), cluster.nodes[0].client()
    with Talk(proxy) as admin, Talk(proxy) as subscriber, Talk(proxy) as blocked:
        subscriber.call("SUBSCRIBE news")
        blocked.send("BLPOP queue 0")
        assert admin.call("CONFIG SET timeout 1 hz x").startswith("ERR CONFIG SET failed")
        assert admin.call("CONFIG GET timeout") == ["timeout", "0"]
        assert admin.call("CONFIG SET timeout 1 hz 11") == "OK"
        assert admin.call("CONFIG GET timeout") == ["timeout", "1"]
        assert node.config_get("timeout", "hz") == {"timeout": "0", "hz": "11"}
        with pytest.raises(ConnectionError):
            admin.read()
        with Talk(proxy) as admin:
            admin.call("CONFIG SET timeout 0")
            admin.call("RPUSH queue job")
            assert blocked.read() == ["queue", "job"]
            assert subscriber.call("PING") == ["pong", ""]

            assert admin.call("CONFIG SET maxclients 3") == "OK"
            with Talk(proxy) as one_too_many:
                assert one_too_many.read() == "ERR max number of clients reached"

            limits = "normal 1mb 0 0 replica 1gb 0 0 pubsub 1kb 0 0"
            assert admin.call(f"CONFIG SET client-output-buffer-limit '{limits}'") == "OK"
            shown = admin.call("CONFIG GET client-output-buffer-limit")[1]
            assert shown == "normal 1048576 0 0 slave 1073741824 0 0 pubsub 1024 0 0"
            assert "pubsub 33554432" in node.config_get()["client-output-buffer-limit"]
            admin.call(f"PUBLISH news {'x' * 2000}")
            with pytest.raises(ConnectionError):
                subscriber.read()
            assert admin.call("PING") == "PONG"


def test_a_client_that_stays_over_the_soft_limit_is_closed(servers, cluster):
    proxy = servers.proxy(cluster, "--client-output-buffer-limit", "normal 0 1mb 1")
    client = proxy.client()
    client.setrange("large", 30 << 20, "x")
    with Talk(proxy) as slow:
        slow_id = slow.call("CLIENT ID")
        slow.send("GET large")
        wait_until("the close", lambda: not client.client_list(client_id=[slow_id]))
    client.delete("large")


def test_config_rewrite_says_what_it_cannot_save(servers, tmp_path):
    (tmp_path / "node.conf").write_text("")
    client = servers.proxy(Cluster([servers.node(tmp_path / "node.conf")])).client()
    client.config_set("timeout", 70, "hz", 12)
    with pytest.raises(redis.ResponseError, match="idle-timeout"):
        client.config_rewrite()
    assert "hz 12" in (tmp_path / "node.conf").read_text()
    client.config_set("timeout", 0)
    assert client.config_rewrite()


@pytest.mark.parametrize("protocol", [2, 3])
def test_reports_cover_every_shard_and_name_nothing_twice(proxy, cluster, protocol):
    client = proxy.client(protocol=protocol)
    client.flushall()
    client.config_resetstat()
    client.config_set("latency-monitor-threshold", 1)
    for key in "abc":
        client.set(key, 1)
    client.execute_command("DEBUG SLEEP", 0.01)
    client.config_set("latency-monitor-threshold", 0)
    stats = client.memory_stats()
    assert stats["keys.count"] == 3 and "db.0" in stats and float(stats["fragmentation"]) > 0
    with Talk(proxy) as talk:
        talk.call("HELLO 3")
        histogram = talk.call("LATENCY HISTOGRAM set")["set"]
        assert histogram["calls"] == [*histogram["histogram_usec"].values()][-1] == "3"
        assert [row[0] for row in talk.call("LATENCY LATEST")].count("command") == 1
        seconds = [row[0] for row in talk.call("LATENCY HISTORY command")]
        assert seconds and seconds == sorted(set(seconds))


def test_debug_sees_the_whole_keyspace(proxy, oracle):
    steps = ["FLUSHALL", "DEBUG DIGEST", "SET key:7 kept", "DEBUG POPULATE 600", "DBSIZE"]
    steps += ["SELECT 3", "DEBUG POPULATE 5 p 20", "RPUSH b 1 2", "MGET p:0 p:4", "DEBUG RELOAD"]
    steps += ["DEBUG DIGEST", "DEBUG DIGEST-VALUE p:1 b none p:2", "HELLO 3 SETNAME x"]

    def replies(server):
        with Talk(server) as talk:
            seen = [talk.call(step) for step in steps][:-1]
            seen += [talk.call("DEBUG PROTOCOL attrib"), talk.call("DEBUG PROTOCOL push")]
            return [*seen, talk.read(), "encoding:embstr" in talk.call("DEBUG OBJECT p:3")]

    assert replies(proxy) == replies(oracle)


def test_debug_is_off_unless_the_nodes_allow_it(servers):
    proxy = servers.proxy(servers.cluster(1, 0, "--save", ""))
    oracle = servers.node("--save", "", kind="redis-7.2")
    for request in ["DEBUG SLEEP 0", "DEBUG POPULATE 1", "DEBUG ERROR x"]:
        assert verdict(proxy, request) == verdict(oracle, request) is not None


@pytest.mark.parametrize("target", ["redis", "proxy"])
def test_migrate_takes_keys_from_every_shard(servers, proxy, oracle, target):
    other = oracle if target == "redis" else servers.proxy(servers.cluster(2, 0, "--save", ""))
    source, destination = proxy.client(), other.client()
    source.flushall()
    destination.flushall()
    source.mset({"a": 1, "b": 2, "c": 3, "d": 4})
    assert source.migrate(HOST, other.port, ["a", "b", "none", "c"], 0, 10_000) == "OK"
    assert source.migrate(HOST, other.port, "d", 0, 10_000, copy=True) == "OK"
    assert source.migrate(HOST, other.port, ["a", "b"], 0, 10_000) == "NOKEY"
    assert source.keys() == ["d"]
    assert destination.mget("a", "b", "c", "d") == ["1", "2", "3", "4"]
    with pytest.raises(redis.ResponseError, match="BUSYKEY"):
        source.migrate(HOST, other.port, ["a", "d"], 0, 10_000)


@pytest.mark.parametrize("kind", ["slotmesh", "redis-7.2"])
def test_no_touch_keeps_one_clients_reads_from_counting_as_uses(servers, kind):
    flags = ["--save", "", "--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", 0]
    proxy = servers.proxy(servers.cluster(2, 0, *flags, "--lfu-decay-time", 0, kind=kind))
    with Talk(proxy) as quiet, Talk(proxy) as other:

        def uses_by(talk, *steps):
            before = int(other.call("OBJECT FREQ a"))
            assert not any(isinstance(talk.call(step), Error) for step in steps)
            return int(other.call("OBJECT FREQ a")) - before

        other.call("SET a 1")
        assert quiet.call("CLIENT NO-TOUCH ON") == "OK"
        assert " flags=T " in quiet.call("CLIENT INFO")
        assert uses_by(quiet, "GET a", "MGET a b", "WATCH a", "MULTI", "GET a", "EXEC") == 0
        assert uses_by(other, "GET a") == uses_by(quiet, "TOUCH a") == 1
        assert uses_by(quiet, "CLIENT NO-TOUCH OFF", "GET a") == 1
        assert uses_by(quiet, "CLIENT NO-TOUCH ON", "RESET", "GET a") == 1


def test_no_touch_is_refused_in_front_of_a_redis_that_lacks_it(servers):
    with Talk(servers.proxy(Cluster([servers.redis("--save", "")]))) as talk:
        assert talk.call("CLIENT NO-TOUCH ON").startswith("ERR unknown subcommand")
        assert talk.call("GET a") == "(nil)"
