"""A proxy whose names change their meaning, and one whose socket another program has opened."""

import os
import signal

import pytest

from servers import HOST, slotmesh_binary, wait_until

# Shows the program its own hosts file, and lets it ask no name server.
WITH_OWN_NAMES = 'mount --bind hosts /etc/hosts && mount --bind nss /etc/nsswitch.conf && exec "$@"'


def new_proxy(servers, *args, prefix=()):
    port = servers.port()
    flags = ["--listen", f"{HOST}:{port}", "--threads", 1, *args]
    return servers.program([*prefix, slotmesh_binary(), "proxy", *flags], port)


def proxy_with_own_names(servers, *args):
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    prefix = ["unshare", *as_root, "--mount", "sh", "-c", WITH_OWN_NAMES, "sh"]
    proxy = new_proxy(servers, *args, prefix=prefix)
    (proxy.dir / "nss").write_text("hosts: files\n")
    set_names(proxy, "")
    return proxy.start()


def set_names(proxy, text):
    (proxy.dir / "hosts").write_text(text + "\n")


def new_sentinel(servers, master):
    port = servers.port()
    sentinel = servers.program([slotmesh_binary(), "sentinel", "s.conf", "--port", port], port)
    (sentinel.dir / "s.conf").write_text(f"sentinel monitor m {HOST} {master.port} 1\n")
    return sentinel.start()


def test_a_seed_that_does_not_resolve_at_first_is_found_later(servers):
    port = servers.cluster(3, 0).nodes[0].port
    proxy = proxy_with_own_names(servers, "--seeds", f"never.test:{port},later.test:{port}")
    wait_until("the failure", lambda: f"later.test:{port} does not answer" in proxy.log())
    set_names(proxy, f"{HOST} later.test")
    assert proxy.client().mset({"a": 1, "b": 2, "c": 3})


def test_a_sentinel_that_does_not_resolve_at_first_is_found_later(servers):
    port = new_sentinel(servers, servers.node()).port
    proxy = proxy_with_own_names(servers, "--sentinels", f"s.test:{port}", "--master-name", "m")
    wait_until("the failure", lambda: "names no master" in proxy.log())
    set_names(proxy, f"{HOST} s.test")
    assert proxy.client().set("k", "v")


@pytest.mark.parametrize("old_one_dies", [True, False])
def test_a_node_is_followed_to_the_new_address_of_its_name(servers, old_one_dies):
    old = servers.node()
    old.client().set("where", "old")
    flags = ["--port", old.port, "--bind", "127.0.0.2"]
    servers.program([slotmesh_binary(), "node", *flags], old.port).launch()
    proxy = proxy_with_own_names(servers, "--seeds", f"db.test:{old.port}")
    set_names(proxy, f"{HOST} db.test")
    client = proxy.client()
    assert client.get("where") == "old"
    set_names(proxy, "127.0.0.2 db.test")
    if old_one_dies:
        old.kill()
    wait_until("the new address", lambda: client.get("where") is None)


def test_a_reload_brings_other_sentinels(servers):
    proxy = new_proxy(servers)
    proxy.command.insert(2, "proxy.yaml")
    file = proxy.dir / "proxy.yaml"
    file.write_text(f"master-name: m\nsentinels: {HOST}:{servers.port()}\n")
    proxy.start()
    file.write_text(f"master-name: m\nsentinels: {new_sentinel(servers, servers.node()).address}\n")
    proxy.process.send_signal(signal.SIGHUP)
    assert proxy.client().set("k", "v")


def test_a_proxy_takes_its_socket_as_systemd_passes_it(servers):
    proxy = new_proxy(servers, "--seeds", servers.node().address)
    activate = (
        "import os, socket, sys\n"
        f"listener = socket.create_server(('{HOST}', {proxy.port}))\n"
        "os.set_inheritable(os.dup2(listener.fileno(), 3), True)\n"
        "os.environ.update(LISTEN_PID=str(os.getpid()), LISTEN_FDS='1')\n"
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    proxy.command = ["python3", "-c", activate, *proxy.command]
    assert proxy.start().client().set("k", "v")
