//! A failover without the master never gives up a better copy, and says what it will lose.

use slotmesh_harness::operator::{run, start};
use slotmesh_harness::{Cluster, wait_until};

use crate::{await_healthy, check_contains, check_refused, cut_off, fill, id_of, run_after};

/// Adds a replica of the first master that cannot log in to it.
fn add_replica_that_never_syncs(cluster: &mut Cluster) {
    cluster.nodes.extend(Cluster::unformed(1, &["--masterauth", "wrong"]).nodes);
    let (index, master) = (cluster.nodes.len() - 1, id_of(&cluster.nodes[0]));
    run(cluster, &format!("add-node @0 @{index} --yes"), 0);
    cluster.nodes[index].client().ok(&format!("CLUSTER REPLICATE {master}"));
    let id = id_of(&cluster.nodes[index]);
    wait_until("all to know the replica", || {
        let mut views = cluster.nodes.iter().map(|it| it.client());
        views.all(|mut it| it.text(&format!("CLUSTER REPLICAS {master}")).contains(&id))
    });
}

#[test]
fn a_replica_that_never_synced_does_not_replace_a_live_master_or_a_synced_replica() {
    let mut cluster = Cluster::start(1, 1, &[]);
    fill(&cluster.nodes[0], 0..50, 1);
    add_replica_that_never_syncs(&mut cluster);
    cluster.nodes[1].client().check_eventually("DBSIZE", "50");
    for option in ["--takeover", "--force"] {
        let line = format!("failover @0 --to @2 {option}");
        check_refused(&cluster, &line, "has never finished a sync");
    }
    cluster.nodes[0].kill();
    let better = format!("{} has a better copy (50 keys against 0)", cluster.nodes[1].address());
    check_refused(&cluster, "failover @1 --to @2 --takeover", &better);
    check_refused(&cluster, "del-node @2 @1", "has the best copy");
    run(&cluster, "failover @1 --from @0 --takeover --yes", 0);
    cluster.nodes[1].client().wait_for_info("role", "master");
}

#[test]
fn a_replica_that_is_behind_does_not_replace_a_better_copy_even_if_it_fell_behind_after_the_plan() {
    let mut cluster = Cluster::start(1, 2, &[]);
    let (code, errors) = run_after(&mut cluster, "failover @0 --to @2 --takeover", |cluster| {
        cut_off(&cluster.nodes[2]);
        fill(&cluster.nodes[0], 0..50, 1);
    });
    assert_eq!(code, Some(3));
    check_contains(&errors, "is behind");
    cluster.nodes[1].client().check_eventually("DBSIZE", "50");
    cluster.nodes[0].kill();
    check_refused(&cluster, "failover @1 --to @2 --takeover", "promote that one");
}

#[test]
fn without_a_better_copy_the_plan_says_how_many_keys_will_be_lost() {
    let mut cluster = Cluster::start(1, 1, &[]);
    fill(&cluster.nodes[0], 0..20, 1);
    cluster.nodes[1].client().check_eventually("DBSIZE", "20");
    cut_off(&cluster.nodes[1]);
    fill(&cluster.nodes[0], 20..50, 1);
    add_replica_that_never_syncs(&mut cluster);
    let question = format!("MESH KEYCOUNT {}", id_of(&cluster.nodes[0]));
    wait_until("a heartbeat", || {
        let count = cluster.nodes[2].client().text(&question);
        count == "50" || count.starts_with('-')
    });
    cluster.nodes[0].kill();
    let plan = run(&cluster, "failover @1 --to @1 --takeover --dry-run", 0);
    check_contains(&plan, "with 20 of 50 keys: at least 30 keys will be lost");

    cluster.nodes[1].kill();
    check_refused(&cluster, "failover @2 --to @2 --force", "none of the shard's keys");
    let plan = run(&cluster, "failover @2 --to @2 --takeover --yes", 0);
    check_contains(&plan, "has never finished a sync");
    check_contains(&plan, ": 50 keys will be lost");
}

#[test]
fn a_replica_with_the_keys_of_another_shard_is_no_copy_of_this_one() {
    let mut cluster = Cluster::start(2, 1, &["--cluster-replica-no-failover", "yes"]);
    let key = cluster.key_on(1, "other");
    cluster.nodes[1].client().pipeline((0..100).map(|it| format!("SET {{{key}}}{it} 1")));
    fill(&cluster.nodes[0], 0..5, 1);
    cluster.nodes[3].client().check_eventually("DBSIZE", "100");
    cluster.nodes[2].client().check_eventually("DBSIZE", "5");
    cut_off(&cluster.nodes[3]);
    cluster.nodes[3].client().ok(&format!("CLUSTER REPLICATE {}", id_of(&cluster.nodes[0])));
    cluster.nodes[0].kill();
    let promotion = format!("Promote {} ", cluster.nodes[2].address());
    check_contains(&run(&cluster, "failover @1 --from @0 --takeover --dry-run", 0), &promotion);
    check_refused(&cluster, "failover @1 --to @3 --takeover", "(5 keys against 0)");
}

#[test]
fn a_replica_that_is_in_sync_takes_over_from_a_master_that_is_being_written() {
    let cluster = Cluster::start(1, 1, &[]);
    let mut takeover = start(&cluster, "failover @0 --to @1 --takeover --yes");
    let mut master = cluster.nodes[0].client();
    wait_until("the takeover", || {
        master.pipeline(["INCR b"; 100]);
        !takeover.is_running()
    });
    assert_eq!(takeover.wait().code(), Some(0));
    await_healthy(&cluster);
}
