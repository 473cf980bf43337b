//! `INFO`: chooses the sections, and has each [part](super::Part) write its fields.

use std::fmt::{Display, Write};

use slotmesh_commands::CommandResult;
use slotmesh_protocol::number::human_bytes;
use slotmesh_protocol::resp::Argv;

use super::parts::PARTS;
use crate::dispatch::Call;
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Section {
    Server,
    Clients,
    Memory,
    Persistence,
    Stats,
    Replication,
    Cpu,
    Modules,
    Commandstats,
    Errorstats,
    Latencystats,
    Cluster,
    Keyspace,
}

const TITLES: [(Section, &str); 13] = [
    (Section::Server, "Server"),
    (Section::Clients, "Clients"),
    (Section::Memory, "Memory"),
    (Section::Persistence, "Persistence"),
    (Section::Stats, "Stats"),
    (Section::Replication, "Replication"),
    (Section::Cpu, "CPU"),
    (Section::Modules, "Modules"),
    (Section::Commandstats, "Commandstats"),
    (Section::Errorstats, "Errorstats"),
    (Section::Latencystats, "Latencystats"),
    (Section::Cluster, "Cluster"),
    (Section::Keyspace, "Keyspace"),
];

/// The text of an `INFO` reply.
#[derive(Default)]
pub(crate) struct Info(String);

impl Info {
    /// Adds the line `name:value`. Line breaks in either become spaces.
    pub(crate) fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        let _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start);
            self.0.push_str(&line.replace(['\r', '\n'], " "));
        }
        self.0.push_str("\r\n");
    }

    /// Adds a field that is 0 or 1.
    pub(crate) fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    /// Adds a number of bytes, and the same as `name_human`.
    pub(crate) fn bytes(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), human_bytes(bytes));
    }
}

/// `INFO [section...]`
pub(super) fn info(node: &mut Node, call: &mut Call) -> CommandResult {
    let asked = call.args.rest();
    let mut info = Info::default();
    for (section, title) in TITLES {
        if is_asked(asked, section, title) {
            let gap = if info.0.is_empty() { "" } else { "\r\n" };
            info.0.extend([gap, "# ", title, "\r\n"]);
            PARTS.iter().for_each(|part| (part.info)(node, section, &mut info));
        }
    }
    call.reply.verbatim(info.0);
    Ok(())
}

fn is_asked(asked: Argv, section: Section, title: &str) -> bool {
    let has = |name: &str| asked.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let is_default = !matches!(section, Section::Commandstats | Section::Latencystats);
    let wants_default = asked.is_empty() || has("default");
    (is_default && wants_default) || has(title) || has("all") || has("everything")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_start_a_line() {
        let mut info = Info::default();
        info.field("config_file", "a\r\nrole:master");
        assert_eq!(info.0, "config_file:a  role:master\r\n");
    }
}
