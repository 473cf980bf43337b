//! Who may connect, and what they may run.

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
pub(crate) struct Access {}
#[derive(Clone, Default)]
pub(crate) struct Login {}
impl Login {
    pub(crate) fn internal() -> Self {
        Login {}
    }
}
pub(crate) fn first_login(_: &Node) -> Login {
    Login {}
}
pub(crate) fn must_log_in(_: &Node, _: ClientId) -> bool {
    false
}
/// Protected mode.
pub(crate) fn refusal_of_connection(_: &Node, _peer: Option<SocketAddr>) -> Option<&'static str> {
    None
}
/// Refuses protected commands, and with `NOAUTH` or `NOPERM`. Also called inside transactions and scripts.
pub(crate) fn check(_: &mut Node, _: &Caller, _: Request) -> CommandResult {
    Ok(())
}
