//! Decides which nodes' views are of the cluster that the proxy serves.
//!
//! A cluster has no ID of its own, and an address can pass to a server of another cluster. So the
//! cluster is known by its nodes' IDs: a view belongs to it if the view lists one of its masters.

use std::collections::BTreeSet;

use slotmesh_protocol::topology::{Address, NodeId, Topology};

use super::merge::{Knowledge, Survey};
use crate::routes::{Role, Routes};

/// The nodes of the cluster, as of the last table in which any node had slots.
#[derive(Default)]
pub(super) struct Membership {
    owners: BTreeSet<NodeId>,
    members: BTreeSet<NodeId>,
    /// Every seed at which a member has been. Whatever else answers there is not believed.
    proven_seeds: BTreeSet<Address>,
    /// Whether the seeds that are silent have been waited for long enough.
    pub(super) has_waited: bool,
}

/// Why no view can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Undecided {
    /// Seeds that have yet to answer could outvote those that have.
    TooEarly,
    /// As many seeds belong to one cluster as to another.
    Tied,
}

impl Membership {
    /// Takes note of a table that is about to be used.
    pub(super) fn remember(&mut self, routes: &Routes, survey: &Survey, seeds: &[Address]) {
        let owners = routes.members().filter(|backend| matches!(backend.role, Role::Owner(_)));
        let owners = BTreeSet::from_iter(owners.filter_map(|backend| backend.node));
        if owners.is_empty() {
            return;
        }
        self.owners = owners;
        self.members = routes.members().filter_map(|backend| backend.node).collect();
        let is_proven = |seed: &&Address| {
            self.proven_seeds.contains(seed)
                || routes.members().any(|backend| backend.address == **seed)
                || survey.get(seed).and_then(Knowledge::view).is_some_and(|it| self.includes(it))
        };
        self.proven_seeds = seeds.iter().filter(is_proven).cloned().collect();
    }

    /// Whether the proxy serves a cluster, and this is a view of another.
    pub(super) fn excludes(&self, view: &Topology) -> bool {
        !self.owners.is_empty() && !self.includes(view)
    }

    fn includes(&self, view: &Topology) -> bool {
        lists_any(view, &self.owners)
    }

    /// The views to route by.
    pub(super) fn own_views<'a>(
        &self,
        survey: &'a Survey,
        seeds: &[Address],
    ) -> Result<Vec<&'a Topology>, Undecided> {
        let all = || survey.values().filter_map(Knowledge::view);
        // A member that was reset may turn up in another cluster, and must not drag that one in. So
        // a member's own word counts only if nobody lists a master, as after a takeover and FORGET.
        let is_member =
            |view: &&Topology| view.myself().is_some_and(|it| self.members.contains(&it.id));
        let mut views = Vec::from_iter(all().filter(|view| self.includes(view)));
        if views.is_empty() {
            views.extend(all().filter(is_member));
        }
        if views.is_empty() {
            let new_seeds = seeds.iter().filter(|seed| !self.proven_seeds.contains(seed));
            match elect(survey, &Vec::from_iter(new_seeds), self.has_waited)? {
                Some(owners) => views.extend(all().filter(|view| lists_any(view, &owners))),
                // The cluster is still being formed.
                None if self.owners.is_empty() => views.extend(all()),
                None => {}
            }
        }
        Ok(views)
    }
}

fn lists_any(view: &Topology, nodes: &BTreeSet<NodeId>) -> bool {
    view.nodes.iter().any(|node| nodes.contains(&node.id))
}

/// The masters with slots of the cluster that most of `seeds` belong to, if any seed knows one.
fn elect(
    survey: &Survey,
    seeds: &[&Address],
    has_waited: bool,
) -> Result<Option<BTreeSet<NodeId>>, Undecided> {
    let view_of = |seed: &Address| survey.get(seed).and_then(Knowledge::view);
    let candidates = seeds.iter().filter_map(|seed| view_of(seed)).filter_map(|view| {
        let owners = view.nodes.iter().filter(|node| !node.slots.is_empty());
        let owners = BTreeSet::from_iter(owners.map(|node| node.id));
        // A seed that is down or taken over counts for the cluster that has its address on record.
        let belongs = |seed: &&&Address| {
            view.nodes.iter().any(|node| node.address == ***seed)
                || view_of(seed).is_some_and(|other| lists_any(other, &owners))
        };
        let votes = seeds.iter().filter(belongs).count();
        (!owners.is_empty()).then_some((votes, owners, view))
    });
    let candidates = Vec::from_iter(candidates);
    let Some((votes, owners, _)) = candidates.iter().max_by_key(|(votes, ..)| *votes) else {
        return Ok(None);
    };
    let all_tried = seeds.iter().all(|seed| survey.get(seed).is_none_or(|known| known.tried));
    if 2 * votes <= seeds.len() && !all_tried && !has_waited {
        Err(Undecided::TooEarly)
    } else if candidates.iter().any(|(other, _, view)| other == votes && !lists_any(view, owners)) {
        Err(Undecided::Tied)
    } else {
        Ok(Some(owners.clone()))
    }
}
