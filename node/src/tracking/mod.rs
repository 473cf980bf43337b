//! Telling clients that keys which they have cached are changed.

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
pub(crate) struct Tracking {}
#[derive(Default)]
pub(crate) struct ClientTracking {}
pub(crate) fn is_active(_: &Node) -> bool {
    false
}
pub(crate) fn note_read(_: &mut Node, _: &Caller, _: Request) {}
pub(crate) fn on_change(_: &mut Node, _: Change<&[u8]>, _writer: Option<&Caller>) {}
/// A client's request is over. The spec is `None` if it was unknown or postponed.
pub(crate) fn after_request(_: &mut Node, _: ClientId, _: Option<&'static Spec>) {}
pub(crate) fn forget_client(_: &mut Node, _: ClientId) {}
pub(crate) fn turn(_: &mut Node) {}
