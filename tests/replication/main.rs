//! Masters and replicas, as separate processes.

mod by_hand;
mod commands;
mod divergence;
mod full_sync;
mod partial_sync;
mod restarts;
mod synchronous;

use slotmesh_harness::{Client, Relay, Server, wait_until};

/// A master, and a replica whose link goes through a relay.
struct Pair {
    master: Server,
    relay: Relay,
    replica: Server,
}

impl Pair {
    /// Both get the same flags.
    fn start(args: &[&str]) -> Self {
        let master = Server::node(args);
        let relay = Relay::to(master.address());
        let replica = replica_of(relay.port(), args);
        await_replicas(&master, 1);
        Pair { master, relay, replica }
    }

    #[track_caller]
    fn await_same_data(&self) {
        await_same_data(&self.master, &self.replica);
    }
}

/// Starts a replica, and waits for its link.
#[track_caller]
fn replica_of(port: u16, args: &[&str]) -> Server {
    let replica = Server::node(&[args, &["--replicaof", "127.0.0.1", &port.to_string()]].concat());
    await_info(&replica, "master_link_status", "up");
    replica
}

#[track_caller]
fn follow(replica: &Server, port: u16) {
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {port}"));
}

#[track_caller]
fn await_info(node: &Server, field: &str, value: &str) {
    wait_until(&format!("{field} to be {value}"), || node.client().info(field) == value);
}

#[track_caller]
fn await_replicas(master: &Server, count: usize) {
    master.client().check_eventually("WAIT 0 0", &count.to_string());
}

#[track_caller]
fn await_link_error(replica: &Server, cause: &str) {
    wait_until(cause, || replica.client().info("master_link_last_error").contains(cause));
}

/// Waits until two nodes stand at the same place in the stream, and compares their data.
#[track_caller]
fn await_same_data(master: &Server, replica: &Server) {
    let (mut master, mut replica) = (master.client(), replica.client());
    let place = |node: &mut Client| ["master_replid", "master_repl_offset"].map(|it| node.info(it));
    wait_until("the replica to catch up", || place(&mut replica) == place(&mut master));
    assert_eq!(contents(&mut replica), contents(&mut master));
}

/// Every key of the databases that the tests use, with its value and expiry.
fn contents(node: &mut Client) -> Vec<String> {
    const LIST: &str = "local keys = redis.call('KEYS', '*'); table.sort(keys); \
        for i, key in ipairs(keys) do keys[i] = {key, redis.sha1hex(redis.call('DUMP', key)), \
        redis.call('PEXPIRETIME', key)} end; return keys";
    Vec::from_iter((0..4).rev().map(|db| {
        node.ok(&format!("SELECT {db}"));
        let listing = node.text(&format!("EVAL_RO \"{LIST}\" 0"));
        assert!(listing.starts_with('['), "{listing}");
        listing
    }))
}

/// How many full and partial resyncs a node has served.
fn syncs(master: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| master.client().info(field).parse().unwrap())
}

/// Writes keys of 64 kB.
fn write_bulk(master: &Server, count: usize) {
    let (mut client, value) = (master.client(), "x".repeat(64 << 10));
    for number in 0..count {
        let reply = client.call_args(&["SET", &format!("bulk{}", number % 8), &value]);
        assert_eq!(reply.as_str(), Some("OK"));
    }
}
