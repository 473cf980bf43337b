//! A map of byte strings: the B-tree, ordered by a keyed hash.
//!
//! The order gives a scan its guarantee for free. A cursor is a hash, every key below it has been
//! visited, and no growth or shrinking moves a key across it. The tree's counts make a random rank
//! a fair sample.
//!
//! Records within a leaf are unordered. The leaf keeps one byte of each record's hash, and lies
//! inside its branch, so a search reads only the records that are likely to match.

use std::ops::Range;
use std::sync::LazyLock;

use slotmesh_host::hash::RandomState;

use smallvec::SmallVec;

use super::page::{Page, parts_len};
use super::separator::Separator;
use super::tree::{Leaf, Spill, Tree};
use super::varint::{self, Varint};

const MAX_BUCKET_RECORDS: usize = 32;

/// A cursor is the top bits of a hash, and below them a tag of the hash's key.
const CURSOR_HASH_BITS: u32 = 41;
const CURSOR_TAG_BITS: u32 = 12;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

#[inline]
fn hash_of(key: &[u8]) -> u64 {
    let hash = HASHER.hash_one(key);
    // Tests keep few bits, so that they meet the collisions that are all but impossible otherwise.
    if cfg!(test) { hash & 0xffc0_0000_0000_0003 } else { hash }
}

/// Never zero. It tells our cursors from those of another process, whose order differs.
fn cursor_tag() -> u64 {
    HASHER.hash_one(0_u8) % ((1 << CURSOR_TAG_BITS) - 1) + 1
}

/// A record is the key's length, the key and the value.
#[inline]
fn decode(mut record: &[u8]) -> (&[u8], &[u8]) {
    (varint::take_text(&mut record), record)
}

#[derive(Clone, Default)]
struct Bucket {
    tags: [u8; MAX_BUCKET_RECORDS],
    page: Page,
}

/// A record on its way into a new bucket. The derived order is the table's.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Moving<'a> {
    hash: u64,
    key: &'a [u8],
    value: &'a [u8],
}

impl Bucket {
    #[inline]
    fn get(&self, index: usize) -> (&[u8], &[u8]) {
        decode(self.page.get(index))
    }

    #[inline]
    fn find(&self, hash: u64, key: &[u8]) -> Option<usize> {
        memchr::memchr_iter(hash as u8, &self.tags)
            .take_while(|&index| index < self.len())
            .find(|&index| self.get(index).0 == key)
    }

    fn push(&mut self, hash: u64, key: &[u8], value: &[u8]) {
        self.tags[self.len()] = hash as u8;
        self.page.insert(self.len(), &[&Varint::length_of(key), key, value]);
    }

    fn remove(&mut self, indexes: Range<usize>) {
        self.tags.copy_within(indexes.end.., indexes.start);
        self.page.remove(indexes);
    }

    fn add(&mut self, new: Moving, spill: &mut Spill<Self>) {
        if self.len() < MAX_BUCKET_RECORDS && self.page.has_room(new.bytes()) {
            return self.push(new.hash, new.key, new.value);
        }
        if self.len() == 1 {
            return self.add_beside(new, spill);
        }
        let old = std::mem::take(self);
        let mut records: SmallVec<[Moving; MAX_BUCKET_RECORDS + 1]> = (0..old.len())
            .map(|index| old.get(index))
            .map(|(key, value)| Moving { hash: hash_of(key), key, value })
            .chain([new])
            .collect();
        records.sort_unstable();
        *self = Bucket::fill(&records, spill);
    }

    /// Gives `new` a bucket of its own, so that the one record here is not copied, however long.
    fn add_beside(&mut self, new: Moving, spill: &mut Spill<Self>) {
        let mut other = Bucket::default();
        other.push(new.hash, new.key, new.value);
        let key = self.get(0).0;
        let (old, added) = ((hash_of(key), key), (new.hash, new.key));
        let separator = Separator::between(old.min(added), old.max(added));
        if added < old {
            std::mem::swap(self, &mut other);
        }
        spill.push((separator, other));
    }

    /// Halves sorted `records` until each part fits a bucket. Returns the first, spills the rest.
    fn fill(records: &[Moving], spill: &mut Spill<Self>) -> Bucket {
        let bytes = records.iter().map(Moving::bytes).sum();
        if records.len() <= MAX_BUCKET_RECORDS && Page::can_hold(records.len(), bytes) {
            let page = Page::with_capacity(records.len(), bytes);
            let mut bucket = Bucket { tags: Default::default(), page };
            for record in records {
                bucket.push(record.hash, record.key, record.value);
            }
            return bucket;
        }
        let (left, right) = records.split_at(records.len() / 2);
        let (last, next) = (&left[left.len() - 1], &right[0]);
        let first = Bucket::fill(left, spill);
        let place = spill.len();
        let second = Bucket::fill(right, spill);
        let separator = Separator::between((last.hash, last.key), (next.hash, next.key));
        spill.insert(place, (separator, second));
        first
    }
}

impl Moving<'_> {
    fn bytes(&self) -> usize {
        parts_len(&[&Varint::length_of(self.key), self.key, self.value])
    }
}

impl Leaf for Bucket {
    type Separator = Separator<u64>;

    #[inline]
    fn len(&self) -> usize {
        self.page.len()
    }

    fn heap_bytes(&self) -> usize {
        self.page.heap_bytes()
    }

    fn is_sparse(&self) -> bool {
        self.len() <= MAX_BUCKET_RECORDS / 4 && self.page.is_sparse()
    }

    fn absorb(&mut self, right: &Self) -> bool {
        let added = self.len()..self.len() + right.len();
        let fits = added.end <= MAX_BUCKET_RECORDS * 3 / 4 && self.page.absorb(&right.page);
        if fits {
            self.tags[added].copy_from_slice(&right.tags[..right.len()]);
        }
        fits
    }
}

#[derive(Clone, Default)]
pub(super) struct Table(Tree<Bucket>);

impl Table {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let hash = hash_of(key);
        let bucket = self.0.find(|separator| separator.is_at_most(hash, key));
        bucket.find(hash, key).map(|index| bucket.get(index).1)
    }

    pub fn nth(&self, rank: usize) -> Option<(&[u8], &[u8])> {
        let (bucket, index) = (rank < self.len()).then(|| self.0.at(rank))?;
        Some(bucket.get(index))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.positions(0..self.len()).map(|(bucket, index)| bucket.get(index))
    }

    /// Returns whether the key is new.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        self.replace(key, value, |_| ()).is_none()
    }

    /// Sets a key, and returns what `read` makes of the value that it had.
    pub fn replace<R>(
        &mut self,
        key: &[u8],
        value: &[u8],
        read: impl FnOnce(&[u8]) -> R,
    ) -> Option<R> {
        let hash = hash_of(key);
        let change = |bucket: &mut Bucket, spill: &mut Spill<Bucket>| {
            let Some(index) = bucket.find(hash, key) else {
                bucket.add(Moving { hash, key, value }, spill);
                return None;
            };
            let old = bucket.get(index).1;
            let result = read(old);
            if old.len() != value.len() {
                bucket.remove(index..index + 1);
                bucket.add(Moving { hash, key, value }, spill);
            } else if !value.is_empty() {
                let record = bucket.page.get_mut(index);
                let start = record.len() - value.len();
                record[start..].copy_from_slice(value);
            }
            Some(result)
        };
        self.0.edit(|separator| separator.is_at_most(hash, key), change)
    }

    /// Removes a key, and returns what `read` makes of its value.
    pub fn remove<R>(&mut self, key: &[u8], read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        let hash = hash_of(key);
        self.0.edit(
            |separator| separator.is_at_most(hash, key),
            |bucket, _| {
                let index = bucket.find(hash, key)?;
                let result = read(bucket.get(index).1);
                bucket.remove(index..index + 1);
                Some(result)
            },
        )
    }

    pub fn remove_nth(&mut self, rank: usize) {
        self.0.remove_range(rank..rank + 1, Bucket::remove);
    }

    /// Visits whole buckets until it has seen `count` records. Returns the next cursor, or zero at
    /// the end. A cursor that this process did not make starts the scan again.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a [u8], &'a [u8]),
    ) -> u64 {
        const DROPPED_BITS: u32 = u64::BITS - CURSOR_HASH_BITS;
        let tag = cursor_tag();
        let is_ours = cursor % (1 << CURSOR_TAG_BITS) == tag;
        let from = if is_ours { cursor >> CURSOR_TAG_BITS << DROPPED_BITS } else { 0 };
        let mut found = self.0.locate(|separator| separator.is_at_most(from, &[]));
        let mut visited = 0;
        loop {
            for (key, value) in (0..found.leaf.len()).map(|index| found.leaf.get(index)) {
                if hash_of(key) >= from {
                    visit(key, value);
                    visited += 1;
                }
            }
            let Some(limit) = found.limit else { return 0 };
            let next = limit.number >> DROPPED_BITS;
            if visited >= count && next > from >> DROPPED_BITS {
                return next << CURSOR_TAG_BITS | tag;
            }
            found = self.0.locate(|separator| separator.is_at_most(limit.number, limit.text()));
        }
    }
}
