//! An inner node of the tree, and how it splits and merges its children.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{Change, Leaf, Node, Siblings};

/// Tests use a narrow tree, so that a few thousand items make a deep one.
const MAX_CHILDREN: usize = if cfg!(test) { 8 } else { 30 };

/// Room for the children that arrive just before a split.
const INLINE_CHILDREN: usize = MAX_CHILDREN + 2;

/// Parallel arrays, so that a search reads only the one it needs.
#[derive(Clone)]
pub(super) struct Branch<L: Leaf> {
    /// `separators[i]` lies between `children[i]` and `children[i + 1]`.
    pub separators: SmallVec<[L::Separator; INLINE_CHILDREN]>,
    /// The number of items under each child, never zero.
    pub counts: SmallVec<[usize; INLINE_CHILDREN]>,
    pub children: SmallVec<[Node<L>; INLINE_CHILDREN]>,
}

impl<L: Leaf> Branch<L> {
    pub fn new(first: Node<L>, siblings: Siblings<L>) -> Self {
        let mut branch = Branch {
            separators: SmallVec::new(),
            counts: smallvec![first.len()],
            children: smallvec![first],
        };
        branch.insert_after(0, siblings);
        branch
    }

    /// Restores the invariants after an edit under `child`.
    #[inline]
    pub fn child_changed(&mut self, child: usize, change: &mut Change<L>) {
        if !change.siblings.is_empty() {
            return self.child_split(child, change);
        }
        self.counts[child] = self.counts[child].wrapping_add_signed(change.items);
        if change.items < 0 {
            self.settle(child, &mut change.heap_bytes);
        }
    }

    fn child_split(&mut self, child: usize, change: &mut Change<L>) {
        let added = change.siblings.len();
        self.counts[child] = self.children[child].len();
        self.insert_after(child, std::mem::take(&mut change.siblings));
        // A leaf may split off a single item. Merging the outer pieces keeps a run of such splits
        // from leaving a trail of tiny leaves.
        self.settle(child + added, &mut change.heap_bytes);
        self.settle(child, &mut change.heap_bytes);
        if self.children.len() > MAX_CHILDREN {
            change.siblings.push(self.split());
            change.heap_bytes += size_of::<Self>();
        }
    }

    fn insert_after(&mut self, child: usize, siblings: Siblings<L>) {
        for (left, (separator, node)) in (child..).zip(siblings) {
            self.separators.insert(left, separator);
            self.counts.insert(left + 1, node.len());
            self.children.insert(left + 1, node);
        }
    }

    fn split(&mut self) -> (L::Separator, Node<L>) {
        let half = self.children.len() / 2;
        let right = Branch {
            separators: self.separators.drain(half..).collect(),
            counts: self.counts.drain(half..).collect(),
            children: self.children.drain(half..).collect(),
        };
        let separator = self.separators.remove(half - 1);
        self.separators.shrink_to_fit();
        self.counts.shrink_to_fit();
        self.children.shrink_to_fit();
        (separator, Node::Branch(Arc::new(right)))
    }

    /// Removes `child` if it is empty, or merges it with a neighbour if it is sparse.
    #[inline]
    fn settle(&mut self, child: usize, heap_bytes: &mut usize) {
        if self.counts[child] == 0 {
            return self.remove(child, heap_bytes);
        }
        let is_sparse = match &self.children[child] {
            Node::Leaf(leaf) => leaf.is_sparse(),
            Node::Branch(branch) => branch.children.len() <= MAX_CHILDREN / 4,
        };
        if is_sparse && !self.merge(child, heap_bytes) && child > 0 {
            self.merge(child - 1, heap_bytes);
        }
    }

    /// Moves the child after `left` into it, if there is one and it fits.
    fn merge(&mut self, left: usize, heap_bytes: &mut usize) -> bool {
        let [into, from, ..] = &mut self.children[left..] else { return false };
        let bytes = into.own_bytes();
        let merged = match (&mut *into, &*from) {
            (Node::Leaf(into), Node::Leaf(from)) => into.absorb(from),
            (Node::Branch(into), Node::Branch(from))
                if into.children.len() + from.children.len() <= MAX_CHILDREN * 3 / 4 =>
            {
                Arc::make_mut(into).append(self.separators[left].clone(), from);
                true
            }
            _ => false,
        };
        if merged {
            *heap_bytes = *heap_bytes - bytes + into.own_bytes();
            self.counts[left] += self.counts[left + 1];
            self.remove(left + 1, heap_bytes);
        }
        merged
    }

    fn append(&mut self, separator: L::Separator, right: &Self) {
        self.separators.push(separator);
        self.separators.extend(right.separators.iter().cloned());
        self.counts.extend_from_slice(&right.counts);
        self.children.extend(right.children.iter().cloned());
    }

    fn remove(&mut self, child: usize, heap_bytes: &mut usize) {
        *heap_bytes -= self.children.remove(child).own_bytes();
        self.counts.remove(child);
        if !self.separators.is_empty() {
            self.separators.remove(child.saturating_sub(1));
        }
    }
}
