//! The hand-off that ends a move of whole slots, once both shards hold the same data.
//!
//! One epoch covers all of a master's slots, so a target that merely bumps its own races with any
//! failover in either shard: whichever epoch is higher undoes the other, and writes are lost. Here
//! the bump is the second round of a consensus.
//!
//! 1. The source *reserves* an epoch. A majority and both shards hear of it and show that no
//!    election is under way, so every later election has a higher epoch.
//! 2. The source stops serving the slots and *offers* them. The target *claims* them in that epoch.
//! 3. The target serves them once a majority and both shards have answered its claim. From then on
//!    no replica that does not know of the claim can be elected.
//!
//! Until then nobody writes to the slots and both shards hold them whole, so either may win. A node
//! that is left in doubt, by a lost link, a restart or a promotion, *inquires*: it runs the first
//! round under a new epoch, and then the second if the slots are still its own. The [`Transit`]
//! that tells it to is in nodes.conf, and replicas copy their master's.

mod probe;
mod transit;

use std::collections::BTreeSet;
use std::sync::Arc;

use probe::{Probe, Verdict};
use slotmesh_core::slot::{Slot, SlotSet};
use slotmesh_core::topology::{Epoch, NodeId};
pub use transit::{Side, Transit, describe_ranges};

use crate::Event;
use crate::cluster::{Cluster, Save};
use crate::message::{Header, Status, StatusFlags};
use crate::node::{Key, MYSELF, Node};

/// How long a source waits to hear the target's claim before it inquires.
const OFFER_MS: u64 = 1000;

/// Why slots cannot be moved, or cannot be handed over at this moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HandOffError {
    #[error("Slots can be moved only between masters, and {0} is not one")]
    NotAMaster(NodeId),
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("The source and the target are the same node")]
    SameNode,
    #[error("Node {0} is down")]
    Down(NodeId),
    #[error("Slot {0} does not belong to the source")]
    NotTheSources(Slot),
    #[error("Slot {0} is being moved key by key")]
    Open(Slot),
    #[error("This node is taking part in another move")]
    Busy,
    #[error("This node is cut off from the majority, or is failing over")]
    Unsteady,
    #[error("The offer's epoch is no longer the latest")]
    Overtaken,
}

/// What a master must do about the slots of its [`Transit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Custody {
    /// They are the source's, which serves them.
    Unchanged,
    /// As before, and the source may now [offer](Cluster::offer_slots) them.
    Reserved,
    /// Keep their keys as they are, and serve none of them.
    InDoubt,
    /// Delete the keys of those that are another's, then call [`Cluster::end_transit`].
    Lost,
}

#[derive(Clone, Copy, Debug, Default)]
enum HandOffStage {
    /// A target that is being sent the data, or any replica.
    #[default]
    Receiving,
    Reserving(Probe, Epoch),
    Reserved(Epoch),
    Offered {
        until: u64,
    },
    /// In doubt, and yet to inquire.
    Doubting,
    Inquiring(Probe, Epoch),
    Claimed(Probe),
    /// A source that has seen another's claim, and keeps its data until that is settled.
    Yielded(Probe),
    Lost,
}

/// This node's part in a hand-off.
#[derive(Debug, Default)]
pub(crate) struct HandOff {
    pub(crate) transit: Option<Transit>,
    step: HandOffStage,
    /// The nodes whose latest header claims any of the slots, for themselves or their master.
    claimers: BTreeSet<NodeId>,
}

impl HandOff {
    /// That of a node that has just started or changed its role.
    pub(crate) fn resumed(transit: Option<Transit>, is_master: bool) -> HandOff {
        let step = if is_master && transit.is_some() {
            HandOffStage::Doubting
        } else {
            HandOffStage::Receiving
        };
        HandOff { transit, step, claimers: BTreeSet::new() }
    }

    /// Whether epochs and claims are being weighed, so that nothing else may change this node's.
    pub(crate) fn is_underway(&self) -> bool {
        !matches!(self.step, HandOffStage::Receiving | HandOffStage::Lost)
    }

    /// Whether there is a transit, and these slots are all part of it.
    pub(crate) fn covers(&self, slots: &SlotSet) -> bool {
        self.transit.as_ref().is_some_and(|it| slots.iter().all(|slot| it.slots.contains(slot)))
    }
}

impl Cluster {
    /// The slots that this node's shard is taking or giving away as a whole.
    #[inline]
    pub fn transit(&self) -> Option<&Transit> {
        self.hand_off.transit.as_ref()
    }

    /// What this node must do about the slots in transit.
    pub fn custody(&self) -> Custody {
        match self.hand_off.step {
            HandOffStage::Receiving | HandOffStage::Reserving(..) => Custody::Unchanged,
            HandOffStage::Reserved(_) => Custody::Reserved,
            HandOffStage::Lost => Custody::Lost,
            _ => Custody::InDoubt,
        }
    }

    /// Checks that slots can go from one master to another, of which this node is one.
    pub fn check_move(
        &self,
        slots: &SlotSet,
        source: NodeId,
        target: NodeId,
    ) -> Result<(), HandOffError> {
        for id in [source, target] {
            match self.node(id) {
                None => return Err(HandOffError::UnknownNode(id)),
                Some(node) if !node.is_master() => return Err(HandOffError::NotAMaster(id)),
                Some(node) if node.has_failed() => return Err(HandOffError::Down(id)),
                Some(_) => {}
            }
        }
        let is_foreign = |slot: &Slot| self.owner(*slot).is_none_or(|owner| owner.id != source);
        let mut open = self.moves.migrating.keys().chain(self.moves.importing.keys());
        if source == target {
            Err(HandOffError::SameNode)
        } else if let Some(slot) = slots.iter().find(is_foreign) {
            Err(HandOffError::NotTheSources(slot))
        } else if let Some(&slot) = open.find(|&&slot| slots.contains(slot)) {
            Err(HandOffError::Open(slot))
        } else if !self.is_steady() {
            Err(HandOffError::Unsteady)
        } else {
            Ok(())
        }
    }

    /// On the target, before any key comes.
    pub fn expect_slots(&mut self, slots: &SlotSet, source: NodeId) -> Result<(), HandOffError> {
        self.check_move(slots, source, self.myself().id)?;
        self.begin_transit(Side::Copy, slots, source)
    }

    /// On the source, when the target has nearly all the data. It leads to [`Custody::Reserved`].
    pub fn reserve_epoch(&mut self, slots: &SlotSet, target: NodeId) -> Result<(), HandOffError> {
        self.check_move(slots, self.myself().id, target)?;
        self.begin_transit(Side::Original, slots, target)?;
        self.hand_off.step = HandOffStage::Reserving(self.new_probe(), self.next_epoch());
        Ok(())
    }

    /// On the source, which has stopped serving the slots, when the target and its replicas hold all
    /// their data. Returns the epoch to send to the target.
    pub fn offer_slots(&mut self) -> Result<Epoch, HandOffError> {
        match self.hand_off.step {
            HandOffStage::Reserved(_) if !self.is_steady() => Err(HandOffError::Unsteady),
            HandOffStage::Reserved(epoch) if epoch == self.current_epoch => {
                self.hand_off.step = HandOffStage::Offered { until: self.now() + OFFER_MS };
                Ok(epoch)
            }
            _ => Err(HandOffError::Overtaken),
        }
    }

    /// On the target. An offer that comes late fails, as the source's inquiry has raised the epoch.
    pub fn accept_slots(&mut self, source: NodeId, epoch: Epoch) -> Result<(), HandOffError> {
        let is_expected = matches!(self.hand_off.step, HandOffStage::Receiving);
        let transit = self.transit().filter(|_| is_expected).ok_or(HandOffError::Busy)?;
        self.check_move(&transit.slots, source, self.myself().id)?;
        if epoch != self.current_epoch || epoch <= self.myself().claim.epoch {
            return Err(HandOffError::Overtaken);
        }
        self.claim_transit(epoch, |_, _| true);
        Ok(())
    }

    /// On the source, when the target has answered that it does not accept the offer.
    pub fn withdraw_offer(&mut self) {
        if matches!(self.hand_off.step, HandOffStage::Offered { .. }) {
            self.clear_transit();
        }
    }

    /// On either side, when the move cannot go on. Once offered, the slots may change hands still.
    pub fn abandon_move(&mut self) {
        match self.hand_off.step {
            _ if self.transit().is_none() || !self.myself().is_master() => {}
            HandOffStage::Receiving => self.hand_off.step = HandOffStage::Lost,
            HandOffStage::Reserving(..) | HandOffStage::Reserved(_) => self.clear_transit(),
            HandOffStage::Offered { .. } => self.hand_off.step = HandOffStage::Doubting,
            _ => {}
        }
        self.unsettled = true;
    }

    /// Ends [`Custody::Lost`]. A master that gave away its last slot follows it, as in Redis.
    pub fn end_transit(&mut self) {
        let Some(transit) = self.transit().filter(|_| self.custody() == Custody::Lost) else {
            return;
        };
        let heir = transit.slots.iter().find_map(|slot| self.owners.of(slot));
        let is_spare = transit.side == Side::Leftover && !self.myself().is_voter();
        self.clear_transit();
        if let Some(heir) = heir.filter(|_| is_spare && self.settings.allow_replica_migration) {
            self.follow(heir, false);
        }
    }

    fn is_steady(&self) -> bool {
        let is_failing_over = self.pauses_writes() || self.manual.is_leaving();
        self.is_confirmed() && self.census.has_majority() && !is_failing_over
    }

    fn begin_transit(
        &mut self,
        side: Side,
        slots: &SlotSet,
        other: NodeId,
    ) -> Result<(), HandOffError> {
        if self.transit().is_some() {
            return Err(HandOffError::Busy);
        }
        let other_shard = self.node(other).ok_or(HandOffError::UnknownNode(other))?.shard_id;
        let transit = Some(Transit { side, other_shard, slots: Arc::new(slots.clone()) });
        self.hand_off = HandOff { transit, ..HandOff::default() };
        self.changed_transit(Save::First);
        Ok(())
    }

    fn clear_transit(&mut self) {
        self.hand_off = HandOff::default();
        self.changed_transit(Save::Soon);
    }

    fn changed_transit(&mut self, urgency: Save) {
        self.save(urgency);
        self.unsettled = true;
        self.pulse.announce_to_shard();
    }

    fn claim_transit(&mut self, epoch: Epoch, wanted: impl Fn(&Cluster, Slot) -> bool) {
        let slots = self.transit_slots().filter(|&slot| wanted(self, slot)).collect();
        self.assign(&slots, Some(MYSELF));
        self.nodes[MYSELF].claim.epoch = epoch;
        self.report(Event::EpochBumped(epoch));
        self.hand_off.step = HandOffStage::Claimed(self.new_probe());
        self.changed_myself(Save::First);
    }

    fn transit_slots(&self) -> impl Iterator<Item = Slot> {
        self.transit().into_iter().flat_map(|transit| transit.slots.iter())
    }

    /// Takes in what a heartbeat says of the slots in transit.
    pub(crate) fn learn_transit(&mut self, key: Key, header: &Header, status: Option<&Status>) {
        // The first ping on a link has no status, which does not mean that there is no transit.
        let is_telling = status.is_some() || !header.mesh;
        if is_telling && key == self.shard_master() && header.master.is_none() {
            let transit = status.and_then(|status| status.transit.as_ref());
            if self.transit() != transit {
                self.hand_off.transit = transit.cloned();
                self.save(Save::Soon);
            }
        }
        if self.hand_off.is_underway() {
            if self.transit_slots().any(|slot| header.claim.slots.contains(slot)) {
                self.hand_off.claimers.insert(header.sender);
            } else {
                self.hand_off.claimers.remove(&header.sender);
            }
            self.unsettled = true;
        }
    }

    pub(crate) fn review_hand_off(&mut self) {
        if !self.hand_off.is_underway() || self.data.loading {
            return;
        }
        let is_original = self.transit().is_some_and(|it| it.side == Side::Original);
        let is_owner = self.transit_slots().any(|slot| self.owns(slot));
        match self.hand_off.step {
            _ if !is_owner && !is_original => self.hand_off.step = HandOffStage::Lost,
            HandOffStage::Doubting if self.is_confirmed() => {
                let epoch = self.next_epoch();
                self.take_step(HandOffStage::Inquiring(self.new_probe(), epoch));
            }
            HandOffStage::Inquiring(probe, epoch) => self.review_inquiry(probe, epoch, is_owner),
            HandOffStage::Doubting => {}
            HandOffStage::Yielded(probe) if !is_owner => self.review_yield(probe),
            HandOffStage::Yielded(_) => self.take_step(HandOffStage::Doubting),
            _ if !is_owner => self.take_step(HandOffStage::Yielded(self.new_probe())),
            HandOffStage::Reserving(probe, epoch) => self.review_reservation(probe, epoch),
            HandOffStage::Offered { until } if self.now() >= until => {
                self.take_step(HandOffStage::Doubting)
            }
            HandOffStage::Claimed(probe) => self.review_claim(probe),
            _ => {}
        }
    }

    fn take_step(&mut self, step: HandOffStage) {
        self.hand_off.step = step;
        self.unsettled = true;
    }

    fn review_reservation(&mut self, probe: Probe, epoch: Epoch) {
        if self.pursue(probe) != Verdict::Pending {
            self.hand_off.step = HandOffStage::Reserved(epoch);
        }
    }

    fn review_inquiry(&mut self, probe: Probe, epoch: Epoch, is_owner: bool) {
        if self.pursue(probe) == Verdict::Pending || !self.is_confirmed() {
            return;
        }
        let takes_back = !is_owner && self.is_forsaken(probe);
        let outranks = |owner: &Node| owner.claim.epoch >= epoch;
        let is_outranked = self.transit_slots().any(|slot| self.owner(slot).is_some_and(outranks));
        if !is_owner && !takes_back {
            self.take_step(HandOffStage::Yielded(self.new_probe()));
        } else if is_outranked || self.myself().claim.epoch >= epoch {
            self.take_step(HandOffStage::Doubting);
        } else {
            self.claim_transit(epoch, |view, slot| takes_back || view.owns(slot));
        }
    }

    fn review_claim(&mut self, probe: Probe) {
        match self.pursue(probe) {
            Verdict::Pending => {}
            // A node that is down may hold a claim in the later epoch, of which nobody has heard.
            Verdict::SomeFailed if self.current_epoch > self.myself().claim.epoch => {
                self.take_step(HandOffStage::Doubting);
            }
            _ if self.transit_slots().any(|slot| !self.owns(slot)) => {
                self.hand_off.step = HandOffStage::Lost;
            }
            _ => self.clear_transit(),
        }
    }

    fn review_yield(&mut self, probe: Probe) {
        self.pursue(probe);
        let in_doubt = StatusFlags::HANDING_OFF | StatusFlags::UNCONFIRMED;
        let is_settled =
            |node: &Node| node.is_healthy() && probe.is_answered_by(node) && !node.says(in_doubt);
        if self.transit_slots().all(|slot| self.claimant(slot).is_some_and(is_settled)) {
            self.hand_off.transit.iter_mut().for_each(|transit| transit.side = Side::Leftover);
            self.hand_off.step = HandOffStage::Lost;
            self.changed_transit(Save::First);
        } else if self.is_forsaken(probe) {
            self.take_step(HandOffStage::Doubting);
        }
    }

    /// Whether the slots have no owner, or one that failed before any of its replicas heard of its
    /// claim. Such an owner has never served them, and no election will bring them back.
    fn is_forsaken(&self, probe: Probe) -> bool {
        // This node may have been away while the slots went on to a master that it has yet to hear.
        let is_unheard =
            |node: &Node| node.is_master() && !node.has_failed() && !probe.is_answered_by(node);
        if self.nodes().skip(1).any(is_unheard) {
            return false;
        }
        let Some(owner) = self.transit_slots().find_map(|slot| self.owner(slot)) else {
            return true;
        };
        let is_survivor =
            |node: &&Node| !node.has_failed() && self.shard_id(node) == owner.shard_id;
        let mut survivors = self.nodes().filter(is_survivor).peekable();
        let is_unaware =
            |node: &Node| probe.is_answered_by(node) && !self.hand_off.claimers.contains(&node.id);
        owner.has_failed() && survivors.peek().is_some() && survivors.all(is_unaware)
    }
}
