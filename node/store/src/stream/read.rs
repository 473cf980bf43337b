//! Reading a stream.

use std::ops::RangeInclusive;

use super::node::Node;
use super::{Group, History, LargeStream, NodeEntries, StreamEntry, StreamId};

#[derive(Clone, Copy, Debug)]
pub struct StreamRef<'a>(pub(super) &'a LargeStream);

impl<'a> StreamRef<'a> {
    pub fn len(self) -> usize {
        self.0.len
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn encoding(self) -> &'static str {
        "stream"
    }

    pub fn history(self) -> History {
        self.0.history
    }

    pub fn iter(self) -> impl Iterator<Item = StreamEntry<'a>> {
        self.nodes().flatten()
    }

    /// The entries node by node. No node is empty.
    pub fn nodes(self) -> impl ExactSizeIterator<Item = NodeEntries<'a>> {
        self.0.nodes.iter().map(|(_, node)| node.entries())
    }

    pub fn first(self) -> Option<StreamEntry<'a>> {
        self.0.nodes.first()?.1.entries().next()
    }

    pub fn last(self) -> Option<StreamEntry<'a>> {
        self.0.nodes.last()?.1.entries().last()
    }

    /// The ID of the first entry, or zero if there is none.
    pub fn first_id(self) -> StreamId {
        self.first().map_or(StreamId::ZERO, |entry| entry.id)
    }

    pub fn get(self, id: StreamId) -> Option<StreamEntry<'a>> {
        self.node_at(id)?.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    /// The entries within `ids`, oldest first.
    pub fn range(self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'a>> {
        let (start, end) = ids.into_inner();
        let entries = self.nodes_over(start, end).flat_map(Node::entries);
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// The entries within `ids`, newest first.
    pub fn range_back(
        self,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = StreamEntry<'a>> {
        self.nodes_over(*ids.start(), *ids.end()).rev().flat_map(move |node| {
            let entries: Vec<_> = node.entries().filter(|entry| ids.contains(&entry.id)).collect();
            entries.into_iter().rev()
        })
    }

    /// The groups with their names, in the order of the names.
    pub fn groups(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a Group)> {
        self.0.groups.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(self, name: &[u8]) -> Option<&'a Group> {
        self.0.groups.get(name).map(|group| &**group)
    }

    /// How many entries the stream had been given up to `id`, if that can still be told.
    pub fn entries_up_to(self, id: StreamId) -> Option<u64> {
        let History { last_id, max_deleted_id, entries_added } = self.history();
        if entries_added == 0 || id == last_id || (self.is_empty() && id < last_id) {
            return Some(entries_added);
        }
        let first_id = self.first_id();
        let is_unbroken = max_deleted_id == StreamId::ZERO || max_deleted_id < first_id;
        let trimmed = entries_added.wrapping_sub(self.len() as u64);
        (id < last_id && is_unbroken && id <= first_id)
            .then(|| trimmed.wrapping_add(u64::from(id == first_id)))
    }

    /// How many entries `group` has yet to be given, if that can be told. It is never negative.
    pub fn lag(self, group: &Group) -> Option<i64> {
        let History { last_id, max_deleted_id, entries_added } = self.history();
        let (position, first_id) = (group.last_delivered, self.first_id());
        if entries_added == 0 || self.is_empty() {
            return Some(0);
        }
        if position < first_id && max_deleted_id < first_id {
            return Some(self.len() as i64);
        }
        // `ENTRIESREAD`, `XSETID` or a file can claim that more entries were read than added. Such
        // a count is of no use, and the group's position decides.
        let left_after = |read: u64| i64::try_from(entries_added.checked_sub(read)?).ok();
        let by_position = || self.entries_up_to(position).and_then(left_after);
        match group.entries_read.filter(|_| !self.has_gap_from(position)) {
            Some(read) => {
                left_after(read).or_else(by_position).or((position > last_id).then_some(0))
            }
            None => by_position(),
        }
    }

    /// Moves `group` on to `id`, the next entry after those that it has been given.
    pub fn advance(self, group: &mut Group, id: StreamId) {
        let is_counting =
            group.last_delivered >= self.first_id() && !self.has_gap_from(group.last_delivered);
        let counted = group.entries_read.filter(|_| is_counting).map(|read| read.wrapping_add(1));
        group.entries_read = counted.or_else(|| self.entries_up_to(id));
        group.last_delivered = id;
    }

    /// Whether an entry at or after `id` may have been deleted.
    fn has_gap_from(self, id: StreamId) -> bool {
        let deleted = self.history().max_deleted_id;
        !self.is_empty() && deleted != StreamId::ZERO && id <= deleted
    }

    /// The node that holds `id`, if any does.
    pub(super) fn node_at(self, id: StreamId) -> Option<&'a Node> {
        self.0.nodes.range(..=id).next_back().map(|(_, node)| &**node)
    }

    fn nodes_over(
        self,
        start: StreamId,
        end: StreamId,
    ) -> impl DoubleEndedIterator<Item = &'a Node> {
        let first = self.node_at(start).map_or(start, |node| node.base);
        self.0.nodes.range(first..=end).map(|(_, node)| &**node)
    }
}
