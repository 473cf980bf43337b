//! `cluster-secret`, which keeps strangers off the bus.

use std::io::{Read, Write};
use std::net::TcpStream;

use slotmesh_harness::{Cluster, PATIENCE, Server, wait_until};

use crate::{lone_node, view_of};

fn meet(node: &Server, other: &Server) {
    node.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
}

fn wait_for_log(node: &Server, text: &str) {
    wait_until(text, || node.log().contains(text));
}

#[test]
fn a_node_without_the_secret_cannot_join_and_both_say_why() {
    for (flags, members_view, strangers_view) in [
        (
            &["--cluster-secret", "other"][..],
            "has another cluster-secret",
            "did not take this node's",
        ),
        (&[], "gave no cluster-secret", ""),
    ] {
        let (member, stranger) = (lone_node(&["--cluster-secret", "ours"]), lone_node(flags));
        meet(&stranger, &member);
        wait_for_log(&member, members_view);
        wait_for_log(&stranger, strangers_view);
        assert_eq!(view_of(&member).nodes.len(), 1);
        assert!(member.client().text("CLUSTER INFO").contains("messages_received:0\r"));
    }
}

#[test]
fn a_caller_that_stalls_is_dropped_and_learns_only_a_nonce() {
    let node = lone_node(&["--cluster-secret", "ours", "--cluster-node-timeout", "500"]);
    let mut link = TcpStream::connect(("127.0.0.1", node.port() + 10_000)).unwrap();
    link.set_read_timeout(Some(PATIENCE)).unwrap();
    link.write_all(&[&b"SMkey001"[..], &[0; 40]].concat()).unwrap();
    assert!(link.read_to_end(&mut Vec::new()).unwrap() <= 32);
}

#[test]
fn it_is_turned_on_and_changed_in_a_running_cluster() {
    let cluster = Cluster::start(2, 0, &[]);
    let mut subscriber = cluster.nodes[1].client();
    subscriber.call("SUBSCRIBE news");
    let link_times = |node: &Server| {
        let links = node.client().text("CLUSTER LINKS");
        let times = links.split("create-time, ").skip(1).map(|rest| rest[..13].to_owned());
        Vec::from_iter(times)
    };
    for (steps, is_last) in [
        ("cluster-secret-also one", false),
        ("cluster-secret one cluster-secret-also '' cluster-secret-required no", false),
        ("cluster-secret-required yes", true),
        ("cluster-secret-also two", false),
        ("cluster-secret two cluster-secret-also one", false),
        ("cluster-secret-also ''", true),
    ] {
        let before = link_times(&cluster.nodes[0]);
        cluster.nodes.iter().for_each(|node| node.client().ok(&format!("CONFIG SET {steps}")));
        wait_until("the links to be made again", || {
            let links = link_times(&cluster.nodes[0]);
            links.len() == 2 && !(is_last && links.iter().any(|link| before.contains(link)))
        });
    }
    cluster.nodes[0].client().call("PUBLISH news hello");
    subscriber.check_next("[message, news, hello]");
    let newcomer = lone_node(&["--cluster-secret", "two"]);
    meet(&newcomer, &cluster.nodes[0]);
    wait_until("the newcomer to join", || view_of(&cluster.nodes[1]).nodes.len() == 3);
}
