//! The large form of a sorted set: members by name in a table, and by score in a tree.

use std::ops::Range;

use super::End;
use super::page::Page;
use super::separator::Separator;
use super::table::Table;
use super::tree::{Leaf, Tree};

/// A record is the score and then the member.
#[inline]
fn decode(record: &[u8]) -> (f64, &[u8]) {
    let (score, member) = record.split_at(size_of::<f64>());
    (score_in(score), member)
}

#[inline]
fn score_in(bytes: &[u8]) -> f64 {
    f64::from_le_bytes(bytes.try_into().expect("a score is eight bytes"))
}

#[derive(Clone, Default)]
struct Sorted(Page);

impl Sorted {
    /// Where the member is, or would be.
    fn index_of(&self, score: f64, member: &[u8]) -> usize {
        self.0.partition_point(|record| decode(record) < (score, member))
    }
}

impl Leaf for Sorted {
    type Separator = Separator<f64>;

    #[inline]
    fn len(&self) -> usize {
        self.0.len()
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    fn is_sparse(&self) -> bool {
        self.0.is_sparse()
    }

    fn absorb(&mut self, right: &Self) -> bool {
        self.0.absorb(&right.0)
    }
}

/// Scores must not be NaN.
#[derive(Clone, Default)]
pub struct Ranking {
    scores: Table,
    order: Tree<Sorted>,
}

impl Ranking {
    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.scores.heap_bytes() + self.order.heap_bytes()
    }

    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.scores.get(member).map(score_in)
    }

    /// The rank of the first member for which `is_before` fails.
    pub(super) fn partition_point(&self, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        let found = self.order.locate(|separator| is_before(separator.text(), separator.number));
        let index = found.leaf.0.partition_point(|record| {
            let (score, member) = decode(record);
            is_before(member, score)
        });
        found.start + index
    }

    pub(super) fn range(
        &self,
        ranks: Range<usize>,
        from: End,
    ) -> impl Iterator<Item = (&[u8], f64)> {
        self.order.positions(ranks).starting_at(from).map(|(leaf, index)| {
            let (score, member) = decode(leaf.0.get(index));
            (member, score)
        })
    }

    pub(super) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a [u8], f64),
    ) -> u64 {
        self.scores.scan(cursor, count, |member, score| visit(member, score_in(score)))
    }

    /// Returns the score that the member had before.
    pub(super) fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let old = self.scores.replace(member, &score.to_le_bytes(), score_in);
        match old {
            Some(old) if old.to_bits() == score.to_bits() => return Some(old),
            Some(old) => self.unrank(member, old),
            None => {}
        }
        self.order.edit(
            |separator| separator.is_at_most(score, member),
            |leaf, spill| {
                let index = leaf.index_of(score, member);
                for page in leaf.0.insert_or_split(index, &[&score.to_le_bytes(), member]) {
                    let left = &spill.last().map_or(&*leaf, |(_, left)| left).0;
                    let (last, next) = (decode(left.get(left.len() - 1)), decode(page.get(0)));
                    spill.push((Separator::between(last, next), Sorted(page)));
                }
            },
        );
        old
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let score = self.scores.remove(member, score_in)?;
        self.unrank(member, score);
        Some(score)
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        self.order.remove_range(ranks, |leaf, indexes| {
            for index in indexes.clone() {
                self.scores.remove(decode(leaf.0.get(index)).1, |_| ());
            }
            leaf.0.remove(indexes);
        });
    }

    fn unrank(&mut self, member: &[u8], score: f64) {
        self.order.edit(
            |separator| separator.is_at_most(score, member),
            |leaf, _| {
                let index = leaf.index_of(score, member);
                leaf.0.remove(index..index + 1);
            },
        );
    }
}
