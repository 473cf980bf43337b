//! Sorted sets. A packed one is its members in order, each followed by its score.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::either::Either;
use super::ranking::Ranking;
use super::varint::{self, Varint};
use super::{BYTES_PER_ALLOCATION, End, Member, packed};
use crate::{Form, FormRef, Kind, Packing, Typed};

/// Comes before the eight bytes of a score. Any other prefix is a whole score, plus one.
const FLOAT_PREFIX: u64 = 0;

/// Beyond this an integer's varint is no shorter than a float.
const MAX_PACKED_INTEGER: f64 = (1_u64 << 53) as f64;

#[inline]
fn take_entry<'a>(input: &mut &'a [u8]) -> (&'a [u8], f64) {
    let member = varint::take_text(input);
    match varint::take(input) {
        FLOAT_PREFIX => {
            let (score, rest) = input.split_first_chunk().expect("a packed score is whole");
            *input = rest;
            (member, f64::from_le_bytes(*score))
        }
        prefix => (member, (prefix as i64 - 1) as f64),
    }
}

/// Like Redis's listpack, this stores -0 as 0.
fn insert_packed(bytes: &mut Vec<u8>, member: &[u8], score: f64) {
    let at = packed::entries(bytes, take_entry)
        .find(|&(_, (other, other_score))| (other_score, other) > (score, member))
        .map_or(bytes.len(), |(span, _)| span.start);
    let is_integer = (0.0..=MAX_PACKED_INTEGER).contains(&score) && score as u64 as f64 == score;
    let (prefix, float): (u64, &[u8]) =
        if is_integer { (score as u64 + 1, &[]) } else { (FLOAT_PREFIX, &score.to_le_bytes()) };
    packed::insert(bytes, at, &[&Varint::length_of(member), member, &Varint::new(prefix), float]);
}

#[derive(Clone, Default)]
pub struct SortedSet(Form<Ranking>);

impl SortedSet {
    /// Takes the large form at once if `count` members are too many to pack, as Redis does.
    pub fn expect(&mut self, count: usize, packing: &Packing) {
        if count > packing.sorted_set_entries {
            self.unpack();
        }
    }

    /// The same, and also if one of `members` is too long. Only the large form keeps a score of -0.
    pub fn expect_all<'m>(
        &mut self,
        mut members: impl ExactSizeIterator<Item = &'m [u8]>,
        packing: &Packing,
    ) {
        self.expect(members.len(), packing);
        if members.any(|member| member.len() > packing.sorted_set_value_bytes) {
            self.unpack();
        }
    }

    /// Adds a member or changes its score, which must not be NaN. Returns the score it had before.
    pub fn insert(&mut self, member: &[u8], score: f64, packing: &Packing) -> Option<f64> {
        debug_assert!(!score.is_nan());
        if let Form::Large(large) = &mut self.0 {
            return Arc::make_mut(large).insert(member, score);
        }
        let old = self.remove(member);
        if old.is_none()
            && (self.view().len() >= packing.sorted_set_entries
                || member.len() > packing.sorted_set_value_bytes)
        {
            self.unpack();
        }
        match &mut self.0 {
            Form::Packed(bytes) => insert_packed(bytes, member, score),
            Form::Large(large) => _ = Arc::make_mut(large).insert(member, score),
        }
        old
    }

    /// Returns the member's score.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        match &mut self.0 {
            Form::Packed(bytes) => {
                let (span, (_, score)) = packed::entries(bytes, take_entry)
                    .find(|(_, entry)| packed::is_same(entry.0, member))?;
                packed::remove(bytes, span, 1);
                Some(score)
            }
            Form::Large(large) => Arc::make_mut(large).remove(member),
        }
    }

    /// Removes the members at `ranks`, as far as the set reaches.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let ranks = ranks.start..ranks.end.min(self.view().len());
        match &mut self.0 {
            _ if ranks.is_empty() => {}
            Form::Packed(bytes) => {
                let span = packed::span_of(bytes, ranks.clone(), take_entry);
                packed::remove(bytes, span, ranks.len());
            }
            Form::Large(large) => Arc::make_mut(large).remove_range(ranks),
        }
    }

    fn unpack(&mut self) {
        if let Form::Packed(_) = self.0 {
            let mut large = Ranking::default();
            for (member, score) in self.view().iter() {
                large.insert(member, score);
            }
            self.0 = Form::Large(Arc::new(large));
        }
    }
}

#[derive(Clone, Copy)]
pub struct SortedSetRef<'a>(FormRef<'a, Ranking>);

/// An empty set.
impl Default for SortedSetRef<'_> {
    fn default() -> Self {
        SortedSetRef(FormRef::Packed(&[]))
    }
}

impl<'a> SortedSetRef<'a> {
    pub fn len(self) -> usize {
        match self.0 {
            FormRef::Packed(bytes) => packed::len(bytes),
            FormRef::Large(large) => large.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn is_packed(self) -> bool {
        matches!(self.0, FormRef::Packed(_))
    }

    pub fn encoding(self) -> &'static str {
        if self.is_packed() { "listpack" } else { "skiplist" }
    }

    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self.0 {
            FormRef::Packed(_) => {
                self.iter().find(|entry| packed::is_same(entry.0, member)).map(|entry| entry.1)
            }
            FormRef::Large(large) => large.score(member),
        }
    }

    /// A member's rank, counted from the lowest score, and its score.
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.partition_point(|other, its_score| (its_score, other) < (score, member)), score))
    }

    /// The rank of the first member for which `is_before` fails. The test must respect the set's
    /// order, and is also put to members that are not in the set.
    pub fn partition_point(self, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        match self.0 {
            FormRef::Packed(_) => {
                self.iter().take_while(|&(member, score)| is_before(member, score)).count()
            }
            FormRef::Large(large) => large.partition_point(is_before),
        }
    }

    pub fn nth(self, rank: usize) -> Option<(&'a [u8], f64)> {
        self.range(rank..rank.saturating_add(1), End::Front).next()
    }

    /// Members and their scores, from the lowest.
    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], f64)> {
        self.range(0..self.len(), End::Front)
    }

    /// The members at `ranks`, as far as the set reaches, starting from the given end.
    pub fn range(self, ranks: Range<usize>, from: End) -> impl Iterator<Item = (&'a [u8], f64)> {
        match self.0 {
            FormRef::Packed(bytes) => Either::Packed(packed::range(bytes, ranks, from, take_entry)),
            FormRef::Large(large) => Either::Large(large.range(ranks, from)),
        }
    }

    /// Visits about `count` members, or all if packed. Returns the next cursor, zero at the end.
    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8], f64)) -> u64 {
        match self.0 {
            FormRef::Packed(_) => {
                self.iter().for_each(|(member, score)| visit(member, score));
                0
            }
            FormRef::Large(large) => large.scan(cursor, count, visit),
        }
    }
}

impl Typed for SortedSet {
    const KIND: Kind = Kind::SortedSet;
    type Large = Ranking;
    type Ref<'a> = SortedSetRef<'a>;

    fn from_form(form: Form<Ranking>) -> Self {
        SortedSet(form)
    }

    fn into_form(self) -> Form<Ranking> {
        self.0
    }

    fn view_of(form: FormRef<'_, Ranking>) -> SortedSetRef<'_> {
        SortedSetRef(form)
    }

    fn view(&self) -> SortedSetRef<'_> {
        SortedSetRef(self.0.borrow())
    }

    fn is_spent(&self) -> bool {
        self.view().is_empty()
    }

    fn drop_effort(large: &Ranking) -> usize {
        Self::heap_bytes(large).div_ceil(BYTES_PER_ALLOCATION)
    }

    fn heap_bytes(large: &Ranking) -> usize {
        large.heap_bytes()
    }
}

impl fmt::Debug for SortedSetRef<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_map()
            .entries(self.iter().map(|(member, score)| (Member::from(member), score)))
            .finish()
    }
}

impl fmt::Debug for SortedSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(formatter)
    }
}
