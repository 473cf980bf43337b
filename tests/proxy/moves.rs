//! What clients see while slots change hands.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use slotmesh_harness::wait_until;
use slotmesh_protocol::slot::Slot;

use crate::keyspace::{fill, scan};
use crate::{Setup, at_once};

/// Moves slots 0 to 4000, which include those of the hub and of `b`, and waits for the end.
fn move_slots(setup: &Setup, from: usize, to: usize) {
    let target = setup.cluster.nodes[to].client().text("CLUSTER MYID");
    let mut source = setup.cluster.nodes[from].client();
    let command = format!("CLUSTER MOVESLOTS {target} SLOTS 0 4000");
    wait_until("the move to start", || !source.text(&command).starts_with("-TRYAGAIN"));
    let port = setup.cluster.nodes[to].port();
    let owner_at = |index| Some(setup.cluster.view_of(index)?.owner(Slot::of(b"b"))?.address.port);
    wait_until("the move to end", || [from, to].map(owner_at) == [Some(port); 2]);
}

#[test]
fn a_pipeline_that_mixes_moved_and_unmoved_keys_keeps_its_order() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    // `k3` is in slot 4576, and so stays on the first shard.
    let commands = ["MSET b 1 k3 1", "INCR k3", "INCR b", "MGET k3 b", "MSET k3 5 b 5", "INCR b"];
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let load = scope.spawn(|| {
            while !done.load(Relaxed) {
                assert_eq!(at_once(&mut client, &commands), "OK | 2 | 2 | [2, 2] | OK | 6");
            }
        });
        for (from, to) in [(0, 1), (1, 0), (0, 2), (2, 0)] {
            if !load.is_finished() {
                move_slots(&setup, from, to);
            }
        }
        done.store(true, Relaxed);
    });
}

#[test]
fn waits_subscriptions_and_scans_outlive_a_move() {
    let setup = Setup::new(&[]);
    let (mut client, mut waiter, mut listener) = (setup.client(), setup.client(), setup.client());
    let keys = fill(&mut client, 300);
    let (mut cursor, page) = scan(&mut client, 0);
    let mut seen = BTreeSet::from_iter(page);
    at_once(&mut listener, &["SUBSCRIBE news", "SSUBSCRIBE b"]);
    waiter.send("BLPOP {b}queue 0");
    setup.wait_for_blocked(1);

    move_slots(&setup, 0, 2);
    while cursor != 0 {
        let (next, page) = scan(&mut client, cursor);
        seen.extend(page);
        cursor = next;
    }
    assert_eq!(seen, keys);
    client.check("RPUSH {b}queue x", "1");
    waiter.check_next("[{b}queue, x]");
    client.check_eventually("PUBSUB NUMSUB news", "[news, 1]");
    client.check("PUBLISH news hi", "1");
    listener.check_next("[message, news, hi]");
    client.check_eventually("SPUBLISH b hi", "1");
    listener.check_next("[smessage, b, hi]");
    listener.check_silent();
}

#[test]
fn a_watch_that_a_move_has_broken_aborts_one_transaction_only() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.ok("WATCH b");
    move_slots(&setup, 0, 1);
    assert_eq!(at_once(&mut client, &["MULTI", "SET b 2", "EXEC"]), "OK | QUEUED | (nil)");
    let stayed = setup.cluster.key_on(0, "key");
    let replies = at_once(&mut client, &["MULTI", &format!("SET {stayed} 7"), "EXEC"]);
    assert_eq!(replies, "OK | QUEUED | [OK]");
}
