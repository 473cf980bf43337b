//! An operation that makes a replica ends once that has synced, and a removed node can come back.

use slotmesh_harness::operator::{run, run_json};
use slotmesh_harness::{Cluster, wait_until};

use crate::{await_healthy, check_contains, check_refused, fill, id_of, run_after};

#[test]
fn a_new_replica_has_the_data_when_add_node_is_done() {
    let mut cluster = Cluster::start(1, 0, &[]);
    fill(&cluster.nodes[0], 0..20_000, 100);
    cluster.nodes.extend(Cluster::unformed(1, &[]).nodes);
    run(&cluster, "add-node @0 @1 --replica --yes", 0);
    cluster.nodes[1].client().check("DBSIZE", "20000");
    check_contains(&run(&cluster, "add-node @0 @1 --replica --yes", 0), "Nothing to do");
}

#[test]
fn add_node_fails_with_the_cause_until_the_replica_can_sync() {
    let mut cluster = Cluster::start(1, 0, &[]);
    cluster.nodes.extend(Cluster::unformed(1, &[]).nodes);
    let (code, errors) = run_after(&mut cluster, "add-node @0 @1 --replica-of @0", |cluster| {
        cluster.nodes[1].client().ok("CONFIG SET masterauth wrong");
    });
    assert_eq!(code, Some(1));
    check_contains(&errors, "cannot sync with it: cannot log in to the master");
    for option in ["--replica-of @0", "--replica"] {
        check_refused(&cluster, &format!("add-node @0 @1 {option}"), "masterauth");
    }
    cluster.nodes[1].client().ok("CONFIG SET masterauth ''");
    run(&cluster, "add-node @0 @1 --replica-of @0 --yes", 0);
    assert_eq!(cluster.nodes[1].client().info("master_link_status"), "up");
}

#[test]
fn whatever_would_make_a_replica_that_cannot_log_in_is_refused() {
    let cluster = Cluster::unformed(4, &["--requirepass", "secret"]);
    let set_masterauth = |index: usize, value: &str| {
        let mut client = cluster.nodes[index].client();
        client.ok("AUTH secret");
        client.ok(&format!("CONFIG SET masterauth '{value}'"));
    };
    let cause = "needs a password, and it has no masterauth";
    check_refused(&cluster, "create @0 @1 @2 @3 --replicas 1", cause);
    [2, 3].into_iter().for_each(|index| set_masterauth(index, "secret"));
    run(&cluster, "create @0 @1 @2 @3 --replicas 1 --yes", 0);
    check_refused(&cluster, "failover @0 --to @2", cause);
    check_contains(&run(&cluster, "failover @0 --to @2 --force --dry-run", 0), cause);
    check_refused(&cluster, "rebalance @0 --weight @0=0", cause);
    set_masterauth(2, "");
    check_refused(&cluster, "del-node @0 @0", cause);
}

/// Waits until each node has sent heartbeats enough to have passed a ban on.
fn await_gossip(cluster: &Cluster) {
    for node in &cluster.nodes {
        let mut client = node.client();
        let mut received =
            || client.info("cluster_stats_messages_received").parse::<u64>().unwrap();
        let before = received();
        wait_until("gossip", || received() > before + 8);
    }
}

#[test]
fn a_node_that_was_just_removed_can_be_added_again() {
    let cluster = Cluster::start(3, 0, &[]);
    for _ in 0..2 {
        let old = id_of(&cluster.nodes[2]);
        run(&cluster, "del-node @0 @2 --yes", 0);
        assert_ne!(id_of(&cluster.nodes[2]), old, "its old ID is banned");
        run(&cluster, "add-node @0 @2 --yes", 0);
    }
    await_gossip(&cluster);
    assert_eq!(run_json(&cluster, "check @0", 0)["nodes"].as_array().unwrap().len(), 3);
}

#[test]
fn a_node_that_was_just_forgotten_by_hand_joins_under_a_new_id() {
    let mut cluster = Cluster::start(3, 0, &[]);
    cluster.nodes.extend(Cluster::unformed(1, &[]).nodes);
    let fresh = id_of(&cluster.nodes[3]);
    run(&cluster, "add-node @0 @3 --yes", 0);
    assert_eq!(id_of(&cluster.nodes[3]), fresh);
    for is_reset in [false, true] {
        let old = id_of(&cluster.nodes[3]);
        wait_until("its epoch", || cluster.nodes[3].client().info("cluster_current_epoch") != "0");
        for node in &cluster.nodes[..3] {
            node.client().ok(&format!("CLUSTER FORGET {old}"));
        }
        if is_reset {
            cluster.nodes[3].client().ok("CLUSTER RESET SOFT");
        }
        let line = if is_reset { "add-node @0 @3 --replica-of @1" } else { "add-node @0 @3" };
        let result = run_json(&cluster, &format!("{line} --yes"), 0);
        assert_eq!(result["plan"]["steps"][0]["step"], "renew");
        assert_ne!(id_of(&cluster.nodes[3]), old);
    }
    await_gossip(&cluster);
    await_healthy(&cluster);
    assert_eq!(cluster.replicas_of(1), [3]);
}
