//! Walking a range of ranks, from either end.

use std::ops::Range;

use super::{Leaf, Tree};
use crate::collections::End;

/// Yields each item's leaf and index. It descends afresh for each leaf, and so needs no stack.
pub(crate) struct Positions<'a, L: Leaf> {
    tree: &'a Tree<L>,
    ranks: Range<usize>,
    /// The leaf at each end, with the indexes not yet yielded from that end.
    front: Option<(&'a L, Range<usize>)>,
    back: Option<(&'a L, Range<usize>)>,
}

impl<'a, L: Leaf> Positions<'a, L> {
    pub(super) fn new(tree: &'a Tree<L>, ranks: Range<usize>) -> Self {
        Positions { tree, ranks, front: None, back: None }
    }

    pub fn starting_at(mut self, end: End) -> impl Iterator<Item = (&'a L, usize)> {
        std::iter::from_fn(move || if end == End::Front { self.next() } else { self.next_back() })
    }
}

impl<'a, L: Leaf> Iterator for Positions<'a, L> {
    type Item = (&'a L, usize);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        if let Some((leaf, indexes)) = &mut self.front
            && let Some(index) = indexes.next()
        {
            return Some((leaf, index));
        }
        let (leaf, index) = self.tree.at(rank);
        self.front = Some((leaf, index + 1..leaf.len()));
        Some((leaf, index))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<L: Leaf> DoubleEndedIterator for Positions<'_, L> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if let Some((leaf, indexes)) = &mut self.back
            && let Some(index) = indexes.next_back()
        {
            return Some((leaf, index));
        }
        let (leaf, index) = self.tree.at(rank);
        self.back = Some((leaf, 0..index));
        Some((leaf, index))
    }
}

impl<L: Leaf> ExactSizeIterator for Positions<'_, L> {}
