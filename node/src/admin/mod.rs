//! The commands that look at the server and its connections.

mod client_control;
mod client_list;
mod client_memory;
mod config;
mod connection;
mod debug;
mod digest;
mod info;
mod keyspace;
mod monitoring;
mod parts;
mod process;
mod profile;

use std::net::SocketAddr;

pub(crate) use client_control::disconnect;
pub(crate) use client_list::{address, describe_client, find_client};
pub(crate) use client_memory::client_memory;
pub(crate) use connection::own_connection;
pub(crate) use info::{Info, Section};
pub(crate) use monitoring::answer_probes;
pub(crate) use parts::Part;
pub(crate) use profile::Profile;
use slotmesh_protocol::command::Cmd;

use crate::clients::ClientId;
use crate::dispatch::Family;
use crate::node::Node;
use crate::{Error, stats};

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
    (Cmd::Debug, debug::debug),
    (Cmd::Lolwut, process::lolwut),
    (Cmd::ModuleList, process::modules),
    (Cmd::ClientId, profile::id),
    (Cmd::ClientGetname, profile::get_name),
    (Cmd::ClientSetname, profile::set_name),
    (Cmd::ClientSetinfo, profile::set_info),
    (Cmd::ClientNoEvict, profile::no_evict),
    (Cmd::ClientNoTouch, profile::no_touch),
    (Cmd::ClientReply, profile::reply),
    (Cmd::ClientInfo, client_list::own),
    (Cmd::ClientList, client_list::list),
    (Cmd::ClientKill, client_control::kill),
    (Cmd::ClientUnblock, client_control::unblock),
    (Cmd::ClientPause, client_control::pause),
    (Cmd::ClientUnpause, client_control::unpause),
];

#[derive(Default)]
pub(crate) struct Admin {
    process: process::Process,
    questions: monitoring::Questions,
    /// `metrics-listen`, with the port that was given for 0.
    metrics_address: Option<SocketAddr>,
}

pub(crate) fn start(node: &mut Node) -> Result<(), Error> {
    process::start(node);
    monitoring::start(node)
}

pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    stats::forget_client(node, id);
}

pub(crate) fn tick(node: &mut Node) {
    stats::tick(node);
    client_memory::enforce_limit(node);
}
