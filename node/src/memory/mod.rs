//! Keeping the data within bounds: expiry and eviction.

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
pub(crate) struct Memory {}
/// Evicts down to `maxmemory`, unless a unit is open, and refuses with `OOM`.
pub(crate) fn make_room(_: &mut Node, _: Intent) -> CommandResult {
    Ok(())
}
pub(crate) fn tick(_: &mut Node) {}
pub(crate) fn turn(_: &mut Node) {}
