//! Changing keys.

use slotmesh_store::{Entry, Hash, Key, Replaced, Typed, Value};

use super::expiry::FIELDS_PER_GLANCE;
use super::{Db, Logging};
use crate::{CommandResult, Error, Event};

/// What an edit returns: its result, and whether it changed the value. An edit that fails, or says
/// `Unchanged`, must have left the value as it was.
pub enum Edit<R> {
    Changed(R),
    Unchanged(R),
}

impl<R> Edit<R> {
    pub fn changed_if(changed: bool, result: R) -> Self {
        if changed { Edit::Changed(result) } else { Edit::Unchanged(result) }
    }
}

/// The expiry time of a key whose value is being replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    AtMs(u64),
}

impl From<Option<u64>> for Expiry {
    fn from(at_ms: Option<u64>) -> Self {
        at_ms.map_or(Expiry::Never, Expiry::AtMs)
    }
}

/// What a write needs to know of the entry that it replaces.
#[derive(Clone, Copy)]
struct Prior {
    expires_at_ms: Option<u64>,
    usage: u32,
}

impl Db<'_> {
    /// Edits the value at `key`, which starts empty if there is none. A collection that the edit
    /// empties is deleted. For a hash, use [`Db::write_fields`].
    #[inline]
    pub fn write<T: Typed + Into<Value>, R>(
        &mut self,
        key: &[u8],
        event: Event,
        edit: impl FnOnce(&mut T) -> CommandResult<Edit<R>>,
    ) -> CommandResult<R> {
        let key = self.key(key);
        match self.prepare(key) {
            Some(_) => self.edit_existing(key, event, edit),
            None => self.edit_new(key, event, edit),
        }
    }

    /// As [`Db::write`], for an edit that looks only at the `named` fields of a hash. Other fields
    /// may have expired.
    #[inline]
    pub(crate) fn write_fields<'f, R>(
        &mut self,
        key: &[u8],
        named: impl IntoIterator<Item = &'f [u8]>,
        event: Event,
        edit: impl FnOnce(&mut Hash) -> CommandResult<Edit<R>>,
    ) -> CommandResult<R> {
        let key = self.key(key);
        match self.prepare_fields(key, named, FIELDS_PER_GLANCE) {
            Some(_) => self.edit_existing(key, event, edit),
            None => self.edit_new(key, event, edit),
        }
    }

    /// As [`Db::write_fields`], but does nothing if there is no such key, and may remove fields.
    #[inline]
    pub(crate) fn update_fields<'f, R>(
        &mut self,
        key: &[u8],
        named: impl IntoIterator<Item = &'f [u8]>,
        event: Event,
        edit: impl FnOnce(&mut Hash) -> CommandResult<Edit<R>>,
    ) -> CommandResult<Option<R>> {
        let key = self.key(key);
        if self.prepare_fields(key, named, FIELDS_PER_GLANCE).is_none() {
            return Ok(None);
        }
        let (horizon_ms, mut has_expired) = (self.horizon_ms(), false);
        let result = self.edit_existing(key, event, |hash: &mut Hash| {
            let outcome = edit(hash);
            has_expired = hash.view().expired_len(horizon_ms) > 0;
            outcome
        })?;
        if has_expired {
            // The key goes with its last live field.
            self.expire_key(key, [], 0);
        }
        Ok(Some(result))
    }

    #[inline]
    fn edit_new<T: Typed + Into<Value>, R>(
        &mut self,
        key: Key,
        event: Event,
        edit: impl FnOnce(&mut T) -> CommandResult<Edit<R>>,
    ) -> CommandResult<R> {
        let mut value = T::default();
        match edit(&mut value)? {
            Edit::Changed(result) if !value.is_spent() => {
                self.store(key, Entry::new(key.bytes(), value.into(), None), None, event);
                Ok(result)
            }
            Edit::Changed(result) | Edit::Unchanged(result) => Ok(result),
        }
    }

    /// As [`Db::write`], but does nothing if there is no such key.
    #[inline]
    pub fn update<T: Typed, R>(
        &mut self,
        key: &[u8],
        event: Event,
        edit: impl FnOnce(&mut T) -> CommandResult<Edit<R>>,
    ) -> CommandResult<Option<R>> {
        let key = self.key(key);
        self.prepare(key).map(|_| self.edit_existing(key, event, edit)).transpose()
    }

    /// Puts a string at `key`, over a value of any kind.
    #[inline]
    pub fn put_string(&mut self, key: &[u8], text: &[u8], expiry: Expiry, event: Event) {
        let key = self.key(key);
        let prior = self.prepare(key);
        let (at_ms, usage) = (resolve(expiry, prior), self.usage_after(prior));
        let replaced = self.state.keyspace.set_string(self.scope.db, key, text, at_ms, usage);
        if let Replaced::Entry(old) = replaced {
            self.discard(Some(old));
        }
        self.stored(key, prior, event);
    }

    /// Puts a value at `key`, over one of any kind. An empty collection deletes the key instead.
    pub fn put<T: Typed + Into<Value>>(&mut self, key: &[u8], value: T, event: Event) {
        if value.is_spent() {
            self.delete(key, Event::DEL);
        } else {
            self.put_value(key, value.into(), Expiry::Never, event);
        }
    }

    /// As [`Db::put`], for a value of any kind that is not an empty collection.
    pub fn put_value(&mut self, key: &[u8], value: Value, expiry: Expiry, event: Event) {
        let key = self.key(key);
        let prior = self.prepare(key);
        self.store(key, Entry::new(key.bytes(), value, resolve(expiry, prior)), prior, event);
    }

    /// As [`Db::put_value`], but what was there is deleted first, so that the key counts as new.
    pub fn put_anew(&mut self, key: &[u8], value: Value, expiry: Expiry, event: Event) {
        self.delete(key, Event::SILENT.unwatched());
        self.put_value(key, value, expiry, event);
    }

    /// Sets or removes the expiry time of `key`, and says whether there is such a key.
    pub fn set_expiry(&mut self, key: &[u8], at_ms: Option<u64>, event: Event) -> bool {
        let key = self.key(key);
        let found = self.prepare(key).is_some();
        if found {
            self.state.keyspace.set_expiry(self.scope.db, key, at_ms);
            self.notify(key.bytes(), event);
        }
        found
    }

    /// Deletes `key`, and says whether there was one. A large value is freed on another thread.
    pub fn delete(&mut self, key: &[u8], event: Event) -> bool {
        let entry = self.take(key, event);
        let found = entry.is_some();
        self.discard(entry);
        found
    }

    /// Deletes `key` and returns what it held.
    pub fn take(&mut self, key: &[u8], event: Event) -> Option<Entry> {
        let key = self.key(key);
        self.prepare(key)?;
        self.notify(key.bytes(), event);
        self.state.keyspace.remove(self.scope.db, key)
    }

    /// Empties a database. Its memory is freed on another thread.
    pub fn flush(&mut self, db: usize) {
        self.settle();
        self.count_changed(self.state.keyspace.len(db));
        let old = self.state.keyspace.clear(db);
        self.state.reaper.discard(old);
        self.state.effects.flushed(db);
        self.changed();
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.settle();
        self.state.keyspace.swap(first, second);
        self.state.effects.swapped(first, second);
        self.changed();
    }

    /// Adds an event to that of a write, as `SET .. EX` adds `expire` to `set`.
    #[inline]
    pub fn notify(&mut self, key: &[u8], event: Event) {
        self.state.effects.key_changed(self.scope.db, key, event);
        self.changed();
    }

    /// Readies `key` for a write: it is gone if it has expired, and what is left can be put back.
    #[inline]
    fn prepare(&mut self, key: Key) -> Option<Prior> {
        self.prepare_fields(key, [], 0)
    }

    /// As [`Db::prepare`], and removes the `named` fields if expired, and up to `max_others` more.
    #[inline]
    fn prepare_fields<'f>(
        &mut self,
        key: Key,
        named: impl IntoIterator<Item = &'f [u8]>,
        max_others: usize,
    ) -> Option<Prior> {
        self.settle();
        self.remember(key);
        let mut entry = self.state.keyspace.get(self.scope.db, key)?;
        if self.is_due(entry) {
            self.expire_key(key, named, max_others);
            entry = self.state.keyspace.get(self.scope.db, key)?;
        }
        self.touch(entry);
        Some(Prior { expires_at_ms: entry.expires_at_ms(), usage: entry.usage() })
    }

    #[inline]
    pub(super) fn remember(&mut self, key: Key) {
        if let Some(undo) = &mut self.state.undo {
            let (db, keyspace) = (self.scope.db, &self.state.keyspace);
            undo.entry((db, key.bytes().to_vec()))
                .or_insert_with(|| keyspace.get(db, key).cloned());
        }
    }

    #[inline]
    fn edit_existing<T: Typed, R>(
        &mut self,
        key: Key,
        event: Event,
        edit: impl FnOnce(&mut T) -> CommandResult<Edit<R>>,
    ) -> CommandResult<R> {
        let apply = |value: &mut T| (edit(value), value.is_spent());
        let (outcome, spent) =
            self.state.keyspace.edit(self.scope.db, key, apply).ok_or(Error::WRONG_TYPE)?;
        let result = match outcome? {
            Edit::Unchanged(result) => return Ok(result),
            Edit::Changed(result) => result,
        };
        self.notify(key.bytes(), event);
        if spent {
            self.state.keyspace.remove(self.scope.db, key);
            self.state.effects.key_changed(self.scope.db, key.bytes(), Event::DEL);
        }
        Ok(result)
    }

    fn store(&mut self, key: Key, entry: Entry, prior: Option<Prior>, event: Event) {
        entry.set_usage(self.usage_after(prior));
        let old = self.state.keyspace.insert(self.scope.db, key, entry);
        self.discard(old);
        self.stored(key, prior, event);
    }

    #[inline]
    fn stored(&mut self, key: Key, prior: Option<Prior>, event: Event) {
        if prior.is_none() && self.rules.reports_lookups {
            self.state.effects.key_changed(self.scope.db, key.bytes(), Event::NEW);
        }
        self.notify(key.bytes(), event);
    }

    #[inline]
    fn usage_after(&self, prior: Option<Prior>) -> u32 {
        prior.map_or_else(|| self.rules.usage.fresh(self.scope.now_ms), |prior| prior.usage)
    }

    #[inline]
    fn changed(&mut self) {
        self.state.changes += u64::from(!self.state.is_drafting);
        self.state.changed_items += 1;
        if self.logging == Logging::Nothing {
            self.logging = Logging::Verbatim;
        }
    }

    #[inline]
    pub(super) fn discard(&mut self, entry: Option<Entry>) {
        if let Some(entry) = entry {
            self.state.reaper.discard_entry(entry);
        }
    }
}

#[inline]
fn resolve(expiry: Expiry, prior: Option<Prior>) -> Option<u64> {
    match expiry {
        Expiry::Never => None,
        Expiry::Keep => prior.and_then(|prior| prior.expires_at_ms),
        Expiry::AtMs(at_ms) => Some(at_ms),
    }
}
