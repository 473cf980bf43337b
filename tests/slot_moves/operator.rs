//! `slotmesh cluster`: growing and shrinking, refusals, repairs, and running again after a kill.

use serde_json::json;
use slotmesh_harness::operator::{run, run_json, start};
use slotmesh_harness::{Cluster, Server, Signal, wait_until};

use crate::load::under_load;
use crate::{id_of, run_all};

fn slot_counts(cluster: &Cluster) -> Vec<usize> {
    let view = cluster.topology();
    let count = |node: &Server| {
        view.nodes.iter().find(|it| it.address.port == node.port()).map_or(0, |it| it.slots.len())
    };
    cluster.nodes.iter().map(count).collect()
}

fn fill(proxy: &Server, keys: usize) {
    run_all(&mut proxy.client(), (0..keys).map(|number| format!("SET key{number} {number}")));
}

#[track_caller]
fn check_filled(proxy: &Server, keys: usize) {
    let mut client = proxy.client();
    let values = client.pipeline((0..keys).map(|number| format!("GET key{number}")));
    assert!(values.iter().zip(0..).all(|(it, number)| it.as_str() == Some(&number.to_string())));
    client.check("DBSIZE", &keys.to_string());
}

fn wait_until_healthy(cluster: &Cluster) {
    wait_until("check to pass", || start(cluster, "check @0").wait().success());
}

#[test]
fn three_shards_grow_to_five_and_shrink_back_while_clients_notice_nothing() {
    let mut cluster = Cluster::start(3, 0, &[]);
    let proxy = cluster.proxy(&[]);
    cluster.nodes.extend(Cluster::unformed(3, &[]).nodes);
    fill(&proxy, 2000);
    let library = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
    proxy.client().call_args(&["FUNCTION", "LOAD", library]);
    under_load(proxy.address(), 2, |let_clients_run| {
        let step = |line: &str| {
            let_clients_run();
            run(&cluster, &format!("{line} --yes"), 0);
        };
        step("add-node @0 @3");
        step("add-node @1 @4");
        step("add-node @0 @5 --replica-of @3");
        step("rebalance @0");
        assert!(slot_counts(&cluster)[..5].iter().all(|count| (3276..=3277).contains(count)));
        cluster.nodes[4].client().check("FCALL seven 0", "7");
        check_filled(&proxy, 2000);
        step("del-node @0 @3");
        step(&format!("del-node @0 {}", &id_of(&cluster.nodes[4])[..8]));
        let_clients_run();
    });
    assert!(slot_counts(&cluster)[..3].iter().all(|count| (5461..=5462).contains(count)));
    check_filled(&proxy, 2000);
    wait_until_healthy(&cluster);
    assert_eq!(run_json(&cluster, "status @0", 0)["nodes"].as_array().unwrap().len(), 4);
    assert_eq!(cluster.nodes[3].client().info("cluster_known_nodes"), "1");
}

#[test]
fn a_move_that_is_killed_at_any_stage_is_finished_by_running_it_again() {
    let cluster = Cluster::start(2, 0, &[]);
    let proxy = cluster.proxy(&[]);
    fill(&proxy, 500);
    let stages = ["connecting", "copying", "following", "paused", "switching", "cleaning"];
    for (stage, to) in stages.into_iter().zip([1, 0].into_iter().cycle()) {
        let line = format!("move @0 --slots 0-2729 --to @{to} --yes");
        let mut killed = start(&cluster, &format!("{line} --hold {stage}"));
        let mut source = cluster.nodes[1 - to].client();
        wait_until(stage, || source.text("CLUSTER MOVES").contains(&format!("stage, {stage}")));
        killed.signal(Signal::KILL);
        run(&cluster, &line, 0);
        assert_eq!(slot_counts(&cluster)[0], [8192, 8192 - 2730][to], "{stage}");
        assert!(run(&cluster, &line, 0).contains("Nothing to do"));
        check_filled(&proxy, 500);
    }
}

#[test]
fn a_move_whose_source_or_target_dies_fails_and_can_be_run_again() {
    let mut cluster = Cluster::start(2, 0, &["--appendonly", "yes"]);
    let proxy = cluster.proxy(&[]);
    fill(&proxy, 500);
    let line = "move @0 --slots 0-2729 --to @1 --yes";
    for victim in [0, 1] {
        let mut command = start(&cluster, &format!("{line} --hold following"));
        command.wait_for_output("left: following");
        cluster.nodes[victim].kill();
        assert_eq!(command.wait().code(), Some(1));
        cluster.nodes[victim].start();
        wait_until_healthy(&cluster);
    }
    run(&cluster, line, 0);
    assert_eq!(slot_counts(&cluster), [8192 - 2730, 8192 + 2730]);
    check_filled(&proxy, 500);
}

#[test]
fn an_interrupted_drain_is_cancelled_and_a_killed_one_can_be_run_again() {
    let cluster = Cluster::start(3, 0, &[]);
    let proxy = cluster.proxy(&[]);
    fill(&proxy, 500);
    let before = slot_counts(&cluster);
    for (signal, code) in [(Signal::INT, Some(130)), (Signal::KILL, None)] {
        let mut drain = start(&cluster, "del-node @0 @2 --yes --hold following");
        drain.wait_for_output("left: following");
        assert_eq!(run_json(&cluster, "status @0", 0)["moves"][0]["stage"], "following");
        drain.signal(signal);
        assert_eq!((drain.wait().code(), slot_counts(&cluster)), (code, before.clone()));
    }
    run(&cluster, "del-node @0 @2 --yes", 0);
    assert_eq!(slot_counts(&cluster), [8192, 8192, 0]);
    check_filled(&proxy, 500);
}

#[test]
fn what_cannot_work_is_refused_with_its_cause_before_anything_moves() {
    let mut cluster = Cluster::start(2, 1, &[]);
    cluster.nodes.extend([Server::stopped_node(&[]), Server::node(&[])]);
    let key = cluster.key_on(0, "large");
    cluster.nodes[0].client().call(&format!("SETRANGE {key} 8000000 x"));
    let mut small = cluster.nodes[1].client();
    let limit = small.info("used_memory").parse::<u64>().unwrap() + 4_000_000;
    small.ok(&format!("CONFIG SET maxmemory {limit}"));
    for (line, cause) in [
        ("move @0 --slots 16000-16384 --to @0", "slot 16384 is out of range"),
        ("move @0 --slots 1 --to abcdef", "unknown node abcdef"),
        ("move @4 --slots 1 --to @1", "connection refused"),
        ("move @5 --slots 1 --to @1", "cluster support disabled"),
        ("move @0 --slots 1 --to @3", "is a replica"),
        ("move @0 --slots 0-8191 --to @1", "lacks the memory"),
        ("del-node @0 @0", "lacks the memory"),
        ("rebalance @0 --weight @0=0 --weight @1=0", "nowhere to go"),
        ("add-node @0 @4", "connection refused"),
        ("add-node @0 @1 --replica-of @0", "cannot become a replica"),
    ] {
        let result = run_json(&cluster, &format!("{line} --yes"), 3);
        assert!(result["error"].as_str().unwrap().contains(cause), "{line}: {result}");
    }
    let line = "move @0 --slots 9000-9009 --to @0";
    let planned = run_json(&cluster, &format!("{line} --dry-run"), 0);
    assert_eq!(planned["plan"]["steps"][0]["slots"], json!([[9000, 9009]]));
    assert!(run(&cluster, line, 5).contains("nothing was changed"));
    cluster.nodes[0].client().check("CLUSTER MOVES", "[]");
    cluster.nodes[1].client().check("CLUSTER MOVES", "[]");
}

#[test]
fn rebalance_evens_out_memory_and_traffic() {
    let cluster = Cluster::start(2, 0, &[]);
    let proxy = cluster.proxy(&[]);
    let keys = Vec::from_iter((0..8).map(|number| cluster.key_on(0, &format!("{number}-"))));
    run_all(&mut proxy.client(), keys.iter().map(|key| format!("SETRANGE {key} 100000 x")));
    run(&cluster, "rebalance @0 --by memory --yes", 0);
    assert_eq!(slot_counts(&cluster), [8188, 8196]);
    assert!(run(&cluster, "rebalance @0 --by memory", 0).contains("Nothing to do"));

    let hot = Vec::from_iter(keys.iter().filter(|key| cluster.owner_of(key) == 1));
    let (mut rebalance, mut client) =
        (start(&cluster, "rebalance @0 --by traffic --yes"), proxy.client());
    wait_until("the rebalance", || {
        run_all(&mut client, hot.iter().map(|key| format!("STRLEN {key}")));
        !rebalance.is_running()
    });
    assert_eq!((rebalance.wait().code(), slot_counts(&cluster)), (Some(0), vec![8190, 8194]));
}

#[test]
fn fix_finishes_a_half_moved_slot_in_every_database_and_covers_a_lost_one() {
    let cluster = Cluster::start(2, 0, &["--requirepass", "secret"]);
    let [mut source, mut target] = [0, 1].map(|index| cluster.nodes[index].client());
    let [from, to] = [&mut source, &mut target].map(|client| {
        client.ok("AUTH secret");
        client.text("CLUSTER MYID")
    });
    run_all(&mut source, ["SELECT 4", "SET {b}3 c", "SELECT 0", "MSET {b}1 a {b}2 b"]);
    target.ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {from}"));
    source.ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {to}"));
    source.ok(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 60000 AUTH secret", cluster.nodes[1].port()));
    assert_eq!(run_json(&cluster, "check @0", 4)["problems"][0]["kind"], "open-slot");
    run(&cluster, "fix @0 --yes", 0);
    target.check("MGET {b}1 {b}2", "[a, b]");
    target.ok("SELECT 4");
    target.check("GET {b}3", "c");

    run_all(&mut source, ["CLUSTER DELSLOTS 7"]);
    run_all(&mut target, ["CLUSTER DELSLOTS 7"]);
    run(&cluster, "fix @0 --yes", 0);
    wait_until_healthy(&cluster);
}

#[test]
fn failover_promotes_once_and_fix_gives_up_a_lost_shard_only_when_told() {
    let mut cluster = Cluster::start(3, 0, &[]);
    cluster.nodes.extend(Cluster::unformed(1, &[]).nodes);
    run(&cluster, "add-node @0 @3 --replica-of @1 --yes", 0);
    wait_until_healthy(&cluster);
    run(&cluster, "failover @0 --from @1 --yes", 0);
    for line in ["failover @0 --from @1", "failover @0 --to @3"] {
        assert!(run(&cluster, line, 0).contains("Nothing to do"));
    }
    assert_eq!(slot_counts(&cluster), [5461, 0, 5461, 5462]);

    cluster.nodes[2].kill();
    assert_eq!(run_json(&cluster, "check @0", 4)["problems"][0]["kind"], "unserved");
    wait_until("the failure", || run(&cluster, "fix @0 --yes", 3).contains("--abandon-failed"));
    run(&cluster, "fix @0 --abandon-failed --yes", 0);
    wait_until_healthy(&cluster);
}

#[test]
fn create_finishes_what_a_killed_run_began() {
    let cluster = Cluster::unformed(4, &[]);
    let line = "create @0 @1 @2 @3 --replicas 1 --yes";
    for step in ["Give slots 8192", "Introduce", "replica"] {
        let mut killed = start(&cluster, line);
        let has_begun =
            |output: String| output.lines().any(|it| it.starts_with('[') && it.contains(step));
        wait_until(step, || has_begun(killed.output()) || !killed.is_running());
    }
    run(&cluster, line, 0);
    assert_eq!((slot_counts(&cluster), cluster.replicas_of(1)), (vec![8192, 8192, 0, 0], vec![3]));
}
