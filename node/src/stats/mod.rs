//! Counting and timing what the node does.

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
pub(crate) struct Stats {
    pub(crate) connections: u64,
    pub(crate) rejected_connections: u64,
    pub(crate) query_limit_disconnections: u64,
    pub(crate) output_limit_disconnections: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
}
/// For `MONITOR`, which shows a script before the commands that it calls.
pub(crate) fn before_command(_: &mut Node, _: &Caller, _: Request) {}
pub(crate) fn after_command(
    _: &mut Node,
    _: &Caller,
    _: Request,
    _: Duration,
    _: Option<&slotmesh_commands::Error>,
) {
}
pub(crate) fn count_rejection(_: &mut Node, _: Option<Cmd>, _: &slotmesh_commands::Error) {}
/// Records a delay for `LATENCY`, if it reaches `latency-monitor-threshold`.
pub(crate) fn note_latency(_: &mut Node, _event: &'static str, _: Duration) {}
