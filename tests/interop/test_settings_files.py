"""The redis.conf and sentinel.conf that Debian ships, read as they are."""

import shutil

from servers import run, slotmesh_binary

WARNING = "these directives have no effect here: "


def own_places(server):
    """Flags that keep the server out of the system's directories."""
    return ["--dir", server.dir, "--logfile", "log", "--pidfile", "pid"]


def listed_without_effect(log):
    [warning] = [line for line in log.splitlines() if WARNING in line]
    return warning.partition(WARNING)[2].split(", ")


def test_a_node_runs_on_debians_file_with_the_values_that_redis_has(servers):
    ours, stock = (servers.node(kind=kind, start=False) for kind in ("slotmesh", "redis"))
    for server in (ours, stock):
        copy = shutil.copy("/etc/redis/redis.conf", server.dir)
        flags_at = server.command.index("--port")
        server.command[flags_at:flags_at] = map(str, [copy, *own_places(server)])
    stock.command += ["--daemonize", "no"]
    checked = run(*ours.command, "--check")
    ours.start()
    stock.start()

    listed = listed_without_effect((ours.dir / "log").read_text())
    assert "daemonize" in listed
    assert listed_without_effect(checked) == listed
    lines = (ours.dir / "redis.conf").read_text().splitlines()
    given = {line.split()[0] for line in lines if line.strip() and not line.startswith("#")}
    names = given - {"port", "dir", "daemonize"}
    assert ours.client().config_get(*names) == stock.client().config_get(*names)


def test_a_sentinel_accepts_debians_file(servers, tmp_path):
    # The file names the master at 127.0.0.1:6379, which is not this test's to contact.
    master, port = servers.node(), servers.port()
    copy = tmp_path / "sentinel.conf"
    shutil.copyfile("/etc/redis/sentinel.conf", copy)
    sentinel = servers.program([slotmesh_binary(), "sentinel", copy, "--port", port], port)
    sentinel.command += map(str, own_places(sentinel))
    assert listed_without_effect(run(*sentinel.command, "--check"))[0] == "daemonize"

    copy.write_text(copy.read_text().replace("127.0.0.1 6379", f"127.0.0.1 {master.port}"))
    sentinel.start()
    assert sentinel.cli("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster").endswith(
        str(master.port)
    )
    assert "daemonize" in listed_without_effect((sentinel.dir / "log").read_text())
