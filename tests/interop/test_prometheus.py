"""A real Prometheus, with the files of config/monitoring, against `slotmesh up` and a sentinel."""

import json
import math
import os
import re
import shutil
import signal
import socket
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass

import pytest
import redis

from certificates import self_signed
from servers import HOST, ROOT, Cluster, Server, run, slotmesh_binary, wait_until

FILES = ROOT / "config/monitoring"
RULES = (FILES / "alerts.yaml").read_text()
GRAFANA = json.loads((FILES / "grafana.json").read_text())
TARGETS = "/api/prometheus/targets"
TOKEN = "a-token-for-this-test-only"


def get(address, path, **headers):
    request = urllib.request.Request(f"http://{address}{path}", headers=headers)
    with urllib.request.urlopen(request) as response:
        return response.read().decode()


@dataclass
class Up:
    proxy: Server
    dashboard: str
    # The client port of each node, and its process ID.
    pids: dict[int, int]

    def targets(self):
        """The metrics address of each (role, instance)."""
        groups = json.loads(get(self.dashboard, TARGETS))
        return {(it["labels"]["role"], it["labels"]["instance"]): it["targets"][0] for it in groups}

    def processes(self):
        nodes = {("node", f"{HOST}:{port}") for port in self.pids}
        return nodes | {("proxy", self.proxy.address)}

    def work(self):
        """Reads, writes, an error and a cross-shard transaction."""
        with self.proxy.client() as client:
            assert client.pipeline().set("a", 1).set("b", 2).set("c", 3).execute() == [True] * 3
            assert client.get("a") == "1"
            with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
                client.lpop("a")


@pytest.fixture(scope="module")
def up(module_servers):
    port, metrics, dashboard = (module_servers.port() for _ in range(3))
    flags = ["--port", port, "--metrics-port", metrics, "--dashboard-port", dashboard]
    server = module_servers.program(
        [slotmesh_binary(), "up", *flags, "--base-port", module_servers.port(6)], port
    ).start()
    wait_until("the banner", lambda: "Ctrl-C stops everything" in server.log())
    pids = {int(port): int(pid) for port, pid in re.findall(r":(\d+) +pid (\d+)", server.log())}
    up = Up(server, f"{HOST}:{dashboard}", pids)
    up.work()
    wait_until("discovery", lambda: set(if_available(up.targets) or ()) == up.processes())
    yield up
    server.stop()


def if_available(request):
    """The answer, or None for a 503."""
    try:
        return request()
    except urllib.error.HTTPError as error:
        if error.code != 503:
            raise
        return None


@pytest.fixture(scope="module")
def query(module_servers, up):
    """Asks a Prometheus that runs the example, with this cluster's address and short intervals."""
    port = module_servers.port()
    flags = ["--config.file=prometheus.yaml", f"--web.listen-address={HOST}:{port}"]
    server = module_servers.program(["prometheus", *flags, "--storage.tsdb.path=data"], port)
    example = (FILES / "prometheus.yaml").read_text()
    assert example.count("127.0.0.1:8080") == 2
    settings = example.replace("127.0.0.1:8080", up.dashboard).replace(": 15s", ": 1s")
    (server.dir / "prometheus.yaml").write_text(settings)
    shutil.copy(FILES / "alerts.yaml", server.dir)
    server.speaks_resp = False
    server.start()
    wait_until("Prometheus", lambda: if_available(lambda: get(server.address, "/-/ready")))

    def ask(expression):
        path = "/api/v1/query?" + urllib.parse.urlencode({"query": expression})
        result = json.loads(get(server.address, path))["data"]["result"]
        return [(it["metric"], float(it["value"][1])) for it in result]

    ask.address = server.address
    wait_until("every target", lambda: len(ask("count_over_time((up == 1)[1m:1s]) > 2")) == 8)
    return ask


@pytest.fixture(scope="module")
def pages(module_servers, up, tmp_path_factory):
    """The /metrics of every role, in every mode that adds a name."""
    identity = self_signed(tmp_path_factory.mktemp("tls"))
    tls = ["--tls-port", module_servers.port(), *identity.settings()]
    master = module_servers.node("--sync-replication", "yes", *tls)
    port, metrics = module_servers.port(), f"{HOST}:{module_servers.port()}"
    command = [slotmesh_binary(), "sentinel", "sentinel.conf", "--metrics-listen", metrics]
    sentinel = module_servers.program(command, port)
    settings = f"port {port}\nsentinel monitor main {HOST} {master.port} 1\n"
    (sentinel.dir / "sentinel.conf").write_text(settings)
    sentinel.start()
    assert "unknown command" in sentinel.cli("made-up")
    addresses = [*up.targets().values(), up.dashboard, f"{HOST}:{master.metrics_port}", metrics]
    return [get(address, "/metrics") for address in addresses]


@pytest.fixture(scope="module")
def exported(pages):
    """The type and label names of each family."""
    families = {}
    for line in "".join(pages).splitlines():
        if line.startswith("# TYPE "):
            _, _, name, kind = line.split()
            _, labels = families.setdefault(name, (kind, set()))
        elif not line.startswith("#"):
            labels.update(set(re.findall(r'[{,](\w+)="', line)) - {"le"})
    return families


def test_promtool_accepts_every_role(pages):
    for page in pages:
        run("promtool", "check", "metrics", stdin=page)
        series = [line.rsplit(" ", 1)[0] for line in page.splitlines() if line[0] != "#"]
        assert len(series) == len(set(series))
        assert all(name.startswith("slotmesh_") for name in series)


def test_a_sentinel_counts_requests_under_known_names(pages):
    assert 'slotmesh_sentinel_errors_total{command="unknown"} 1\n' in pages[-1]
    assert 'slotmesh_sentinel_errors_total{command="ping"} 0\n' in pages[-1]
    assert "made-up" not in pages[-1]


def test_the_docs_list_exactly_what_is_exported(exported):
    documented = {}
    for line in (ROOT / "docs/metrics.md").read_text().splitlines():
        if line.startswith("| `slotmesh_"):
            names, kind, labels = line.split("|")[1:4]
            for name in re.findall(r"\w+", names):
                documented[name] = (kind.strip(), set(re.findall(r"\w+", labels)))
    assert documented == exported


def test_every_alert_is_tested_and_documented():
    run("promtool", "check", "config", FILES / "prometheus.yaml")
    run("promtool", "test", "rules", FILES / "alerts.test.yaml")
    alerts = re.findall(r"- alert: (\w+)", RULES)
    tests, docs = FILES / "alerts.test.yaml", ROOT / "docs/monitoring.md"
    assert alerts
    assert re.findall(r"- alertname: (\w+)", tests.read_text()) == alerts
    assert re.findall(r"^\| `(Slotmesh\w+)`", docs.read_text(), re.MULTILINE) == alerts


def test_the_rules_use_series_that_exist(exported, pages):
    selectors = re.findall(r"(slotmesh_\w+)(?:\{(.*?)\})?", RULES)
    assert selectors
    for name, matchers in selectors:
        family = name.removesuffix("_bucket")
        assert family in exported
        for label, operator, values in re.findall(r'(\w+)([=!~]+)"(.*?)"', matchers):
            assert label in exported[family][1], name
            if operator != "!~" and "*" not in values:
                for value in values.split("|"):
                    assert f'{name}{{{label}="{value}"}}' in "".join(pages)


def test_latency_queries_leave_out_just_the_commands_that_block(up):
    text = RULES + (FILES / "grafana.json").read_text().replace("\\", "")
    (pattern,) = set(re.findall(r'command!~"(.*?)"', text))
    with redis.Redis(HOST, min(up.pids), decode_responses=True) as node:
        left_out = {name for name in node.command_list() if re.fullmatch(pattern, name)}
        assert left_out == {*node.acl_cat("blocking"), "wait", "waitaof"}


def test_one_job_finds_every_node_and_proxy(up, query):
    found = query('max_over_time(up{job="slotmesh", cluster="main"}[1m]) == 1')
    assert {(labels["role"], labels["instance"]) for labels, _ in found} == up.processes()
    assert len(found) == 7
    slots = "sum(last_over_time(slotmesh_node_cluster_owned_slots[1m]))"
    assert query(slots) == [({}, 16384)]
    # Prometheus renames a label of ours that clashes with one of the target's.
    names = json.loads(get(query.address, "/api/v1/labels"))["data"]
    assert not [name for name in names if name.startswith("exported_")]


def test_every_grafana_query_returns_data(up, query):
    waiting = {
        target["expr"].replace("$cluster", "main").replace("$__rate_interval", "1m")
        for panel in GRAFANA["panels"]
        if panel["type"] != "row"
        for target in panel["targets"]
    }
    assert waiting

    def all_have_data():
        up.work()
        for expression in list(waiting):
            if any(math.isfinite(value) for _, value in query(expression)):
                waiting.remove(expression)
        return not waiting

    try:
        wait_until("data", all_have_data)
    except TimeoutError:
        pytest.fail(f"no data for {waiting}")
    picker = GRAFANA["templating"]["list"][1]["query"]
    series, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", picker).groups()
    assert {labels[label] for labels, _ in query(series)} == {"main"}


def test_a_healthy_cluster_meets_no_rule_and_a_dead_master_does(up, query):
    """The last test to use the cluster, because it kills a node."""

    def alerts():
        """Those whose condition holds, whether or not it has yet held for long enough."""
        return {
            (it["alertname"], it.get("node") or it.get("instance")) for it, _ in query("ALERTS")
        }

    def rules_are_evaluated():
        groups = json.loads(get(query.address, "/api/v1/rules"))["data"]["groups"]
        return {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}

    wait_until("the rules", rules_are_evaluated)
    # This test's own traffic has errors on purpose, and its speed is that of a busy machine.
    of_the_load = {"SlotmeshErrorRatioHigh", "SlotmeshLatencyHigh"}
    wait_until("no alerts", lambda: {name for name, _ in alerts()} <= of_the_load)

    port = min(up.pids)
    with redis.Redis(HOST, port, decode_responses=True) as node:
        heir = f"{HOST}:{node.info('replication')['slave0']['port']}"
    os.kill(up.pids[port], signal.SIGKILL)
    expected = {
        ("SlotmeshTargetDown", f"{HOST}:{port}"),
        ("SlotmeshNodeFailed", f"{HOST}:{port}"),
        ("SlotmeshFailedOver", heir),
        ("SlotmeshShardWithoutReplica", heir),
    }
    wait_until("the alerts", lambda: expected <= alerts())
    assert set(up.targets()) == up.processes()


def test_discovery_needs_the_token_and_gives_no_empty_list_for_a_silent_cluster(servers):
    node = servers.node("--cluster-enabled", "yes", start=False)
    dashboard = servers.dashboard(Cluster([node]), "--token", TOKEN * 2, "--read-only-token", TOKEN)
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    with pytest.raises(urllib.error.HTTPError, match="401"):
        get(dashboard.address, TARGETS)
    with pytest.raises(urllib.error.HTTPError, match="503"):
        get(dashboard.address, TARGETS, **bearer)
    node.start()
    page = wait_until(
        "the node", lambda: if_available(lambda: get(dashboard.address, TARGETS, **bearer))
    )
    assert [group["targets"] for group in json.loads(page)] == [[f"{HOST}:{node.metrics_port}"]]


def figures(node, *names):
    page = get(f"{HOST}:{node.metrics_port}", "/metrics")
    samples = dict(line.rsplit(" ", 1) for line in page.splitlines() if line[0] != "#")
    return [float(samples.get(f"slotmesh_node_{name}", "nan")) for name in names]


def test_saves_and_their_failures_are_counted(servers):
    node = servers.node("--save", "")
    names = ["saves_total", "save_failures_total", "save_failing", "save_in_progress"]
    (node.dir / "dump.rdb").mkdir()
    assert node.cli("SAVE").startswith("ERR")
    assert figures(node, *names) == [1, 1, 1, 0]
    (node.dir / "dump.rdb").rmdir()
    assert node.cli("SAVE") == "OK"
    assert figures(node, *names) == [2, 1, 0, 0]


def test_a_replica_has_no_lag_until_it_has_said_where_it_is(servers):
    master = servers.node("--repl-diskless-sync-delay", 0)
    with socket.create_connection((HOST, master.port)) as replica:
        replica.sendall(b"PSYNC ? -1\r\n")
        wait_until("the replica", lambda: figures(master, "replicas") == [1])
        master.cli("SET", "key", "value")
        lag, offset = figures(master, "replication_lag_bytes", "replication_offset_bytes")
        assert lag == 0 < offset
        replica.sendall(b"REPLCONF ACK 0\r\n")
        wait_until("the lag", lambda: figures(master, "replication_lag_bytes")[0] >= offset)
    # A master has no link to report, and 0 would look like a broken one.
    assert math.isnan(figures(master, "master_link_up")[0])
