//! Commands on whole databases wait for a stalled shard without stalling the others.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use slotmesh_harness::{Client, Process, wait_until};

use crate::contention::{hold, release, start};
use crate::{Mesh, transact};

/// Nothing times out, so a request that is held up by another stays so.
const NODE: &[&str] = &["--cluster-node-timeout", "600000", "--busy-reply-threshold", "0"];
const PROXY: &[&str] = &["--request-timeout", "600s", "--failover-hold", "600s"];

/// Sends a command of each kind, and returns each one's client with its last reply to come.
fn send_all(mesh: &Mesh) -> Vec<Client> {
    let requests = ["DBSIZE", "KEYS *", "SWAPDB 1 2", "EVAL \"return redis.call('DBSIZE')\" 0"];
    let send = |request| {
        let mut client = mesh.client();
        client.send(request);
        client
    };
    let mut clients = Vec::from(requests.map(send));
    let mut transaction = mesh.client();
    transaction.pipeline(["MULTI", "DBSIZE"]);
    transaction.send("EXEC");
    clients.push(transaction);
    clients
}

fn check_replies(clients: Vec<Client>, key: &str) {
    let replies = ["1", &format!("[{key}]"), "OK", "1", "[1]"];
    clients.into_iter().zip(replies).for_each(|(mut client, reply)| client.check_next(reply));
}

/// Reads, alone and across shards, often enough for every waiting request to have reached its locks.
fn check_served(mesh: &Mesh, [a, b]: [&str; 2]) {
    let mut client = mesh.client();
    for _ in 0..50 {
        client.check(&format!("GET {a}"), "1");
        assert_eq!(transact(&mut client, &[format!("GET {a}"), format!("GET {b}")]), "[1, (nil)]");
    }
}

#[test]
fn a_frozen_master_holds_up_no_other_shard() {
    let mut mesh = Mesh::with(0, NODE, PROXY);
    let keys = mesh.keys("key");
    mesh.client().ok(&format!("SET {} 1", keys[0]));
    // Locks are taken in the order of node IDs, so one of the two comes after a healthy master.
    for (frozen, healthy) in [(1, 2), (2, 1)] {
        mesh.cluster.nodes[frozen].freeze();
        let (clients, mut hub) = (send_all(&mesh), mesh.cluster.nodes[0].client());
        wait_until("the waits", || hub.info("cross_shard_running").parse::<u8>().unwrap() >= 3);
        check_served(&mesh, [&keys[0], &keys[healthy]]);
        mesh.cluster.nodes[frozen].thaw();
        check_replies(clients, &keys[0]);
    }
}

#[test]
fn a_slow_script_holds_up_no_other_keys() {
    let mesh = Mesh::with(0, NODE, PROXY);
    let ([a, b, _], [x, y, _]) = (mesh.keys("key"), mesh.keys("slow"));
    mesh.client().ok(&format!("SET {a} 1"));
    let _runner = start(&mesh, &hold("go"), [&x, &y]);
    mesh.client().check("DBSIZE", "1");
    mesh.client().check("KEYS *", &format!("[{a}]"));
    let clients = send_all(&mesh);
    let mut direct = mesh.cluster.nodes[1].client();
    direct.send("EVAL 'return 7' 0");
    mesh.wait_for_total("cross_shard_running", 4);
    check_served(&mesh, [&a, &b]);
    let _go = release(&mesh, "go");
    check_replies(clients, &a);
    direct.check_next("7");
}

#[test]
fn a_slow_script_that_begins_during_the_wait_holds_up_no_other_keys() {
    let mesh = Mesh::with(0, NODE, PROXY);
    let ([a, b, _], [x, y, _], [v, w, _]) =
        (mesh.keys("key"), mesh.keys("slow"), mesh.keys("late"));
    mesh.client().ok(&format!("SET {a} 1"));
    let mut first = start(&mesh, &hold("first"), [&x, &y]);
    let clients = send_all(&mesh);
    let mut direct = mesh.cluster.nodes[1].client();
    direct.send("EVAL 'return 7' 0");
    mesh.wait_for_total("cross_shard_running", 4);
    let mut second = mesh.client();
    second.send(&format!("EVAL \"{}\" 2 {v} {w}", hold("second")));
    mesh.wait_for_total("cross_shard_holds", 4);
    let _first = release(&mesh, "first");
    first.receive();
    check_served(&mesh, [&a, &b]);
    let _second = release(&mesh, "second");
    check_replies(clients, &a);
    direct.check_next("7");
    mesh.wait_for_total("cross_shard_holds", 0);
}

#[test]
fn every_key_is_counted_once_while_slots_move() {
    let mesh = Mesh::start();
    let mut client = mesh.client();
    client.pipeline((0..500).map(|number| format!("SET key{number} 1")));
    let (seed, is_done) = (mesh.cluster.nodes[0].address().to_string(), AtomicBool::new(false));
    thread::scope(|scope| {
        let mover = scope.spawn(|| {
            let outcomes = [1, 2, 0, 2, 1, 0].map(|target| {
                let to = mesh.cluster.nodes[target].address().to_string();
                let args = ["cluster", "move", &seed, "--slots", "0-2000", "--to", &to, "--yes"];
                Process::slotmesh(&args).wait().success()
            });
            is_done.store(true, Relaxed);
            outcomes
        });
        while !is_done.load(Relaxed) && !mover.is_finished() {
            client.check("DBSIZE", "500");
            assert_eq!(client.call("KEYS *").as_array().unwrap().len(), 500);
        }
        assert_eq!(mover.join().unwrap(), [true; 6]);
    });
}
