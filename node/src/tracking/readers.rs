//! Which clients may have each key in their caches. Like Redis, it ignores databases.

use std::collections::BTreeMap;
use std::ops::Bound;

use smallvec::SmallVec;

use crate::clients::ClientId;

/// In rising order.
type Ids = SmallVec<[ClientId; 1]>;

/// Bounded by `tracking-table-max-keys`.
#[derive(Default)]
pub(super) struct Readers {
    by_key: BTreeMap<Box<[u8]>, Ids>,
    item_count: usize,
    /// Eviction goes round the keys, so that none is singled out.
    last_evicted: Box<[u8]>,
}

impl Readers {
    pub(super) fn key_count(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn item_count(&self) -> usize {
        self.item_count
    }

    /// Clients that have stopped tracking are dropped from a key before its list is let grow.
    pub(super) fn add(&mut self, key: &[u8], id: ClientId, is_tracking: impl Fn(ClientId) -> bool) {
        let ids = match self.by_key.get_mut(key) {
            Some(ids) => ids,
            None => self.by_key.entry(key.into()).or_default(),
        };
        if ids.binary_search(&id).is_ok() {
            return;
        }
        self.item_count -= ids.len();
        if ids.len() == ids.capacity() {
            ids.retain(|other| is_tracking(*other));
        }
        ids.insert(ids.partition_point(|other| *other < id), id);
        self.item_count += ids.len();
    }

    pub(super) fn take(&mut self, key: &[u8]) -> Ids {
        let ids = self.by_key.remove(key).unwrap_or_default();
        self.item_count -= ids.len();
        ids
    }

    pub(super) fn next_to_evict(&mut self) -> Option<Box<[u8]>> {
        let later = (Bound::Excluded(&*self.last_evicted), Bound::Unbounded);
        let (key, _) = self.by_key.range::<[u8], _>(later).chain(&self.by_key).next()?;
        self.last_evicted = key.clone();
        Some(key.clone())
    }
}
