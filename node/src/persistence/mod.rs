//! The node's files: RDB snapshots and the AOF.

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
pub(crate) struct Persistence {}
/// Loads the files. `event_loop::serve_meanwhile` keeps clients and the bus answered.
pub(crate) fn start(_: &mut Node) -> Result<(), Error> {
    Ok(())
}
pub(crate) fn is_loading(_: &Node) -> bool {
    false
}
/// Whether [`feed`] has a use for commands. Call [`Node::refresh_rules`] when that changes.
pub(crate) fn reads_log(_: &Node) -> bool {
    false
}
/// Adds a command, in RESP, to the AOF.
pub(crate) fn feed(_: &mut Node, _db: usize, _command: &[u8]) {}
/// Refuses with `MISCONF` or `LOADING`.
pub(crate) fn check(_: &mut Node, _: Cmd, _: Intent) -> CommandResult {
    Ok(())
}
/// Syncs the AOF and saves as `flags` say, before the process ends.
pub(crate) fn close(_: &mut Node, _: slotmesh_config::ShutdownFlags) -> std::io::Result<()> {
    Ok(())
}
pub(crate) fn tick(_: &mut Node) {}
pub(crate) fn turn(_: &mut Node) {}
pub(crate) fn before_replies(_: &mut Node) {}
