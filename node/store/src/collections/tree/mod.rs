//! A persistent counted B-tree: the one structure behind every large collection.
//!
//! Branches are shared through `Arc`, and so is the content of each leaf. Cloning a tree therefore
//! copies its root alone, and a write copies the nodes on its path only while a clone still holds
//! them. Each branch counts the items under each child, so an item is found by rank as quickly as
//! by key. The tree grows by splitting one node at a time, and never pauses to reorganise.
//!
//! What a leaf holds, and when it splits, is the business of the [`Leaf`] type.

mod branch;
mod iter;

use std::ops::Range;
use std::sync::Arc;

use branch::Branch;
pub(crate) use iter::Positions;

/// A run of neighbouring items. `clone` must take constant time.
pub(crate) trait Leaf: Clone + Default {
    /// What tells two neighbouring leaves apart: above all of the left, at most all of the right.
    type Separator: Clone;

    fn len(&self) -> usize;

    fn heap_bytes(&self) -> usize;

    /// Whether it is worth looking for a neighbour to merge with.
    fn is_sparse(&self) -> bool;

    /// Appends the items of `right`, unless that would leave little room for more.
    fn absorb(&mut self, right: &Self) -> bool;
}

/// The new leaves that an edit puts to the right of the one it changed, in order.
pub(crate) type Spill<L> = Vec<(<L as Leaf>::Separator, L)>;

/// The same for nodes of any level.
type Siblings<L> = Vec<(<L as Leaf>::Separator, Node<L>)>;

#[derive(Clone)]
enum Node<L: Leaf> {
    Leaf(L),
    Branch(Arc<Branch<L>>),
}

impl<L: Leaf> Node<L> {
    fn len(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.len(),
            Node::Branch(branch) => branch.counts.iter().sum(),
        }
    }

    /// The heap bytes of this node, without those of its children.
    fn own_bytes(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.heap_bytes(),
            Node::Branch(_) => size_of::<Branch<L>>(),
        }
    }
}

/// A way down the tree.
trait Seek<L: Leaf> {
    fn child(&mut self, branch: &Branch<L>) -> usize;
}

/// Seeks a rank, and ends as the index within the leaf. The rank past the end is in the last leaf.
struct ByRank {
    rank: usize,
    /// How many items lie under the node reached so far.
    total: usize,
}

impl<L: Leaf> Seek<L> for ByRank {
    #[inline]
    fn child(&mut self, branch: &Branch<L>) -> usize {
        let counts = &branch.counts[..];
        let mut child;
        if self.rank <= self.total / 2 {
            child = 0;
            while child + 1 < counts.len() && self.rank >= counts[child] {
                self.rank -= counts[child];
                child += 1;
            }
        } else {
            child = counts.len() - 1;
            let mut start = self.total - counts[child];
            while self.rank < start {
                child -= 1;
                start -= counts[child];
            }
            self.rank -= start;
        }
        self.total = counts[child];
        child
    }
}

/// Seeks the leaf after the last separator for which the test holds.
struct ByKey<F>(F);

impl<L: Leaf, F: FnMut(&L::Separator) -> bool> Seek<L> for ByKey<F> {
    #[inline]
    fn child(&mut self, branch: &Branch<L>) -> usize {
        branch.separators.partition_point(&mut self.0)
    }
}

/// What an edit has changed so far, on its way back up.
struct Change<L: Leaf> {
    items: isize,
    heap_bytes: usize,
    siblings: Siblings<L>,
}

/// A leaf and its surroundings.
pub(crate) struct Located<'a, L: Leaf> {
    pub leaf: &'a L,
    /// The rank of its first item.
    pub start: usize,
    /// The separator after it, unless it is the last leaf.
    pub limit: Option<&'a L::Separator>,
}

#[derive(Clone)]
pub(crate) struct Tree<L: Leaf> {
    root: Node<L>,
    len: usize,
    heap_bytes: usize,
}

impl<L: Leaf> Default for Tree<L> {
    fn default() -> Self {
        let leaf = L::default();
        Tree { heap_bytes: leaf.heap_bytes(), root: Node::Leaf(leaf), len: 0 }
    }
}

impl<L: Leaf> Tree<L> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// The leaf that holds `rank`, and the item's index in it.
    pub fn at(&self, rank: usize) -> (&L, usize) {
        let mut seek = ByRank { rank, total: self.len };
        let leaf = self.descend(&mut seek);
        (leaf, seek.rank)
    }

    /// The leaf where a key belongs. `is_passed` says whether a separator is at most that key.
    #[inline]
    pub fn find(&self, is_passed: impl FnMut(&L::Separator) -> bool) -> &L {
        self.descend(&mut ByKey(is_passed))
    }

    /// Like [`Tree::find`], but also says where the leaf is.
    pub fn locate(&self, mut is_passed: impl FnMut(&L::Separator) -> bool) -> Located<'_, L> {
        let (mut node, mut start, mut limit) = (&self.root, 0, None);
        loop {
            match node {
                Node::Leaf(leaf) => return Located { leaf, start, limit },
                Node::Branch(branch) => {
                    let child = branch.separators.partition_point(&mut is_passed);
                    start += branch.counts[..child].iter().sum::<usize>();
                    limit = branch.separators.get(child).or(limit);
                    node = &branch.children[child];
                }
            }
        }
    }

    /// The leaf where a key belongs, for a change that keeps the leaf's length and size.
    pub fn find_mut(&mut self, is_passed: impl FnMut(&L::Separator) -> bool) -> &mut L {
        let (mut node, mut seek) = (&mut self.root, ByKey(is_passed));
        loop {
            match node {
                Node::Leaf(leaf) => return leaf,
                Node::Branch(branch) => {
                    let child = seek.child(branch);
                    node = &mut Arc::make_mut(branch).children[child];
                }
            }
        }
    }

    /// The leaf and index of each item in `ranks`, as far as the tree reaches.
    pub fn positions(&self, ranks: Range<usize>) -> Positions<'_, L> {
        Positions::new(self, ranks.start..ranks.end.min(self.len))
    }

    /// Changes the leaf that holds `rank`; `change` also gets the item's index in it.
    #[inline]
    pub fn edit_at<R>(
        &mut self,
        rank: usize,
        change: impl FnOnce(&mut L, usize, &mut Spill<L>) -> R,
    ) -> R {
        let seek = ByRank { rank, total: self.len };
        self.edit_with(seek, |leaf, seek, spill| change(leaf, seek.rank, spill))
    }

    /// Changes the leaf that [`Tree::find`] would return.
    #[inline]
    pub fn edit<R>(
        &mut self,
        is_passed: impl FnMut(&L::Separator) -> bool,
        change: impl FnOnce(&mut L, &mut Spill<L>) -> R,
    ) -> R {
        self.edit_with(ByKey(is_passed), |leaf, _, spill| change(leaf, spill))
    }

    /// Removes `ranks` a leaf at a time; `remove` must take the given indexes out of a leaf.
    pub fn remove_range(
        &mut self,
        ranks: Range<usize>,
        mut remove: impl FnMut(&mut L, Range<usize>),
    ) {
        let mut left = (ranks.start..ranks.end.min(self.len)).len();
        while left > 0 {
            left -= self.edit_at(ranks.start, |leaf, index, _| {
                let count = left.min(leaf.len() - index);
                remove(leaf, index..index + count);
                count
            });
        }
    }

    #[inline]
    fn descend(&self, seek: &mut impl Seek<L>) -> &L {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(leaf) => return leaf,
                Node::Branch(branch) => node = &branch.children[seek.child(branch)],
            }
        }
    }

    #[inline]
    fn edit_with<S: Seek<L>, R>(
        &mut self,
        seek: S,
        apply: impl FnOnce(&mut L, S, &mut Spill<L>) -> R,
    ) -> R {
        let mut change = Change { items: 0, heap_bytes: self.heap_bytes, siblings: Vec::new() };
        let result = edit_node(&mut self.root, seek, apply, &mut change);
        self.len = self.len.wrapping_add_signed(change.items);
        self.heap_bytes = change.heap_bytes;
        if !change.siblings.is_empty() {
            self.grow(change.siblings);
        }
        self.shrink();
        result
    }

    fn grow(&mut self, siblings: Siblings<L>) {
        let first = std::mem::replace(&mut self.root, Node::Leaf(L::default()));
        self.root = Node::Branch(Arc::new(Branch::new(first, siblings)));
        self.heap_bytes += self.root.own_bytes();
    }

    /// Drops levels that have one child or none.
    #[inline]
    fn shrink(&mut self) {
        while let Node::Branch(branch) = &self.root
            && branch.children.len() < 2
        {
            match branch.children.first().cloned() {
                Some(only) => {
                    self.heap_bytes -= self.root.own_bytes();
                    self.root = only;
                }
                None => *self = Tree::default(),
            }
        }
    }
}

fn edit_node<L: Leaf, S: Seek<L>, R>(
    node: &mut Node<L>,
    mut seek: S,
    apply: impl FnOnce(&mut L, S, &mut Spill<L>) -> R,
    change: &mut Change<L>,
) -> R {
    match node {
        Node::Leaf(leaf) => {
            let (len, bytes) = (leaf.len(), leaf.heap_bytes());
            let mut spill = Vec::new();
            let result = apply(leaf, seek, &mut spill);
            change.items = leaf.len() as isize - len as isize;
            change.heap_bytes = change.heap_bytes - bytes + leaf.heap_bytes();
            for (separator, leaf) in spill {
                change.items += leaf.len() as isize;
                change.heap_bytes += leaf.heap_bytes();
                change.siblings.push((separator, Node::Leaf(leaf)));
            }
            result
        }
        Node::Branch(branch) => {
            let branch = Arc::make_mut(branch);
            let child = seek.child(branch);
            let result = edit_node(&mut branch.children[child], seek, apply, change);
            branch.child_changed(child, change);
            result
        }
    }
}
