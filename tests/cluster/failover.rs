//! A replica takes over: after a death, a freeze, a signal, a restart or a command.

use std::path::Path;
use std::{fs, thread};

use slotmesh_harness::{Client, Cluster, Server, Signal, Value, wait_until};

use crate::{id_of, view_of, wait_for_state, wait_to_see, wait_until_up};

/// So long that no test could pass by waiting it out.
const NEVER: &[&str] = &["--cluster-node-timeout", "3600000"];

/// A cluster whose first shard, nodes 0 and 3, holds `bar` on both.
fn with_a_key(args: &[&str]) -> Cluster {
    let cluster = Cluster::start(3, 1, args);
    let mut master = cluster.nodes[0].client();
    master.ok("SET bar 1");
    master.check("WAIT 1 0", "1");
    cluster
}

/// Waits until `new` serves `bar` and `old` has copied a write from it.
#[track_caller]
fn check_swapped(cluster: &Cluster, old: usize, new: usize, value: &str) {
    let mut master = cluster.nodes[new].client();
    master.check_eventually("GET bar", value);
    let (old_id, new_id) = (id_of(&cluster.nodes[old]), id_of(&cluster.nodes[new]));
    for node in &cluster.nodes {
        wait_to_see(node, old_id, "the old master to follow", |it| {
            it.master_id == Some(new_id) && !it.has_failed()
        });
    }
    wait_until_up(cluster);
    master.ok("SET {bar}later 1");
    master.check("WAIT 1 0", "1");
}

#[test]
fn a_killed_master_is_replaced_without_the_node_timeout_and_rejoins() {
    let mut cluster = with_a_key(NEVER);
    cluster.nodes[0].kill();
    cluster.nodes[3].client().check_eventually("INCR bar", "2");
    assert_eq!(
        cluster.nodes[3].metric("slotmesh_node_cluster_events_total{event=\"election_won\""),
        1.0
    );
    cluster.nodes[0].start();
    check_swapped(&cluster, 0, 3, "2");
}

#[test]
fn a_frozen_master_is_replaced_and_takes_no_write_when_it_thaws() {
    let mut cluster = with_a_key(&["--cluster-node-timeout", "2000"]);
    let mut stale = cluster.nodes[0].client();
    stale.ok("SELECT 0");
    cluster.nodes[0].freeze();
    stale.send("SET bar stale");
    cluster.nodes[3].client().check_eventually("GET bar", "1");
    cluster.nodes[0].thaw();
    assert!(matches!(stale.receive(), Value::Error(_)));
    check_swapped(&cluster, 0, 3, "1");
}

#[test]
fn a_master_in_a_script_that_outlasts_the_node_timeout_stays() {
    let cluster = with_a_key(&["--cluster-node-timeout", "2000"]);
    let script = "local function now() local t = redis.call('TIME') return t[1] + t[2] / 1e6 end \
                  local start = now() while now() - start < 3.5 do end return 1";
    assert_eq!(cluster.nodes[0].client().call_args(&["EVAL", script, "0"]), Value::Integer(1));
    assert!(!cluster.nodes[3].log().contains("FAIL"));
    cluster.nodes[0].client().check("INCR bar", "2");
}

#[test]
fn two_masters_that_die_together_are_both_replaced() {
    let mut cluster = Cluster::start(5, 1, NEVER);
    let keys = [0, 1].map(|master| cluster.key_on(master, "key"));
    (0..2).for_each(|master| cluster.nodes[master].process().signal(Signal::KILL));
    for (replica, key) in [5, 6].into_iter().zip(keys) {
        cluster.nodes[replica].client().check_eventually(&format!("SET {key} 1"), "OK");
    }
}

/// Increments `bar` until redirected, and returns the last value that was acknowledged.
fn count_until_moved(mut client: Client) -> i64 {
    let mut last = 0;
    loop {
        match client.call("INCR bar") {
            Value::Integer(count) => last = count,
            Value::Error(error) if error.starts_with("MOVED") => return last,
            other => panic!("the writer got {other:?}"),
        }
    }
}

/// Runs `trigger` while a client writes, and checks that the replica ends with every write.
fn check_lossless(trigger: impl FnOnce(&mut Cluster)) -> (Cluster, String) {
    let mut cluster = with_a_key(NEVER);
    let client = cluster.nodes[0].client();
    let writer = thread::spawn(|| count_until_moved(client));
    wait_until("some writes", || cluster.nodes[0].client().text("GET bar").len() > 2);
    trigger(&mut cluster);
    let last = writer.join().unwrap().to_string();
    cluster.nodes[3].client().check("GET bar", &last);
    (cluster, last)
}

#[test]
fn sigterm_hands_over_with_no_lost_write_and_no_error() {
    let (mut cluster, last) = check_lossless(|cluster| cluster.nodes[0].stop());
    cluster.nodes[0].start();
    check_swapped(&cluster, 0, 3, &last);
}

#[test]
fn a_manual_failover_loses_nothing_and_can_be_forced_back() {
    let (cluster, last) =
        check_lossless(|cluster| cluster.nodes[3].client().ok("CLUSTER FAILOVER"));
    check_swapped(&cluster, 0, 3, &last);
    cluster.nodes[0].client().ok("CLUSTER FAILOVER FORCE");
    check_swapped(&cluster, 3, 0, &last);
    cluster.nodes[3].client().ok("CLUSTER FAILOVER TAKEOVER");
    check_swapped(&cluster, 0, 3, &last);
}

/// The other masters are frozen, so that no ordinary failover can come first.
#[test]
fn a_master_that_restarts_empty_does_not_overwrite_its_replica() {
    let mut cluster = with_a_key(&[NEVER, &["--save", ""]].concat());
    (1..3).for_each(|voter| cluster.nodes[voter].freeze());
    cluster.nodes[0].kill();
    cluster.nodes[0].start();
    cluster.nodes[0].client().check_error("GET bar", "CLUSTERDOWN");
    cluster.nodes[0].client().check_error("PSYNC ? -1", "NOMASTERLINK");
    (1..3).for_each(|voter| cluster.nodes[voter].thaw());
    check_swapped(&cluster, 0, 3, "1");
}

#[test]
fn a_replica_that_never_synced_is_not_elected() {
    let mut cluster = with_a_key(&[NEVER, &["--cluster-replica-validity-factor", "0"]].concat());
    cluster.nodes[3].kill();
    cluster.nodes[0].stop();
    let _ = fs::remove_file(cluster.nodes[3].dir().join("dump.rdb"));
    cluster.nodes[3].start();
    wait_for_state(&cluster.nodes[1], "fail");
    cluster.nodes[3].client().check_error("CLUSTER FAILOVER FORCE", "ERR This replica has never");
    cluster.nodes[0].start();
    cluster.nodes[0].client().check_eventually("GET bar", "1");
}

#[test]
fn the_whole_cluster_restarts_with_its_data() {
    let mut cluster = with_a_key(&[]);
    cluster.nodes.iter_mut().for_each(|node| node.process().signal(Signal::TERM));
    cluster.nodes.iter_mut().for_each(|node| assert!(node.wait().success()));
    cluster.nodes.iter_mut().for_each(|node| node.start());
    wait_until("the key", || {
        cluster.nodes[cluster.owner_of("bar")].client().text("GET bar") == "1"
    });
}

/// Kills the first shard, and starts it again once `meanwhile` has had its files. The other masters
/// are frozen, so that no ordinary failover can come first.
fn crash_shard(cluster: &mut Cluster, meanwhile: impl FnOnce(&Path)) {
    (1..3).for_each(|voter| cluster.nodes[voter].freeze());
    [3, 0].into_iter().for_each(|node| cluster.nodes[node].kill());
    meanwhile(&cluster.nodes[0].dir().join("appendonlydir"));
    [0, 3].into_iter().for_each(|node| cluster.nodes[node].start());
    (1..3).for_each(|voter| cluster.nodes[voter].thaw());
}

#[test]
fn a_master_that_restarts_from_its_aof_outranks_a_staler_replica() {
    for is_annotated in [true, false] {
        let mut cluster = with_a_key(NEVER);
        cluster.nodes[3].client().ok("SAVE");
        let mut master = cluster.nodes[0].client();
        master.ok("CONFIG SET aof-use-rdb-preamble no appendonly yes");
        wait_until("the AOF", || master.info("aof_rewrite_in_progress") == "0");
        master.check("INCR bar", "2");
        cluster.nodes[0].args.extend(["--appendonly".into(), "yes".into()]);
        crash_shard(&mut cluster, |dir| {
            for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
                let text = fs::read_to_string(&path).unwrap();
                let lines = text.split_inclusive('\n');
                let kept = lines.filter(|line| is_annotated || !line.starts_with('#'));
                fs::write(path, String::from_iter(kept)).unwrap();
            }
        });
        let mut replica = cluster.nodes[3].client();
        replica.ok("READONLY");
        replica.check_eventually("GET bar", "2");
        cluster.nodes[0].client().check_eventually("INCR bar", "3");
    }
}

#[test]
fn a_replica_that_restarts_from_its_aof_replaces_a_master_that_lost_its_files() {
    let mut cluster = with_a_key(&[NEVER, &["--save", "", "--appendonly", "yes"]].concat());
    wait_until("the AOF", || cluster.nodes[3].client().info("aof_rewrite_in_progress") == "0");
    crash_shard(&mut cluster, |dir| fs::remove_dir_all(dir).unwrap());
    check_swapped(&cluster, 0, 3, "1");
}

#[test]
fn a_stale_replica_that_thaws_is_not_elected_over_a_master_that_is_back_with_more() {
    let mut cluster = with_a_key(&[NEVER, &["--appendonly", "yes"]].concat());
    let id = id_of(&cluster.nodes[0]);
    cluster.nodes[3].freeze();
    cluster.nodes[0].client().pipeline(["CLIENT KILL TYPE replica", "INCR bar"]);
    cluster.nodes[0].kill();
    for voter in &cluster.nodes[1..3] {
        wait_to_see(voter, id, "the failure", |it| it.has_failed());
    }
    let answered_at = |voter: &Server| view_of(voter).node(id).unwrap().pong_received_ms;
    let before = [1, 2].map(|voter| answered_at(&cluster.nodes[voter]));
    cluster.nodes[0].start();
    let offset = cluster.nodes[0].client().info("master_repl_offset");
    for (voter, before) in cluster.nodes[1..3].iter().zip(before) {
        wait_until("the voter to hear from the master", || {
            let shards = voter.client().text("CLUSTER SHARDS");
            answered_at(voter) > before && shards.contains(&format!("offset, {offset},"))
        });
    }
    cluster.nodes[3].thaw();
    cluster.nodes[0].client().check_eventually("INCR bar", "3");
}
