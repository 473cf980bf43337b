//! The stream: a log of entries in the order of their IDs, with the groups that read it.
//!
//! A stream is always in the large form. Its nodes, groups, consumers and pending lists all sit in
//! [`OrderedMap`]s, so a clone takes constant time and a later write copies only its path.

mod group;
mod id;
mod node;
mod read;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use group::{Consumer, Group, Pending};
pub use id::{IdText, StreamId};
use node::Node;
pub use node::{Fields, NodeEntries, Pairs, StreamEntry};
pub use read::StreamRef;

use crate::collections::OrderedMap;
use crate::{Form, FormRef, Kind, Packing, Typed};

/// What a stream remembers of entries that it may no longer hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The greatest ID it was ever given.
    pub last_id: StreamId,
    /// The greatest ID that [`Stream::remove`] took out.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

/// Which entries a trim leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Newest(u64),
    From(StreamId),
}

#[derive(Clone, Debug, Default)]
pub struct LargeStream {
    /// By base ID. None is empty.
    nodes: OrderedMap<StreamId, Arc<Node>>,
    groups: OrderedMap<group::Name, Arc<Group>>,
    history: History,
    len: usize,
    /// The heap bytes of the nodes and groups.
    content_bytes: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Stream(Arc<LargeStream>);

impl Stream {
    /// Adds an entry, unless `id` is not above every ID before it.
    #[must_use]
    pub fn append<'a>(&mut self, id: StreamId, fields: impl Pairs<'a>, packing: &Packing) -> bool {
        if id <= self.0.history.last_id {
            return false;
        }
        let stream = Arc::make_mut(&mut self.0);
        let tail = stream
            .nodes
            .last()
            .map(|(base, node)| (*base, node.has_room_for(fields.clone(), packing)));
        match tail {
            Some((base, true)) => stream.edit_node(base, |node| node.push(id, fields)),
            full => {
                if let Some((base, _)) = full {
                    stream.edit_node(base, Node::close);
                }
                let node = Node::new(id, fields);
                stream.content_bytes += node.heap_bytes();
                stream.nodes.insert(id, Arc::new(node));
            }
        }
        self.count_appended(id);
        true
    }

    /// Like [`Stream::append`], but into the node that a file has the entry in, whatever its size.
    /// `opens` has the names of that node if the entry is its first. Without `has_own_names`, the
    /// entry's names must be the node's.
    pub fn append_as_saved<'a>(
        &mut self,
        id: StreamId,
        fields: impl Pairs<'a>,
        has_own_names: bool,
        opens: Option<&[Vec<u8>]>,
    ) -> bool {
        if id <= self.0.history.last_id {
            return false;
        }
        let stream = Arc::make_mut(&mut self.0);
        let tail = stream.nodes.last().map(|(base, _)| *base);
        if let Some(names) = opens {
            if let Some(base) = tail {
                stream.edit_node(base, Node::close);
            }
            let mut node = Node::empty(id, names.iter().map(Vec::as_slice));
            node.push_as(id, fields, has_own_names);
            stream.content_bytes += node.heap_bytes();
            stream.nodes.insert(id, Arc::new(node));
        } else {
            let Some(base) = tail else { return false };
            stream.edit_node(base, |node| node.push_as(id, fields, has_own_names));
        }
        self.count_appended(id);
        true
    }

    fn count_appended(&mut self, id: StreamId) {
        let stream = Arc::make_mut(&mut self.0);
        stream.len += 1;
        stream.history.last_id = id;
        stream.history.entries_added = stream.history.entries_added.wrapping_add(1);
    }

    /// Deletes an entry, and says whether there was one.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some(node) = self.view().node_at(id) else { return false };
        let Some(at) = node.entries().position(|entry| entry.id == id) else { return false };
        let base = node.base;
        let stream = Arc::make_mut(&mut self.0);
        stream.remove_entries(base, at..at + 1);
        stream.history.max_deleted_id = stream.history.max_deleted_id.max(id);
        true
    }

    /// Deletes the entries older than those to keep, and counts them.
    pub fn trim(&mut self, keep: Keep) -> usize {
        let dropped = self.trim_nodes(keep, usize::MAX);
        let Some((&base, node)) = self.0.nodes.first() else { return dropped };
        let surplus = match keep {
            Keep::Newest(len) => (self.0.len as u64).saturating_sub(len) as usize,
            Keep::From(id) => node.entries().take_while(|entry| entry.id < id).count(),
        };
        if surplus > 0 {
            Arc::make_mut(&mut self.0).remove_entries(base, 0..surplus);
        }
        dropped + surplus
    }

    /// As [`Stream::trim`], but deletes only whole nodes, and at most `limit` entries.
    pub fn trim_nodes(&mut self, keep: Keep, limit: usize) -> usize {
        let mut dropped = 0;
        while let Some((&base, node)) = self.0.nodes.first() {
            let len = node.len;
            let is_surplus = match keep {
                Keep::Newest(keep) => (self.0.len - len) as u64 >= keep,
                Keep::From(id) => node.last < id,
            };
            if !is_surplus || dropped + len > limit {
                break;
            }
            Arc::make_mut(&mut self.0).remove_entries(base, 0..len);
            dropped += len;
        }
        dropped
    }

    /// Replaces the history, unless its last ID is below that of an entry.
    #[must_use]
    pub fn set_history(&mut self, history: History) -> bool {
        let fits = self.view().last().is_none_or(|entry| entry.id <= history.last_id);
        if fits {
            Arc::make_mut(&mut self.0).history = history;
        }
        fits
    }

    /// Adds a group, and says whether the name was free.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_free = self.view().group(name).is_none();
        if is_free {
            let stream = Arc::make_mut(&mut self.0);
            stream.content_bytes += group_bytes(name, &group);
            stream.groups.insert(name.into(), Arc::new(group));
        }
        is_free
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let stream = Arc::make_mut(&mut self.0);
        let Some(group) = stream.groups.remove(name) else { return false };
        stream.content_bytes -= group_bytes(name, &group);
        true
    }

    /// Changes a group, if there is one of that name, with the stream's entries at hand.
    pub fn edit_group<R>(
        &mut self,
        name: &[u8],
        edit: impl FnOnce(&mut Group, StreamRef<'_>) -> R,
    ) -> Option<R> {
        let stream = Arc::make_mut(&mut self.0);
        // The groups step outside for the edit, so that the rest can be lent.
        let mut groups = std::mem::take(&mut stream.groups);
        let result = groups.get_mut(name).map(|group| {
            stream.content_bytes -= group.heap_bytes();
            let group = Arc::make_mut(group);
            let result = edit(group, StreamRef(stream));
            stream.content_bytes += group.heap_bytes();
            result
        });
        stream.groups = groups;
        result
    }
}

fn group_bytes(name: &[u8], group: &Group) -> usize {
    name.len() + size_of::<Group>() + group.heap_bytes()
}

impl LargeStream {
    fn edit_node(&mut self, base: StreamId, edit: impl FnOnce(&mut Node)) {
        let node = self.nodes.get_mut(&base).expect("the base of a node");
        self.content_bytes -= node.heap_bytes();
        edit(Arc::make_mut(node));
        self.content_bytes += node.heap_bytes();
    }

    fn remove_entries(&mut self, base: StreamId, positions: std::ops::Range<usize>) {
        self.len -= positions.len();
        if self.nodes.get(&base).is_some_and(|node| node.len > positions.len()) {
            self.edit_node(base, |node| node.remove(positions));
        } else if let Some(node) = self.nodes.remove(&base) {
            self.content_bytes -= node.heap_bytes();
        }
    }
}

impl Typed for Stream {
    const KIND: Kind = Kind::Stream;

    type Large = LargeStream;
    type Ref<'a> = StreamRef<'a>;

    fn from_form(form: Form<LargeStream>) -> Self {
        match form {
            Form::Large(large) => Stream(large),
            Form::Packed(_) => Stream::default(),
        }
    }

    fn into_form(self) -> Form<LargeStream> {
        Form::Large(self.0)
    }

    fn view_of(form: FormRef<'_, LargeStream>) -> StreamRef<'_> {
        match form {
            FormRef::Large(large) => StreamRef(large),
            FormRef::Packed(_) => unreachable!("a stream is never packed"),
        }
    }

    fn view(&self) -> StreamRef<'_> {
        StreamRef(&self.0)
    }

    fn is_spent(&self) -> bool {
        false
    }

    fn drop_effort(large: &LargeStream) -> usize {
        const BYTES_PER_ALLOCATION: usize = 1024;
        1 + large.nodes.len() + large.content_bytes / BYTES_PER_ALLOCATION
    }

    fn heap_bytes(large: &LargeStream) -> usize {
        size_of::<LargeStream>()
            + large.nodes.heap_bytes()
            + large.groups.heap_bytes()
            + large.content_bytes
    }
}
