//! Nodes in cluster mode, as their clients and operators see them.

mod bus;
mod commands;
mod failover;
mod membership;
mod nodes_file;
mod routing;
mod secret;

use slotmesh_harness::{Cluster, Server, wait_until};
use slotmesh_protocol::topology::{Node, NodeId, Topology};

/// A node in cluster mode that has met nobody.
fn lone_node(args: &[&str]) -> Server {
    Server::node(&[&["--cluster-enabled", "yes"], args].concat())
}

fn id_of(node: &Server) -> NodeId {
    NodeId::parse(node.client().text("CLUSTER MYID").as_bytes()).unwrap()
}

fn view_of(node: &Server) -> Topology {
    Topology::parse(&node.client().text("CLUSTER NODES")).unwrap()
}

/// Waits until one node's entry for another passes a test.
#[track_caller]
fn wait_to_see(viewer: &Server, id: NodeId, what: &str, test: impl Fn(&Node) -> bool) {
    wait_until(what, || view_of(viewer).node(id).is_some_and(&test));
}

#[track_caller]
fn wait_for_state(node: &Server, state: &str) {
    let line = format!("cluster_state:{state}");
    wait_until(&line, || node.client().text("CLUSTER INFO").contains(&line));
}

#[track_caller]
fn wait_until_up(cluster: &Cluster) {
    cluster.nodes.iter().for_each(|node| wait_for_state(node, "ok"));
}
