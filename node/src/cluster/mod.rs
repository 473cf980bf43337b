//! This node as a member of a cluster: the bus, nodes.conf and who serves which slot.
//!
//! The protocol itself is in `slotmesh-cluster`, which does no I/O. [`driver`] feeds it and carries
//! out what it decides. The functions here tell the node's other concerns what they need of it.

mod bus;
mod commands;
mod departure;
mod driver;
mod link;
mod metrics;
mod nodes_file;
mod reports;
mod resolver;
mod routing;
mod scan;
mod secret;
mod settings;

use std::net::SocketAddr;
use std::rc::Rc;

pub(crate) use commands::{HANDLERS, node_id, slot_list};
pub(crate) use departure::hand_over;
pub(crate) use driver::{keep_alive, on_event, start, turn, turn_meanwhile};
pub(crate) use routing::{ClientRouting, Placement, route, serves_key};
use slotmesh_cluster::{Offset, State};
use slotmesh_commands::CommandResult;
use slotmesh_config::NodeSettings;
use slotmesh_protocol::listening::check_directory_of;
use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::NodeId;

use crate::admin::Part;
use crate::node::Node;
use crate::pubsub::Space;

pub(crate) const PART: Part = Part {
    metrics: metrics::metrics,
    ready,
    reconfigure: settings::reconfigure,
    reset_stats: metrics::reset,
    ..Part::NONE
};

pub(crate) struct Cluster {
    /// The protocol's state machine.
    view: slotmesh_cluster::Cluster,
    bus: bus::Bus,
    file: nodes_file::NodesFile,
    resolver: resolver::Resolver,
    driver: driver::Driver,
    departure: departure::Departure,
    counters: metrics::Counters,
}

#[inline]
pub(crate) fn view(node: &Node) -> Option<&slotmesh_cluster::Cluster> {
    node.cluster.as_ref().map(|cluster| &cluster.view)
}

/// The number of the bus's links, and the bytes of their buffers.
pub(crate) fn bus_usage(node: &Node) -> (usize, usize) {
    node.cluster.as_ref().map_or((0, 0), |it| (it.bus.link_count(), it.bus.memory_bytes()))
}

/// The view, for a command that a standalone server refuses.
pub(crate) fn enabled_view(node: &Node) -> CommandResult<&slotmesh_cluster::Cluster> {
    commands::enabled(node).map(|cluster| &cluster.view)
}

/// Gives the protocol an input, and saves and sends what follows. Not for use inside a script.
pub(crate) fn update<T>(
    node: &mut Node,
    input: impl FnOnce(&mut slotmesh_cluster::Cluster) -> T,
) -> Option<T> {
    driver::observe(node);
    let result = input(&mut node.cluster.as_mut()?.view);
    driver::settle(node, driver::Access::Free);
    Some(result)
}

/// A node that is new, or whose cluster is down, is still ready for the commands that mend that.
fn ready(node: &Node) -> Result<(), String> {
    match node.cluster.as_ref().and_then(|cluster| cluster.file.failure()) {
        Some(cause) => Err(format!("the cluster's state cannot be saved: {cause}")),
        None => Ok(()),
    }
}

pub(crate) fn my_id(node: &Node) -> Option<NodeId> {
    view(node).map(|view| view.myself().id)
}

/// Whether the cluster has this node down as a replica.
pub(crate) fn is_replica(node: &Node) -> bool {
    view(node).is_some_and(|view| !view.myself().is_master())
}

/// Whether both this node and `other` are masters.
pub(crate) fn are_masters(node: &Node, other: NodeId) -> bool {
    !is_replica(node)
        && view(node).and_then(|view| view.node(other)).is_some_and(|it| it.is_master())
}

pub(crate) fn owner(node: &Node, slot: Slot) -> Option<NodeId> {
    view(node)?.owner(slot).map(|owner| owner.id)
}

/// The masters that own slots, this node included if it is one.
pub(crate) fn masters(node: &Node) -> impl Iterator<Item = NodeId> {
    let members = view(node).into_iter().flat_map(|view| view.nodes());
    members.filter(|member| member.slot_count() > 0).map(|member| member.id)
}

/// Where another node takes clients.
pub(crate) fn address(node: &Node, id: NodeId) -> Option<SocketAddr> {
    view(node)?.node(id)?.address()
}

/// Whether a majority has found a node down, or it is no longer a member.
pub(crate) fn is_failed(node: &Node, id: NodeId) -> bool {
    view(node).and_then(|view| view.node(id)).is_none_or(|member| member.has_failed())
}

/// Whether nodes.conf could not be saved, so that this node tells the others nothing.
pub(crate) fn is_unsaved(node: &Node) -> bool {
    node.cluster.as_ref().is_some_and(|cluster| cluster.file.is_behind())
}

/// Whether replicas may sync from this node. A restarted master must first learn that none of them
/// holds more than it does.
pub(crate) fn may_feed_replicas(node: &Node) -> bool {
    view(node).is_none_or(|view| view.state() != State::Recovering)
}

/// Whether this replica may acknowledge more than it has so far.
pub(crate) fn may_acknowledge(node: &Node) -> bool {
    view(node).is_none_or(|view| view.may_acknowledge())
}

/// Under `sync-replication`: the offset up to which writes are done, given what each replica has
/// acknowledged.
pub(crate) fn confirmed_offset(
    node: &mut Node,
    acknowledged: impl IntoIterator<Item = (NodeId, u64)>,
) -> u64 {
    let acknowledged = acknowledged.into_iter().map(|(id, offset)| (id, Offset(offset)));
    node.cluster.as_mut().map_or(0, |cluster| cluster.view.confirm(acknowledged).0)
}

/// Under `sync-replication`: why no replica's acknowledgement would count now, if none would.
pub(crate) fn protection(node: &Node) -> Result<(), String> {
    view(node).map_or(Ok(()), |view| view.protection().map_err(|cause| cause.to_string()))
}

/// Sends a message to the subscribers of the other nodes: all of them, or those of this shard.
pub(crate) fn publish(node: &mut Node, space: Space, channel: &[u8], message: &[u8]) {
    let Some(cluster) = &mut node.cluster else { return };
    let (view, sharded) = (&cluster.view, space == Space::Shard);
    let shard_of = |member: &slotmesh_cluster::Node| member.master_id().unwrap_or(member.id);
    let members = view.nodes().filter(|member| member.is_member());
    let audience = members.filter(|member| !sharded || shard_of(member) == shard_of(view.myself()));
    let parcel = Rc::new(link::Parcel::new(channel, message, sharded));
    let limit = node.settings.cluster_link_sendbuf_limit;
    // A node that cannot save nodes.conf sends nothing, and is soon replaced. If it kept messages
    // for later, its subscribers would hear them again from its successor.
    let can_send = !cluster.file.is_behind();
    for link in audience.filter_map(|member| member.link()) {
        let is_queued = can_send && cluster.bus.post(link, &parcel, limit);
        cluster.counters.note_publication(sharded, is_queued);
    }
    node.net.wake_at(node.clock.now());
}

pub(crate) fn check_settings(given: &NodeSettings) -> Result<(), crate::Error> {
    if given.cluster_enabled {
        settings::of(given).map_err(crate::Error::Settings)?;
        let path = given.cluster_config_file.as_ref();
        check_directory_of(path).map_err(|cause| crate::Error::file(path, cause))?;
    }
    Ok(())
}
