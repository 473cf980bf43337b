//! `slotmesh up`, as a new user meets it.

use std::net::{TcpListener, TcpStream};

use slotmesh_harness::{Client, Port, Process, Signal, http_get, wait_until};
use tempfile::TempDir;

struct Setup {
    dir: TempDir,
    proxy: Port,
    dashboard: Port,
    metrics: Port,
    nodes: Vec<Port>,
}

impl Setup {
    fn new(nodes: u16) -> Self {
        let (proxy, dashboard, metrics) = (Port::reserve(), Port::reserve(), Port::reserve());
        Self {
            dir: TempDir::new().unwrap(),
            proxy,
            dashboard,
            metrics,
            nodes: Port::reserve_run(nodes),
        }
    }

    fn launch(&self, flags: &[&str]) -> Process {
        let Self { dir, proxy, dashboard, metrics, nodes } = self;
        let ports = format!(
            "--port {proxy} --dashboard-port {dashboard} --metrics-port {metrics} --base-port {}",
            nodes[0]
        );
        let ports: Vec<&str> = ports.split(' ').collect();
        Process::slotmesh(
            &[&["up", "--dir", dir.path().to_str().unwrap()], &ports[..], flags].concat(),
        )
    }

    fn up(&self, flags: &[&str]) -> Process {
        let mut up = self.launch(flags);
        up.wait_for_output("Ctrl-C stops everything");
        up
    }

    fn anything_listens(&self) -> bool {
        let mut ports = self.nodes.iter().chain([&self.proxy, &self.dashboard, &self.metrics]);
        ports.any(|port| TcpStream::connect(port.address()).is_ok())
    }

    fn stop(&self, mut up: Process, signal: Signal) {
        up.signal(signal);
        assert!(up.wait().success());
        assert!(!self.anything_listens());
    }

    fn write_keys(&self) {
        let mut client = Client::connect(self.proxy.address());
        (0..50).for_each(|number| client.ok(&format!("SET key{number} {number}")));
    }

    fn check_keys(&self) {
        let mut client = Client::connect(self.proxy.address());
        (0..50).for_each(|number| client.check(&format!("GET key{number}"), &number.to_string()));
    }
}

#[test]
fn the_next_up_has_the_data_even_on_other_ports() {
    let mut setup = Setup::new(6);
    let up = setup.up(&[]);
    assert!(up.output().contains(&format!("redis-cli -p {}", setup.proxy)));
    setup.write_keys();
    let cluster = || http_get(setup.dashboard.address(), "/api/cluster").json();
    wait_until("a healthy verdict", || cluster()["health"]["level"] == "healthy");
    let roles: Vec<_> =
        cluster()["nodes"].as_array().unwrap().iter().map(|node| node["role"].clone()).collect();
    assert_eq!(roles, ["master", "master", "master", "replica", "replica", "replica"]);
    assert!(http_get(setup.metrics.address(), "/metrics").body.contains("slotmesh_proxy_"));
    setup.stop(up, Signal::TERM);

    let up = setup.up(&[]);
    setup.check_keys();
    setup.stop(up, Signal::INT);

    let _old_ports = std::mem::replace(&mut setup.nodes, Port::reserve_run(6));
    let up = setup.up(&[]);
    setup.check_keys();
    assert!(!up.output().contains("Warning"));
    setup.stop(up, Signal::TERM);
}

#[test]
fn the_nodes_save_and_stop_when_up_is_killed() {
    let setup = Setup::new(1);
    let mut up = setup.up(&["--shards", "1", "--replicas", "0"]);
    setup.write_keys();
    up.signal(Signal::KILL);
    wait_until("the children to stop", || !setup.anything_listens());

    let up = setup.up(&[]);
    setup.check_keys();
    setup.stop(up, Signal::TERM);
}

#[test]
fn a_port_in_use_is_named_with_its_flag() {
    let setup = Setup::new(6);
    for (port, flag) in [
        (setup.proxy.get(), "--port"),
        (setup.dashboard.get(), "--dashboard-port"),
        (setup.metrics.get(), "--metrics-port"),
        (setup.nodes[4].get(), "--base-port"),
        (setup.nodes[2].get() + 10_000, "--base-port"),
    ] {
        let squatter = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let mut up = setup.launch(&[]);
        assert_eq!(up.wait().code(), Some(1));
        let message = up.output();
        assert!(
            message.contains(&format!("port {port},")) && message.contains(&format!("with {flag}")),
            "{message}"
        );
        drop(squatter);
        wait_until("the port to be free", || !setup.anything_listens());
    }
}

#[test]
fn a_node_that_was_removed_stays_out() {
    let setup = Setup::new(2);
    let up = setup.up(&["--shards", "1", "--replicas", "1"]);
    let [master, replica] = [0, 1].map(|index| setup.nodes[index].address());
    let id = Client::connect(replica).text("CLUSTER MYID");
    let removal = ["cluster", "del-node", &master.to_string(), &id, "--yes"];
    assert!(Process::slotmesh(&removal).wait().success());
    setup.stop(up, Signal::TERM);

    let up = setup.up(&[]);
    assert_eq!(Client::connect(master).text("CLUSTER NODES").lines().count(), 1);
    setup.stop(up, Signal::TERM);
}
