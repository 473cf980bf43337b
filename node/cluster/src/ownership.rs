//! Who owns each slot. Of two claims to a slot, the one with the higher config epoch wins.

use std::sync::Arc;

use slotmesh_core::slot::{SLOT_COUNT, Slot, SlotSet};
use slotmesh_core::topology::{Epoch, NodeId};

use crate::cluster::{Action, Cluster, Save};
use crate::links::LinkId;
use crate::message::{Body, Claim, Header};
use crate::node::{Key, MYSELF, Node, Role};
use crate::{Event, MembershipError};

/// Why a command about slots was refused, in Redis's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SlotError {
    #[error("Slot {0} is already busy")]
    Busy(Slot),
    #[error("Slot {0} is already unassigned")]
    Unassigned(Slot),
    #[error("Slots can be added only to a master")]
    AddToReplica,
    #[error("DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushNotEmpty,
    #[error("Please use SETSLOT only with masters.")]
    OnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("I don't know about node {0}")]
    UnknownPeer(NodeId),
    #[error("Unknown node {0}")]
    UnknownOwner(NodeId),
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    HoldsKeys(Slot),
}

/// The owner table. Each node's `claim` holds the same facts by node.
#[derive(Debug)]
pub(crate) struct Owners {
    table: Box<[Option<Key>]>,
    /// Slots that their owner no longer claims. It keeps them until somebody else does, at any
    /// epoch, so that a slot in transit is never without an owner.
    disowned: Box<SlotSet>,
    disowned_count: usize,
}

impl Default for Owners {
    fn default() -> Owners {
        Owners { table: vec![None; SLOT_COUNT].into(), disowned: Box::default(), disowned_count: 0 }
    }
}

impl Owners {
    pub(crate) fn of(&self, slot: Slot) -> Option<Key> {
        self.table[slot.index()]
    }

    /// The owner, if it still claims the slot.
    fn claimant(&self, slot: Slot) -> Option<Key> {
        self.of(slot).filter(|_| self.disowned_count == 0 || !self.disowned.contains(slot))
    }

    fn set_disowned(&mut self, slot: Slot, disowned: bool) {
        if disowned {
            self.disowned_count += usize::from(self.disowned.insert(slot));
        } else if self.disowned_count > 0 {
            self.disowned_count -= usize::from(self.disowned.remove(slot));
        }
    }
}

impl Cluster {
    /// The master that owns a slot.
    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        self.owners.of(slot).map(|key| &self.nodes[key])
    }

    /// The owner of a slot, if it still claims it.
    pub(crate) fn claimant(&self, slot: Slot) -> Option<&Node> {
        self.owners.claimant(slot).map(|key| &self.nodes[key])
    }

    /// Whether this node owns a slot.
    #[inline]
    pub fn owns(&self, slot: Slot) -> bool {
        self.owners.table[slot.index()] == Some(MYSELF)
    }

    /// A master's config epoch or, for a replica, its master's.
    pub fn config_epoch(&self, node: &Node) -> Epoch {
        node.master_id().and_then(|id| self.node(id)).unwrap_or(node).claim.epoch
    }

    /// `CLUSTER ADDSLOTS`: takes slots that have no owner. It takes all of them or none.
    pub fn add_slots(&mut self, slots: &SlotSet) -> Result<(), SlotError> {
        if let Some(slot) = slots.iter().find(|&slot| self.owners.of(slot).is_some()) {
            return Err(SlotError::Busy(slot));
        }
        if !self.myself().is_master() {
            return Err(SlotError::AddToReplica);
        }
        slots.iter().for_each(|slot| self.moves.end_import(slot));
        self.assign(slots, Some(MYSELF));
        self.changed_myself(Save::First);
        Ok(())
    }

    /// `CLUSTER DELSLOTS`: forgets who owns these slots, on this node alone.
    pub fn delete_slots(&mut self, slots: &SlotSet) -> Result<(), SlotError> {
        if let Some(slot) = slots.iter().find(|&slot| self.owners.of(slot).is_none()) {
            return Err(SlotError::Unassigned(slot));
        }
        slots.iter().for_each(|slot| self.moves.end_import(slot));
        self.assign(slots, None);
        self.changed_myself(Save::First);
        Ok(())
    }

    /// `CLUSTER FLUSHSLOTS`: gives up every slot.
    pub fn flush_slots(&mut self) -> Result<(), SlotError> {
        if !self.data.is_empty {
            return Err(SlotError::FlushNotEmpty);
        }
        self.release_slots(MYSELF);
        self.changed_myself(Save::First);
        Ok(())
    }

    /// `CLUSTER SET-CONFIG-EPOCH`: gives a new node its epoch, which saves resolving collisions.
    pub fn set_config_epoch(&mut self, epoch: Epoch) -> Result<(), MembershipError> {
        if self.nodes.len() > 1 {
            return Err(MembershipError::EpochAfterMeeting);
        }
        if self.myself().claim.epoch != Epoch(0) {
            return Err(MembershipError::EpochAlreadySet);
        }
        self.note_epoch(epoch);
        self.nodes[MYSELF].claim.epoch = epoch;
        self.changed_myself(Save::First);
        Ok(())
    }

    /// `CLUSTER BUMPEPOCH`: makes this node's epoch the highest, without asking anybody. Returns
    /// whether it had to change.
    pub fn bump_epoch(&mut self) -> bool {
        let epoch = self.myself().claim.epoch;
        let bumps = epoch == Epoch(0) || epoch != self.current_epoch;
        if bumps {
            self.take_new_epoch();
        }
        bumps
    }

    fn take_new_epoch(&mut self) {
        let epoch = self.next_epoch();
        self.nodes[MYSELF].claim.epoch = epoch;
        self.report(Event::EpochBumped(epoch));
        if self.myself().is_voter() {
            self.pulse.announce_to_all();
        }
    }

    /// The one place where owners change.
    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: Option<Key>) {
        let mut touched: Vec<Key> = owner.into_iter().collect();
        for slot in slots.iter() {
            self.owners.set_disowned(slot, false);
            let old = std::mem::replace(&mut self.owners.table[slot.index()], owner);
            touched.extend(old.filter(|old| touched.last() != Some(old) && !touched.contains(old)));
        }
        for key in touched {
            let node = &mut self.nodes[key];
            let (held, changed) = (node.claim.slots.as_bytes(), slots.as_bytes());
            let bytes = match Some(key) == owner {
                true => std::array::from_fn(|index| held[index] | changed[index]),
                false => std::array::from_fn(|index| held[index] & !changed[index]),
            };
            node.claim.slots = Arc::new(SlotSet::from_bytes(&bytes));
            node.slot_count = node.claim.slots.len();
        }
        self.changed_peer();
    }

    pub(crate) fn release_slots(&mut self, key: Key) {
        if self.nodes[key].is_voter() {
            self.assign(&self.nodes[key].claim.slots.clone(), None);
        }
    }

    /// Takes in the claim in a heartbeat's header.
    pub(crate) fn learn_claim(&mut self, link: LinkId, sender: Key, header: &Header) {
        let claim = &header.claim;
        if header.master.is_none() && claim.epoch >= self.nodes[sender].claim.epoch {
            self.adopt_claim(sender, claim);
            self.note_disowned(sender, claim);
            self.resolve_collision(sender);
        }
        let master = header.master.map_or(Some(sender), |id| self.nodes.member(id));
        if master.is_none_or(|key| self.nodes[key].claim != *claim) {
            self.correct(link, sender, claim);
        }
    }

    /// Tells the sender of a stale claim who owns one of its slots now.
    pub(crate) fn correct(&mut self, link: LinkId, sender: Key, claim: &Claim) {
        let Some(key) = self.later_owner(claim).filter(|&key| key != sender) else { return };
        let (owner, mut claim) = (self.nodes[key].id, self.nodes[key].claim.clone());
        for slot in self.owners.disowned.iter() {
            Arc::make_mut(&mut claim.slots).remove(slot);
        }
        self.send_on(link, self.header(), Body::Update { owner, claim });
    }

    /// A master that holds one of these slots at a higher epoch.
    pub(crate) fn later_owner(&self, claim: &Claim) -> Option<Key> {
        let mut owners = claim.slots.iter().filter_map(|slot| self.owners.claimant(slot));
        owners.find(|&key| self.nodes[key].claim.epoch > claim.epoch)
    }

    /// Takes in a third node's word for a master's claim.
    pub(crate) fn on_update(&mut self, owner: NodeId, claim: &Claim) {
        if let Some(key) = self.peer(owner).filter(|&key| self.nodes[key].claim.epoch < claim.epoch)
        {
            self.note_master(key);
            self.adopt_claim(key, claim);
        }
    }

    /// Gives a master the slots of its claim that nobody holds at the same or a higher epoch.
    fn adopt_claim(&mut self, key: Key, claim: &Claim) {
        if self.nodes[key].claim.epoch != claim.epoch {
            self.nodes[key].claim.epoch = claim.epoch;
            self.note_epoch(claim.epoch);
            self.save(Save::Soon);
        }
        if self.nodes[key].claim.slots != claim.slots {
            let won: SlotSet = claim.slots.iter().filter(|&slot| self.wins(key, slot)).collect();
            if !won.is_empty() {
                self.transfer(&won, key);
            }
        }
        if self.nodes[key].claim.slots == claim.slots {
            // Where messages are not copied, as in the simulator, this shares one bitmap among all.
            self.nodes[key].claim.slots = claim.slots.clone();
        }
    }

    fn wins(&self, key: Key, slot: Slot) -> bool {
        // A slot that is being imported changes hands only by the operator's SETSLOT.
        let held = self.owners.of(slot) == Some(key) || self.importing_from(slot).is_some();
        let outranks = |owner: Key| self.nodes[owner].claim.epoch < self.nodes[key].claim.epoch;
        !held && self.owners.claimant(slot).is_none_or(outranks)
    }

    /// Moves slots to another master, and draws the consequences for this node.
    fn transfer(&mut self, slots: &SlotSet, to: Key) {
        let master = self.shard_master();
        let lost: SlotSet =
            slots.iter().filter(|&slot| self.owners.of(slot) == Some(master)).collect();
        self.assign(slots, Some(to));
        if lost.is_empty() {
            return;
        }
        // A failover cannot be told from the move of a last slot by the slots alone.
        let succeeded = self.nodes[to].shard_id == self.nodes[master].shard_id;
        let is_emptied = !self.nodes[master].is_voter()
            || (succeeded && self.hand_off.covers(self.nodes[master].slots()));
        if !succeeded && self.hand_off.covers(&lost) {
            // The keys and the role stay until the hand-off is settled.
            return;
        }
        if is_emptied && (succeeded || self.settings.allow_replica_migration) {
            self.follow(to, succeeded);
        } else if master == MYSELF {
            self.report(Event::SlotsLost { count: lost.len(), to: self.nodes[to].id });
            self.act(Action::DropSlots(Box::new(lost)));
            self.changed_myself(Save::First);
        }
    }

    fn note_disowned(&mut self, key: Key, claim: &Claim) {
        let owned = &self.nodes[key].claim.slots;
        if self.owners.disowned_count > 0 || *owned != claim.slots {
            for slot in owned.iter() {
                self.owners.set_disowned(slot, !claim.slots.contains(slot));
            }
        }
    }

    /// Two masters must not share an epoch, or neither claim could win. The one with the smaller ID
    /// moves on, unless it may have been replaced: a new epoch would then undo that failover.
    fn resolve_collision(&mut self, key: Key) {
        let (myself, other) = (self.myself(), &self.nodes[key]);
        let collides = myself.role == Role::Master && myself.claim.epoch == other.claim.epoch;
        if collides && myself.id < other.id && self.is_confirmed() && !self.hand_off.is_underway() {
            self.take_new_epoch();
        }
    }
}
