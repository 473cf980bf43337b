//! Looking keys up.

use slotmesh_core::resp::Argv;
use slotmesh_store::{Entry, Hash, Key, Typed};
use smallvec::SmallVec;

use super::{Db, Fields};
use crate::dataset::Sighting;
use crate::{CommandResult, Error};

/// How many keys of one command are being fetched from memory at a time.
const PREFETCH_KEYS: usize = 32;

impl Db<'_> {
    /// The value at `key`, for a command that reads it: a hit or a miss, and a use. For a hash,
    /// use [`Db::read_fields`], which hides its expired fields.
    #[inline]
    pub fn read<T: Typed>(&self, key: &[u8]) -> CommandResult<Option<T::Ref<'_>>> {
        typed::<T>(self.glance(key))
    }

    /// The value at `key`, for a command that is about to write. It is neither hit nor miss.
    #[inline]
    pub fn peek<T: Typed>(&self, key: &[u8]) -> CommandResult<Option<T::Ref<'_>>> {
        typed::<T>(self.find(key))
    }

    /// As [`Db::read`], for a command that needs all of a value of any kind. A hash that has
    /// expired fields is copied without them.
    #[inline]
    pub fn entry(&self, key: &[u8]) -> Option<&Entry> {
        self.count_lookup(key, self.peek_entry(key)).inspect(|entry| self.touch(entry))
    }

    /// As [`Db::read`], for a hash. Its cost does not grow with the number of expired fields.
    #[inline]
    pub(crate) fn read_fields(&self, key: &[u8]) -> CommandResult<Option<Fields<'_>>> {
        Ok(self.read::<Hash>(key)?.map(|stored| Fields { stored, horizon_ms: self.horizon_ms() }))
    }

    /// As [`Db::peek`], for a hash.
    pub(crate) fn peek_fields(&self, key: &[u8]) -> CommandResult<Option<Fields<'_>>> {
        Ok(self.peek::<Hash>(key)?.map(|stored| Fields { stored, horizon_ms: self.horizon_ms() }))
    }

    /// As [`Db::entry`], but a hash still has its expired fields, and so is not copied.
    #[inline]
    pub(crate) fn glance(&self, key: &[u8]) -> Option<&Entry> {
        self.inspect(key).inspect(|entry| self.touch(entry))
    }

    /// As [`Db::glance`], but not a use: for `TYPE`, `TTL`, `EXISTS` and `OBJECT`.
    #[inline]
    pub fn inspect(&self, key: &[u8]) -> Option<&Entry> {
        self.count_lookup(key, self.find(key))
    }

    /// As [`Db::inspect`], but neither hit nor miss.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<&Entry> {
        self.state.keyspace.get(self.scope.db, self.key(key)).filter(|entry| self.survives(entry))
    }

    #[inline]
    fn count_lookup<'e>(&self, key: &[u8], found: Option<&'e Entry>) -> Option<&'e Entry> {
        let counters = &self.state.counters;
        let counter = if found.is_some() { &counters.hits } else { &counters.misses };
        counter.set(counter.get() + 1);
        if found.is_none() && self.rules.reports_lookups {
            self.note(key, Sighting::Missing);
        }
        found
    }

    /// As [`Db::entry`], but neither hit nor miss, nor a use.
    #[inline]
    pub fn peek_entry(&self, key: &[u8]) -> Option<&Entry> {
        self.unexpired(self.state.keyspace.get(self.scope.db, self.key(key))?)
    }

    /// Whether an entry met while walking the keyspace is to be shown.
    pub fn is_live(&self, entry: &Entry) -> bool {
        !self.rules.hides(entry.key()) && self.survives(entry)
    }

    /// How many keys clients are told that this database has.
    pub fn key_count(&self) -> usize {
        self.rules.visible_len(self.keyspace(), self.index())
    }

    /// As [`Db::glance`] for each key in turn, but fetches them from memory side by side.
    #[inline]
    pub fn each_entry(&self, mut keys: Argv, mut visit: impl FnMut(Option<&Entry>)) {
        while !keys.is_empty() {
            for &key in self.prefetch(keys.iter()).iter() {
                let found = self.keyspace().get(self.index(), key).filter(|it| self.survives(it));
                visit(self.count_lookup(key.bytes(), found).inspect(|entry| self.touch(entry)));
            }
            keys = keys.skip(PREFETCH_KEYS);
        }
    }

    /// Hashes the first [`PREFETCH_KEYS`] keys, and starts to bring them into the cache.
    #[inline]
    pub fn prefetch<'k>(
        &self,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> SmallVec<[Key<'k>; PREFETCH_KEYS]> {
        let keys: SmallVec<_> = keys.take(PREFETCH_KEYS).map(Key::new).collect();
        self.keyspace().prefetch(self.index(), keys.iter().copied());
        keys
    }
}

#[inline]
fn typed<T: Typed>(entry: Option<&Entry>) -> CommandResult<Option<T::Ref<'_>>> {
    entry.map(|entry| entry.get::<T>().ok_or(Error::WRONG_TYPE)).transpose()
}
