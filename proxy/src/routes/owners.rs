//! The master of each slot.
//!
//! An entry for every slot takes 32 KB, which the kernel's work between two requests pushes out of
//! the cache. Slots are owned in long runs, so a far smaller table of blocks nearly always answers.

use slotmesh_protocol::slot::{SLOT_COUNT, Slot};

use super::BackendId;

const BLOCK_SLOTS: usize = 64;
/// No master; for a block, no one master of all its slots.
const NONE: BackendId = BackendId(u16::MAX);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Owners {
    blocks: [BackendId; SLOT_COUNT / BLOCK_SLOTS],
    slots: Box<[BackendId; SLOT_COUNT]>,
}

impl Default for Owners {
    fn default() -> Owners {
        Owners { blocks: [NONE; SLOT_COUNT / BLOCK_SLOTS], slots: Box::new([NONE; SLOT_COUNT]) }
    }
}

impl Owners {
    #[inline]
    pub(super) fn get(&self, slot: Slot) -> Option<BackendId> {
        match self.blocks[slot.index() / BLOCK_SLOTS] {
            NONE => Some(self.slots[slot.index()]).filter(|&owner| owner != NONE),
            owner => Some(owner),
        }
    }

    pub(super) fn set(&mut self, slot: Slot, owner: BackendId) {
        self.slots[slot.index()] = owner;
        let block = slot.index() / BLOCK_SLOTS;
        // From the end, since tables are filled upward.
        let mut members = self.slots[block * BLOCK_SLOTS..][..BLOCK_SLOTS].iter().rev();
        self.blocks[block] = if members.all(|&other| other == owner) { owner } else { NONE };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_the_owner_that_it_was_last_given() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut owners, mut expected) = (Owners::default(), vec![None; SLOT_COUNT]);
        for _ in 0..100 {
            let owner = BackendId(rng.u16(..3));
            for slot in Slot::all().skip(rng.usize(..SLOT_COUNT)).take(rng.usize(1..500)) {
                owners.set(slot, owner);
                expected[slot.index()] = Some(owner);
            }
            assert!(Slot::all().all(|slot| owners.get(slot) == expected[slot.index()]));
        }
    }
}
