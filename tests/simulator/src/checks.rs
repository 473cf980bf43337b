//! What must always hold, and what must hold once the faults have ended.

use std::collections::BTreeMap;

use slotmesh_cluster::{Cluster, Event, Node, State};
use slotmesh_core::slot::{Slot, SlotSet};
use slotmesh_core::topology::{Epoch, NodeId};

use crate::data::Log;
use crate::host::{Host, Process};
use crate::world::World;

/// A promise that was broken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("{0} and {1} both won the election of epoch {2}")]
    TwoWinners(NodeId, NodeId, Epoch),
    #[error("an epoch of {0} fell from {1} to {2}")]
    EpochFell(NodeId, Epoch, Epoch),
    #[error("{0} and {1} both owned a slot in epoch {2}")]
    TwoOwners(NodeId, NodeId, Epoch),
    #[error("{0} was elected without ever having finished a sync")]
    NeverSynced(NodeId),
    #[error("{0} was elected though it could not apply a write")]
    Diverged(NodeId),
    #[error("{master} restarted with less history than {replica}, and overwrote it")]
    Overwritten { replica: NodeId, master: NodeId },
    #[error("an acknowledged write is missing from the shard of slot {0}")]
    WriteLost(Slot),
    #[error("{0} deleted keys, though no slot was moved")]
    KeysDropped(NodeId),
    #[error("slot {0} was served by both shards of its move, so the writes of one are lost")]
    ServedTwice(Slot),
    #[error("slot {0} ended up with a shard that has deleted its keys")]
    OwnerHasNoKeys(Slot),
    #[error("{0} cannot read its own nodes.conf: {1}")]
    BadNodesFile(NodeId, String),
    #[error("{limit_ms} ms after the last fault, {missing}")]
    Stuck { limit_ms: u64, missing: String },
}

/// A node's current, last vote and config epochs.
type Epochs = [Epoch; 3];

#[derive(Debug, Default)]
pub(crate) struct Checks {
    /// Whether the faults are mild enough that no data may be lost.
    pub(crate) lossless: bool,
    first_violation: Option<Violation>,
    /// The host that last asked for votes.
    pub(crate) candidate: Option<usize>,
    epochs: BTreeMap<usize, Epochs>,
    pub(crate) winners: BTreeMap<Epoch, NodeId>,
    claims: BTreeMap<Epoch, BTreeMap<NodeId, SlotSet>>,
    /// The acknowledged writes of each shard, which is known by its first slot.
    acknowledged: BTreeMap<Slot, Log>,
}

impl Checks {
    pub(crate) fn verdict(&self) -> Result<(), Violation> {
        self.first_violation.clone().map_or(Ok(()), Err)
    }

    pub(crate) fn fail(&mut self, violation: Violation) {
        self.first_violation.get_or_insert(violation);
    }

    pub(crate) fn fail_if_lossless(&mut self, violation: Violation) {
        if self.lossless {
            self.fail(violation);
        }
    }

    /// Looks at a node after each of its steps.
    pub(crate) fn inspect(&mut self, index: usize, host: &Host, events: &[Event]) {
        let Some(Process { cluster, replication, .. }) = &host.process else { return };
        for event in events {
            if matches!(event, Event::ElectionStarted(_)) {
                self.candidate = Some(index);
            }
            let &Event::ElectionWon(epoch) = event else { continue };
            if let Some(other) = self.winners.insert(epoch, host.id) {
                self.fail(Violation::TwoWinners(other, host.id, epoch));
            }
            if !replication.ever_synced {
                self.fail(Violation::NeverSynced(host.id));
            }
            if replication.diverged_until_ms.is_some() {
                self.fail(Violation::Diverged(host.id));
            }
        }
        self.inspect_epochs(index, cluster);
    }

    fn inspect_epochs(&mut self, index: usize, cluster: &Cluster) {
        let (myself, before) =
            (cluster.myself(), self.epochs.get(&index).copied().unwrap_or_default());
        let config_epoch =
            if myself.slot_count() > 0 { cluster.config_epoch(myself) } else { before[2] };
        let epochs = [cluster.current_epoch(), cluster.last_vote_epoch(), config_epoch];
        if epochs == before {
            return;
        }
        if let Some((&old, &new)) = before.iter().zip(&epochs).find(|(old, new)| new < old) {
            self.fail(Violation::EpochFell(myself.id, old, new));
        }
        self.epochs.insert(index, epochs);
        if config_epoch != before[2] {
            self.record_claim(myself, config_epoch);
        }
    }

    fn record_claim(&mut self, owner: &Node, epoch: Epoch) {
        let claims = self.claims.entry(epoch).or_default();
        let overlaps = |slots: &SlotSet| owner.slots().iter().any(|slot| slots.contains(slot));
        let rival = claims.iter().find(|(id, slots)| **id != owner.id && overlaps(slots));
        let rival = rival.map(|(&id, _)| id);
        claims.insert(owner.id, owner.slots().clone());
        if let Some(rival) = rival {
            self.fail(Violation::TwoOwners(rival, owner.id, epoch));
        }
    }

    /// Records that a master has reported all of this log as done.
    pub(crate) fn acknowledge(&mut self, shard: Slot, log: &[u32]) {
        let known = self.acknowledged.entry(shard).or_default();
        if log.starts_with(known) {
            known.extend_from_slice(&log[known.len()..]);
        } else if !known.starts_with(log) {
            self.fail_if_lossless(Violation::WriteLost(shard));
        }
    }

    pub(crate) fn acknowledged_writes(&self) -> usize {
        self.acknowledged.values().map(Vec::len).sum()
    }
}

impl World {
    /// Whether all running nodes agree with the facts, serve every slot, and replicate.
    pub(crate) fn agreement(&self) -> Result<(), String> {
        let running = || self.hosts.iter().filter_map(|host| host.process.as_ref());
        let epoch = running().map(|process| process.cluster.current_epoch()).max();
        for Process { cluster, replication, .. } in running() {
            let (id, is_master) = (cluster.myself().id, cluster.myself().is_master());
            if cluster.state() != State::Up {
                return Err(format!("{id} is {:?}", cluster.state()));
            }
            if Some(cluster.current_epoch()) != epoch {
                return Err(format!("{id} is at a lower current epoch"));
            }
            if !is_master && !replication.linked {
                return Err(format!("{id} does not replicate"));
            }
            let is_followed = running().any(|it| it.cluster.myself().master_id() == Some(id));
            if self.checks.lossless && is_followed && cluster.settings().sync_replication {
                cluster
                    .protection()
                    .map_err(|cause| format!("{id} cannot confirm writes: {cause}"))?;
            }
        }
        running().try_for_each(|process| {
            self.hosts.iter().try_for_each(|host| sees(&process.cluster, host))
        })
    }

    /// Checks that each master holds its shard's acknowledged writes.
    pub(crate) fn check_writes(&mut self) -> Result<(), Violation> {
        for Process { cluster, replication, .. } in
            self.hosts.iter().filter_map(|it| it.process.as_ref())
        {
            let Some(shard) = cluster.myself().slots().iter().next() else { continue };
            if self
                .checks
                .acknowledged
                .get(&shard)
                .is_some_and(|it| !replication.log.starts_with(it))
            {
                self.checks.fail_if_lossless(Violation::WriteLost(shard));
            }
        }
        self.checks.verdict()
    }
}

/// Whether a node's view of a host is true.
fn sees(viewer: &Cluster, host: &Host) -> Result<(), String> {
    let wrong = |what| Err(format!("{} has the wrong {what} for {}", viewer.myself().id, host.id));
    let Some(view) = viewer.node(host.id) else { return wrong("membership") };
    let Some(Process { cluster, .. }) = &host.process else {
        return if view.has_failed() { Ok(()) } else { wrong("health") };
    };
    let truth = cluster.myself();
    if view.has_failed() || view.is_suspected() {
        wrong("health")
    } else if view.role != truth.role {
        wrong("role")
    } else if view.ip != Some(host.ip) {
        wrong("address")
    } else if viewer.config_epoch(view) != cluster.config_epoch(truth) {
        wrong("config epoch")
    } else if view.slot_count() != truth.slot_count()
        || !(truth.slot_count() == 0
            || std::ptr::eq(view.slots(), truth.slots())
            || view.slots() == truth.slots())
    {
        wrong("slots")
    } else {
        Ok(())
    }
}
