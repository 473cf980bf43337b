//! A survey as a report, for `status` and `check`.

use std::fmt::{self, Display};

use serde::Serialize;

use super::survey::Surveyed;
use super::{MoveRecord, Peer, Problem, Slots, Survey, size};

#[derive(Debug, Serialize)]
pub struct Status {
    /// The masters in the order of their slots, each followed by its replicas.
    pub nodes: Vec<NodeStatus>,
    /// The `CLUSTER MOVESLOTS` moves that are running.
    pub moves: Vec<MoveRecord>,
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
}

/// A node that did not answer has no `server`, and zeros.
#[derive(Debug, Serialize)]
pub struct NodeStatus {
    #[serde(flatten)]
    pub peer: Peer,
    /// `master` or `replica`.
    pub role: &'static str,
    pub master_id: Option<String>,
    pub config_epoch: u64,
    pub slots: Slots,
    /// The product and its version.
    pub server: Option<String>,
    pub keys: u64,
    pub used_memory: u64,
    pub ops_per_second: u64,
}

impl Survey {
    pub fn status(&self) -> Status {
        let place = |it: &&Surveyed| {
            let master = it.node.master_id.and_then(|id| self.get(id)).unwrap_or(it);
            let first = master.node.slots.iter().next();
            (first.is_none(), first, master.node.address.clone(), !it.node.is_master())
        };
        let mut nodes = Vec::from_iter(&self.nodes);
        nodes.sort_by_cached_key(place);
        Status {
            nodes: nodes.into_iter().map(NodeStatus::of).collect(),
            moves: self.live().filter_map(|(_, answer)| answer.running.clone()).collect(),
            problems: self.problems(),
            warnings: self.risks(),
        }
    }
}

impl NodeStatus {
    fn of(Surveyed { node, answer }: &Surveyed) -> Self {
        let info = answer.as_ref().map(|it| it.info.clone()).unwrap_or_default();
        NodeStatus {
            peer: node.into(),
            role: if node.is_master() { "master" } else { "replica" },
            master_id: node.master_id.map(|id| id.to_string()),
            config_epoch: node.config_epoch.0,
            slots: Slots::from(&node.slots),
            server: info.server(),
            keys: info.keys(),
            used_memory: info.number("used_memory"),
            ops_per_second: info.number("instantaneous_ops_per_sec"),
        }
    }

    fn cells(&self) -> [String; 8] {
        let indent = if self.master_id.is_some() { "  " } else { "" };
        let known = |text: String| if self.server.is_some() { text } else { "-".into() };
        let slots = format!("{} ({})", self.slots.brief(), self.slots.len());
        [
            format!("{indent}{}", self.peer),
            format!("{:.8}", self.peer.id),
            self.role.into(),
            self.server.clone().unwrap_or("unreachable".into()),
            known(self.keys.to_string()),
            known(size(self.used_memory)),
            known(self.ops_per_second.to_string()),
            if self.slots.is_empty() { String::new() } else { slots },
        ]
    }
}

/// The table of nodes, and the running moves.
impl Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head = ["NODE", "ID", "ROLE", "SERVER", "KEYS", "MEMORY", "OPS/S", "SLOTS"];
        let rows = self.nodes.iter().map(NodeStatus::cells);
        let rows = Vec::from_iter([head.map(String::from)].into_iter().chain(rows));
        let widths: [usize; 8] =
            std::array::from_fn(|at| rows.iter().map(|row| row[at].len()).max().unwrap_or(0));
        for row in &rows {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            writeln!(f, "{}", String::from_iter(cells).trim_end())?;
        }
        self.moves.iter().try_for_each(|MoveRecord { slots, source, target, stage, .. }| {
            writeln!(f, "Moving slots {} from {source:.8} to {target:.8}: {stage}", slots.brief())
        })
    }
}
