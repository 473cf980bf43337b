//! nodes.conf: old files open whole, and bad ones stop the start.

use std::fs;

use slotmesh_harness::Server;
use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::Epoch;

use crate::{id_of, lone_node, view_of};

fn node_with_file(text: &str) -> Server {
    let node = Server::stopped_node(&["--cluster-enabled", "yes"]);
    fs::write(node.dir().join("nodes.conf"), text).unwrap();
    node
}

/// The peers in these files have no address, so the node calls nobody.
#[test]
fn the_files_of_this_and_of_redis_releases_open_whole() {
    for text in
        [include_str!("fixtures/slotmesh-0.1.conf"), include_str!("fixtures/redis-7.0.conf")]
    {
        let mut node = node_with_file(text);
        node.start();
        node.restart();
        let view = view_of(&node);
        let myself = view.myself().unwrap();
        assert_eq!((view.nodes.len(), myself.id.as_str()), (3, "a".repeat(40).as_str()));
        assert_eq!((myself.config_epoch, myself.slots.len()), (Epoch(4), 8193));
        assert_eq!(myself.migrating[0].0, Slot::new(77).unwrap());
        assert_eq!(view.replicas_of(myself.id).count(), 1);
        assert_eq!(view.owner(Slot::new(9000).unwrap()).unwrap().config_epoch, Epoch(7));
        let saved = fs::read_to_string(node.dir().join("nodes.conf")).unwrap();
        assert!(saved.ends_with("vars currentEpoch 9 lastVoteEpoch 7\n"), "{saved}");
    }
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    let whole = include_str!("fixtures/slotmesh-0.1.conf");
    for (text, cause) in
        [(whole.replace("0-8191", "0-x"), "line 1"), (whole.replace("vars", "#"), "line 4")]
    {
        let mut node = node_with_file(&text);
        let output = node.start_expecting_failure();
        assert!(output.contains("nodes.conf") && output.contains(cause), "{output}");
        assert_eq!(fs::read_to_string(node.dir().join("nodes.conf")).unwrap(), text);
    }
}

#[test]
fn a_change_is_on_disk_before_its_reply() {
    let mut node = lone_node(&[]);
    let id = id_of(&node);
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    node.kill();
    node.start();
    assert_eq!(id_of(&node), id);
    node.client().check_eventually("SET key 1", "OK");
}

#[test]
fn two_nodes_cannot_share_a_file() {
    let first = lone_node(&[]);
    first.client().ok("CLUSTER SAVECONFIG");
    let dir = first.dir().to_str().unwrap();
    let mut second = Server::stopped_node(&["--cluster-enabled", "yes", "--dir", dir]);
    assert!(second.start_expecting_failure().contains("another node is using it"));
}

#[test]
fn a_change_that_cannot_be_saved_is_reported_and_saved_later() {
    let node = lone_node(&[]);
    let obstacle = node.dir().join("nodes.conf.tmp");
    slotmesh_harness::wait_until("a free name", || fs::create_dir(&obstacle).is_ok());
    node.client().check_error("CLUSTER ADDSLOTS 1234", "ERR error saving the cluster node config");
    fs::remove_dir(&obstacle).unwrap();
    slotmesh_harness::wait_until("the save", || {
        fs::read_to_string(node.dir().join("nodes.conf")).unwrap().contains("connected 1234")
    });
}
