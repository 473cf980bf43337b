//! Scripts and functions.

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
pub(crate) struct Scripting {}
/// The flags of a scripting command, with those that its script declares.
pub(crate) fn declared_flags(_: &mut Node, request: Request) -> Flags {
    request.spec.flags
}
/// Refuses with `BUSY`, unless the intent has `ALLOW_BUSY`.
pub(crate) fn check_not_busy(_: &Node, _: Intent) -> CommandResult {
    Ok(())
}
/// The source of each function library.
pub(crate) fn libraries(_: &Node) -> Vec<Vec<u8>> {
    Vec::new()
}
/// Replaces all function libraries or none, and logs nothing.
pub(crate) fn replace_libraries(_: &mut Node, _: Vec<Vec<u8>>) -> Result<(), String> {
    Ok(())
}
pub(crate) fn memory_bytes(_: &Node) -> usize {
    0
}
