//! The commands that look at the server and its connections.

mod config;
mod connection;
mod info;
mod parts;
mod process;

pub(crate) use info::{Info, Section};
pub(crate) use parts::Part;
use slotmesh_protocol::command::Cmd;

use crate::Error;
use crate::clients::ClientId;
use crate::dispatch::Family;
use crate::node::Node;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Ping, connection::ping),
    (Cmd::Echo, connection::echo),
    (Cmd::Quit, connection::quit),
    (Cmd::Select, connection::select),
    (Cmd::Hello, connection::hello),
    (Cmd::Reset, connection::reset),
    (Cmd::Time, process::time),
    (Cmd::Command, process::command),
    (Cmd::CommandCount, process::command),
    (Cmd::CommandDocs, process::command),
    (Cmd::CommandGetkeys, process::command),
    (Cmd::CommandGetkeysandflags, process::command),
    (Cmd::CommandInfo, process::command),
    (Cmd::CommandList, process::command),
    (Cmd::ConfigGet, config::get),
    (Cmd::ConfigSet, config::set),
    (Cmd::ConfigRewrite, config::rewrite),
    (Cmd::ConfigResetstat, config::reset_stats),
    (Cmd::Info, info::info),
];

#[derive(Default)]
pub(crate) struct Admin {
    process: process::Process,
}

/// What a client has said about itself.
#[derive(Default)]
pub(crate) struct Profile {}

impl Profile {
    pub(crate) fn is_monitor(&self) -> bool {
        false
    }
}

pub(crate) fn start(node: &mut Node) -> Result<(), Error> {
    process::start(node)
}

pub(crate) fn forget_client(_: &mut Node, _: ClientId) {}

pub(crate) fn tick(_: &mut Node) {}
