//! The packed layout that the collections share: a count, then the entries. No bytes at all are an
//! empty collection.

use std::ops::Range;

use super::End;
use super::page::{Parts, parts_len};
use super::varint::{self, Varint};

/// The count, and the bytes of the entries.
#[inline]
pub(super) fn open(mut packed: &[u8]) -> (usize, &[u8]) {
    (varint::take(&mut packed) as usize, packed)
}

#[inline]
pub(super) fn len(packed: &[u8]) -> usize {
    open(packed).0
}

/// Equality for a linear search. Names in one collection tend to differ at the end, which saves
/// most calls to `memcmp`.
#[inline]
pub(super) fn is_same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && a.last() == b.last() && a == b
}

/// Reads entries with `take`, and yields each with its span in `packed`.
#[inline]
pub(super) fn entries<'a, T>(
    packed: &'a [u8],
    take: impl Fn(&mut &'a [u8]) -> T,
) -> impl Iterator<Item = (Range<usize>, T)> {
    let mut rest = open(packed).1;
    std::iter::from_fn(move || {
        let start = packed.len() - rest.len();
        let entry = (!rest.is_empty()).then(|| take(&mut rest))?;
        Some((start..packed.len() - rest.len(), entry))
    })
}

/// The entries at `indexes`, as far as there are any, starting from the given end.
pub(super) fn range<'a, T>(
    packed: &'a [u8],
    indexes: Range<usize>,
    from: End,
    take: impl Fn(&mut &'a [u8]) -> T,
) -> impl Iterator<Item = T> {
    let wanted = entries(packed, take).take(indexes.end).skip(indexes.start);
    let mut wanted = wanted.map(|(_, entry)| entry);
    let mut stack = Vec::new();
    if from == End::Back {
        stack.reserve(indexes.len().min(len(packed)));
        stack.extend(&mut wanted);
    }
    std::iter::from_fn(move || if from == End::Back { stack.pop() } else { wanted.next() })
}

/// The span of the entries at `indexes`, which must not reach past the count.
pub(super) fn span_of<'a, T>(
    packed: &'a [u8],
    indexes: Range<usize>,
    take: impl Fn(&mut &'a [u8]) -> T,
) -> Range<usize> {
    let mut rest = open(packed).1;
    let mut skip = |count| {
        (0..count).for_each(|_| drop(take(&mut rest)));
        packed.len() - rest.len()
    };
    skip(indexes.start)..skip(indexes.len())
}

/// Inserts one entry at the byte offset `at`.
pub(super) fn insert(packed: &mut Vec<u8>, at: usize, entry: Parts) {
    if packed.is_empty() {
        packed.reserve(1 + parts_len(entry));
        packed.push(1);
        return splice(packed, 1..1, entry);
    }
    splice(packed, at..at, entry);
    set_len(packed, len(packed) + 1);
}

/// Adds one entry at the end.
pub(super) fn push(packed: &mut Vec<u8>, entry: Parts) {
    insert(packed, packed.len(), entry);
}

/// Removes the `count` entries that fill `span`.
pub(super) fn remove(packed: &mut Vec<u8>, span: Range<usize>, count: usize) {
    match len(packed) - count {
        0 => packed.clear(),
        left => {
            packed.drain(span);
            set_len(packed, left);
        }
    }
}

/// Replaces the bytes of `span`, leaving the count as it is.
pub(super) fn splice(packed: &mut Vec<u8>, span: Range<usize>, parts: Parts) {
    let (bytes, end) = (parts_len(parts), packed.len());
    if bytes != span.len() {
        let new_end = end - span.len() + bytes;
        packed.resize(end.max(new_end), 0);
        packed.copy_within(span.end..end, span.start + bytes);
        packed.truncate(new_end);
    }
    let mut at = span.start;
    for part in parts {
        packed[at..at + part.len()].copy_from_slice(part);
        at += part.len();
    }
}

fn set_len(packed: &mut Vec<u8>, len: usize) {
    let header = packed.len() - open(packed).1.len();
    splice(packed, 0..header, &[&Varint::new(len as u64)]);
}
