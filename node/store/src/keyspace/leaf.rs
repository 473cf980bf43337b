//! The hash table at the bottom of the tree: an array of entries, sorted by tag, with gaps.
//!
//! A *tag* is the next sixteen bits of a key's position. It rides in the entry's pointer, so a
//! cell is eight bytes, and neither a miss nor a resize reads a key. An entry's *home* is its tag
//! scaled to the array. It may sit to either side of home, but never across a gap (bidirectional
//! linear probing). That keeps probes short in a table seven eighths full, allows any capacity,
//! and lets a walk resume from any tag.

use std::mem;

use super::Entry;
use super::block::prefetch;
use crate::heap::allocation_bytes;

/// How many cells ahead a walk starts loading entries.
const WALK_LOOKAHEAD: usize = 12;
const CELL_BYTES: usize = size_of::<Option<Entry>>();

#[derive(Default)]
pub(super) struct Leaf {
    cells: Box<[Option<Entry>]>,
}

/// The smallest size class of the allocator that holds `len` entries. The classes are close enough
/// that a growing table is over two thirds full.
fn capacity_for(len: usize) -> usize {
    if len == 0 {
        return 0;
    }
    let needed = (len + len / 7).next_multiple_of(2);
    allocation_bytes(needed * CELL_BYTES) / CELL_BYTES
}

impl Leaf {
    /// A leaf of entries whose tags are set and ascending.
    pub(super) fn from_sorted(len: usize, entries: impl Iterator<Item = Entry>) -> Leaf {
        Leaf::with_room(len, len, entries)
    }

    fn with_room(len: usize, room: usize, entries: impl Iterator<Item = Entry>) -> Leaf {
        let capacity = capacity_for(room);
        let mut leaf = Leaf { cells: std::iter::repeat_with(|| None).take(capacity).collect() };
        let mut next = 0;
        for (placed, entry) in entries.enumerate() {
            // Near the end, entries sit left of home so that the rest still fit.
            let at = leaf.home(entry.0.tag()).max(next).min(capacity - (len - placed));
            leaf.cells[at] = Some(entry);
            next = at + 1;
        }
        leaf
    }

    #[inline]
    fn home(&self, tag: u16) -> usize {
        (usize::from(tag) * self.cells.len()) >> u16::BITS
    }

    #[inline]
    fn tag_at(&self, at: usize) -> Option<u16> {
        Some(self.cells.get(at)?.as_ref()?.0.tag())
    }

    /// The index that parts the lower tags from `tag` and the higher ones.
    #[inline]
    fn lower_bound(&self, tag: u16) -> usize {
        let mut at = self.home(tag);
        while self.tag_at(at.wrapping_sub(1)).is_some_and(|left| left >= tag) {
            at -= 1;
        }
        while self.tag_at(at).is_some_and(|here| here < tag) {
            at += 1;
        }
        at
    }

    #[inline]
    fn find(&self, tag: u16, key: &[u8]) -> Option<usize> {
        let mut at = self.lower_bound(tag);
        loop {
            let entry = self.cells.get(at)?.as_ref().filter(|entry| entry.0.tag() == tag)?;
            if entry.key() == key {
                return Some(at);
            }
            at += 1;
        }
    }

    #[inline]
    pub(super) fn get(&self, tag: u16, key: &[u8]) -> Option<&Entry> {
        self.cells[self.find(tag, key)?].as_ref()
    }

    /// The caller keeps the entry's key and tag.
    #[inline]
    pub(super) fn get_mut(&mut self, tag: u16, key: &[u8]) -> Option<&mut Entry> {
        self.cells[self.find(tag, key)?].as_mut()
    }

    #[inline]
    pub(super) fn prefetch_cell(&self, tag: u16) {
        prefetch(self.cells.as_ptr().wrapping_add(self.home(tag)));
    }

    #[inline]
    pub(super) fn prefetch_entry(&self, tag: u16) {
        if let Some(Some(entry)) = self.cells.get(self.lower_bound(tag)) {
            entry.0.prefetch();
        }
    }

    /// Adds an entry whose key is not among the `len` here.
    pub(super) fn add(&mut self, len: usize, tag: u16, mut entry: Entry) {
        if len + 1 + (len + 1) / 7 > self.cells.len() {
            self.resize(len, len + 1);
        }
        entry.0.set_tag(tag);
        let at = self.lower_bound(tag);
        let is_gap = |at: usize| matches!(self.cells.get(at), Some(None));
        let mut distance = 0;
        while !is_gap(at + distance) && !is_gap(at.wrapping_sub(distance + 1)) {
            distance += 1;
        }
        let mut carried = Some(entry);
        let shift = |cell: &mut Option<Entry>| mem::swap(cell, &mut carried);
        if is_gap(at + distance) {
            self.cells[at..=at + distance].iter_mut().for_each(shift);
        } else {
            self.cells[at - distance - 1..at].iter_mut().rev().for_each(shift);
        }
    }

    /// Removes one of the `len` entries here.
    pub(super) fn remove(&mut self, len: usize, tag: u16, key: &[u8]) -> Option<Entry> {
        let mut gap = self.find(tag, key)?;
        let entry = self.cells[gap].take();
        while self.tag_at(gap + 1).is_some_and(|right| self.home(right) <= gap) {
            self.cells.swap(gap, gap + 1);
            gap += 1;
        }
        while self.tag_at(gap.wrapping_sub(1)).is_some_and(|left| self.home(left) >= gap) {
            self.cells.swap(gap, gap - 1);
            gap -= 1;
        }
        if (len - 1) * 3 < self.cells.len() {
            self.resize(len - 1, len - 1);
        }
        entry
    }

    /// Moves the `len` entries to an array with room for `room`.
    fn resize(&mut self, len: usize, room: usize) {
        *self = Leaf::with_room(len, room, mem::take(self).into_entries());
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.cells.into_iter().flatten()
    }

    pub(super) fn cells(&self) -> &[Option<Entry>] {
        &self.cells
    }

    /// The entries from `tag` upward that are `wanted`, loaded ahead of the caller.
    pub(super) fn walk(
        &self,
        tag: u16,
        wanted: impl Fn(&Entry) -> bool,
    ) -> impl Iterator<Item = &Entry> {
        let cells = &self.cells[self.lower_bound(tag)..];
        cells.iter().take(WALK_LOOKAHEAD).flatten().for_each(|entry| entry.0.prefetch());
        cells.iter().enumerate().filter_map(move |(at, cell)| {
            if let Some(Some(ahead)) = cells.get(at + WALK_LOOKAHEAD)
                && wanted(ahead)
            {
                ahead.0.prefetch();
            }
            cell.as_ref().filter(|entry| wanted(entry))
        })
    }
}
