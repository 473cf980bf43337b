//! Ranges of a sorted set, by rank, score or name, and how they become ranks.

use std::ops::Range;

use slotmesh_core::number::{parse_f64, parse_i64};
use slotmesh_store::{End, SortedSetRef};

use crate::collections::Indexes;
use crate::{CommandResult, Error};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Lex,
}

/// A name, or something that sorts outside all names.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Name<'a> {
    Least,
    Given(&'a [u8]),
    Greatest,
}

#[derive(Clone, Copy)]
pub(super) struct Bound<T> {
    at: T,
    is_exclusive: bool,
}

impl<T: PartialOrd> Bound<T> {
    fn is_below_min(&self, value: T) -> bool {
        if self.is_exclusive { value <= self.at } else { value < self.at }
    }

    fn is_within_max(&self, value: T) -> bool {
        if self.is_exclusive { value < self.at } else { value <= self.at }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Bounds<'a> {
    Ranks(Indexes, End),
    Scores(Bound<f64>, Bound<f64>),
    Names(Bound<Name<'a>>, Bound<Name<'a>>),
}

impl<'a> Bounds<'a> {
    /// `first` is the bound nearer to the end that the command starts `from`.
    pub fn parse(by: By, first: &'a [u8], last: &'a [u8], from: End) -> CommandResult<Self> {
        let (min, max) = if from == End::Front { (first, last) } else { (last, first) };
        match by {
            By::Rank => (parse_i64(first).zip(parse_i64(last)))
                .map(|(first, last)| Bounds::Ranks(Indexes { first, last }, from))
                .ok_or(Error::NOT_INTEGER),
            By::Score => (parse_score(min).zip(parse_score(max)))
                .map(|(min, max)| Bounds::Scores(min, max))
                .ok_or(Error::new("ERR min or max is not a float")),
            By::Lex => (parse_name(min).zip(parse_name(max)))
                .map(|(min, max)| Bounds::Names(min, max))
                .ok_or(Error::new("ERR min or max not valid string range item")),
        }
    }

    /// The ranks within the bounds, counted from the lowest score.
    pub fn ranks(self, set: SortedSetRef) -> Range<usize> {
        let (start, end) = match self {
            Bounds::Ranks(indexes, from) => {
                let (len, ranks) = (set.len(), indexes.within(set.len()));
                return if from == End::Front { ranks } else { len - ranks.end..len - ranks.start };
            }
            Bounds::Scores(min, max) => (
                set.partition_point(|_, score| min.is_below_min(score)),
                set.partition_point(|_, score| max.is_within_max(score)),
            ),
            Bounds::Names(min, max) if !set.is_packed() && self.is_ambiguous(set) => {
                return some_run_within(set, min, max);
            }
            Bounds::Names(min, max) => (
                set.partition_point(|name, _| min.is_below_min(Name::Given(name))),
                set.partition_point(|name, _| max.is_within_max(Name::Given(name))),
            ),
        };
        start..end.max(start)
    }

    /// Names are in order only among equal scores. Otherwise what a range of them holds depends on
    /// the server, and on the form of the set.
    pub fn is_ambiguous(self, set: SortedSetRef) -> bool {
        let score_at = |end| set.range(0..set.len(), end).next().map(|(_, score)| score);
        matches!(self, Bounds::Names(..)) && score_at(End::Front) != score_at(End::Back)
    }
}

/// Members in a row whose names are within the bounds: all such, if the names happen to be in order.
fn some_run_within(set: SortedSetRef, min: Bound<Name>, max: Bound<Name>) -> Range<usize> {
    let is_below = |name: &[u8]| min.is_below_min(Name::Given(name));
    let (mut start, mut end) = (0, set.len());
    while start < end {
        let middle = start.midpoint(end);
        match set.nth(middle).is_some_and(|(name, _)| is_below(name)) {
            true => start = middle + 1,
            false => end = middle,
        }
    }
    let is_within = |name: &[u8]| !is_below(name) && max.is_within_max(Name::Given(name));
    let rest = set.range(start..set.len(), End::Front);
    start..start + rest.take_while(|(name, _)| is_within(name)).count()
}

fn parse_score(text: &[u8]) -> Option<Bound<f64>> {
    let number = text.strip_prefix(b"(");
    Some(Bound { at: parse_c_double(number.unwrap_or(text))?, is_exclusive: number.is_some() })
}

fn parse_name(text: &[u8]) -> Option<Bound<Name<'_>>> {
    let (at, is_exclusive) = match text {
        b"-" => (Name::Least, true),
        b"+" => (Name::Greatest, true),
        [b'(', name @ ..] => (Name::Given(name), true),
        [b'[', name @ ..] => (Name::Given(name), false),
        _ => return None,
    };
    Some(Bound { at, is_exclusive })
}

/// Reads a double where Redis calls `strtod` without its usual checks: the text ends at a zero
/// byte, may be empty or start with spaces, and may overflow.
pub(crate) fn parse_c_double(text: &[u8]) -> Option<f64> {
    let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
    if text.is_empty() {
        return Some(0.0);
    }
    let text = text.trim_ascii_start();
    parse_f64(text)
        .or_else(|| str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| !value.is_nan()))
}
