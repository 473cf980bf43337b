//! Looking keys up.

use slotmesh_store::{Entry, Typed};

use super::Db;
use crate::dataset::Sighting;
use crate::{CommandResult, Error};

impl Db<'_> {
    /// The value at `key`, for a command that reads it: a hit or a miss, and a use.
    #[inline]
    pub fn read<T: Typed>(&self, key: &[u8]) -> CommandResult<Option<T::Ref<'_>>> {
        typed::<T>(self.entry(key))
    }

    /// The value at `key`, for a command that is about to write. It is neither hit nor miss.
    #[inline]
    pub fn peek<T: Typed>(&self, key: &[u8]) -> CommandResult<Option<T::Ref<'_>>> {
        typed::<T>(self.peek_entry(key))
    }

    /// As [`Db::read`], for a value of any kind.
    #[inline]
    pub fn entry(&self, key: &[u8]) -> Option<&Entry> {
        self.inspect(key).inspect(|entry| self.touch(entry))
    }

    /// As [`Db::entry`], but not a use: for `TYPE`, `TTL`, `EXISTS` and `OBJECT`.
    #[inline]
    pub fn inspect(&self, key: &[u8]) -> Option<&Entry> {
        let found = self.peek_entry(key);
        let counters = &self.state.counters;
        let counter = if found.is_some() { &counters.hits } else { &counters.misses };
        counter.set(counter.get() + 1);
        if found.is_none() && self.rules.reports_lookups {
            self.note(key, Sighting::Missing);
        }
        found
    }

    /// As [`Db::peek`], for a value of any kind.
    #[inline]
    pub fn peek_entry(&self, key: &[u8]) -> Option<&Entry> {
        self.unexpired(self.state.keyspace.get(self.scope.db, self.key(key))?)
    }

    /// Whether an entry met while walking the keyspace is to be shown.
    pub fn is_live(&self, entry: &Entry) -> bool {
        !self.rules.hides(entry.key()) && self.unexpired(entry).is_some()
    }

    /// How many keys clients are told that this database has.
    pub fn key_count(&self) -> usize {
        self.rules.visible_len(self.keyspace(), self.index())
    }

    /// Starts to bring a key into the cache, ahead of its lookup.
    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        self.state.keyspace.prefetch(self.scope.db, self.key(key));
    }
}

#[inline]
fn typed<T: Typed>(entry: Option<&Entry>) -> CommandResult<Option<T::Ref<'_>>> {
    entry.map(|entry| entry.get::<T>().ok_or(Error::WRONG_TYPE)).transpose()
}
