//! A sorted map that clones in constant time and knows the rank of each key.

use std::borrow::Borrow;
use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use super::tree::{Leaf, Spill, Tree};

const MAX_LEAF_ENTRIES: usize = 32;

#[derive(Clone)]
struct Entries<K, V>(Option<Arc<Vec<(K, V)>>>);

impl<K, V> Default for Entries<K, V> {
    fn default() -> Self {
        Entries(None)
    }
}

impl<K: Ord + Clone, V: Clone> Entries<K, V> {
    fn get(&self) -> &[(K, V)] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    fn get_mut(&mut self) -> &mut Vec<(K, V)> {
        let entries = self.0.get_or_insert_default();
        if Arc::strong_count(entries) > 1 {
            // A plain clone would drop the spare capacity, which the tree has counted.
            let mut copy = Vec::with_capacity(entries.capacity());
            copy.extend_from_slice(entries);
            *entries = Arc::new(copy);
        }
        Arc::make_mut(entries)
    }

    fn search<Q: Ord + ?Sized>(&self, key: &Q) -> Result<usize, usize>
    where
        K: Borrow<Q>,
    {
        self.get().binary_search_by(|(other, _)| other.borrow().cmp(key))
    }

    fn insert(&mut self, index: usize, entry: (K, V), spill: &mut Spill<Self>) {
        if self.len() < MAX_LEAF_ENTRIES {
            return self.get_mut().insert(index, entry);
        }
        // Keys that arrive in order leave full leaves behind them.
        let cut = if index == self.len() { index } else { self.len() / 2 };
        let mut right = self.get_mut().split_off(cut);
        match index.checked_sub(cut) {
            Some(index) => right.insert(index, entry),
            None => self.get_mut().insert(index, entry),
        }
        spill.push((right[0].0.clone(), Entries(Some(Arc::new(right)))));
    }
}

impl<K: Ord + Clone, V: Clone> Leaf for Entries<K, V> {
    type Separator = K;

    fn len(&self) -> usize {
        self.get().len()
    }

    fn heap_bytes(&self) -> usize {
        const HEADER_BYTES: usize = 40;
        self.0.as_ref().map_or(0, |entries| HEADER_BYTES + entries.capacity() * size_of::<(K, V)>())
    }

    fn is_sparse(&self) -> bool {
        self.len() <= MAX_LEAF_ENTRIES / 4
    }

    fn absorb(&mut self, right: &Self) -> bool {
        let fits = self.len() + right.len() <= MAX_LEAF_ENTRIES * 3 / 4;
        if fits {
            self.get_mut().extend_from_slice(right.get());
        }
        fits
    }
}

/// A write to a map that has a clone copies one leaf of entries, so they should be cheap to clone.
#[derive(Clone)]
pub struct OrderedMap<K: Ord + Clone, V: Clone>(Tree<Entries<K, V>>);

impl<K: Ord + Clone, V: Clone> Default for OrderedMap<K, V> {
    fn default() -> Self {
        OrderedMap(Tree::default())
    }
}

impl<K: Ord + Clone, V: Clone> OrderedMap<K, V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes of the map's own nodes, without anything that keys and values point to.
    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let leaf = self.0.find(|separator| separator.borrow() <= key);
        leaf.search(key).ok().map(|index| &leaf.get()[index].1)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let leaf = self.0.find_mut(|separator| separator.borrow() <= key);
        leaf.search(key).ok().map(|index| &mut leaf.get_mut()[index].1)
    }

    /// Returns the value that the key had before.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.0.edit(
            |separator| *separator <= key,
            |leaf, spill| match leaf.search(&key) {
                Ok(index) => Some(std::mem::replace(&mut leaf.get_mut()[index].1, value)),
                Err(index) => {
                    leaf.insert(index, (key.clone(), value), spill);
                    None
                }
            },
        )
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.0.edit(
            |separator| separator.borrow() <= key,
            |leaf, _| leaf.search(key).ok().map(|index| leaf.get_mut().remove(index).1),
        )
    }

    pub fn first(&self) -> Option<(&K, &V)> {
        self.nth(0)
    }

    pub fn last(&self) -> Option<(&K, &V)> {
        self.nth(self.len().checked_sub(1)?)
    }

    pub fn nth(&self, rank: usize) -> Option<(&K, &V)> {
        (rank < self.len()).then(|| entry_at(self.0.at(rank)))
    }

    /// How many keys are less than `key`.
    pub fn rank(&self, key: &K) -> usize {
        self.partition_point(|other| other < key)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> + ExactSizeIterator {
        self.0.positions(0..self.len()).map(entry_at)
    }

    /// The entries within `bounds`; none if the bounds are reversed.
    pub fn range(
        &self,
        bounds: impl RangeBounds<K>,
    ) -> impl DoubleEndedIterator<Item = (&K, &V)> + ExactSizeIterator {
        let start = match bounds.start_bound() {
            Bound::Included(key) => self.rank(key),
            Bound::Excluded(key) => self.partition_point(|other| other <= key),
            Bound::Unbounded => 0,
        };
        let end = match bounds.end_bound() {
            Bound::Included(key) => self.partition_point(|other| other <= key),
            Bound::Excluded(key) => self.rank(key),
            Bound::Unbounded => self.len(),
        };
        self.0.positions(start..end).map(entry_at)
    }

    fn partition_point(&self, is_before: impl Fn(&K) -> bool) -> usize {
        let found = self.0.locate(&is_before);
        found.start + found.leaf.get().partition_point(|(key, _)| is_before(key))
    }
}

fn entry_at<K: Ord + Clone, V: Clone>((leaf, index): (&Entries<K, V>, usize)) -> (&K, &V) {
    let (key, value) = &leaf.get()[index];
    (key, value)
}

impl<K: Ord + Clone + fmt::Debug, V: Clone + fmt::Debug> fmt::Debug for OrderedMap<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn follows_a_btree_map_and_leaves_clones_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut map, mut model) = (OrderedMap::default(), BTreeMap::new());
        let mut clones = Vec::new();
        for step in 0..30_000_u32 {
            let key = rng.u32(..6000);
            match rng.u8(..10) {
                0 => assert_eq!(map.first(), model.first_key_value()),
                1 => assert_eq!(
                    map.get_mut(&key).map(|value| std::mem::replace(value, step)),
                    model.get_mut(&key).map(|value| std::mem::replace(value, step))
                ),
                2..8 if step < 15_000 => assert_eq!(map.insert(key, step), model.insert(key, step)),
                _ => assert_eq!(map.remove(&key), model.remove(&key)),
            }
            assert_eq!(map.get(&(key + 1)), model.get(&(key + 1)));
            if step % 1000 == 0 {
                assert_eq!(map.rank(&key), model.range(..key).count());
                assert!(map.range(key..=key + 500).rev().eq(model.range(key..=key + 500).rev()));
                assert_eq!(map.range(key + 500..key).len(), 0);
                assert_eq!(map.last(), model.last_key_value());
                clones.push((map.clone(), model.clone()));
            }
        }
        for (map, model) in &clones {
            assert!(map.iter().eq(model.iter()));
        }
        model.keys().for_each(|key| _ = map.remove(key));
        assert!(map.heap_bytes() < 1000, "{}", map.heap_bytes());
    }
}
