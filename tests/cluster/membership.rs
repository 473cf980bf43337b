//! Forming a cluster, leaving it, and finding it again at other addresses.

use std::collections::BTreeSet;

use slotmesh_harness::{Cluster, wait_until};

use crate::{id_of, lone_node, view_of, wait_for_state, wait_to_see, wait_until_up};

#[test]
fn a_node_met_by_one_member_is_learnt_by_all_and_epochs_become_distinct() {
    let cluster = Cluster::unformed(4, &[]);
    for (index, range) in ["0 5000", "5001 11000", "11001 16383"].into_iter().enumerate() {
        let mut client = cluster.nodes[index].client();
        client.ok(&format!("CLUSTER ADDSLOTSRANGE {range}"));
        client.ok(&format!("CLUSTER MEET 127.0.0.1 {}", cluster.nodes[index + 1].port()));
    }
    wait_until_up(&cluster);
    for node in &cluster.nodes {
        wait_until("four masters with four epochs", || {
            view_of(node).masters().map(|it| it.config_epoch).collect::<BTreeSet<_>>().len() == 4
        });
    }
}

#[test]
fn a_forgotten_node_is_forgotten_by_all_and_can_be_met_again_after_a_reset() {
    let cluster = Cluster::start(3, 0, &[]);
    let (extra, mut first) = (lone_node(&[]), cluster.nodes[0].client());
    let (id, meet) = (id_of(&extra), format!("CLUSTER MEET 127.0.0.1 {}", extra.port()));
    first.ok(&meet);
    cluster.nodes.iter().for_each(|node| wait_to_see(node, id, "the new node", |it| it.connected));
    first.ok(&format!("CLUSTER FORGET {id}"));
    for node in &cluster.nodes {
        wait_until("the node to be forgotten", || view_of(node).node(id).is_none());
    }

    extra.client().ok("CLUSTER RESET HARD");
    assert_eq!(view_of(&extra).nodes.len(), 1);
    assert_ne!(id_of(&extra), id);
    first.ok(&meet);
    wait_for_state(&extra, "ok");
}

#[test]
fn nodes_meet_over_ipv6() {
    let nodes = [(); 2].map(|()| lone_node(&["--bind", "127.0.0.1", "::1"]));
    nodes[1].client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    nodes[0].client().ok(&format!("CLUSTER MEET ::1 {}", nodes[1].port()));
    let moved = format!("-MOVED 12182 ::1:{}", nodes[1].port());
    nodes[0].client().check_eventually("GET foo", &moved);
}

/// The files say that the nodes were at addresses where nothing is now, so only names can help.
#[test]
fn the_cluster_re_forms_when_every_node_has_a_new_address() {
    let mut cluster = Cluster::start(3, 0, &["--cluster-announce-hostname", "localhost"]);
    cluster.nodes[0].client().ok(&format!("SET {} kept", cluster.key_on(0, "key")));
    for node in &mut cluster.nodes {
        node.stop();
        let path = node.dir().join("nodes.conf");
        let text = std::fs::read_to_string(&path).unwrap();
        std::fs::write(&path, text.replace("127.0.0.1:", "127.0.0.77:")).unwrap();
    }
    cluster.nodes.iter_mut().for_each(|node| node.start());
    wait_until_up(&cluster);
    for node in &cluster.nodes {
        wait_until("the new addresses", || {
            view_of(node).nodes.iter().all(|it| it.connected && it.address.host != "127.0.0.77")
        });
    }
    cluster.nodes[0].client().check(&format!("GET {}", cluster.key_on(0, "key")), "kept");
}

#[test]
fn announced_names_and_ports_reach_clients() {
    let nodes = [lone_node(&["--cluster-preferred-endpoint-type", "hostname"]), lone_node(&[])];
    let mut owner = nodes[1].client();
    owner.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    owner.ok(&format!("CLUSTER MEET 127.0.0.1 {}", nodes[0].port()));
    owner.ok("CONFIG SET cluster-announce-hostname db.example cluster-announce-port 6000");
    let mut client = nodes[0].client();
    client.check_eventually("GET foo", "-MOVED 12182 db.example:6000");
    let id = id_of(&nodes[1]);
    client.check(
        "CLUSTER SLOTS",
        &format!("[[0, 16383, [db.example, 6000, {id}, [ip, 127.0.0.1]]]]"),
    );
    owner.check_error("CONFIG SET cluster-announce-ip db.example", "ERR");
}
