//! What clients see when a master dies, freezes or hands over.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use slotmesh_harness::{Value, wait_until};

use crate::keyspace::{fill, scan};
use crate::{Setup, at_once};

#[test]
fn reads_see_no_error_and_no_write_runs_twice_when_a_master_is_killed() {
    let mut setup = Setup::with_replicas(&[]);
    let (mut client, mut reader, mut writer) = (setup.client(), setup.client(), setup.client());
    assert_eq!(at_once(&mut client, &["MSET a 1 b 2 c 3", "WAIT 1 0"]), "OK | 1");
    let done = AtomicBool::new(false);
    let attempts = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                assert_eq!(at_once(&mut reader, &["GET b", "MGET a b c"]), "2 | [1, 2, 3]");
            }
        });
        let writing = scope.spawn(|| {
            let mut attempts = 0;
            while !done.load(Relaxed) {
                attempts += 1;
                match writer.call(&format!("RPUSH {{b}}log {attempts}")) {
                    Value::Error(error) => assert!(error.starts_with("UNKNOWN"), "{error}"),
                    reply => assert!(reply.as_integer() <= Some(attempts)),
                }
            }
            attempts
        });
        wait_until("load", || client.integer("LLEN {b}log") > 20);
        setup.cluster.nodes[0].kill();
        let reply = client.text("GET b");
        done.store(true, Relaxed);
        assert_eq!(reply, "2");
        writing.join().unwrap()
    });
    let log = client.call("LRANGE {b}log 0 -1");
    let log: Vec<i64> = log
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item.as_str().unwrap().parse().unwrap())
        .collect();
    assert!(log.is_sorted_by(|a, b| a < b) && log.last() <= Some(&attempts));

    setup.cluster.nodes[0].start();
    wait_until("the old master to replicate", || setup.cluster.replicas_of(3) == [0]);
}

#[test]
fn waits_subscriptions_scripts_and_scans_outlive_a_frozen_master() {
    let mut setup = Setup::with_replicas(&[]);
    let (mut client, mut waiter, mut listener) = (setup.client(), setup.client(), setup.client());
    let keys = fill(&mut client, 300);
    let sha = client.text("SCRIPT LOAD 'return 7'");
    client.check("WAIT 1 0", "1");
    let (mut cursor, page) = scan(&mut client, 0);
    let mut seen = BTreeSet::from_iter(page);
    at_once(&mut listener, &["SUBSCRIBE news", "SSUBSCRIBE b"]);
    waiter.send("BLPOP {b}queue 50");
    setup.wait_for_blocked(1);

    setup.cluster.nodes[0].freeze();
    while cursor != 0 {
        let (next, page) = scan(&mut client, cursor);
        seen.extend(page);
        cursor = next;
    }
    assert_eq!(seen, keys);
    client.check(&format!("EVALSHA {sha} 1 b"), "7");
    client.check("RPUSH {b}queue x", "1");
    waiter.check_next("[{b}queue, x]");
    client.check_eventually("PUBLISH news back", "1");
    listener.check_next("[message, news, back]");
    client.check_eventually("SPUBLISH b back", "1");
    listener.check_next("[smessage, b, back]");
}

#[test]
fn a_planned_handover_loses_and_repeats_no_message_or_write() {
    let setup = Setup::with_replicas(&[]);
    let (mut client, mut listener) = (setup.client(), setup.client());
    listener.call("SUBSCRIBE news");
    let mut waiter = setup.client();
    waiter.send("BLPOP {b}queue 0");
    setup.wait_for_blocked(1);
    let mut replica = setup.cluster.nodes[3].client();
    replica.ok("CLUSTER FAILOVER");
    let (mut count, mut rounds_after) = (0, 0);
    wait_until("the handover", || {
        count += 1;
        client.check("INCR b", &count.to_string());
        let receivers = client.integer(&format!("PUBLISH news {count}"));
        listener.check_next(&format!("[message, news, {count}]"));
        rounds_after += usize::from(receivers == 1 && replica.info("role") == "master");
        rounds_after == 5
    });
    listener.check_silent();
    client.check("RPUSH {b}queue x", "1");
    waiter.check_next("[{b}queue, x]");
}

#[test]
fn wait_covers_the_shards_that_were_written_to() {
    let mut setup = Setup::with_replicas(&[]);
    setup.cluster.nodes[5].kill();
    let mut client = setup.client();
    assert_eq!(
        at_once(&mut client, &["MSET b 1 c 1", "WAIT 1 0", "SET a 1", "WAIT 1 50"]),
        "OK | 1 | OK | 0"
    );
}

#[test]
fn reads_go_to_replicas_when_asked_and_fall_back_to_the_master() {
    let mut setup = Setup::with_replicas(&["--read-from", "replicas"]);
    let (mut client, mut replica) = (setup.client(), setup.cluster.nodes[3].client());
    assert_eq!(at_once(&mut client, &["SET b 1", "GET b", "WAIT 1 0"]), "OK | 1 | 1");
    wait_until("a read on the replica", || {
        client.text("GET b") == "1" && !replica.info("cmdstat_get").is_empty()
    });
    setup.cluster.nodes[3].kill();
    client.check("GET b", "1");
}
