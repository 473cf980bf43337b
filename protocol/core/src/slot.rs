//! The 16384 hash slots, and sets of them.

use std::fmt;

/// How many slots the keyspace is divided into.
pub const SLOT_COUNT: usize = 16384;
/// A `SCAN` cursor of a slotmesh node has its slot above this many bits.
pub const CURSOR_SLOT_SHIFT: u32 = 39;

/// One of the 16384 hash slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    /// The slot of a key: CRC16 of its hash tag, or of the whole key if it has none.
    #[inline]
    pub fn of(key: &[u8]) -> Slot {
        Slot(crate::crc16::checksum(hashed_part(key)) % SLOT_COUNT as u16)
    }

    /// The slot with this number, if there is one.
    #[inline]
    pub const fn new(number: u16) -> Option<Slot> {
        if (number as usize) < SLOT_COUNT { Some(Slot(number)) } else { None }
    }

    /// Every slot, in ascending order.
    pub fn all() -> impl DoubleEndedIterator<Item = Slot> + ExactSizeIterator + Clone {
        (0..SLOT_COUNT as u16).map(Slot)
    }

    /// The slot's number as an index, always below [`SLOT_COUNT`].
    #[inline]
    pub const fn index(self) -> usize {
        // The remainder changes nothing, and lets the compiler drop bounds checks.
        self.0 as usize % SLOT_COUNT
    }

    /// The slot's number.
    #[inline]
    pub const fn get(self) -> u16 {
        self.0
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What lies between the first `{` and the next `}` unless that is empty, or else the whole key.
#[inline]
fn hashed_part(key: &[u8]) -> &[u8] {
    let Some(open) = memchr::memchr(b'{', key) else { return key };
    let rest = &key[open + 1..];
    match memchr::memchr(b'}', rest) {
        Some(close) if close > 0 => &rest[..close],
        _ => key,
    }
}

/// A set of slots, laid out as on the cluster bus: a bit per slot, low bit first.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SlotSet([u8; SlotSet::BYTES]);

impl SlotSet {
    /// The size of the bitmap.
    pub const BYTES: usize = SLOT_COUNT / 8;

    /// The empty set.
    pub const fn new() -> SlotSet {
        SlotSet([0; Self::BYTES])
    }

    /// The set that a bus bitmap describes.
    pub const fn from_bytes(bytes: &[u8; Self::BYTES]) -> SlotSet {
        SlotSet(*bytes)
    }

    /// The bitmap.
    pub const fn as_bytes(&self) -> &[u8; Self::BYTES] {
        &self.0
    }

    /// Adds a slot, and says whether it is new.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let added = !self.contains(slot);
        self.0[slot.index() / 8] |= 1 << (slot.index() % 8);
        added
    }

    /// Removes a slot, and says whether it was there.
    pub fn remove(&mut self, slot: Slot) -> bool {
        let removed = self.contains(slot);
        self.0[slot.index() / 8] &= !(1 << (slot.index() % 8));
        removed
    }

    /// Whether the slot is in the set.
    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 8] & (1 << (slot.index() % 8)) != 0
    }

    /// How many slots the set holds.
    pub fn len(&self) -> usize {
        self.words().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether the set holds no slot.
    pub fn is_empty(&self) -> bool {
        self.0 == [0; Self::BYTES]
    }

    /// The slots, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        set_bits(self.words()).map(Slot)
    }

    /// The runs of consecutive slots as `(first, last)`, in ascending order.
    pub fn ranges(&self) -> impl Iterator<Item = (Slot, Slot)> + '_ {
        // A bit that differs from the one before it starts a run, or follows the end of one.
        let changes = self
            .words()
            .scan(0, |carry, word| Some(word ^ (word << 1 | std::mem::replace(carry, word >> 63))));
        let mut edges = set_bits(changes);
        std::iter::from_fn(move || {
            let first = edges.next()?;
            Some((Slot(first), Slot(edges.next().unwrap_or(SLOT_COUNT as u16) - 1)))
        })
    }

    fn words(&self) -> impl Iterator<Item = u64> + '_ {
        self.0.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
    }
}

/// The positions of the bits that are set, in ascending order.
fn set_bits(words: impl Iterator<Item = u64>) -> impl Iterator<Item = u16> {
    words.enumerate().flat_map(|(index, mut word)| {
        std::iter::from_fn(move || {
            let bit = (word != 0).then(|| word.trailing_zeros())?;
            word &= word - 1;
            Some(index as u16 * 64 + bit as u16)
        })
    })
}

impl Default for SlotSet {
    fn default() -> SlotSet {
        SlotSet::new()
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        for slot in slots {
            self.insert(slot);
        }
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut set = SlotSet::new();
        set.extend(slots);
        set
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.ranges().map(|(first, last)| first.0..=last.0)).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_in_redis() {
        assert_eq!(Slot::of(b"123456789").get(), 0x31c3);
        assert_eq!(Slot::of(b"foo").get(), 12182);
        assert_eq!(Slot::of(b"").get(), 0);
    }

    #[test]
    fn only_a_first_and_nonempty_tag_counts() {
        assert_eq!(hashed_part(b"{user}.a"), b"user");
        assert_eq!(hashed_part(b"a{}{b}"), b"a{}{b}");
        assert_eq!(hashed_part(b"a{{b}}"), b"{b");
        assert_eq!(hashed_part(b"a{b}{c}"), b"b");
        assert_eq!(hashed_part(b"a}b{"), b"a}b{");
    }

    #[test]
    fn a_set_lists_its_runs_and_keeps_bus_order() {
        let mut set: SlotSet = [0, 1, 63, 64, 65, 100, 16383].map(Slot).into_iter().collect();
        assert!(set.remove(Slot(100)) && !set.remove(Slot(100)));
        assert_eq!(format!("{set:?}"), "{0..=1, 63..=65, 16383..=16383}");
        assert_eq!((set.len(), set.as_bytes()[0], set.as_bytes()[2047]), (6, 3, 0x80));
    }
}
