//! This node as a member of a cluster: the bus, nodes.conf and who serves which slot.

#![allow(unused_imports)]
use crate::Error;
use crate::clients::{ClientId, Interruption};
use crate::dispatch::{Call, Caller, Family, Intent, Request};
use crate::node::Node;
use mio::event::Event;
use slotmesh_commands::{Change, CommandResult};
use slotmesh_protocol::command::{Cmd, Flags, Spec};
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) const HANDLERS: Family = &[];

pub(crate) struct Cluster {}
/// `ASKING` and `READONLY`.
#[derive(Clone, Default)]
pub(crate) struct ClientRouting {}
impl ClientRouting {
    pub(crate) fn after_command(&mut self, _: Option<Cmd>, _in_transaction: bool) {}
}
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Here,
    /// A session's request whose first key is here, and some other key is not.
    Spanning,
}
/// Where the requests, one or a transaction's, can run; or `MOVED`, `CROSSSLOT` and the like.
/// A session may mix slots. `Request::hashed` has the slot of a one-key command.
pub(crate) fn route(
    _: &mut Node,
    _: &Caller,
    _: &[Request],
    _: Intent,
) -> CommandResult<Placement> {
    Ok(Placement::Here)
}
pub(crate) fn start(_: &mut Node) -> Result<(), Error> {
    Ok(())
}
/// This is also called inside a long script or load, when the data must be left alone.
pub(crate) fn on_event(_: &mut Node, _index: usize, _: &Event) {}
/// Asked on each turn of a shutdown: whether no hand-over to a replica is left to wait for.
pub(crate) fn hand_over(_: &mut Node) -> bool {
    true
}
pub(crate) fn turn(_: &mut Node) {}
/// Keeps up heartbeats from inside a long script or load, and leaves the data alone.
pub(crate) fn turn_meanwhile(_: &mut Node) {}
