//! The leaf of every large collection: byte strings side by side in one shared allocation.
//!
//! Items fill the buffer from the front, and a directory of their 16-bit starts fills it from the
//! back. An item too long to share a page has one to itself, so a start always fits, and a write
//! never copies another item's megabytes.

use std::ops::Range;
use std::sync::Arc;

const MAX_ITEMS: usize = 128;
const MAX_BYTES: usize = 2048;
const SLOT_BYTES: usize = 2;
const ARC_HEADER_BYTES: usize = 16;

/// An item given as pieces, so that callers need not join them first.
pub(super) type Parts<'a> = &'a [&'a [u8]];

#[inline]
pub(super) fn parts_len(parts: Parts) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

#[derive(Clone, Default)]
pub(super) struct Page {
    buffer: Arc<[u8]>,
    item_bytes: usize,
    len: u8,
}

impl Page {
    fn of(parts: Parts) -> Self {
        let mut page = Page::default();
        page.insert(0, parts);
        page
    }

    /// An empty page with room for `items` of `bytes` in all, and for a little more.
    pub fn with_capacity(items: usize, bytes: usize) -> Self {
        Page { buffer: allocate(bytes + items * SLOT_BYTES), item_bytes: 0, len: 0 }
    }

    /// Whether `items` of `bytes` in all may share a page.
    #[inline]
    pub fn can_hold(items: usize, bytes: usize) -> bool {
        items <= 1 || (items <= MAX_ITEMS && bytes <= MAX_BYTES)
    }

    #[inline]
    pub fn len(&self) -> usize {
        usize::from(self.len)
    }

    pub fn heap_bytes(&self) -> usize {
        self.buffer.len() + ARC_HEADER_BYTES
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.buffer[self.start(index)..self.start(index + 1)]
    }

    pub fn get_mut(&mut self, index: usize) -> &mut [u8] {
        let span = self.start(index)..self.start(index + 1);
        &mut Arc::make_mut(&mut self.buffer)[span]
    }

    /// The total length of the items at `indexes`.
    #[inline]
    pub fn bytes_in(&self, indexes: Range<usize>) -> usize {
        self.start(indexes.end) - self.start(indexes.start)
    }

    /// The index of the first item for which `is_before` fails.
    #[inline]
    pub fn partition_point(&self, mut is_before: impl FnMut(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.get(middle)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        Page::can_hold(self.len() + 1, self.item_bytes + bytes)
    }

    /// Inserts an item for which the page [has room](Page::has_room).
    pub fn insert(&mut self, index: usize, parts: Parts) {
        let (bytes, len, end) = (parts_len(parts), self.len(), self.item_bytes);
        debug_assert!(self.has_room(bytes));
        let start = self.start(index);
        let needed = end + bytes + (len + 1) * SLOT_BYTES;
        if needed > self.buffer.len() {
            self.reallocate(needed);
        }
        let buffer = Arc::make_mut(&mut self.buffer);
        let slots = directory(buffer, len + 1);
        if index < len {
            slots.copy_within(1..=len - index, 0);
            shift(&mut slots[..len - index], bytes as u16);
        }
        slots[len - index] = (start as u16).to_le_bytes();
        if start < end {
            buffer.copy_within(start..end, start + bytes);
        }
        let mut at = start;
        for part in parts {
            buffer[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        self.item_bytes += bytes;
        self.len += 1;
    }

    /// Inserts an item, keeping the order. Returns the pages that now follow this one, if it split.
    #[inline]
    pub fn insert_or_split(&mut self, index: usize, parts: Parts) -> Vec<Page> {
        if self.has_room(parts_len(parts)) {
            self.insert(index, parts);
            Vec::new()
        } else {
            self.split(index, parts)
        }
    }

    pub fn remove(&mut self, indexes: Range<usize>) {
        let (len, count, end) = (self.len(), indexes.len(), self.item_bytes);
        if count == len {
            *self = Page::default();
            return;
        }
        let gap = self.start(indexes.start)..self.start(indexes.end);
        // Dropping the tail needs no write, and so no copy of a shared buffer.
        if indexes.end < len {
            let buffer = Arc::make_mut(&mut self.buffer);
            let (slots, after) = (directory(buffer, len), len - indexes.end);
            slots.copy_within(..after, count);
            shift(&mut slots[count..count + after], (gap.len() as u16).wrapping_neg());
            buffer.copy_within(gap.end..end, gap.start);
        }
        self.item_bytes -= gap.len();
        self.len -= count as u8;
        let needed = self.item_bytes + self.len() * SLOT_BYTES;
        if self.buffer.len() > 4 * needed + 256 {
            self.reallocate(needed);
        }
    }

    #[inline]
    pub fn is_sparse(&self) -> bool {
        Page::can_hold(4 * self.len(), 4 * self.item_bytes)
    }

    /// Appends the items of `right`, unless that would fill over three quarters of a page.
    pub fn absorb(&mut self, right: &Page) -> bool {
        let (items, bytes) = (self.len() + right.len(), self.item_bytes + right.item_bytes);
        let fits = Page::can_hold(items * 4 / 3, bytes * 4 / 3);
        if fits {
            self.reallocate(bytes + items * SLOT_BYTES);
            self.extend(right, 0..right.len());
        }
        fits
    }

    #[inline]
    fn start(&self, index: usize) -> usize {
        if index >= self.len() {
            return self.item_bytes;
        }
        let slot = self.buffer.len() - (index + 1) * SLOT_BYTES;
        usize::from(u16::from_le_bytes([self.buffer[slot], self.buffer[slot + 1]]))
    }

    /// An item at either end starts a new page, so that a queue's pages stay full.
    fn split(&mut self, index: usize, parts: Parts) -> Vec<Page> {
        let (len, half) = (self.len(), self.len() / 2);
        if index == len {
            return vec![Page::of(parts)];
        }
        if index == 0 {
            return vec![std::mem::replace(self, Page::of(parts))];
        }
        let side = if index < half { 0..half } else { half..len };
        let joins_half = Page::can_hold(side.len() + 1, self.bytes_in(side) + parts_len(parts));
        let cut = if joins_half { half } else { index };
        let mut right = self.slice(cut..len);
        *self = self.slice(0..cut);
        if !joins_half {
            return vec![Page::of(parts), right];
        }
        match index.checked_sub(half) {
            Some(index) => right.insert(index, parts),
            None => self.insert(index, parts),
        }
        vec![right]
    }

    fn slice(&self, indexes: Range<usize>) -> Page {
        let mut page = Page::with_capacity(indexes.len(), self.bytes_in(indexes.clone()));
        page.extend(self, indexes);
        page
    }

    /// Appends items of `source` to a buffer that is big enough for them.
    fn extend(&mut self, source: &Page, indexes: Range<usize>) {
        let span = source.start(indexes.start)..source.start(indexes.end);
        let (end, len) = (self.item_bytes, self.len() + indexes.len());
        let buffer = Arc::make_mut(&mut self.buffer);
        buffer[end..end + span.len()].copy_from_slice(&source.buffer[span.clone()]);
        for (slot, index) in directory(buffer, len).iter_mut().zip(indexes.rev()) {
            *slot = ((source.start(index) - span.start + end) as u16).to_le_bytes();
        }
        self.item_bytes += span.len();
        self.len = len as u8;
    }

    fn reallocate(&mut self, needed: usize) {
        let old = std::mem::replace(&mut self.buffer, allocate(needed));
        let (end, len) = (self.item_bytes, self.len());
        let buffer = Arc::make_mut(&mut self.buffer);
        buffer[..end].copy_from_slice(&old[..end]);
        let slots = directory(buffer, len).as_flattened_mut();
        slots.copy_from_slice(&old[old.len() - slots.len()..]);
    }
}

/// The slots of a page's first `len` items, the last item's first.
#[inline]
fn directory(buffer: &mut [u8], len: usize) -> &mut [[u8; SLOT_BYTES]] {
    let start = buffer.len() - len * SLOT_BYTES;
    buffer[start..].as_chunks_mut().0
}

#[inline]
fn shift(slots: &mut [[u8; SLOT_BYTES]], bytes: u16) {
    for slot in slots {
        *slot = u16::from_le_bytes(*slot).wrapping_add(bytes).to_le_bytes();
    }
}

/// A buffer of at least `needed` bytes. Small ones fill a size class of the allocator, of which
/// there are four to each doubling, and that slack is the page's room to grow.
fn allocate(needed: usize) -> Arc<[u8]> {
    static ZEROS: [u8; 2 * MAX_BYTES] = [0; 2 * MAX_BYTES];
    let total = needed + ARC_HEADER_BYTES;
    let step = (total.next_power_of_two() / 8).max(64);
    match ZEROS.get(..total.next_multiple_of(step) - ARC_HEADER_BYTES) {
        Some(zeros) => zeros.into(),
        None => std::iter::repeat_n(0, needed).collect(),
    }
}
