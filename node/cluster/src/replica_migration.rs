//! A spare replica moves to a master that has lost all of its own.

use slotmesh_core::topology::NodeId;
use std::collections::BTreeMap;

use crate::cluster::Cluster;
use crate::node::{MYSELF, Node};
use crate::{Event, State};

/// Added to the node timeout, so that a replica that is only restarting is not replaced.
const GRACE_MS: u64 = 5000;

impl Cluster {
    pub(crate) fn migrate_if_spare(&mut self) {
        let Some(orphan) = self.orphan_to_adopt() else {
            self.orphan = None;
            return;
        };
        let since =
            self.orphan.filter(|&(id, _)| id == orphan).map_or(self.now(), |(_, since)| since);
        self.orphan = Some((orphan, since));
        if self.since(since) > self.settings.node_timeout_ms.saturating_add(GRACE_MS)
            && let Some(key) = self.peer(orphan)
        {
            self.report(Event::Migrating(orphan));
            self.follow(key, false);
        }
    }

    /// Every replica works this out alike, so one moves at a time: the one with the smallest ID
    /// among those of the best provided masters.
    fn orphan_to_adopt(&self) -> Option<NodeId> {
        let master = self.shard_master();
        let settled = self.state() == State::Up && self.nodes[master].is_healthy();
        if master == MYSELF || !settled || !self.settings.allow_replica_migration {
            return None;
        }
        let healthy = || self.nodes.values().filter(|node| node.is_healthy());
        let own_count = healthy().filter(|node| node.role == self.myself().role).count();
        if own_count <= self.settings.migration_barrier {
            return None;
        }
        let mut counts: BTreeMap<NodeId, usize> = BTreeMap::new();
        healthy().filter_map(Node::master_id).for_each(|id| *counts.entry(id).or_default() += 1);
        let rank = |node: &Node| Some((counts[&node.master_id()?], std::cmp::Reverse(node.id)));
        if healthy().filter_map(rank).max() != rank(self.myself()) {
            return None;
        }
        let is_orphan =
            |node: &&Node| node.is_voter() && node.had_replica && !counts.contains_key(&node.id);
        healthy().filter(is_orphan).map(|node| node.id).min()
    }
}
