//! A replica that has failed to apply a write is reported, and is not taken for a copy in sync.

use slotmesh_harness::Cluster;
use slotmesh_harness::operator::{run, run_json};

use crate::{BRISK, await_healthy, await_verdict, check_contains, check_refused, cut_off, fill};

#[test]
fn a_diverged_replica_is_reported_and_promoted_only_by_name_and_as_the_last_copy() {
    let mut cluster = Cluster::start(1, 2, &["--enable-debug-command", "yes"]);
    let dashboard = cluster.dashboard(BRISK);
    let [mut master, mut wrong, mut right] = [0, 1, 2].map(|index| cluster.nodes[index].client());
    fill(&cluster.nodes[0], 0..10, 1);
    await_healthy(&cluster);
    // One replica lacks the key that is renamed, and cannot log in to sync again.
    wrong.ok("CONFIG SET masterauth wrong");
    master.ok("DEBUG POPULATE 1 {b}alone");
    right.ok("DEBUG POPULATE 1 {b}alone");
    master.ok("RENAME {b}alone:0 {b}renamed");
    wrong.wait_for_info("replica_diverged", "1");

    let problem = &run_json(&cluster, "check @0", 4)["problems"][0];
    assert_eq!(problem["kind"], "diverged");
    check_contains(problem["message"].as_str().unwrap(), "RENAME failed");
    let view = await_verdict(&dashboard, "degraded", "has failed to apply a write");
    let stats = view["nodes"].as_array().unwrap().iter().map(|node| &node["stats"]);
    let diverged = Vec::from_iter(stats.filter(|stats| stats["diverged"] == true));
    assert_eq!(diverged.len(), 1);
    check_contains(diverged[0]["diverged_reason"].as_str().unwrap(), "RENAME failed");

    for option in ["", " --force", " --takeover"] {
        check_refused(&cluster, &format!("failover @0 --to @1{option}"), "failed to apply a write");
        let plan = run(&cluster, &format!("failover @0 --from @0{option} --dry-run"), 0);
        check_contains(&plan, &format!("Promote {} ", cluster.nodes[2].address()));
    }
    check_contains(&run(&cluster, "del-node @0 @2 --dry-run", 0), "no replica that is in sync");

    cut_off(&cluster.nodes[2]);
    cluster.nodes[0].kill();
    check_refused(&cluster, "del-node @1 @2", "has the best copy");
    cluster.nodes[2].kill();
    check_refused(&cluster, "failover @1 --from @0 --takeover", "its data is wrong");
    check_contains(&run(&cluster, "failover @1 --to @1 --takeover --yes", 0), "its data is wrong");
}
