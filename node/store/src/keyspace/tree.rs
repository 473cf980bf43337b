//! One database's keys: a radix tree over their positions, with hash tables for leaves.
//!
//! Each level takes seven bits, so the first two spell the slot, and a slot is normally one leaf.
//! A leaf that fills up becomes a branch. No step therefore moves more than one leaf's entries,
//! however many keys share a slot. Every node counts what is below it and knows a time before
//! which nothing there expires. That gives slot counts, fair sampling and active expiry with no
//! index per key.

use std::{array, mem, slice};

use slotmesh_core::slot::Slot;

use super::block::prefetch;
use super::key::Position;
use super::leaf::Leaf;
use super::{Entry, Key};

const LEVEL_BITS: u32 = 7;
const FAN_OUT: usize = 1 << LEVEL_BITS;
/// Nodes at this depth are slots. Above it, a leaf is always empty.
const SLOT_DEPTH: u32 = 2;
/// Here a tag takes the last bits of a position, so a leaf only grows.
const MAX_DEPTH: u32 = (Position::BITS - u16::BITS) / LEVEL_BITS;
/// What 2048 cells hold.
const SPLIT_LEN: u32 = 1792;
const MERGE_LEN: u32 = 512;

pub(super) struct Node {
    body: Body,
    len: u32,
    expiring: u32,
    /// Nothing below expires before this. Removals leave it too early, until a sweep passes.
    earliest_ms: u64,
}

enum Body {
    Leaf(Leaf),
    Branch(Box<[Node; FAN_OUT]>),
}

/// How many bits of a position are left below a node at `depth`.
#[inline]
fn span_bits(depth: u32) -> u32 {
    Position::BITS - LEVEL_BITS * depth
}

#[inline]
fn child_index(position: Position, depth: u32) -> usize {
    (position.0 >> span_bits(depth + 1)) as usize % FAN_OUT
}

#[inline]
fn tag(position: Position, depth: u32) -> u16 {
    (position.0 >> (span_bits(depth) - u16::BITS)) as u16
}

/// The first position with `digits` in the `bits` bits under the node that holds `within`.
fn first_position(within: Position, depth: u32, digits: usize, bits: u32) -> Position {
    let span = span_bits(depth);
    Position(within.0 >> span << span | (digits as u64) << (span - bits))
}

impl Default for Node {
    fn default() -> Node {
        Node { body: Body::Leaf(Leaf::default()), len: 0, expiring: 0, earliest_ms: u64::MAX }
    }
}

/// Methods without a `depth` are for the root.
impl Node {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn expiring_len(&self) -> usize {
        self.expiring as usize
    }

    #[inline]
    fn leaf(&self, position: Position) -> (&Leaf, u16) {
        let (mut node, mut depth) = (self, 0);
        loop {
            match &node.body {
                Body::Leaf(leaf) => return (leaf, tag(position, depth)),
                Body::Branch(children) => node = &children[child_index(position, depth)],
            }
            depth += 1;
        }
    }

    #[inline]
    pub(super) fn get(&self, key: Key) -> Option<&Entry> {
        let (leaf, tag) = self.leaf(key.position());
        leaf.get(tag, key.bytes())
    }

    /// The caller keeps the entry's key and tag, and reports a new expiry with `note_expiry`.
    #[inline]
    pub(super) fn get_mut(&mut self, key: Key) -> Option<&mut Entry> {
        let (mut node, mut depth, position) = (self, 0, key.position());
        loop {
            match &mut node.body {
                Body::Leaf(leaf) => return leaf.get_mut(tag(position, depth), key.bytes()),
                Body::Branch(children) => node = &mut children[child_index(position, depth)],
            }
            depth += 1;
        }
    }

    /// Starts to load the node of the key's slot. The levels above are small enough to stay cached.
    #[inline]
    pub(super) fn prefetch_slot(&self, key: Key) {
        prefetch(self.slot(key.slot()));
    }

    #[inline]
    pub(super) fn prefetch_cell(&self, key: Key) {
        let (leaf, tag) = self.leaf(key.position());
        leaf.prefetch_cell(tag);
    }

    #[inline]
    pub(super) fn prefetch_entry(&self, key: Key) {
        let (leaf, tag) = self.leaf(key.position());
        leaf.prefetch_entry(tag);
    }

    /// Records that the key at `position` gained (1) or lost (-1) an expiry, and its deadline.
    #[inline]
    pub(super) fn note_expiry(&mut self, position: Position, gained: i32, deadline_ms: u64) {
        let (mut node, mut depth) = (self, 0);
        loop {
            node.expiring = node.expiring.wrapping_add_signed(gained);
            node.earliest_ms = node.earliest_ms.min(deadline_ms);
            let Body::Branch(children) = &mut node.body else { return };
            node = &mut children[child_index(position, depth)];
            depth += 1;
        }
    }

    /// Adds an entry whose key is not here.
    pub(super) fn add(&mut self, position: Position, entry: Entry, depth: u32) {
        let (mut node, mut depth) = (self, depth);
        let (expires, deadline_ms) = (entry.0.expires(), entry.deadline_ms());
        loop {
            let is_full = depth < SLOT_DEPTH || (node.len >= SPLIT_LEN && depth < MAX_DEPTH);
            if is_full && matches!(node.body, Body::Leaf(_)) {
                node.split(position, depth);
            }
            let len = node.len();
            node.len = node.len.checked_add(1).expect("a database holds under 2^32 keys");
            node.expiring += u32::from(expires);
            node.earliest_ms = node.earliest_ms.min(deadline_ms);
            match &mut node.body {
                Body::Leaf(leaf) => return leaf.add(len, tag(position, depth), entry),
                Body::Branch(children) => node = &mut children[child_index(position, depth)],
            }
            depth += 1;
        }
    }

    #[cold]
    fn split(&mut self, within: Position, depth: u32) {
        let mut children: Box<[Node; FAN_OUT]> = Box::new(array::from_fn(|_| Node::default()));
        if let Body::Leaf(leaf) = &mut self.body {
            leaf.cells().iter().flatten().for_each(|entry| entry.0.prefetch());
            for entry in mem::take(leaf).into_entries() {
                let position = within.of_neighbour(entry.key());
                children[child_index(position, depth)].add(position, entry, depth + 1);
            }
        }
        self.body = Body::Branch(children);
    }

    pub(super) fn remove(&mut self, key: Key, depth: u32) -> Option<Entry> {
        let (position, len) = (key.position(), self.len());
        let entry = match &mut self.body {
            Body::Leaf(leaf) => leaf.remove(len, tag(position, depth), key.bytes())?,
            Body::Branch(children) => {
                children[child_index(position, depth)].remove(key, depth + 1)?
            }
        };
        self.len -= 1;
        self.expiring -= u32::from(entry.0.expires());
        if depth >= SLOT_DEPTH && self.len <= MERGE_LEN {
            self.merge();
        }
        Some(entry)
    }

    /// Frees the branches above the slots that hold no key. `remove` leaves them, as a key that
    /// comes and goes would allocate them each time.
    pub(super) fn prune(&mut self) {
        let is_bare = |node: &Node| node.len == 0 && matches!(node.body, Body::Branch(_));
        if is_bare(self) {
            *self = Node::default();
        } else if let Body::Branch(children) = &mut self.body {
            children.iter_mut().filter(|it| is_bare(it)).for_each(|it| *it = Node::default());
        }
    }

    /// Turns a branch back into a leaf. Its children are leaves, since they hold fewer keys still.
    fn merge(&mut self) {
        let Body::Branch(children) = &mut self.body else { return };
        let entries = children.iter_mut().enumerate().flat_map(|(index, child)| {
            let Body::Leaf(leaf) = &mut child.body else { unreachable!("a small node is a leaf") };
            mem::take(leaf).into_entries().map(move |mut entry| {
                let high = (index as u16) << (u16::BITS - LEVEL_BITS);
                entry.0.set_tag(high | entry.0.tag() >> LEVEL_BITS);
                entry
            })
        });
        self.body = Body::Leaf(Leaf::from_sorted(self.len as usize, entries));
    }

    /// The subtree of one slot, or an empty one.
    #[inline]
    pub(super) fn slot(&self, slot: Slot) -> &Node {
        (0..SLOT_DEPTH).fold(self, |node, depth| match &node.body {
            Body::Leaf(_) => node,
            Body::Branch(children) => &children[child_index(Position::start_of(slot), depth)],
        })
    }

    pub(super) fn entries(&self) -> Entries<'_> {
        Entries { nodes: vec![slice::from_ref(self).iter()], cells: [].iter() }
    }

    /// The entries from the `rank`th to the end of its leaf, among all or the expiring ones.
    pub(super) fn run_at(&self, mut rank: usize, expiring: bool) -> impl Iterator<Item = &Entry> {
        let count = |node: &Node| if expiring { node.expiring_len() } else { node.len() };
        let mut node = self;
        let cells = loop {
            match &node.body {
                Body::Leaf(leaf) => break leaf.cells(),
                Body::Branch(children) => {
                    let mut index = 0;
                    while index + 1 < FAN_OUT && rank >= count(&children[index]) {
                        rank -= count(&children[index]);
                        index += 1;
                    }
                    node = &children[index];
                }
            }
        };
        cells.iter().flatten().filter(move |entry| !expiring || entry.0.expires()).skip(rank)
    }

    /// Shows `visit` the entries from `from` up to the slot boundary `until`, and takes what it
    /// returns off `budget`. If that runs out first, returns where to go on: every entry before
    /// that position has been shown, and none after it.
    pub(super) fn walk(
        &self,
        (from, until): (Position, Position),
        depth: u32,
        budget: &mut usize,
        visit: &mut impl FnMut(&Entry) -> usize,
    ) -> Option<Position> {
        let leaf = match &self.body {
            Body::Leaf(leaf) => leaf,
            Body::Branch(children) => {
                return (child_index(from, depth)..FAN_OUT)
                    .map(|index| (index, from.max(first_position(from, depth, index, LEVEL_BITS))))
                    .take_while(|&(_, from)| from < until)
                    .filter(|&(index, _)| children[index].len > 0)
                    .find_map(|(index, from)| {
                        children[index].walk((from, until), depth + 1, budget, visit)
                    });
            }
        };
        let first_tag = tag(from, depth);
        let mut last_tag = None;
        for entry in leaf.walk(first_tag, |_| true) {
            let tag = entry.0.tag();
            if *budget == 0 && last_tag != Some(tag) {
                return Some(from.max(first_position(from, depth, tag.into(), u16::BITS)));
            }
            // After a merge, `from` can be finer than a tag.
            if tag == first_tag && from.of_neighbour(entry.key()) < from {
                continue;
            }
            *budget = budget.saturating_sub(visit(entry));
            last_tag = Some(tag);
        }
        None
    }

    /// Collects the keys with a deadline at or before `now_ms`, a leaf at a time from `from`.
    /// Returns where to go on if `budget` entries were examined before the end.
    pub(super) fn sweep(
        &mut self,
        from: Position,
        depth: u32,
        now_ms: u64,
        budget: &mut usize,
        due: &mut Vec<Vec<u8>>,
    ) -> Option<Position> {
        if self.earliest_ms > now_ms {
            return None;
        }
        if *budget == 0 {
            return Some(from);
        }
        match &mut self.body {
            Body::Leaf(leaf) => {
                self.earliest_ms = u64::MAX;
                *budget -= 1;
                for entry in leaf.walk(0, |entry| entry.0.expires() || entry.0.parts_expire()) {
                    let deadline_ms = entry.deadline_ms();
                    if deadline_ms <= now_ms {
                        due.push(entry.key().to_vec());
                    }
                    self.earliest_ms = self.earliest_ms.min(deadline_ms);
                    *budget = budget.saturating_sub(1);
                }
                None
            }
            Body::Branch(children) => {
                let next = (child_index(from, depth)..FAN_OUT).find_map(|index| {
                    let from = from.max(first_position(from, depth, index, LEVEL_BITS));
                    children[index].sweep(from, depth + 1, now_ms, budget, due)
                });
                self.earliest_ms = children.iter().fold(u64::MAX, |ms, c| ms.min(c.earliest_ms));
                next
            }
        }
    }
}

/// Every entry under a node.
pub(super) struct Entries<'a> {
    nodes: Vec<slice::Iter<'a, Node>>,
    cells: slice::Iter<'a, Option<Entry>>,
}

impl<'a> Iterator for Entries<'a> {
    type Item = &'a Entry;

    fn next(&mut self) -> Option<&'a Entry> {
        loop {
            if let Some(entry) = self.cells.find_map(Option::as_ref) {
                return Some(entry);
            }
            match self.nodes.last_mut()?.find(|node| node.len > 0).map(|node| &node.body) {
                Some(Body::Leaf(leaf)) => self.cells = leaf.cells().iter(),
                Some(Body::Branch(children)) => self.nodes.push(children.iter()),
                None => drop(self.nodes.pop()),
            }
        }
    }
}
