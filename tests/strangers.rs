//! Another server takes the address of a node that has died. Nothing is read from it or sent to it.

use std::fs;

use slotmesh_harness::{Client, Cluster, Port, Server, show, wait_until};
use slotmesh_protocol::slot::Slot;

/// The other shards go on serving, and a request that no master serves fails soon.
const NODE: &[&str] = &["--save", "", "--cluster-require-full-coverage", "no"];
const NO_FAILOVER: &[&str] = &["--cluster-replica-no-failover", "yes"];
const PROXY: &[&str] = &["--failover-hold", "200ms"];

#[derive(Clone, Copy, Debug)]
enum Stranger {
    Standalone,
    /// The only master of another cluster. Its bus is elsewhere, so gossip does not expose it.
    Master,
}

const STRANGERS: [Stranger; 2] = [Stranger::Standalone, Stranger::Master];

/// Kills `node` and starts a stranger on its port, in which `key` holds `theirs`.
fn replace(node: &mut Server, stranger: Stranger, key: &str) -> (Client, Port) {
    node.kill();
    fs::remove_file(node.dir().join("nodes.conf")).unwrap();
    start_as(node, stranger, key)
}

/// Has the second node announce a stranger's port as its own. It stays alive on the bus, so the
/// first does not give it up, just as in the moment before it would notice a death.
fn misdirect(cluster: &Cluster, stranger: &Server) {
    let port = stranger.port();
    cluster.nodes[1].client().ok(&format!("CONFIG SET cluster-announce-port {port}"));
    let mut first = cluster.nodes[0].client();
    wait_until("the new port", || first.text("CLUSTER NODES").contains(&format!(":{port}@")));
}

fn start_as(node: &mut Server, stranger: Stranger, key: &str) -> (Client, Port) {
    let bus = Port::reserve();
    node.args = ["--save", "", "--repl-diskless-sync-delay", "0"].map(String::from).into();
    if let Stranger::Master = stranger {
        let flags = ["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()];
        node.args.extend(flags.map(String::from));
    }
    node.start();
    let mut client = node.client();
    if let Stranger::Master = stranger {
        client.ok("CLUSTER SET-CONFIG-EPOCH 99");
        client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    }
    client.check_eventually(&format!("SET {key} theirs"), "OK");
    client.ok("CONFIG RESETSTAT");
    (client, bus)
}

/// Asserts that the stranger has run none of these commands, and still has just its own key.
#[track_caller]
fn check_untouched(stranger: &mut Client, commands: &[&str]) {
    let calls = stranger.text("INFO commandstats");
    for command in commands {
        assert!(!calls.contains(&format!("cmdstat_{command}:")), "{command} in {calls}");
    }
    stranger.check("DBSIZE", "1");
}

/// Waits until somebody has asked the stranger who it is, or has taken it at its word.
fn wait_for_visit(stranger: &mut Client, other_sign: &str) {
    wait_until("a visit", || {
        let calls = stranger.text("INFO commandstats");
        calls.contains("cluster|myid") || calls.contains(other_sign)
    });
}

#[test]
fn the_proxy_neither_reads_nor_writes_there() {
    for (stranger, shards) in STRANGERS.into_iter().flat_map(|it| [(it, 1), (it, 3)]) {
        let mut cluster = Cluster::start(shards, 0, NODE);
        let (proxy, key) = (cluster.proxy(PROXY), cluster.key_on(0, "key"));
        let others = Vec::from_iter((1..shards).map(|shard| cluster.key_on(shard, "key")));
        let (mut client, mut subscriber) = (proxy.client(), proxy.client());
        client.ok(&format!("SET {key} ours"));
        subscriber.call("SUBSCRIBE news");
        let (mut other, _bus) = replace(&mut cluster.nodes[0], stranger, &key);
        for _ in 0..3 {
            for command in [format!("GET {key}"), format!("SET {key} 1"), format!("BLPOP {key} 9")]
            {
                let reply = proxy.client().text(&command);
                assert!(reply.starts_with("-CLUSTERDOWN"), "{stranger:?}: {command} gave {reply}");
            }
        }
        wait_until("the warning", || proxy.log().contains("another server answers at"));
        check_untouched(&mut other, &["get", "set", "blpop", "subscribe"]);
        if let [a, b] = &others[..] {
            client.check_eventually(&format!("SET {a} 1"), "OK");
            client.ok(&format!("RENAME {a} {b}"));
        }
    }
}

#[test]
fn a_new_proxy_is_not_misled_by_a_seed_that_was_taken_over() {
    for stranger in STRANGERS {
        let mut cluster = Cluster::start(3, 0, NODE);
        let [lost, kept] = [0, 1].map(|shard| cluster.key_on(shard, "key"));
        cluster.nodes[1].client().ok(&format!("SET {kept} ours"));
        let (mut other, _bus) = replace(&mut cluster.nodes[0], stranger, &lost);
        other.ok("ACL SETUSER intruder on >secret ~* +@all");
        let proxy = cluster.proxy(PROXY);
        let mut client = proxy.client();
        client.check_eventually(&format!("GET {kept}"), "ours");
        client.check_error(&format!("GET {lost}"), "CLUSTERDOWN");
        client.check_error("AUTH intruder secret", "WRONGPASS");
        check_untouched(&mut other, &["get"]);
    }
}

#[test]
fn a_coordinator_locks_nothing_there() {
    let cluster = Cluster::start(3, 0, NODE);
    let (proxy, [a, b]) = (cluster.proxy(PROXY), [0, 1].map(|shard| cluster.key_on(shard, "key")));
    proxy.client().ok(&format!("SET {a} ours"));
    let mut server = Server::stopped_node(&[]);
    let (mut other, _bus) = start_as(&mut server, Stranger::Master, &b);
    misdirect(&cluster, &server);
    proxy.client().check_error(&format!("RENAME {a} {b}"), "CLUSTERDOWN");
    check_untouched(&mut other, &["mesh|lock"]);
    proxy.client().check(&format!("GET {a}"), "ours");
}

#[test]
fn a_replica_keeps_its_data() {
    for stranger in STRANGERS {
        let mut cluster = Cluster::start(1, 1, &[NODE, NO_FAILOVER].concat());
        let (mut master, mut replica) = (cluster.nodes[0].client(), cluster.nodes[1].client());
        master.ok("MSET {k}1 ours {k}2 ours");
        master.check("WAIT 1 0", "1");
        let (mut other, _bus) = replace(&mut cluster.nodes[0], stranger, "key");
        wait_for_visit(&mut other, "psync");
        wait_until("the replica to give up, or to sync", || {
            replica.info("master_link_last_error").contains("answers at its address")
                || replica.info("master_link_status") == "up"
        });
        check_untouched(&mut other, &["psync"]);
        replica.check("DBSIZE", "2");
    }
}

#[test]
fn no_slot_or_key_is_moved_there() {
    for stranger in STRANGERS {
        let cluster = Cluster::start(3, 0, NODE);
        let (key, mut source) = (cluster.key_on(0, "key"), cluster.nodes[0].client());
        let (slot, target) =
            (Slot::of(key.as_bytes()), cluster.nodes[1].client().text("CLUSTER MYID"));
        source.ok(&format!("SET {key} ours"));
        let mut server = Server::stopped_node(&[]);
        let (mut other, _bus) = start_as(&mut server, stranger, "other");
        misdirect(&cluster, &server);

        let started = source.text(&format!("CLUSTER MOVESLOTS {target} SLOTS {slot} {slot}"));
        assert!(!started.starts_with('-'), "{started}");
        wait_until("the move to fail", || source.text("CLUSTER MOVES").contains("failed"));
        assert!(source.text("CLUSTER MOVES").contains("answers at its address"));

        source.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}"));
        let migrate = format!("MIGRATE 127.0.0.1 {} {key} 0 5000", server.port());
        assert!(show(&source.call(&migrate)).starts_with("-ERR The target is not node"));
        check_untouched(&mut other, &["mesh|import", "restore-asking"]);
        source.check(&format!("GET {key}"), "ours");
    }
}
