"""The Debian package, unpacked away from the checkout."""

import pytest

from servers import ROOT, run, wait_until

UNITS = ["dashboard", "node@", "proxy", "sentinel"]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    run(ROOT / "packaging/build-deb", folder)
    [package] = folder.glob("slotmesh_*.deb")
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, folder / "root")
    return folder / "root"


def test_its_program_runs_a_cluster(servers, unpacked):
    port, metrics, dashboard = servers.port(), servers.port(), servers.port()
    flags = ["--port", port, "--metrics-port", metrics, "--dashboard-port", dashboard]
    command = [unpacked / "usr/bin/slotmesh", "up", *flags, "--base-port", servers.port(6)]
    up = servers.program(command, port).start()
    wait_until("the banner", lambda: "Ctrl-C stops everything" in up.log())
    assert up.cli("MSET", "a", 1, "b", 2) == "OK"
    assert up.cli("MGET", "b", "a").split() == ["2", "1"]
    up.stop()


def test_its_examples_pass_the_check(unpacked):
    examples = list((unpacked / "usr/share/slotmesh/examples").iterdir())
    assert {example.stem for example in examples} == {"dashboard", "node", "proxy", "sentinel"}
    for example in examples:
        run(unpacked / "usr/bin/slotmesh", example.stem, example, "--check")


def test_systemd_accepts_its_units(unpacked, tmp_path):
    units = [tmp_path / f"slotmesh-{name}.service" for name in UNITS]
    for unit in units:
        text = (unpacked / "lib/systemd/system" / unit.name).read_text()
        unit.write_text(text.replace("/usr/bin/slotmesh", f"{unpacked}/usr/bin/slotmesh"))
    assert "slotmesh" not in run("systemd-analyze", "verify", "--man=no", *units)


@pytest.mark.parametrize(
    ("typed", "expected"),
    [("clu", "cluster"), ("cluster reb", "rebalance"), ("proxy --failover-h", "--failover-hold")],
)
def test_bash_completes_commands_and_settings(unpacked, typed, expected):
    script = """source "$0"; COMP_WORDS=(slotmesh "$@"); COMP_CWORD=$#
        _slotmesh slotmesh "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}" """
    completions = unpacked / "usr/share/bash-completion/completions/slotmesh"
    assert run("bash", "-c", script, completions, *typed.split()).strip() == expected
