//! Reloading, stopping and replacing a proxy, and starting one with bad seeds.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use slotmesh_harness::{Client, Cluster, Port, Process, Server, Signal, http_get, wait_until};
use tempfile::TempDir;

use crate::Setup;

/// A proxy that has its settings in a file, and `flags` after it.
fn proxy_with_file(text: &str, flags: &[&str]) -> Server {
    let mut proxy = Server::stopped_proxy(&[&["proxy.yaml", "--threads", "1"], flags].concat());
    fs::write(proxy.dir().join("proxy.yaml"), text).unwrap();
    proxy.start();
    proxy
}

fn reload(proxy: &mut Server, text: &str) {
    let before = proxy.metric("slotmesh_proxy_reloads_total");
    fs::write(proxy.dir().join("proxy.yaml"), text).unwrap();
    proxy.process().signal(Signal::HUP);
    wait_until("the reload", || proxy.metric("slotmesh_proxy_reloads_total") > before);
}

fn readiness(proxy: &Server) -> u16 {
    http_get(proxy.metrics_address(), "/readyz").status
}

#[test]
fn a_reload_applies_what_can_change_and_names_what_cannot() {
    let node = Server::node(&[]);
    let seeds = format!("seeds: {}\n", node.address());
    let mut proxy = proxy_with_file(&seeds, &["--max-clients", "77"]);
    let mut old = proxy.client();
    old.ok("SET k v");
    let changes = "password: sesame\nmax-bulk-size: 1kb\nmax-clients: 5\nhandover-socket: s\n";
    reload(&mut proxy, &(seeds + changes));

    let mut new = proxy.client();
    new.check_error("GET k", "NOAUTH");
    new.ok("AUTH sesame");
    new.send_bytes(b"*2\r\n$3\r\nGET\r\n$1025\r\n");
    new.check_next("-ERR Protocol error: invalid bulk length");
    old.check("GET k", "v");
    assert_eq!(proxy.metric("slotmesh_proxy_max_clients"), 77.0, "the flag wins");
    let log = proxy.log();
    assert!(log.contains("changed: max-bulk-size, password\n"), "{log}");
    assert!(log.contains("only with a restart: handover-socket\n"), "{log}");
    assert!(!log.contains("sesame"));
}

#[test]
fn a_bad_file_changes_nothing() {
    let node = Server::node(&[]);
    let seeds = format!("seeds: {}\n", node.address());
    let mut proxy = proxy_with_file(&seeds, &[]);
    for bad in [
        "password: sesame\nmax-client: 5\n",
        "password: sesame\nconsistency: strict\nread-from: replicas\n",
        "password: \"sesame\n",
        "password: [sesame, sesame]\n",
    ] {
        reload(&mut proxy, &format!("{seeds}{bad}"));
        assert_eq!(proxy.metric("slotmesh_proxy_last_reload_refused"), 1.0, "{bad}");
        proxy.client().ok("SET k v");
    }
    assert!(proxy.log().contains("max-clients") && !proxy.log().contains("sesame"));
    reload(&mut proxy, &seeds);
    assert_eq!(proxy.metric("slotmesh_proxy_last_reload_refused"), 0.0);
}

#[test]
fn a_reload_brings_a_live_seed_and_its_password() {
    let (node, dead) = (Server::node(&["--requirepass", "sesame"]), Port::reserve());
    let mut proxy =
        proxy_with_file(&format!("seeds: {}\n", dead.address()), &["--trust-clients", "yes"]);
    let mut client = proxy.client();
    client.send("SET k v");
    assert_eq!(readiness(&proxy), 503);
    reload(&mut proxy, &format!("seeds: {}\nbackend-password: sesame\n", node.address()));
    client.check_next("OK");
}

#[test]
fn a_reload_warns_of_a_seed_of_another_cluster() {
    let [own, other] = [(); 2].map(|()| Cluster::start(1, 0, &[]));
    let mut proxy = proxy_with_file(&format!("seeds: {}\n", own.nodes[0].address()), &[]);
    proxy.client().ok("SET k v");
    reload(&mut proxy, &format!("seeds: {}\n", other.nodes[0].address()));
    wait_until("the warning", || proxy.log().contains("is of another cluster"));
    proxy.client().check("GET k", "v");
}

#[test]
fn a_hangup_ends_no_other_role() {
    let node = Server::node(&[]);
    let dashboard = Server::dashboard(&[node.address()], &[]);
    let mut sentinel = Server::stopped_sentinel("sentinel.conf", "");
    sentinel.start();
    for mut server in [dashboard, sentinel, node] {
        server.process().signal(Signal::HUP);
        server.stop();
    }
}

#[test]
fn one_live_seed_is_enough() {
    let (setup, dead) = (Setup::new(&[]), Port::reserve());
    let mut frozen = Server::node(&[]);
    frozen.freeze();
    let live = setup.cluster.nodes[1].port();
    let seeds = format!("seeds: {},{},localhost:{live}\n", dead.address(), frozen.address());
    proxy_with_file(&seeds, &["--connect-timeout", "1h"]).client().ok("MSET a 1 b 2 c 3");
}

#[test]
fn a_drain_lets_transactions_and_waits_finish() {
    let mut setup = Setup::new(&["--drain-timeout", "1h"]);
    let [mut idle, mut open, mut watching, mut waiting] = [(); 4].map(|()| setup.client());
    idle.check("PING", "PONG");
    open.ok("MULTI");
    watching.ok("WATCH a");
    waiting.send("BLPOP q 0");
    setup.wait_for_blocked(1);
    setup.proxy.process().signal(Signal::TERM);
    idle.check_closed();
    assert_eq!(readiness(&setup.proxy), 503);
    assert!(Client::try_connect(setup.proxy.address()).is_err());

    open.check("RPUSH q x", "QUEUED");
    open.check("EXEC", "[1]");
    waiting.check_next("[q, x]");
    watching.send_bytes(b"MULTI\r\nINCR a\r\nEXEC\r\n");
    ["OK", "QUEUED", "[1]"].into_iter().for_each(|reply| watching.check_next(reply));
    [open, watching, waiting].iter_mut().for_each(Client::check_closed);
    assert!(setup.proxy.wait().success());
}

#[test]
fn a_client_that_is_never_between_requests_is_closed_with_all_its_replies() {
    let node = Server::node(&[]);
    let mut proxy = Server::proxy(&[node.address()], &["--drain-timeout", "8s"]);
    let (mut sending, mut blocked) = (proxy.client(), proxy.client());
    blocked.send("BLPOP q 0");
    wait_until("the wait", || node.client().info("blocked_clients") == "1");
    sending.send_bytes(b"INCR n\r\nINC");
    sending.check_next("1");
    proxy.process().signal(Signal::TERM);
    sending.check_closed();
    blocked.check_next("(nil)");
    blocked.check_closed();
    assert!(proxy.wait().success());
    node.client().check("RPUSH q x", "1");
    node.client().check("LLEN q", "1");
}

#[test]
fn a_drain_ends_the_wait_of_a_client_that_also_watches() {
    let mut setup = Setup::new(&["--drain-timeout", "6s"]);
    let mut client = setup.client();
    client.ok("WATCH a");
    client.send("BLPOP q 0");
    setup.wait_for_blocked(1);
    setup.proxy.process().signal(Signal::TERM);
    client.check_next("(nil)");
}

#[test]
fn a_late_request_does_not_cut_off_the_replies_that_a_drain_has_on_their_way() {
    let node = Server::node(&[]);
    let mut proxy = Server::proxy(&[node.address()], &["--drain-timeout", "1h", "--threads", "1"]);
    let [mut client, mut idle] = [(); 2].map(|()| proxy.client());
    node.client().call("SETRANGE large 499999 x");
    client.send_bytes(b"GET large\r\nINCR n\r\n");
    idle.check_eventually("GET n", "1");
    proxy.process().signal(Signal::TERM);
    // It has been quiet for less time, so the other's end has come too.
    idle.check_closed();
    client.send("PING");
    assert_eq!(client.receive().as_bytes().unwrap().len(), 500_000);
    client.check_next("1");
    assert!(proxy.wait().success());
}

#[test]
fn a_drain_ends_at_its_timeout() {
    let node = Server::node(&[]);
    let mut proxy = Server::proxy(&[node.address()], &["--drain-timeout", "200ms"]);
    let mut open = proxy.client();
    open.ok("MULTI");
    open.check("INCR a", "QUEUED");
    proxy.stop();
    open.check_closed();
    assert!(proxy.log().contains("at drain-timeout"));
    node.client().check("GET a", "(nil)");
}

/// Proxies of one node that share their ports and `handover-socket`.
struct Line {
    node: Server,
    ports: [Port; 2],
    dir: TempDir,
}

impl Line {
    fn new() -> Line {
        let ports = [(); 2].map(|()| Port::reserve());
        Line { node: Server::node(&[]), ports, dir: TempDir::new().unwrap() }
    }

    fn launch(&self, more: &str) -> Process {
        let [clients, metrics] = self.ports.each_ref().map(Port::address);
        let (seed, path) = (self.node.address(), self.dir.path().join("handover"));
        let flags = format!(
            "proxy --threads 1 --drain-timeout 1h --seeds {seed} --listen {clients} \
             --metrics-listen {metrics} {more}"
        );
        let flags = flags.split_whitespace().map(|it| it.replace("PATH", path.to_str().unwrap()));
        Process::slotmesh(&Vec::from_iter(flags))
    }

    fn start(&self) -> Process {
        let mut proxy = self.launch("--handover-socket PATH");
        proxy.wait_for_output("the proxy listens");
        proxy
    }

    fn client(&self) -> Client {
        Client::connect(self.ports[0].address())
    }
}

/// Ends a loop on another thread, also when the test fails.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_proxy_is_replaced_with_no_connection_refused_or_reset() {
    const MAX_CONNECTIONS: usize = 10_000;
    let line = Line::new();
    let (mut proxy, is_over, served) = (line.start(), AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        let _stopper = Stopper(&is_over);
        let caller = scope.spawn(|| {
            for count in (1..=MAX_CONNECTIONS).take_while(|_| !is_over.load(Relaxed)) {
                line.client().check("INCR n", &count.to_string());
                served.store(count, Relaxed);
            }
        });
        for _ in 0..3 {
            let before = served.load(Relaxed);
            wait_until("clients", || served.load(Relaxed) > before + 20 || caller.is_finished());
            let successor = line.start();
            assert!(proxy.wait().success());
            assert_eq!(http_get(line.ports[1].address(), "/readyz").status, 200);
            proxy = successor;
        }
    });
    line.client().check("GET n", &served.into_inner().to_string());
}

#[test]
fn a_proxy_that_cannot_serve_or_is_a_stranger_takes_nothing_over() {
    let (line, other) = (Line::new(), Port::reserve());
    let mut proxy = line.start();
    let other = other.address();
    for (flags, complaint) in [
        (String::new(), "cannot listen on"),
        (format!("--handover-socket PATH --listen {other}"), "does not listen on"),
        (
            format!("--handover-socket PATH --seeds {other} --connect-timeout 20ms"),
            "no seed has answered",
        ),
    ] {
        let mut failing = line.launch(&flags);
        assert_eq!(failing.wait().code(), Some(1));
        assert!(failing.output().contains(complaint), "{}", failing.output());
        line.client().ok("SET k v");
    }
    // A killed proxy leaves its socket file, which is in nobody's way.
    proxy.signal(Signal::KILL);
    proxy.wait();
    let _proxy = line.start();
    line.client().check("GET k", "v");
}

#[test]
fn a_shared_unix_socket_does_not_let_a_successor_move_the_port() {
    let (line, other) = (Line::new(), Port::reserve());
    let paths = "--handover-socket PATH --unixsocket PATH.clients";
    let mut proxy = line.launch(paths);
    proxy.wait_for_output("the proxy listens");
    let mut failing = line.launch(&format!("{paths} --listen {}", other.address()));
    failing.wait_for_output("does not listen on");
    line.client().ok("SET k v");
}
