//! What is wrong with a surveyed cluster.

use serde::Serialize;
use slotmesh_protocol::slot::{Slot, SlotSet};
use slotmesh_protocol::topology::{Node, NodeFlags, Topology};

use super::survey::{Answer, Surveyed};
use super::{Slots, Survey};
use crate::refusal::{disk_is_ok, memory_is_short};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProblemKind {
    /// Slots with no owner, or one that does not answer.
    Unserved,
    /// A master with slots refuses writes.
    RefusesWrites,
    /// A replica has failed to apply a write, and its data is wrong until a full sync.
    Diverged,
    /// A node does not answer, or another server answers at its address.
    Unreachable,
    /// A node says that the cluster is down, or that a node which answers has failed.
    Down,
    /// Two nodes differ about who is a member, who replicates whom, or who owns a slot.
    Disagreement,
    /// A slot is marked as migrating or importing.
    OpenSlot,
    /// A replica has no link to its master.
    Unsynchronised,
}

impl Survey {
    /// The gravest first.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        let mut note = |kind, message| problems.push(Problem { kind, message });
        let unowned = self.unowned();
        if !unowned.is_empty() {
            note(ProblemKind::Unserved, format!("slots {} have no owner", unowned.brief()));
        }
        for Surveyed { node, answer } in &self.nodes {
            match answer {
                Ok(answer) => self.examine(node, answer, &mut note),
                Err(error) if node.slots.is_empty() => {
                    note(ProblemKind::Unreachable, format!("cannot reach {error}"));
                }
                Err(error) => {
                    let slots = Slots::from(&node.slots).brief();
                    note(
                        ProblemKind::Unserved,
                        format!("cannot reach the owner of slots {slots}, {error}"),
                    );
                }
            }
        }
        problems.sort_by_key(|problem| problem.kind);
        problems
    }

    /// What works now, but would not survive one failure.
    pub fn risks(&self) -> Vec<String> {
        let hosts = Vec::from_iter(self.nodes.iter().map(|it| &it.node.address.host));
        let has_several_hosts = hosts.iter().any(|host| *host != hosts[0]);
        let risk = |Surveyed { node, .. }: &Surveyed| {
            let replicas = self.replicas_of(node.id).filter(|it| it.is_in_sync());
            let hosts = Vec::from_iter(replicas.map(|it| &it.node.address.host));
            if hosts.is_empty() {
                let has_any = self.replicas_of(node.id).any(|it| it.answer.is_ok());
                let which = if has_any { " that is in sync" } else { "" };
                Some(format!("{} has no replica{which}", node.address))
            } else {
                (has_several_hosts && hosts.iter().all(|host| **host == node.address.host))
                    .then(|| format!("{} has no replica on another host", node.address))
            }
        };
        let risks = self.masters().filter(|it| !it.node.slots.is_empty()).filter_map(risk);
        let masters = Vec::from_iter(self.voters().map(|it| it.node.address.host.as_str()));
        let crowding = crowding(&masters).filter(|_| has_several_hosts);
        risks.chain(crowding).chain(self.live().flat_map(shortages)).collect()
    }

    /// The masters with slots, whether they answer or not.
    pub(super) fn voters(&self) -> impl Iterator<Item = &Surveyed> {
        self.nodes.iter().filter(|it| !it.node.slots.is_empty())
    }

    /// Whether enough of them answer to elect a replica.
    pub(super) fn can_elect(&self) -> bool {
        2 * self.voters().filter(|it| it.answer.is_ok()).count() > self.voters().count()
    }

    pub(super) fn unowned(&self) -> Slots {
        let owned = SlotSet::from_iter(self.nodes.iter().flat_map(|it| it.node.slots.iter()));
        Slot::all().filter(|&slot| !owned.contains(slot)).collect()
    }

    fn examine(&self, node: &Node, answer: &Answer, note: &mut impl FnMut(ProblemKind, String)) {
        let address = &node.address;
        if let Some(difference) = self.difference(&answer.view) {
            note(ProblemKind::Disagreement, format!("{address} {difference}"));
        }
        let is_doubted = |other: &&Node| {
            let flags = answer.view.node(other.id).map(|it| it.flags).unwrap_or_default();
            flags.intersects(NodeFlags::PFAIL | NodeFlags::FAIL)
        };
        if let Some(other) = self.live().map(|(other, _)| other).find(is_doubted) {
            note(ProblemKind::Down, format!("{address} cannot reach {}", other.address));
        } else if answer.info.text("cluster_state") != "ok" {
            note(ProblemKind::Down, format!("{address} says that the cluster is down"));
        }
        for (marks, state) in [(&node.migrating, "migrating"), (&node.importing, "importing")] {
            if !marks.is_empty() {
                let slots = Slots::from_iter(marks.iter().map(|(slot, _)| *slot)).brief();
                note(ProblemKind::OpenSlot, format!("slots {slots} are {state} on {address}"));
            }
        }
        if let Some(refusal) = answer.refusal.as_ref().filter(|_| !node.slots.is_empty()) {
            note(ProblemKind::RefusesWrites, format!("{address} refuses writes: {refusal}"));
        }
        if let Some(fault) = answer.info.sync_fault().filter(|_| !node.is_master()) {
            let kind = match answer.info.divergence() {
                Some(_) => ProblemKind::Diverged,
                None => ProblemKind::Unsynchronised,
            };
            note(kind, format!("{address} {fault}"));
        }
    }

    /// The first difference between one node's view and what the other nodes report about
    /// themselves.
    fn difference(&self, view: &Topology) -> Option<String> {
        self.nodes.iter().find_map(|Surveyed { node, answer }| {
            let what = match view.node(node.id) {
                None if answer.is_err() && node.slots.is_empty() => return None,
                None => "does not know",
                Some(seen) if seen.master_id != node.master_id => "disagrees about the role of",
                Some(seen) if seen.slots != node.slots => "disagrees about the slots of",
                Some(_) => return None,
            };
            Some(format!("{what} {}", node.address))
        })
    }
}

/// A resource that a node is running out of, although it does not refuse writes yet.
fn shortages((node, answer): (&Node, &Answer)) -> Vec<String> {
    if answer.refusal.is_some() && !node.slots.is_empty() {
        return Vec::new();
    }
    let findings = [
        (!disk_is_ok(&answer.info), "could not write its last snapshot or AOF"),
        (memory_is_short(&answer.info), "is near its maxmemory, where it may refuse writes"),
    ];
    let found = findings.into_iter().filter(|(is_so, _)| *is_so);
    found.map(|(_, text)| format!("{} {text}", node.address)).collect()
}

/// Takes the host of each master with slots.
fn crowding(hosts: &[&str]) -> Option<String> {
    let count = |host| hosts.iter().filter(|other| **other == host).count();
    let host = *hosts.iter().find(|host| 2 * count(**host) >= hosts.len())?;
    let (own, all) = (count(host), hosts.len());
    Some(format!("{host} has {own} of the {all} masters, so without it none could fail over"))
}

#[cfg(test)]
mod tests {
    use super::crowding;

    #[test]
    fn a_majority_of_masters_must_outlive_any_host() {
        assert_eq!(crowding(&["a", "b", "c"]), None);
        assert_eq!(crowding(&["a", "b", "c", "a", "b"]), None);
        assert!(crowding(&["a", "b", "b"]).unwrap().starts_with("b has 2 of the 3 masters"));
        assert!(crowding(&["a", "b", "c", "c"]).unwrap().starts_with("c has 2 of the 4 masters"));
    }
}
