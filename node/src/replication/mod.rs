//! Masters and replicas: PSYNC, the backlog, and waiting for replicas.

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

#[derive(Default)]
pub(crate) struct Replication {}
pub(crate) fn start(_: &mut Node) -> Result<(), Error> {
    Ok(())
}
pub(crate) fn is_replica(_: &Node) -> bool {
    false
}
/// Whether [`feed`] has a use for commands. Call [`Node::refresh_rules`] when that changes.
pub(crate) fn reads_log(_: &Node) -> bool {
    false
}
/// Adds a command, in RESP, to the stream. A replica forwards its master's bytes instead.
pub(crate) fn feed(_: &mut Node, _db: usize, _command: &[u8]) {}
/// The caller's unit has just been fed: its `WAIT` is for the present offset.
pub(crate) fn note_write(_: &mut Node, _: &Caller) {}
/// Refuses with `NOREPLICAS`, `READONLY` or `MASTERDOWN`.
pub(crate) fn check(_: &mut Node, _: Intent) -> CommandResult {
    Ok(())
}
pub(crate) fn interrupt_wait(_: &mut Node, _: ClientId, _: Interruption) {}
/// The socket of a client with `Role::Replica` has room.
pub(crate) fn on_writable(_: &mut Node, _: ClientId) {}
pub(crate) fn on_event(_: &mut Node, _index: usize, _: &Event) {}
pub(crate) fn forget_client(_: &mut Node, _: ClientId) {}
/// Asked on each turn of a shutdown.
pub(crate) fn replicas_have_all(_: &mut Node) -> bool {
    true
}
pub(crate) fn tick(_: &mut Node) {}
pub(crate) fn turn(_: &mut Node) {}
pub(crate) fn before_replies(_: &mut Node) {}
/// The offset that the stream has reached, which the AOF notes for `WAITAOF`.
pub(crate) fn offset(_: &Node) -> u64 {
    0
}
/// What an RDB file saved now says of the stream, if the node has one.
pub(crate) fn position(_: &Node) -> Option<crate::persistence::StreamPosition> {
    None
}
/// Memory held for replicas beyond the backlog, which eviction does not count.
pub(crate) fn buffered_bytes(_: &Node) -> usize {
    0
}
pub(crate) fn backlog_bytes(_: &Node) -> usize {
    0
}
/// Becomes a replica of this address.
pub(crate) fn follow(_: &mut Node, _master: Option<SocketAddr>) {}
/// Becomes a master.
pub(crate) fn lead(_: &mut Node) {}
/// Whether this is a replica that has finished its sync with its present master, and has a link.
pub(crate) fn is_linked(_: &Node) -> bool {
    false
}
