//! The bus's port: bad packets, and publications.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use slotmesh_harness::{Cluster, PATIENCE, wait_until};

use crate::{id_of, lone_node, wait_for_state, wait_to_see};

/// A frame of zeros that says it has this length and type.
fn frame(stated_len: u32, kind: u8) -> Vec<u8> {
    let mut frame = [b"RCmb", &stated_len.to_be_bytes()[..], &[0, 1, 0, 0, 0, kind]].concat();
    frame.resize(2256, 0);
    frame
}

#[test]
fn a_bad_packet_drops_that_link_alone() {
    let cluster = Cluster::start(3, 0, &[]);
    let node = &cluster.nodes[0];
    let packets =
        [b"PING\r\n".to_vec(), frame(8, 0), frame(u32::MAX, 0), frame(2256, 0), frame(1 << 29, 4)];
    for packet in &packets {
        let mut link = TcpStream::connect(("127.0.0.1", node.port() + 10_000)).unwrap();
        link.set_read_timeout(Some(PATIENCE)).unwrap();
        link.write_all(packet).unwrap();
        assert_eq!(link.read(&mut [0; 1]).unwrap(), 0);
    }
    assert_eq!(node.metric("slotmesh_node_cluster_bad_packets_total"), packets.len() as f64);
    assert_eq!(node.client().text("CLUSTER LINKS").matches("direction, to").count(), 2);
    node.client().ok("SET bar 1");
}

#[test]
fn publications_reach_every_node_and_shard_publications_their_shard() {
    let cluster = Cluster::start(3, 1, &[]);
    let mut subscribers = [2, 3].map(|index| cluster.nodes[index].client());
    subscribers.iter_mut().for_each(|it| it.check("SUBSCRIBE news", "[subscribe, news, 1]"));
    subscribers[1].check("SSUBSCRIBE bar", "[ssubscribe, bar, 1]");
    let mut publisher = cluster.nodes[0].client();
    publisher.pipeline((0..300).map(|number| format!("PUBLISH news {number}")));
    publisher.call("SPUBLISH bar local");
    for number in 0..300 {
        subscribers.iter_mut().for_each(|it| it.check_next(&format!("[message, news, {number}]")));
    }
    subscribers[1].check_next("[smessage, bar, local]");
    assert!(!cluster.nodes[2].client().text("CLUSTER INFO").contains("publishshard"));
}

#[test]
fn a_flood_for_a_frozen_peer_is_bounded_and_leaves_the_link_up() {
    let mut cluster = Cluster::start(3, 0, &["--cluster-link-sendbuf-limit", "1mb"]);
    let frozen = id_of(&cluster.nodes[1]);
    cluster.nodes[1].freeze();
    let (publisher, payload) = (&cluster.nodes[0], "x".repeat(100_000));
    let mut client = publisher.client();
    for _ in 0..200 {
        client.call_args(&["PUBLISH", "news", &payload]);
    }
    assert!(publisher.metric("slotmesh_node_cluster_dropped_publications_total") > 0.0);
    assert!(publisher.metric("slotmesh_node_cluster_link_buffer_bytes") < 4e6);
    wait_to_see(publisher, frozen, "the link", |it| it.connected);

    cluster.nodes[1].thaw();
    let mut subscriber = cluster.nodes[1].client();
    subscriber.check("SUBSCRIBE later", "[subscribe, later, 1]");
    wait_until("the queue to drain", || {
        cluster.nodes[0].metric("slotmesh_node_cluster_link_buffer_bytes") < 2e5
    });
    client.call("PUBLISH later hello");
    subscriber.check_next("[message, later, hello]");
    wait_for_state(&cluster.nodes[1], "ok");
}

#[test]
fn a_peer_that_answers_under_the_id_of_its_handshake_is_forgotten() {
    const KIND: usize = 13;
    const SENDER: std::ops::Range<usize> = 40..80;
    let (node, peer) = (lone_node(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut client = node.client();
    client.ok(&format!("CLUSTER MEET 127.0.0.1 1 {}", peer.local_addr().unwrap().port()));
    let (mut link, mut packet) = (peer.accept().unwrap().0, vec![0; 8]);
    link.read_exact(&mut packet).unwrap();
    packet.resize(u32::from_be_bytes(packet[4..].try_into().unwrap()) as usize, 0);
    link.read_exact(&mut packet[8..]).unwrap();

    let nodes = client.text("CLUSTER NODES");
    let handshake = nodes.lines().find(|line| line.contains("handshake")).unwrap();
    packet[SENDER].copy_from_slice(&handshake.as_bytes()[..SENDER.len()]);
    packet[KIND] = 1;
    link.write_all(&packet).unwrap();
    client.wait_for_info("cluster_known_nodes", "1");
}
