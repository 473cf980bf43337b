//! `CLUSTER SETSLOT`: slots on their way from one master to another, key by key.

use std::collections::BTreeMap;

use slotmesh_core::slot::{Slot, SlotSet};
use slotmesh_core::topology::NodeId;

use crate::cluster::{Cluster, Save};
use crate::node::{Key, MYSELF, Node};
use crate::ownership::SlotError;

/// This node's open moves, each with the master at its other end.
#[derive(Debug, Default)]
pub(crate) struct Moves {
    pub(crate) migrating: BTreeMap<Slot, NodeId>,
    pub(crate) importing: BTreeMap<Slot, NodeId>,
}

impl Moves {
    pub(crate) fn end_import(&mut self, slot: Slot) {
        self.importing.remove(&slot);
    }

    /// Carries the moves to and from one node over to its successor, or drops them.
    pub(crate) fn redirect(&mut self, old: NodeId, new: Option<NodeId>) {
        for moves in [&mut self.migrating, &mut self.importing] {
            moves.retain(|_, peer| *peer != old || new.inspect(|&new| *peer = new).is_some());
        }
    }
}

impl Cluster {
    /// Whether any slot is being moved to or from this node.
    #[inline]
    pub fn has_open_moves(&self) -> bool {
        !self.moves.migrating.is_empty() || !self.moves.importing.is_empty()
    }

    /// How many slots are being moved to or from this node.
    pub fn open_moves(&self) -> usize {
        self.moves.migrating.len() + self.moves.importing.len()
    }

    /// The master that a slot is being moved to.
    pub fn migrating_to(&self, slot: Slot) -> Option<&Node> {
        self.moves.migrating.get(&slot).and_then(|&id| self.node(id))
    }

    /// The master that a slot is being moved here from.
    pub fn importing_from(&self, slot: Slot) -> Option<&Node> {
        self.moves.importing.get(&slot).and_then(|&id| self.node(id))
    }

    /// `CLUSTER SETSLOT slot MIGRATING target`.
    pub fn set_slot_migrating(&mut self, slot: Slot, target: NodeId) -> Result<(), SlotError> {
        self.require_master()?;
        if !self.owns(slot) {
            return Err(SlotError::NotOwner(slot));
        }
        self.other_end(target, SlotError::UnknownPeer(target))?;
        self.moves.migrating.insert(slot, target);
        self.save(Save::First);
        Ok(())
    }

    /// `CLUSTER SETSLOT slot IMPORTING source`.
    pub fn set_slot_importing(&mut self, slot: Slot, source: NodeId) -> Result<(), SlotError> {
        self.require_master()?;
        if self.owns(slot) {
            return Err(SlotError::AlreadyOwner(slot));
        }
        self.other_end(source, SlotError::UnknownPeer(source))?;
        self.moves.importing.insert(slot, source);
        self.save(Save::First);
        Ok(())
    }

    /// `CLUSTER SETSLOT slot STABLE`.
    pub fn set_slot_stable(&mut self, slot: Slot) -> Result<(), SlotError> {
        self.require_master()?;
        self.moves.migrating.remove(&slot);
        self.moves.importing.remove(&slot);
        self.save(Save::First);
        Ok(())
    }

    /// `CLUSTER SETSLOT slot NODE owner`. `has_keys` is whether this node holds keys of the slot.
    pub fn set_slot_owner(
        &mut self,
        slot: Slot,
        owner: NodeId,
        has_keys: bool,
    ) -> Result<(), SlotError> {
        self.require_master()?;
        let key = self.other_end(owner, SlotError::UnknownOwner(owner))?;
        let gives_away = self.owns(slot) && key != MYSELF;
        if gives_away && has_keys {
            return Err(SlotError::HoldsKeys(slot));
        }
        if !has_keys {
            self.moves.migrating.remove(&slot);
        }
        self.assign(&SlotSet::from_iter([slot]), Some(key));
        self.save(Save::First);
        if key == MYSELF && self.moves.importing.remove(&slot).is_some() {
            self.bump_epoch();
            self.changed_myself(Save::First);
        }
        if gives_away && !self.myself().is_voter() && self.settings.allow_replica_migration {
            self.follow(key, false);
        }
        Ok(())
    }

    /// Squares the slots with the keys found on disk, as Redis does at start: a slot with keys and
    /// no owner is taken, and one that is another's counts as half imported, for `fix` to settle.
    pub fn account_for_keys(&mut self, slots_with_keys: &SlotSet) {
        if !self.myself().is_master() {
            return;
        }
        let mut unowned = SlotSet::new();
        for slot in slots_with_keys.iter() {
            match self.owners.of(slot) {
                Some(MYSELF) => {}
                _ if self.transit().is_some_and(|transit| transit.slots.contains(slot)) => {}
                _ if self.moves.importing.contains_key(&slot) => {}
                Some(owner) => {
                    self.moves.importing.insert(slot, self.nodes[owner].id);
                    self.save(Save::Soon);
                }
                None => unowned.extend([slot]),
            }
        }
        if !unowned.is_empty() {
            self.assign(&unowned, Some(MYSELF));
            self.changed_myself(Save::First);
        }
    }

    fn require_master(&self) -> Result<(), SlotError> {
        if self.myself().is_master() { Ok(()) } else { Err(SlotError::OnReplica) }
    }

    fn other_end(&self, id: NodeId, unknown: SlotError) -> Result<Key, SlotError> {
        let key = self.nodes.member(id).ok_or(unknown)?;
        if self.nodes[key].is_master() { Ok(key) } else { Err(SlotError::TargetIsReplica) }
    }
}
