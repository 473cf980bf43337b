//! A run of neighbouring entries, packed into one buffer.
//!
//! The buffer opens with the field names of the node's first entry, which later entries of the same
//! shape leave out. Numbers are varints, and each text has its length before it:
//!
//! ```text
//! names:  size, name...
//! entry:  ms - base.ms, seq, pairs * 2 + (1 if it has names of its own), size, [name] value...
//! ```
//!
//! A node closes where Redis's would, because trimming with `~` drops whole nodes and clients see
//! how many entries went. So it keeps count of what Redis's listpack would hold, deleted entries
//! included.

use std::ops::Range;

use slotmesh_core::number::parse_i64;

use super::StreamId;
use crate::Packing;
use crate::collections::varint;

/// Bounds the work of searching or copying a node, whatever the settings allow.
const MAX_NODE_BYTES: usize = 256 * 1024;

/// The fields of an entry that is being added.
pub trait Pairs<'a>: Iterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, I: Iterator<Item = (&'a [u8], &'a [u8])> + Clone> Pairs<'a> for I {}

/// One entry of a stream.
#[derive(Clone, Copy, Debug)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    fields: Fields<'a>,
}

impl<'a> StreamEntry<'a> {
    pub fn fields(&self) -> Fields<'a> {
        self.fields
    }
}

/// The names and values of an entry, in the order given.
#[derive(Clone, Copy, Debug)]
pub struct Fields<'a> {
    shared_names: Option<&'a [u8]>,
    body: &'a [u8],
    left: usize,
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let name = varint::take_text(self.shared_names.as_mut().unwrap_or(&mut self.body));
        Some((name, varint::take_text(&mut self.body)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Fields<'_> {}

/// The entries of one node, oldest first.
#[derive(Clone, Debug)]
pub struct NodeEntries<'a> {
    base_ms: u64,
    names: &'a [u8],
    rest: &'a [u8],
    left: usize,
}

impl<'a> NodeEntries<'a> {
    /// The names that the entries of this node can share.
    pub fn names(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut names = self.names;
        std::iter::from_fn(move || (!names.is_empty()).then(|| varint::take_text(&mut names)))
    }
}

impl<'a> Iterator for NodeEntries<'a> {
    type Item = StreamEntry<'a>;

    fn next(&mut self) -> Option<StreamEntry<'a>> {
        self.left = self.left.checked_sub(1)?;
        let ms = self.base_ms + varint::take(&mut self.rest);
        let id = StreamId::new(ms, varint::take(&mut self.rest));
        let shape = varint::take(&mut self.rest) as usize;
        let shared_names = shape.is_multiple_of(2).then_some(self.names);
        let body = varint::take_text(&mut self.rest);
        Some(StreamEntry { id, fields: Fields { shared_names, body, left: shape / 2 } })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for NodeEntries<'_> {}

#[derive(Clone, Debug)]
pub(super) struct Node {
    /// The least and the greatest ID ever put here.
    pub base: StreamId,
    pub last: StreamId,
    pub len: usize,
    added: usize,
    listpack_bytes: usize,
    bytes: Vec<u8>,
}

impl Node {
    pub fn new<'a>(id: StreamId, fields: impl Pairs<'a>) -> Node {
        let mut node = Node::empty(id, fields.clone().map(|(name, _)| name));
        node.push(id, fields);
        node
    }

    /// The entry `id` must be pushed next.
    pub fn empty<'a>(id: StreamId, names: impl Iterator<Item = &'a [u8]> + Clone) -> Node {
        // A listpack's frame, two counts and the zero that ends the names.
        const LISTPACK_OVERHEAD: usize = 13;
        let listpack_bytes = LISTPACK_OVERHEAD
            + listed_integer(names.clone().count() as i64)
            + names.clone().map(listed_text).sum::<usize>();
        let mut bytes = Vec::new();
        push_texts(&mut bytes, names);
        Node { base: id, last: id, len: 0, added: 0, listpack_bytes, bytes }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Node>() + 2 * size_of::<usize>() + self.bytes.capacity()
    }

    pub fn has_room_for<'a>(&self, fields: impl Pairs<'a>, packing: &Packing) -> bool {
        let text_bytes: usize = fields.map(|(name, value)| name.len() + value.len()).sum();
        let is_below = |amount: usize, limit: usize| limit == 0 || amount < limit;
        let bytes = self.listpack_bytes + text_bytes;
        is_below(self.added, packing.stream_node_entries)
            && is_below(bytes, packing.stream_node_bytes)
            && is_below(bytes, MAX_NODE_BYTES)
    }

    pub fn push<'a>(&mut self, id: StreamId, fields: impl Pairs<'a>) {
        let has_own_names = !self.entries().names().eq(fields.clone().map(|(name, _)| name));
        self.push_as(id, fields, has_own_names);
    }

    pub fn push_as<'a>(&mut self, id: StreamId, fields: impl Pairs<'a>, has_own_names: bool) {
        let pairs = fields.clone().count();
        let texts = fields.flat_map(|(name, value)| [has_own_names.then_some(name), Some(value)]);
        let texts = texts.flatten();
        varint::push(&mut self.bytes, id.ms - self.base.ms);
        varint::push(&mut self.bytes, id.seq);
        varint::push(&mut self.bytes, 2 * pairs as u64 + u64::from(has_own_names));
        push_texts(&mut self.bytes, texts.clone());

        let pairs = pairs as i64;
        let counts = match has_own_names {
            true => listed_integer(pairs) + listed_integer(2 * pairs + 4),
            false => listed_integer(pairs + 3),
        };
        self.listpack_bytes += listed_integer(0)
            + listed_integer((id.ms - self.base.ms) as i64)
            + listed_integer(id.seq.wrapping_sub(self.base.seq) as i64)
            + counts
            + texts.map(listed_text).sum::<usize>();
        (self.last, self.len, self.added) = (self.last.max(id), self.len + 1, self.added + 1);
    }

    /// Gives back the room that was kept for more entries.
    pub fn close(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Removes the entries at these positions.
    pub fn remove(&mut self, positions: Range<usize>) {
        let mut entries = self.entries();
        let mut offset_after = |count| {
            entries.by_ref().take(count).for_each(drop);
            self.bytes.len() - entries.rest.len()
        };
        let (start, end) = (offset_after(positions.start), offset_after(positions.len()));
        self.bytes.drain(start..end);
        self.len -= positions.len();
        if self.bytes.len() < self.bytes.capacity() / 4 {
            self.bytes.shrink_to_fit();
        }
    }

    pub fn entries(&self) -> NodeEntries<'_> {
        let mut rest = &self.bytes[..];
        let names = varint::take_text(&mut rest);
        NodeEntries { base_ms: self.base.ms, names, rest, left: self.len }
    }
}

/// Appends the total size of `texts`, then each with its length.
fn push_texts<'a>(out: &mut Vec<u8>, texts: impl Iterator<Item = &'a [u8]> + Clone) {
    let size = texts.clone().map(|text| varint::Varint::length_of(text).len() + text.len()).sum();
    varint::push(out, size as u64);
    out.reserve(size);
    for text in texts {
        varint::push(out, text.len() as u64);
        out.extend_from_slice(text);
    }
}

/// The bytes that a listpack spends on an integer.
fn listed_integer(value: i64) -> usize {
    match value {
        0..128 => 2,
        -0x1000..0x1000 => 3,
        -0x8000..0x8000 => 4,
        -0x80_0000..0x80_0000 => 5,
        -0x8000_0000..0x8000_0000 => 6,
        _ => 10,
    }
}

/// The bytes that a listpack spends on a text.
fn listed_text(text: &[u8]) -> usize {
    if let Some(value) = parse_i64(text) {
        return listed_integer(value);
    }
    let header = match text.len() {
        0..64 => 1,
        64..4096 => 2,
        _ => 5,
    };
    let size = header + text.len();
    size + size.ilog2() as usize / 7 + 1
}
