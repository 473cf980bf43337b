//! A private copy of a few keys, on which a cross-shard operation does its work.
//!
//! Copying a key is cheap, as large values share their nodes. Nothing that is written to a draft
//! is seen, replicated or saved until it is committed, and dropping it takes everything back.
//!
//! Keys travel between the drafts of different nodes as *parcels*: nothing for a missing key, or
//! the expiry time (8 bytes, little-endian, 0 for none), a byte for [`Parcel::stays_large`], and a
//! `DUMP` payload.

use std::mem::{swap, take};

use slotmesh_host::hash::{HashMap, HashSet};
use slotmesh_store::{Entry, Key, Keyspace, Packing, ValueRef};

use crate::{Change, CommandResult, Dataset, Effects, Error, Event};

type DbKey = (usize, Vec<u8>);

pub struct Draft {
    keyspace: Keyspace,
    /// What will be passed on at the commit.
    effects: Effects,
    /// The dataset's own effects, while the draft stands in for it.
    displaced: Effects,
    /// The dataset's `keeps_log`, likewise. A draft always keeps one: a replica, an AOF or a slot
    /// move may take its snapshot between a step and the commit.
    displaced_keeps_log: bool,
    /// The items changed in the draft; while it stands in for the dataset, the dataset's count.
    changed_items: u64,
    /// The node's own keys that have been copied, from every database.
    included: HashSet<Vec<u8>>,
    /// Other nodes' keys, here for one command, and whether it has changed them.
    borrowed: HashMap<DbKey, bool>,
}

impl Draft {
    pub fn new(data: &Dataset) -> Self {
        Draft {
            keyspace: Keyspace::new(data.keyspace().databases()),
            effects: Effects::default(),
            displaced: Effects::default(),
            displaced_keeps_log: false,
            changed_items: 0,
            included: HashSet::default(),
            borrowed: HashMap::default(),
        }
    }

    pub fn is_clean(&self) -> bool {
        !self.effects.has_changes()
    }

    /// Copies one of the node's own keys, unless that is done.
    pub fn include(&mut self, data: &Dataset, key: &[u8], now_ms: u64) {
        if !self.included.insert(key.to_vec()) {
            return;
        }
        let key = Key::new(key);
        for db in 0..self.keyspace.databases() {
            if let Some(entry) = data.keyspace().get(db, key) {
                self.keyspace.insert(db, key, entry.clone());
                entry.set_usage(data.rules.usage.touched(entry.usage(), now_ms));
            }
        }
    }

    pub fn is_borrowed(&self, key: &[u8]) -> bool {
        let is_in = |db| self.borrowed.contains_key(&(db, key.to_vec()));
        !self.borrowed.is_empty() && (0..self.keyspace.databases()).any(is_in)
    }

    /// Has the commands that `data` runs work on this draft, until [`Draft::leave`].
    pub fn enter(&mut self, data: &mut Dataset) {
        swap(&mut self.keyspace, data.keyspace_mut());
        self.displaced = take(data.effects());
        self.displaced_keeps_log = std::mem::replace(&mut data.rules.keeps_log, true);
        swap(&mut self.changed_items, &mut data.state.changed_items);
        data.state.is_drafting = true;
    }

    pub fn leave(&mut self, data: &mut Dataset) {
        swap(&mut self.keyspace, data.keyspace_mut());
        let effects = std::mem::replace(data.effects(), take(&mut self.displaced));
        data.rules.keeps_log = self.displaced_keeps_log;
        swap(&mut self.changed_items, &mut data.state.changed_items);
        data.state.is_drafting = false;
        if self.borrowed.is_empty() {
            self.effects.append(&effects);
        } else {
            self.keep_results(&effects);
        }
    }

    /// Replicas lack the borrowed keys, so they are sent what a command made, not the command.
    fn keep_results(&mut self, effects: &Effects) {
        let mut logged = HashSet::default();
        for change in effects.changes() {
            let Change::Key { db, key, mut event } = change else { continue };
            if let Some(is_changed) = self.borrowed.get_mut(&(db, key.to_vec())) {
                *is_changed |= event.modifies;
                event = event.unwatched();
            } else if event.modifies && logged.insert((db, key)) {
                let parcel = pack(self.keyspace.get(db, Key::new(key)));
                self.log_parcel(db, key, &parcel);
            }
            self.effects.key_changed(db, key, event);
        }
    }

    /// Holds another node's key for the next command.
    pub fn borrow(
        &mut self,
        db: usize,
        key: &[u8],
        parcel: &[u8],
        packing: &Packing,
    ) -> CommandResult {
        self.unpack(db, key, parcel, packing)?;
        self.borrowed.insert((db, key.to_vec()), false);
        Ok(())
    }

    /// Lets go of a borrowed key, and gives its parcel if it has changed.
    pub fn give_back(&mut self, db: usize, key: &[u8]) -> Option<Vec<u8>> {
        let is_changed = self.borrowed.remove(&(db, key.to_vec()))?;
        let entry = self.keyspace.remove(db, Key::new(key));
        is_changed.then(|| pack(entry.as_ref()))
    }

    /// Replaces an included key by what another node has made of it.
    pub fn put(&mut self, db: usize, key: &[u8], parcel: &[u8], data: &Dataset) -> CommandResult {
        self.unpack(db, key, parcel, &data.rules.packing)?;
        self.effects.key_changed(db, key, Event::SILENT);
        self.log_parcel(db, key, parcel);
        Ok(())
    }

    /// Makes the writes real, and adds their effects to the dataset's. The draft is empty after.
    pub fn commit(&mut self, data: &mut Dataset) {
        let mut moved = HashSet::default();
        for change in self.effects.changes() {
            let Change::Key { db, key, .. } = change else { continue };
            if self.included.contains(key) && moved.insert((db, key)) {
                let key = Key::new(key);
                let old = match self.keyspace.remove(db, key) {
                    Some(entry) => data.keyspace_mut().insert(db, key, entry),
                    None => data.keyspace_mut().remove(db, key),
                };
                old.into_iter().for_each(|entry| data.reaper().discard_entry(entry));
                data.state.changes += 1;
            }
        }
        // A key that another node changed is a change to this node's files too.
        if !moved.is_empty() {
            data.state.changed_items += self.changed_items.max(1);
        }
        if !data.rules.keeps_log {
            self.effects.clear_log();
        }
        data.effects().append(&self.effects);
        self.clear(data);
    }

    /// Drops the writes, and leaves the draft ready for other use.
    pub fn clear(&mut self, data: &Dataset) {
        let borrowed = take(&mut self.borrowed).into_keys().map(|(_, key)| key);
        for key in take(&mut self.included).into_iter().chain(borrowed) {
            let key = Key::new(&key);
            let entries =
                (0..self.keyspace.databases()).filter_map(|db| self.keyspace.remove(db, key));
            entries.for_each(|entry| data.reaper().discard_entry(entry));
        }
        self.keyspace.prune();
        self.changed_items = 0;
        self.effects.clear_changes();
        self.effects.clear_log();
    }

    fn unpack(&mut self, db: usize, key: &[u8], parcel: &[u8], packing: &Packing) -> CommandResult {
        let Some(Parcel { expires_at_ms, stays_large, payload }) = Parcel::open(parcel) else {
            self.keyspace.remove(db, Key::new(key));
            return Ok(());
        };
        let packing =
            if stays_large { &Packing { sorted_set_entries: 0, ..*packing } } else { packing };
        let value = slotmesh_rdb::restore(payload, packing).map_err(|cause| {
            Error::text(format!("ERR a key from another node is damaged: {cause}"))
        })?;
        self.keyspace.insert(db, Key::new(key), Entry::new(key, value, expires_at_ms));
        Ok(())
    }

    fn log_parcel(&mut self, db: usize, key: &[u8], parcel: &[u8]) {
        let Some(Parcel { expires_at_ms, payload, .. }) = Parcel::open(parcel) else {
            return self.effects.log_words(db, &[b"DEL", key]);
        };
        let log = |words: &[&[u8]]| self.effects.log_words(db, words);
        if slotmesh_rdb::respell((key, expires_at_ms), payload, log) {
            return;
        }
        let at_ms = expires_at_ms.unwrap_or(0).to_string();
        let words = [b"RESTORE", key, at_ms.as_bytes(), payload, b"REPLACE", b"ABSTTL"];
        self.effects.log_words(db, &words);
    }
}

/// The parcel of a key.
pub fn pack(entry: Option<&Entry>) -> Vec<u8> {
    entry.map_or_else(Vec::new, |entry| parcel(entry.expires_at_ms(), entry.value()))
}

/// A parcel that says only whether the key exists, for a command that is to overwrite it.
pub fn pack_stand_in(entry: Option<&Entry>) -> Vec<u8> {
    entry.map_or_else(Vec::new, |entry| parcel(entry.expires_at_ms(), ValueRef::String(b"")))
}

fn parcel(expires_at_ms: Option<u64>, value: ValueRef) -> Vec<u8> {
    let stays_large = matches!(value, ValueRef::SortedSet(sorted) if !sorted.is_packed());
    let expiry = expires_at_ms.unwrap_or(0).to_le_bytes();
    [&expiry[..], &[stays_large.into()], &slotmesh_rdb::dump(value)].concat()
}

struct Parcel<'a> {
    expires_at_ms: Option<u64>,
    /// A sorted set that is not packed must not be on arrival, for that would turn -0 into 0.
    stays_large: bool,
    payload: &'a [u8],
}

impl<'a> Parcel<'a> {
    /// `None` stands for a missing key.
    fn open(bytes: &'a [u8]) -> Option<Self> {
        let (expiry, rest) = bytes.split_first_chunk()?;
        let (form, payload) = rest.split_first()?;
        let expires_at_ms = Some(u64::from_le_bytes(*expiry)).filter(|at| *at > 0);
        Some(Parcel { expires_at_ms, stays_large: *form == 1, payload })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[test]
    fn a_commit_is_logged_for_a_reader_that_came_after_the_step() {
        for (has_reader, expected) in [(true, &["INCR k"][..]), (false, &[])] {
            let mut redis = Fixture::new();
            redis.data.rules.keeps_log = false;
            let mut draft = Draft::new(&redis.data);
            draft.include(&redis.data, b"k", redis.now_ms);
            draft.enter(&mut redis.data);
            redis.run("INCR k");
            draft.leave(&mut redis.data);
            assert!(!redis.data.rules.keeps_log);

            redis.data.rules.keeps_log = has_reader;
            draft.commit(&mut redis.data);
            assert_eq!(redis.log(), expected);
        }
    }
}
