//! What becomes of locks and drafts when a process dies or freezes part-way.

use slotmesh_harness::{Client, wait_until};

use crate::Mesh;

const SHORT_TIMEOUT: &[&str] = &["--cluster-node-timeout", "1500", "--busy-reply-threshold", "0"];

/// Leaves a script that node 0 coordinates running, with a write drafted on node 1.
fn stall(mesh: &Mesh, a: &str, b: &str) -> Client {
    let mut runner = mesh.client();
    let script =
        "redis.call('SET', KEYS[2], 'drafted') while true do redis.call('GET', KEYS[2]) end";
    runner.send(&format!("EVAL \"{script}\" 2 {a} {b}"));
    mesh.wait_for_total("cross_shard_holds", 2);
    runner
}

#[test]
fn the_locks_of_a_dead_coordinator_are_freed_and_its_client_told_that_the_outcome_is_unknown() {
    let mut mesh = Mesh::with(1, SHORT_TIMEOUT, &[]);
    let [a, b, _] = mesh.keys("key");
    let mut runner = stall(&mesh, &a, &b);
    mesh.cluster.nodes[0].kill();
    assert!(slotmesh_harness::show(&runner.receive()).contains("UNKNOWN"));
    mesh.client().check(&format!("GET {b}"), "(nil)");
}

#[test]
fn the_locks_of_a_frozen_coordinator_lapse() {
    let mut mesh = Mesh::with(1, SHORT_TIMEOUT, &[]);
    let [a, b, _] = mesh.keys("key");
    let _runner = stall(&mesh, &a, &b);
    mesh.cluster.nodes[0].freeze();
    mesh.cluster.nodes[1].client().check_eventually(&format!("GET {b}"), "(nil)");
    assert!(mesh.cluster.nodes[1].log().contains("fallen silent"));
}

#[test]
fn a_transaction_whose_participant_dies_before_the_commit_runs_once_on_its_successor() {
    let mut mesh = Mesh::with(1, &[], &[]);
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    mesh.cluster.nodes[1].freeze();
    for command in ["MULTI", &format!("INCR {a}"), &format!("INCR {b}")] {
        client.call(command);
    }
    client.send("EXEC");
    let mut coordinator = mesh.cluster.nodes[0].client();
    slotmesh_harness::wait_until("the start", || coordinator.info("cross_shard_running") == "1");
    mesh.cluster.nodes[1].kill();
    client.check_next("[1, 1]");
}

#[test]
fn a_transaction_is_completed_though_its_proxy_has_died() {
    let mut mesh = Mesh::start();
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    mesh.cluster.nodes[1].client().ok("CLIENT PAUSE 600000 WRITE");
    client.send_bytes(format!("MULTI\r\nINCR {a}\r\nINCR {b}\r\nEXEC\r\n").as_bytes());
    mesh.wait_for_total("cross_shard_running", 1);
    mesh.proxy.kill();
    mesh.cluster.nodes[1].client().ok("CLIENT UNPAUSE");
    mesh.wait_for_total("cross_shard_running", 0);
    mesh.cluster.proxy(&[]).client().check(&format!("MGET {a} {b}"), "[1, 1]");
}

#[test]
fn a_master_that_steps_down_keeps_no_link_for_coordinating() {
    let mesh = Mesh::with(1, &[], &[]);
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    client.ok(&format!("SET {a} 1"));
    client.ok(&format!("RENAME {a} {b}"));
    client.ok(&format!("RENAME {b} {a}"));
    let Mesh { cluster, proxy } = mesh;
    drop(proxy);
    let [mut former, mut other] = [0, 1].map(|index| cluster.nodes[index].client());
    let has_link = |node: &mut Client| node.text("CLIENT LIST").contains("cmd=mesh|");
    assert!(has_link(&mut former) && has_link(&mut other));
    cluster.nodes[cluster.replicas_of(0)[0]].client().ok("CLUSTER FAILOVER");
    wait_until("the links to close", || !has_link(&mut former) && !has_link(&mut other));
}

#[test]
fn a_coordinator_that_lacks_the_rights_says_so_at_once() {
    let mesh = Mesh::with(0, &[], &["--failover-hold", "600s"]);
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    client.ok("ACL SETUSER replica on >pw +ping +replconf +psync");
    mesh.cluster.nodes[0].client().ok("CONFIG SET masteruser replica masterauth pw");
    let reply = client.text(&format!("RENAME {a} {b}"));
    assert!(reply.starts_with("-CROSSSLOT") && reply.contains("NOPERM"), "{reply}");
}
