//! How each concern of the node takes part in `INFO`, metrics, `CONFIG` and `DEBUG`.

use slotmesh_commands::CommandResult;
use slotmesh_protocol::monitoring::Metrics;

use super::{Info, Section};
use crate::dispatch::Call;
use crate::node::Node;

/// Every concern that has something to say, in the order in which its fields are shown.
pub(super) const PARTS: &[Part] = &[
    super::process::PART,
    super::client_list::PART,
    crate::stats::PART,
    super::keyspace::PART,
    super::debug::PART,
    super::digest::PART,
    crate::pubsub::PART,
    crate::tracking::PART,
    crate::access::PART,
    crate::memory::PART,
    crate::persistence::PART,
    crate::replication::PART,
    crate::cluster::PART,
    crate::scripting::PART,
    crate::mesh::PART,
    crate::migration::PART,
    crate::net::tls::PART,
];

/// A subcommand of `DEBUG`: its name in upper case, and a handler of the arguments after that.
pub(crate) type DebugCommand = (&'static str, fn(&mut Node, &mut Call) -> CommandResult);

/// One concern's hooks. Write those that it needs, and `..Part::NONE`.
pub(crate) struct Part {
    /// Adds its fields, if it has any, to a section of `INFO`.
    pub(crate) info: fn(&Node, Section, &mut Info),
    pub(crate) metrics: fn(&Node, &mut Metrics),
    /// Why `/readyz` must say no, if it must.
    pub(crate) ready: fn(&Node) -> Result<(), String>,
    /// `CONFIG SET` has changed the named setting. After an error all the settings are put back,
    /// and this is called again.
    pub(crate) reconfigure: fn(&mut Node, &str) -> Result<(), String>,
    /// `CONFIG RESETSTAT`.
    pub(crate) reset_stats: fn(&mut Node),
    pub(crate) debug: &'static [DebugCommand],
}

impl Part {
    pub(crate) const NONE: Part = Part {
        info: |_, _, _| {},
        metrics: |_, _| {},
        ready: |_| Ok(()),
        reconfigure: |_, _| Ok(()),
        reset_stats: |_| {},
        debug: &[],
    };
}
