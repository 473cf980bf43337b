//! Every key of a node, by database and slot.
//!
//! The keyspace never looks at the clock: a key whose time is past stays until it is removed.

mod block;
mod entry;
mod key;
mod leaf;
mod snapshot;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use fastrand::Rng;
use slotmesh_core::slot::Slot;

pub use entry::Entry;
pub use key::Key;
use key::Position;
pub use snapshot::{Batch, MAX_SNAPSHOTS, SnapshotId};
use snapshot::{Snapshot, Walk, Write};
use tree::Node;

use crate::Typed;

/// Every method that takes a `db` panics if there is no such database.
pub struct Keyspace {
    tables: Vec<Table>,
    /// Flushed tables that a snapshot has yet to finish.
    retired: Vec<Table>,
    snapshots: Vec<Snapshot>,
    snapshots_begun: u64,
    /// The memory of the batches that snapshots have given out, and that still live.
    lent_bytes: Arc<AtomicUsize>,
}

/// One database.
#[derive(Default)]
struct Table {
    root: Node,
    walks: Vec<Walk>,
    /// Where the search for expired keys goes on.
    sweep: Position,
    /// How many values have parts that expire.
    with_expiring_parts: usize,
}

impl Table {
    /// Adds an entry whose key is not here.
    #[inline]
    fn add(&mut self, key: Key, marks: u8, entry: Entry) {
        entry.0.marks().set(marks);
        self.with_expiring_parts += usize::from(entry.0.parts_expire());
        self.root.add(key.position(), entry, 0);
    }

    /// Runs `write` on an existing entry, and keeps its marks and the counts true.
    #[inline]
    fn change<R>(&mut self, key: Key, marks: u8, write: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        let entry = self.root.get_mut(key)?;
        let had_expiry = entry.0.expires();
        self.with_expiring_parts -= usize::from(entry.0.parts_expire());
        let result = write(entry);
        self.with_expiring_parts += usize::from(entry.0.parts_expire());
        entry.0.marks().set(marks);
        let gained = i32::from(entry.0.expires()) - i32::from(had_expiry);
        let deadline_ms = entry.deadline_ms();
        if gained != 0 || deadline_ms != u64::MAX {
            self.root.note_expiry(key.position(), gained, deadline_ms);
        }
        Some(result)
    }
}

/// What [`Keyspace::set_string`] displaced.
#[derive(Debug)]
pub enum Replaced {
    Nothing,
    /// A small string, whose allocation was reused.
    InPlace,
    Entry(Entry),
}

/// Data that has left the keyspace. Dropping it can take long: give it to the [`crate::Reaper`].
#[derive(Default)]
pub struct Garbage {
    tables: Vec<Table>,
    entries: VecDeque<(usize, Entry)>,
}

impl Garbage {
    /// How many keys it holds.
    pub fn keys(&self) -> usize {
        self.entries.len() + self.tables.iter().map(|table| table.root.len()).sum::<usize>()
    }
}

impl Keyspace {
    pub fn new(databases: usize) -> Keyspace {
        let tables = (0..databases).map(|_| Table::default()).collect();
        Keyspace {
            tables,
            retired: Vec::new(),
            snapshots: Vec::new(),
            snapshots_begun: 0,
            lent_bytes: Arc::default(),
        }
    }

    #[inline]
    pub fn databases(&self) -> usize {
        self.tables.len()
    }

    #[inline]
    pub fn get(&self, db: usize, key: Key) -> Option<&Entry> {
        self.tables[db].root.get(key)
    }

    /// Brings a batch of keys into the cache, ahead of their lookups.
    ///
    /// A lookup misses the cache three times, each needed to find the next: on the slot, the
    /// table's cell and the entry. Each kind is fetched for all the keys at once.
    #[inline]
    pub fn prefetch<'a>(&self, db: usize, keys: impl Iterator<Item = Key<'a>> + Clone) {
        let root = &self.tables[db].root;
        keys.clone().for_each(|key| root.prefetch_slot(key));
        keys.clone().for_each(|key| root.prefetch_cell(key));
        keys.for_each(|key| root.prefetch_entry(key));
    }

    /// Stores `entry`, whose key is `key`, and returns the one that it replaces.
    pub fn insert(&mut self, db: usize, key: Key, entry: Entry) -> Option<Entry> {
        debug_assert_eq!(key.bytes(), entry.key());
        let marks = self.preserve(db, key, Write::Displaces);
        let table = &mut self.tables[db];
        if table.root.get(key).is_some() {
            return table.change(key, marks, |old| old.replace(entry));
        }
        table.add(key, marks, entry);
        None
    }

    pub fn remove(&mut self, db: usize, key: Key) -> Option<Entry> {
        self.preserve(db, key, Write::Displaces);
        let table = &mut self.tables[db];
        let entry = table.root.remove(key, 0)?;
        table.with_expiring_parts -= usize::from(entry.0.parts_expire());
        Some(entry)
    }

    /// Stores a string, in the old one's allocation where it can.
    #[inline]
    pub fn set_string(
        &mut self,
        db: usize,
        key: Key,
        value: &[u8],
        expires_at_ms: Option<u64>,
        usage: u32,
    ) -> Replaced {
        let marks = self.preserve(db, key, Write::Displaces);
        let table = &mut self.tables[db];
        let fresh = || Entry::string(key.bytes(), value, expires_at_ms);
        let replaced = table.change(key, marks, |entry| {
            let replaced = if entry.overwrite_string(value, expires_at_ms) {
                Replaced::InPlace
            } else {
                Replaced::Entry(entry.replace(fresh()))
            };
            entry.set_usage(usage);
            replaced
        });
        replaced.unwrap_or_else(|| {
            let entry = fresh();
            entry.set_usage(usage);
            table.add(key, marks, entry);
            Replaced::Nothing
        })
    }

    /// Returns whether the key exists.
    pub fn set_expiry(&mut self, db: usize, key: Key, expires_at_ms: Option<u64>) -> bool {
        let marks = self.preserve(db, key, Write::Edits);
        let table = &mut self.tables[db];
        table.change(key, marks, |entry| entry.0.set_expiry(expires_at_ms)).is_some()
    }

    /// Changes a value in place, keeping its expiry and usage. Returns `None` if the key is missing
    /// or holds another type. A value that ends up spent is the caller's to remove.
    #[inline]
    pub fn edit<T: Typed, R>(
        &mut self,
        db: usize,
        key: Key,
        change: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let marks = self.preserve(db, key, Write::Edits);
        let table = &mut self.tables[db];
        table.change(key, marks, |entry| entry.holds::<T>().then(|| entry.edit(change)))?
    }

    pub fn len(&self, db: usize) -> usize {
        self.tables[db].root.len()
    }

    /// The databases that hold keys.
    pub fn databases_in_use(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.databases()).filter(|&db| self.len(db) > 0)
    }

    /// Frees what is kept for ranges of slots that no longer hold a key.
    pub fn prune(&mut self) {
        self.tables.iter_mut().for_each(|table| table.root.prune());
    }

    /// How many keys all databases hold.
    pub fn total_len(&self) -> usize {
        self.tables.iter().map(|table| table.root.len()).sum()
    }

    /// How many keys have an expiry of their own.
    pub fn expiring_len(&self, db: usize) -> usize {
        self.tables[db].root.expiring_len()
    }

    /// How many hashes have fields that expire.
    pub fn expiring_parts_len(&self, db: usize) -> usize {
        self.tables[db].with_expiring_parts
    }

    pub fn slot_len(&self, db: usize, slot: Slot) -> usize {
        self.tables[db].root.slot(slot).len()
    }

    pub fn keys_in_slot(&self, db: usize, slot: Slot) -> impl Iterator<Item = &Entry> {
        self.tables[db].root.slot(slot).entries()
    }

    pub fn iter(&self, db: usize) -> impl Iterator<Item = &Entry> {
        self.tables[db].root.entries()
    }

    /// Any key, each as likely as another.
    pub fn random<'a>(&'a self, db: usize, rng: &mut Rng) -> Option<&'a Entry> {
        self.sample(db, false, rng).next()
    }

    pub fn random_expiring<'a>(&'a self, db: usize, rng: &mut Rng) -> Option<&'a Entry> {
        self.sample(db, true, rng).next()
    }

    /// A random key and some that follow it, which cost less than as many random ones.
    pub fn sample<'a>(
        &'a self,
        db: usize,
        only_expiring: bool,
        rng: &mut Rng,
    ) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let root = &self.tables[db].root;
        let len = if only_expiring { root.expiring_len() } else { root.len() };
        root.run_at(rng.usize(..len.max(1)), only_expiring)
    }

    /// Shows `visit` about `count` keys from `cursor`, and returns the next cursor, or 0 at the
    /// end. A key that exists throughout a scan is shown exactly once.
    ///
    /// A cursor is below 2^53, and `cursor >> 39` is the slot that it has reached. One made by
    /// another process starts that slot again.
    pub fn scan(&self, db: usize, cursor: u64, count: usize, mut visit: impl FnMut(&Entry)) -> u64 {
        let from = Position::from_cursor(cursor);
        if from == Position::END {
            return 0;
        }
        let mut visit = |entry: &Entry| {
            visit(entry);
            1
        };
        let root = &self.tables[db].root;
        let next = root.walk((from, Position::END), 0, &mut count.max(1), &mut visit);
        next.map_or(0, Position::to_cursor)
    }

    /// Appends keys that expire, or have a part that expires, at or before `now_ms`. It examines
    /// about `budget` keys, going on from the last call, and returns false on completing a round.
    /// A key that the caller leaves comes up again in the next round.
    pub fn due(&mut self, db: usize, now_ms: u64, budget: usize, out: &mut Vec<Vec<u8>>) -> bool {
        let table = &mut self.tables[db];
        let next = table.root.sweep(table.sweep, 0, now_ms, &mut budget.max(1), out);
        table.sweep = next.unwrap_or_default();
        next.is_some()
    }

    /// Empties a database. Running snapshots are not disturbed, here or by `swap` and `replace`.
    pub fn clear(&mut self, db: usize) -> Garbage {
        let old = mem::take(&mut self.tables[db]);
        self.retire(vec![old])
    }

    pub fn swap(&mut self, a: usize, b: usize) {
        self.tables.swap(a, b);
    }

    /// Takes over the data of `other`, whose own snapshots must have ended.
    pub fn replace(&mut self, other: Keyspace) -> Garbage {
        assert!(other.snapshots.is_empty(), "the incoming keyspace has a snapshot running");
        let old = mem::replace(&mut self.tables, other.tables);
        self.retire(old)
    }

    fn retire(&mut self, mut tables: Vec<Table>) -> Garbage {
        self.retired.extend(tables.extract_if(.., |table| !table.walks.is_empty()));
        Garbage { tables, entries: VecDeque::new() }
    }
}
