//! The commands that look at the server and its connections.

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
pub(crate) struct Admin {}
/// What a client has said about itself.
#[derive(Default)]
pub(crate) struct Profile {}
impl Profile {
    pub(crate) fn is_monitor(&self) -> bool {
        false
    }
}
pub(crate) fn start(_: &mut Node) -> Result<(), Error> {
    Ok(())
}
pub(crate) fn forget_client(_: &mut Node, _: ClientId) {}
pub(crate) fn tick(_: &mut Node) {}
