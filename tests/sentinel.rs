//! Sentinels as processes, around our standalone nodes, with a proxy in front.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slotmesh_harness::{Port, Server, Value, http_get, wait_until};

struct Group {
    /// The first is the master at the start.
    nodes: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Group {
    /// A master, a replica for each priority, and sentinels that have found them and each other.
    /// Nodes have the password `data`, and sentinels `watch`.
    fn start(priorities: &[&str], sentinels: usize, down_after_ms: u64) -> Group {
        let flags = ["--requirepass", "data", "--masterauth", "data", "--save", ""];
        let mut nodes = vec![Server::node(&flags)];
        let port = nodes[0].port().to_string();
        for priority in priorities {
            let role = ["--replicaof", "127.0.0.1", &port, "--replica-priority", priority];
            nodes.push(Server::node(&[&flags[..], &role].concat()));
        }
        let text = format!(
            "requirepass watch\nsentinel resolve-hostnames yes\n\
             sentinel monitor m localhost {port} {}\nsentinel auth-pass m data\n\
             sentinel down-after-milliseconds m {down_after_ms}\nsentinel failover-timeout m 8000\n",
            sentinels / 2 + 1
        );
        let group = Group { nodes, sentinels: (0..sentinels).map(|_| sentinel(&text)).collect() };
        for sentinel in &group.sentinels {
            let mut client = log_in(sentinel, "watch");
            wait_until("discovery", || {
                client.text("SENTINEL REPLICAS m").matches("link-status, ok").count()
                    == priorities.len()
                    && client.info("master0").ends_with(&format!("sentinels={sentinels}"))
            });
        }
        group
    }

    fn proxy(&self) -> Server {
        let sentinels = Vec::from_iter(self.sentinels.iter().map(Server::address));
        let passwords = [
            "--sentinel-password",
            "watch",
            "--backend-password",
            "data",
            "--trust-clients",
            "yes",
        ];
        let proxy = Server::proxy_of_sentinels(&sentinels, "m", &passwords);
        proxy.client().check_eventually("EXISTS nothing", "0");
        proxy
    }

    fn await_master(&self, node: usize) {
        let address = format!("[127.0.0.1, {}]", self.nodes[node].port());
        for sentinel in &self.sentinels {
            log_in(sentinel, "watch")
                .check_eventually("SENTINEL GET-MASTER-ADDR-BY-NAME m", &address);
        }
    }

    fn await_replica(&self, node: usize, master: usize) {
        let role = format!("[slave, 127.0.0.1, {}, connected", self.nodes[master].port());
        // A new connection each time, as sentinels disconnect the clients of a node that they change.
        wait_until("the replica to follow", || {
            let mut link = self.nodes[node].client().connection;
            let reply = link.call(&["AUTH", "data"]).and_then(|_| link.call(&["ROLE"]));
            reply.is_ok_and(|reply| slotmesh_harness::show(&reply).starts_with(&role))
        });
    }
}

fn sentinel(text: &str) -> Server {
    let mut sentinel = Server::stopped_sentinel("sentinel.conf", text);
    sentinel.start();
    sentinel
}

fn log_in(server: &Server, password: &str) -> slotmesh_harness::Client {
    let mut client = server.client();
    client.ok(&format!("AUTH {password}"));
    client
}

#[test]
fn the_best_replica_replaces_a_dead_master_which_returns_as_a_replica() {
    let mut group = Group::start(&["100", "10"], 3, 1500);
    let proxy = group.proxy();
    let mut client = proxy.client();
    client.ok("SET key before");
    log_in(&group.nodes[2], "data").check_eventually("GET key", "before");
    let mut events = log_in(&group.sentinels[0], "watch");
    events.check("SUBSCRIBE +switch-master", "[subscribe, +switch-master, 1]");

    group.nodes[0].kill();
    let (old, new) = (group.nodes[0].port(), group.nodes[2].port());
    events.check_next(&format!("[message, +switch-master, m 127.0.0.1 {old} 127.0.0.1 {new}]"));
    group.await_master(2);
    client.check("APPEND key +after", "12");
    group.nodes[0].start();
    client.check("APPEND key +back", "17");

    // One that restarts knows the outcome from its file.
    let id = log_in(&group.sentinels[0], "watch").text("SENTINEL MYID");
    assert_eq!(
        group.sentinels[0].metric("slotmesh_sentinel_events_total{event=\"+switch-master"),
        1.0
    );
    group.sentinels[0].kill();
    group.sentinels[0].start();
    let mut restarted = log_in(&group.sentinels[0], "watch");
    restarted.check("SENTINEL MYID", &id);
    assert!(restarted.info("master0").ends_with(&format!(":{new},slaves=2,sentinels=3")));

    for node in [0, 1] {
        group.await_replica(node, 2);
    }
    assert_eq!(log_in(&group.nodes[2], "data").text("GET key"), "before+after+back");
}

#[test]
fn a_planned_failover_loses_no_write_and_fails_no_request() {
    let group = Group::start(&["100"], 1, 30_000);
    let (proxy, stop) = (group.proxy(), AtomicBool::new(false));
    let mut writer = proxy.client();
    std::thread::scope(|scope| {
        let counting = scope.spawn(|| {
            for count in (1..1_000_000).take_while(|_| !stop.load(Relaxed)) {
                assert_eq!(writer.call("INCR count"), Value::Integer(count));
            }
        });
        let mut reader = proxy.client();
        let mut await_writes = || {
            let before = reader.integer("INCRBY count 0");
            wait_until("writes", || {
                reader.integer("INCRBY count 0") > before + 20 || counting.is_finished()
            });
        };
        await_writes();
        log_in(&group.sentinels[0], "watch").ok("SENTINEL FAILOVER m");
        group.await_master(1);
        group.await_replica(0, 1);
        await_writes();
        stop.store(true, Relaxed);
    });
}

#[test]
fn a_planned_failover_is_given_up_if_the_replica_cannot_catch_up() {
    let mut group = Group::start(&["100"], 1, 30_000);
    let mut operator = log_in(&group.sentinels[0], "watch");
    operator.ok("SENTINEL SET m failover-timeout 200");
    let mut master = log_in(&group.nodes[0], "data");
    group.nodes[1].freeze();
    master.ok("SET key unreplicated");
    operator.ok("SENTINEL FAILOVER m");
    wait_until("the end", || group.sentinels[0].log().contains("-failover-abort-"));
    master.check("APPEND key !", "13");
    group.await_master(0);
}

#[test]
fn a_master_that_restarts_empty_is_replaced() {
    let mut group = Group::start(&["100"], 1, 30_000);
    log_in(&group.nodes[0], "data").ok("SET key kept");
    log_in(&group.nodes[1], "data").check_eventually("GET key", "kept");
    group.nodes[0].kill();
    group.nodes[0].start();
    group.await_master(1);
    log_in(&group.nodes[1], "data").check("GET key", "kept");
}

#[test]
fn a_master_that_restarts_empty_is_replaced_by_a_sentinel_that_did_not_see_it() {
    let mut group = Group::start(&["100"], 1, 30_000);
    log_in(&group.nodes[0], "data").ok("SET key kept");
    log_in(&group.nodes[1], "data").check_eventually("GET key", "kept");
    group.sentinels[0].stop();
    group.nodes[0].kill();
    group.nodes[0].start();
    group.sentinels[0].start();
    group.await_master(1);
    log_in(&group.nodes[1], "data").check("GET key", "kept");
}

#[test]
fn an_empty_replica_that_never_synced_is_not_promoted() {
    let mut group = Group::start(&["100"], 1, 1500);
    group.sentinels[0].stop();
    group.nodes.iter_mut().for_each(Server::kill);
    group.nodes[1].start();
    group.sentinels[0].start();
    wait_until("the verdict", || group.sentinels[0].log().contains("no-good-slave"));
    group.await_master(0);
}

#[test]
fn commands_change_the_file_and_are_refused_when_it_cannot_be_written() {
    let master = Port::reserve();
    let port = master.get();
    let mut sentinel = Server::stopped_sentinel("s.yaml", "# Mine\nrequirepass: watch\n");
    sentinel.start();
    sentinel.client().check_error("SENTINEL MASTERS", "NOAUTH");
    sentinel.client().check_error("AUTH wrong", "WRONGPASS");
    let mut client = log_in(&sentinel, "watch");
    client.check_error(&format!("SENTINEL MONITOR m localhost {port} 1"), "ERR Invalid IP");
    client.ok("SENTINEL CONFIG SET resolve-hostnames yes announce-hostnames yes");
    client.ok(&format!("SENTINEL MONITOR m localhost {port} 1"));
    client
        .check_error("SENTINEL CONFIG SET resolve-hostnames no", "ERR resolve-hostnames is needed");
    client.check_error("SENTINEL SET m quorum 2 parallel-syncs 0", "ERR Invalid argument '0'");
    client.ok("SENTINEL SET m failover-timeout 777");

    sentinel.restart();
    let mut client = log_in(&sentinel, "watch");
    client.check("SENTINEL GET-MASTER-ADDR-BY-NAME m", &format!("[localhost, {port}]"));
    assert!(client.text("SENTINEL MASTER m").contains("quorum, 1, failover-timeout, 777"));
    let file = sentinel.dir().join("s.yaml");
    assert!(fs::read_to_string(&file).unwrap().starts_with("# Mine\nrequirepass: watch\n"));

    fs::remove_file(&file).unwrap();
    fs::create_dir(&file).unwrap();
    let id = "a".repeat(40);
    let ask = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR localhost {port} 5 {id}");
    client.check_error(&ask, "ERR Failed to save");
    client.check_error(&ask, "ERR Failed to save");
    assert_eq!(http_get(sentinel.metrics_address(), "/readyz").status, 503);
    fs::remove_dir(&file).unwrap();
    client.check(&ask, &format!("[0, {id}, 5]"));
    let saved = fs::read_to_string(&file).unwrap();
    assert!(saved.contains("leader-epoch m 5"), "{saved}");
}

#[test]
fn a_bad_line_stops_start_up() {
    for (text, message) in [
        ("port 1\nsentinel monitor m 127.0.0.1 x 2\n", "s.conf:2: 'sentinel monitor': the port:"),
        ("\nuser app on nopass +ping\n", "s.conf:2: 'user': a sentinel cannot limit"),
    ] {
        let output = Server::stopped_sentinel("s.conf", text).start_expecting_failure();
        assert!(output.contains(message), "{output}");
    }
}

#[test]
fn requests_beyond_their_limits_are_refused() {
    let mut sentinel = Server::stopped_sentinel("sentinel.conf", "");
    sentinel.start();
    let long_line = "x".repeat((64 << 10) + 1);
    for (bytes, error) in [
        ("*1025\r\n", "invalid multibulk length"),
        ("*1\r\n$65537\r\n", "invalid bulk length"),
        (&long_line, "too big inline request"),
    ] {
        let mut client = sentinel.client();
        client.send_bytes(bytes.as_bytes());
        client.check_next(&format!("-ERR Protocol error: {error}"));
        client.check_closed();
    }
}

#[test]
fn former_masters_do_not_pile_up_without_end() {
    let unused = Port::reserve();
    let (port, id) = (unused.get(), "a".repeat(40));
    let sentinel = sentinel(&format!("sentinel monitor m 127.0.0.1 {port} 2\n"));
    let mut client = sentinel.client();
    for epoch in 1..=260 {
        let master = format!("127.1.{}.{},{port}", epoch / 100, epoch % 100 + 1);
        let hello = format!("127.0.0.1,{port},{id},{epoch},m,{master},{epoch}");
        client.call_args(&["PUBLISH", "__sentinel__:hello", &hello]);
    }
    assert!(client.text("SENTINEL MASTER m").contains("num-slaves, 256,"));
}
