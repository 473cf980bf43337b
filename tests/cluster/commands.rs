//! The `CLUSTER` subcommands' replies, and their refusals.

use slotmesh_harness::{Cluster, Server};

use crate::{id_of, lone_node};

#[test]
fn bad_arguments_get_redis_errors_and_change_nothing() {
    let node = lone_node(&[]);
    let (mut client, id, unknown) = (node.client(), id_of(&node), "0".repeat(40));
    client.ok("CLUSTER ADDSLOTS 5");
    for (command, error) in [
        ("ADDSLOTS 16384", "Invalid or out of range slot"),
        ("ADDSLOTS 4 5", "Slot 5 is already busy"),
        ("ADDSLOTS 1 1", "Slot 1 specified multiple times"),
        ("ADDSLOTSRANGE 9 8", "start slot number 9 is greater than end slot number 8"),
        ("ADDSLOTSRANGE 1 2 3", "wrong number of arguments"),
        ("DELSLOTS 5 6", "Slot 6 is already unassigned"),
        ("MEET nowhere 1", "Invalid node address specified: nowhere:1"),
        ("MEET 127.0.0.1 60000", "Invalid node address specified"),
        ("FAILOVER", "You should send CLUSTER FAILOVER to a replica"),
        ("RESET GENTLY", "syntax error"),
        ("SET-CONFIG-EPOCH -1", "Invalid config epoch specified: -1"),
        ("SETSLOT 5 AWAY", "Invalid CLUSTER SETSLOT action"),
        ("COUNTKEYSINSLOT -1", "Invalid slot"),
        ("REPLICAS nobody", "Unknown node nobody"),
        (&format!("FORGET {id}"), "I tried hard but I can't forget myself"),
        (&format!("REPLICATE {id}"), "Can't replicate myself"),
        (&format!("SETSLOT 5 MIGRATING {unknown}"), "I don't know about node"),
        (&format!("SETSLOT 5 IMPORTING {id}"), "I'm already the owner of hash slot 5"),
    ] {
        client.check_error(&format!("CLUSTER {command}"), &format!("ERR {error}"));
    }
    assert!(client.text("CLUSTER NODES").ends_with("myself,master - 0 0 0 connected 5\n"));
    client.check("CLUSTER BUMPEPOCH", "BUMPED 1");
    client.check("CLUSTER BUMPEPOCH", "STILL 1");
    client.check("CLUSTER KEYSLOT {foo}bar", "12182");
    client.ok("CLUSTER FLUSHSLOTS");
    client.check("CLUSTER SLOTS", "[]");
}

#[test]
fn a_standalone_server_has_no_cluster() {
    let node = Server::node(&[]);
    for command in ["CLUSTER INFO", "CLUSTER ADDSLOTS 1", "ASKING"] {
        node.client().check_error(command, "ERR This instance has cluster support disabled");
    }
}

#[test]
fn every_report_describes_the_same_cluster() {
    let cluster = Cluster::start(3, 1, &[]);
    let (master, replica) = (&cluster.nodes[0], &cluster.nodes[3]);
    let (master_id, replica_id) = (id_of(master), id_of(replica));
    let mut client = cluster.nodes[1].client();
    let member = |node: &Server| format!("[127.0.0.1, {}, {}, []]", node.port(), id_of(node));
    let first = format!(", {}, {}]", member(master), member(replica));
    slotmesh_harness::wait_until("the replica in SLOTS", || {
        client.text("CLUSTER SLOTS").contains(&first)
    });
    let shards = client.text("CLUSTER SHARDS");
    assert_eq!((shards.matches("slots").count(), shards.matches("role, replica").count()), (3, 3));
    assert!(client.text(&format!("CLUSTER REPLICAS {master_id}")).contains(replica_id.as_str()));
    assert_eq!(
        master.client().text("CLUSTER MYSHARDID"),
        replica.client().text("CLUSTER MYSHARDID")
    );
    assert_eq!(client.text("CLUSTER LINKS").matches("direction, to").count(), 5);
    client.check(&format!("CLUSTER COUNT-FAILURE-REPORTS {master_id}"), "0");
    let info = client.text("CLUSTER INFO");
    assert!(info.contains("cluster_known_nodes:6\r\ncluster_size:3\r\n"), "{info}");
    assert_eq!(master.metric("slotmesh_node_cluster_slots{state=\"ok\""), 16384.0);
}
