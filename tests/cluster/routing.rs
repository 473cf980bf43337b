//! What a cluster-aware client is told about keys that are not here.

use slotmesh_harness::Cluster;
use slotmesh_protocol::slot::Slot;

use crate::{id_of, lone_node, wait_for_state, wait_to_see};

#[test]
fn keys_of_other_nodes_are_redirected_and_mixed_slots_refused() {
    let cluster = Cluster::start(3, 0, &[]);
    let mut client = cluster.nodes[0].client();
    let moved = format!("MOVED 12182 127.0.0.1:{}", cluster.nodes[2].port());
    client.check_error("GET foo", &moved);
    client.check_error("SPUBLISH foo message", &moved);
    client.ok("MSET {bar}a 1 {bar}b 2");
    client.check_error("MGET bar b", "CROSSSLOT");
    client.check_error("SORT bar BY weight_*", "ERR BY option of SORT denied in Cluster mode.");
    client.ok("SELECT 5");
    client.check("GET {bar}a", "(nil)");

    client.ok("MULTI");
    client.check("SET bar 1", "QUEUED");
    client.check("SET b 1", "QUEUED");
    client.check_error("EXEC", "CROSSSLOT");
    client.check("EXISTS bar", "0");
}

#[test]
fn a_cluster_with_unserved_slots_is_down_unless_told_otherwise() {
    let node = lone_node(&[]);
    let mut client = node.client();
    client.check_error("GET bar", "CLUSTERDOWN Hash slot not served");
    client.ok("CLUSTER ADDSLOTSRANGE 0 6000");
    client.check_error("GET bar", "CLUSTERDOWN The cluster is down");
    client.ok("CONFIG SET cluster-allow-reads-when-down yes");
    client.check("GET bar", "(nil)");
    client.check_error("SET bar 1", "CLUSTERDOWN The cluster is down and only accepts read");
    client.ok("CONFIG SET cluster-require-full-coverage no");
    client.ok("SET bar 1");
    client.check_error("GET foo", "CLUSTERDOWN Hash slot not served");
}

#[test]
fn a_master_in_the_minority_stops_taking_writes() {
    let mut cluster = Cluster::start(3, 0, &["--cluster-require-full-coverage", "no"]);
    cluster.nodes[1].kill();
    cluster.nodes[2].kill();
    wait_for_state(&cluster.nodes[0], "fail");
    cluster.nodes[0].client().check_error("SET bar 1", "CLUSTERDOWN");
    cluster.nodes[1].start();
    cluster.nodes[0].client().check_eventually("SET bar 1", "OK");
}

#[test]
fn a_replica_serves_reads_only_to_a_readonly_client() {
    let cluster = Cluster::start(3, 1, &[]);
    cluster.nodes[0].client().ok("SET bar 1");
    let mut replica = cluster.nodes[3].client();
    replica.check_error("GET bar", "MOVED");
    replica.ok("READONLY");
    replica.check_eventually("GET bar", "1");
    replica.check_error("SET bar 2", "MOVED");
    replica.check_error("GET foo", "MOVED");
    replica.ok("READWRITE");
    replica.check_error("GET bar", "MOVED");
}

#[test]
fn a_slot_that_is_being_moved_asks_for_the_keys_that_have_left() {
    let cluster = Cluster::start(3, 0, &[]);
    let (mut source, mut target) = (cluster.nodes[0].client(), cluster.nodes[1].client());
    let (source_id, target_id) = (id_of(&cluster.nodes[0]), id_of(&cluster.nodes[1]));
    let slot = Slot::of(b"bar");
    source.ok("SET {bar}old 1");
    target.ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"));
    source.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));

    source.check("GET {bar}old", "1");
    source.check_error(
        "SET {bar}new 2",
        &format!("ASK {slot} 127.0.0.1:{}", cluster.nodes[1].port()),
    );
    source.check_error("MGET {bar}old {bar}new", "TRYAGAIN");
    target.ok("ASKING");
    target.ok("SET {bar}new 2");
    target.check_error("GET {bar}new", "MOVED");
    target.ok("ASKING");
    target.check_error("MGET {bar}old {bar}new", "TRYAGAIN");

    let finish = format!("CLUSTER SETSLOT {slot} NODE {target_id}");
    source.check_error(&finish, "ERR Can't assign hashslot");
    source.check(&format!("CLUSTER GETKEYSINSLOT {slot} 10"), "[{bar}old]");
    target.ok(&finish);
    target.check("GET {bar}new", "2");
    wait_to_see(&cluster.nodes[2], target_id, "the new owner", |it| it.slots.contains(slot));
    source.check_eventually(&format!("CLUSTER COUNTKEYSINSLOT {slot}"), "0");
    source.check_error("GET {bar}old", "MOVED");
}

#[test]
fn a_script_does_not_change_how_its_caller_is_routed() {
    let cluster = Cluster::start(1, 1, &[]);
    let mut client = cluster.nodes[1].client();
    client.ok("EVAL \"return redis.call('READONLY')\" 0");
    client.check_error("GET a", "MOVED");
}
