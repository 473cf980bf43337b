//! Keys and hash fields whose time is past, and keys evicted for memory.
//!
//! A hash can hold any number of expired fields that active expiry has yet to reach. A command
//! does not pay for them: it removes those that it names and a few more, and looks past the rest.
//! A replica keeps every field until its master removes it, so the removal of a named field is
//! logged ahead of the command. A hash with no live field does not exist, and goes in one step.

use slotmesh_store::collections::{Hash, HashRef};
use slotmesh_store::{Entry, Key, Typed, Value};

use super::{Db, Fields};
use crate::collections::ITEMS_PER_COMMAND;
use crate::dataset::Sighting;
use crate::{Event, ExpiredKeys};

/// The most expired fields that one access to a hash removes, besides those that it names.
pub(super) const FIELDS_PER_GLANCE: usize = 64;

impl Db<'_> {
    /// Whether a key given this expiry time is to be deleted at once. It never is during a
    /// replay, which waits for the master's own `DEL`.
    pub fn is_past(&self, at_ms: i64) -> bool {
        self.scope.expired != ExpiredKeys::Keep && at_ms <= self.scope.now_ms as i64
    }

    /// Whether a read must leave the data just as it is, as on a replica.
    pub fn is_frozen(&self) -> bool {
        self.scope.expired == ExpiredKeys::Hide
    }

    /// Deletes `key` if its time is past, or else up to `max_fields` of its expired fields.
    pub fn expire(&mut self, key: &[u8], max_fields: usize) {
        self.expire_key(self.key(key), [], max_fields);
    }

    /// Deletes `key` to make room, and returns it so that the caller chooses where it is freed.
    pub fn evict(&mut self, key: &[u8]) -> Option<Entry> {
        let entry = self.drop_key(self.key(key), Event::EVICTED)?;
        self.state.counters.evicted_keys += 1;
        Some(entry)
    }

    /// `entry` without its expired fields, which takes a copy if it has any.
    #[inline]
    pub(super) fn unexpired<'e>(&'e self, entry: &'e Entry) -> Option<&'e Entry> {
        if self.is_due(entry) { self.remains_of(entry) } else { Some(entry) }
    }

    /// Whether `entry` exists for a read. Unlike [`Db::unexpired`] it never copies a hash.
    #[inline]
    pub(super) fn survives(&self, entry: &Entry) -> bool {
        !self.is_due(entry) || self.has_remains(entry)
    }

    /// The time before which fields are hidden.
    #[inline]
    pub(super) fn horizon_ms(&self) -> u64 {
        if self.scope.expired == ExpiredKeys::Keep { 0 } else { self.scope.now_ms }
    }

    #[inline]
    pub(super) fn is_due(&self, entry: &Entry) -> bool {
        self.has_passed(entry.expires_at_ms()) || self.has_passed(entry.next_part_expiry_ms())
    }

    #[inline]
    fn has_passed(&self, at_ms: Option<u64>) -> bool {
        at_ms.is_some_and(|at| at < self.horizon_ms())
    }

    fn has_live_field(&self, hash: HashRef) -> bool {
        hash.expired_len(self.horizon_ms()) < hash.len()
    }

    /// For a read that walks a whole hash. It has paid for the expired fields, and removes them
    /// all so that the next read does not pay again.
    pub(crate) fn note_walk(&self, key: &[u8], fields: Fields) {
        if fields.expired_len() > 0 && self.scope.expired == ExpiredKeys::Delete {
            self.note(key, Sighting::Expired(usize::MAX));
        }
    }

    #[cold]
    fn has_remains(&self, entry: &Entry) -> bool {
        let remains = !self.has_passed(entry.expires_at_ms())
            && entry.get::<Hash>().is_some_and(|hash| self.has_live_field(hash));
        self.note_expired(entry, FIELDS_PER_GLANCE);
        remains
    }

    fn note_expired(&self, entry: &Entry, max_fields: usize) {
        if self.scope.expired == ExpiredKeys::Delete {
            self.note(entry.key(), Sighting::Expired(max_fields));
        }
    }

    #[cold]
    fn remains_of(&self, entry: &Entry) -> Option<&Entry> {
        self.note_expired(entry, usize::MAX);
        if self.has_passed(entry.expires_at_ms()) {
            return None;
        }
        let Value::Hash(mut hash) = entry.to_value() else { return None };
        hash.remove_expired(self.scope.now_ms, usize::MAX);
        if hash.is_spent() {
            return None;
        }
        let remains = Entry::new(entry.key(), hash.into(), entry.expires_at_ms());
        remains.set_usage(entry.usage());
        Some(self.pruned.get_or_init(typed_arena::Arena::new).alloc(remains))
    }

    #[cold]
    pub(super) fn note(&self, key: &[u8], sighting: Sighting) {
        self.state.sightings.borrow_mut().push((self.scope.db, key.to_vec(), sighting));
    }

    /// Acts on what reads have noted.
    #[inline]
    pub(super) fn settle(&mut self) {
        if !self.state.sightings.get_mut().is_empty() {
            self.settle_sightings();
        }
    }

    #[cold]
    fn settle_sightings(&mut self) {
        self.pruned.take();
        for (db, key, sighting) in self.state.sightings.take() {
            match sighting {
                Sighting::Expired(fields) => self.in_database(db, |db| db.expire(&key, fields)),
                Sighting::Missing => self.state.effects.key_changed(db, &key, Event::KEY_MISS),
            }
        }
    }

    /// Deletes `key` if nothing of it lives. Otherwise removes those of the `named` fields that
    /// have expired, and up to `max_others` more.
    #[cold]
    pub(super) fn expire_key<'f>(
        &mut self,
        key: Key,
        named: impl IntoIterator<Item = &'f [u8]>,
        max_others: usize,
    ) {
        let Some(entry) = self.state.keyspace.get(self.scope.db, key) else { return };
        if self.has_passed(entry.expires_at_ms()) {
            self.state.counters.expired_keys += 1;
            let entry = self.drop_key(key, Event::EXPIRED);
            self.discard(entry);
        } else if self.has_passed(entry.next_part_expiry_ms())
            && let Some(hash) = entry.get::<Hash>()
        {
            match hash.len() {
                _ if self.has_live_field(hash) => self.expire_fields(key, named, max_others),
                len @ ..=FIELDS_PER_GLANCE => self.expire_fields(key, [], len),
                len => {
                    self.state.counters.expired_fields += len as u64;
                    self.state.effects.key_changed(
                        self.scope.db,
                        key.bytes(),
                        Event::FIELDS_EXPIRED,
                    );
                    let entry = self.drop_key(key, Event::DEL.of_server());
                    self.discard(entry);
                }
            }
        }
    }

    fn expire_fields<'f>(
        &mut self,
        key: Key,
        named: impl IntoIterator<Item = &'f [u8]>,
        max_others: usize,
    ) {
        let (db, now_ms) = (self.scope.db, self.scope.now_ms);
        self.remember(key);
        let prune = |hash: &mut Hash| {
            let mut fields = hash.remove_expired(now_ms, max_others);
            for field in named {
                if hash.view().expires_at_ms(field).is_some_and(|at_ms| at_ms < now_ms) {
                    hash.remove(field);
                    fields.push(field.to_vec());
                }
            }
            (fields, hash.is_spent())
        };
        let pruned = self.state.keyspace.edit(db, key, prune);
        let Some((fields, spent)) = pruned.filter(|(fields, _)| !fields.is_empty()) else { return };
        self.state.counters.expired_fields += fields.len() as u64;
        for fields in fields.chunks(ITEMS_PER_COMMAND) {
            let mut words = vec![&b"HDEL"[..], key.bytes()];
            words.extend(fields.iter().map(Vec::as_slice));
            self.log_own(&words);
        }
        self.state.effects.key_changed(db, key.bytes(), Event::FIELDS_EXPIRED);
        if spent {
            self.state.keyspace.remove(db, key);
            self.state.effects.key_changed(db, key.bytes(), Event::DEL.of_server());
        }
    }

    fn drop_key(&mut self, key: Key, event: Event) -> Option<Entry> {
        self.remember(key);
        let entry = self.state.keyspace.remove(self.scope.db, key)?;
        self.state.effects.key_changed(self.scope.db, key.bytes(), event);
        self.log_own(&[b"DEL", key.bytes()]);
        Some(entry)
    }

    /// Logs a write of the server's own, beside whatever the command logs.
    fn log_own(&mut self, words: &[&[u8]]) {
        if self.rules.keeps_log {
            let readers = self.state.effects.log_for(crate::Readers::ALL);
            self.state.effects.log_words(self.scope.db, words);
            self.state.effects.log_for(readers);
        }
    }
}
