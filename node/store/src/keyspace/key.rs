//! A key's place in the order of the keyspace, and `SCAN` cursors that name such a place.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use slotmesh_core::slot::{CURSOR_SLOT_SHIFT, SLOT_COUNT, Slot};
use slotmesh_host::hash::RandomState;

/// One random hash key for the process, so that tables can move between keyspaces.
static HASH_KEY: LazyLock<RandomState> = LazyLock::new(RandomState::default);

const HASH_BITS: u32 = 30;
const HASH_MASK: u64 = (1 << HASH_BITS) - 1;
const STAMP_MASK: u64 = (1 << (CURSOR_SLOT_SHIFT - HASH_BITS)) - 1;

/// A key with its slot and hash, computed once.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    bytes: &'a [u8],
    slot: Slot,
    hash: u32,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Key<'a> {
        Key::in_slot(Slot::of(bytes), bytes)
    }

    /// For a caller that has computed the key's slot already.
    #[inline]
    pub fn in_slot(slot: Slot, bytes: &'a [u8]) -> Key<'a> {
        Key { bytes, slot, hash: hash(bytes) }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn slot(self) -> Slot {
        self.slot
    }

    #[inline]
    pub(super) fn position(self) -> Position {
        Position(Position::start_of(self.slot).0 | u64::from(self.hash))
    }
}

#[inline]
fn hash(bytes: &[u8]) -> u32 {
    let mut hasher = HASH_KEY.build_hasher();
    hasher.write(bytes);
    (hasher.finish() >> (64 - HASH_BITS)) as u32
}

/// Fourteen bits of slot, then thirty of hash. Every walk goes upward in this order, which no
/// growth or shrinking of a table changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(pub(super) u64);

impl Position {
    pub(super) const BITS: u32 = 14 + HASH_BITS;
    pub(super) const END: Position = Position(1 << Position::BITS);

    #[inline]
    pub(super) fn start_of(slot: Slot) -> Position {
        Position((slot.index() as u64) << HASH_BITS)
    }

    pub(super) fn end_of(slot: Slot) -> Position {
        Position((slot.index() as u64 + 1) << HASH_BITS)
    }

    /// The position of another key in this position's slot.
    pub(super) fn of_neighbour(self, key: &[u8]) -> Position {
        Position(self.0 & !HASH_MASK | u64::from(hash(key)))
    }

    /// `None` at the end.
    pub(super) fn slot(self) -> Option<Slot> {
        Slot::new((self.0 >> HASH_BITS) as u16)
    }

    /// A cursor holds the slot, this process's stamp and the hash bits. The end is cursor 0.
    pub(super) fn to_cursor(self) -> u64 {
        if self == Position::END {
            return 0;
        }
        (self.0 >> HASH_BITS) << CURSOR_SLOT_SHIFT | stamp() << HASH_BITS | self.0 & HASH_MASK
    }

    /// Another process orders a slot's keys differently, so its cursor starts the slot again.
    pub(super) fn from_cursor(cursor: u64) -> Position {
        let slot = cursor >> CURSOR_SLOT_SHIFT;
        if slot >= SLOT_COUNT as u64 {
            return Position::END;
        }
        let ours = cursor >> HASH_BITS & STAMP_MASK == stamp();
        Position(slot << HASH_BITS | if ours { cursor & HASH_MASK } else { 0 })
    }
}

/// A few bits, never all zero, that depend on the hash key.
fn stamp() -> u64 {
    1 + u64::from(hash(b"")) % STAMP_MASK
}
