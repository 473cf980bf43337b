//! `check` and the dashboard's verdict fail for as long as a master refuses writes.

use slotmesh_harness::operator::{run, run_json};
use slotmesh_harness::{Cluster, Server};

use crate::{BRISK, await_healthy, await_verdict, check_contains, fail_save, fill, limit_files};

/// Asserts that the first master answers a write with `error`, and that both tools give `cause`.
#[track_caller]
fn check_reported(cluster: &Cluster, dashboard: &Server, error: &str, cause: &str) {
    cluster.nodes[0].client().check_error("SET b 1", error);
    let problem = &run_json(cluster, "check @0", 4)["problems"][0];
    assert_eq!(problem["kind"], "refuses-writes");
    check_contains(problem["message"].as_str().unwrap(), cause);
    let view = await_verdict(dashboard, "down", cause);
    let mut nodes = view["nodes"].as_array().unwrap().iter();
    let master = nodes.find(|it| it["addr"] == cluster.nodes[0].address().to_string()).unwrap();
    check_contains(master["stats"]["write_refusal"].as_str().unwrap(), cause);
}

#[test]
fn a_failed_save_is_a_problem_while_it_stops_writes_and_otherwise_a_warning() {
    let mut cluster = Cluster::start(1, 0, &[]);
    let dashboard = cluster.dashboard(BRISK);
    fail_save(&mut cluster.nodes[0]);
    check_reported(&cluster, &dashboard, "MISCONF", "cannot save its snapshot");
    cluster.nodes[0].client().ok("CONFIG SET stop-writes-on-bgsave-error no");
    check_contains(&run(&cluster, "check @0", 0), "could not write its last snapshot");
    await_verdict(&dashboard, "degraded", "could not write its last snapshot");
}

#[test]
fn an_aof_that_cannot_be_written_is_a_problem() {
    let mut cluster = Cluster::start(1, 0, &["--appendonly", "yes"]);
    let dashboard = cluster.dashboard(BRISK);
    limit_files(&mut cluster.nodes[0], true);
    fill(&cluster.nodes[0], 0..100, 1000);
    check_reported(&cluster, &dashboard, "MISCONF", "cannot write its AOF: File too large");
    limit_files(&mut cluster.nodes[0], false);
    await_healthy(&cluster);
}

#[test]
fn a_lack_of_replicas_that_stops_writes_is_a_problem() {
    let cluster = Cluster::start(1, 0, &["--sync-replication-timeout", "100"]);
    let (dashboard, mut master) = (cluster.dashboard(BRISK), cluster.nodes[0].client());
    master.ok("CONFIG SET min-replicas-to-write 1");
    check_reported(&cluster, &dashboard, "NOREPLICAS", "min-replicas-to-write");
    master.ok("CONFIG SET min-replicas-to-write 0 sync-replication yes");
    check_reported(&cluster, &dashboard, "NOREPLICAS", "no replica that is in sync");
    master.ok("CONFIG SET sync-replication no");
    run(&cluster, "check @0", 0);
}

#[test]
fn a_silent_replica_that_stops_writes_under_sync_replication_is_a_problem() {
    let mut cluster = Cluster::start(1, 1, &["--sync-replication", "yes"]);
    let (dashboard, mut master) = (cluster.dashboard(BRISK), cluster.nodes[0].client());
    master.check_eventually("SET b 1", "OK");
    master.ok("CONFIG SET sync-replication-timeout 100");
    cluster.nodes[1].freeze();
    master.check_error("SET b 2", "UNKNOWN");
    check_reported(&cluster, &dashboard, "NOREPLICAS", "no replica answers");
    cluster.nodes[1].thaw();
    await_healthy(&cluster);
}

#[test]
fn a_full_master_is_a_problem_unless_it_can_evict() {
    let cluster = Cluster::start(1, 0, &[]);
    let (dashboard, mut master) = (cluster.dashboard(BRISK), cluster.nodes[0].client());
    fill(&cluster.nodes[0], 0..400, 10_000);
    let used: u64 = master.info("used_memory").parse().unwrap();
    master.ok(&format!("CONFIG SET maxmemory {}", used + used / 12));
    check_contains(&run(&cluster, "check @0", 0), "is near its maxmemory");
    for policy in ["noeviction", "volatile-lru"] {
        master.ok(&format!("CONFIG SET maxmemory {} maxmemory-policy {policy}", used - 1_000_000));
        check_reported(&cluster, &dashboard, "OOM", "over maxmemory");
    }
    master.ok("CONFIG SET maxmemory-policy allkeys-lru");
    run(&cluster, "check @0", 0);
}
