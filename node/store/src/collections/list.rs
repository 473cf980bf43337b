//! Lists.
//!
//! A packed list is strings with length prefixes, which only a walk from the front can read. So it
//! is kept far smaller than Redis's listpack, and the large form remembers which of the two
//! encodings Redis would report.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::either::Either;
use super::page::Page;
use super::tree::{Leaf, Tree};
use super::varint::{self, Varint};
use super::{BYTES_PER_ALLOCATION, packed};
use crate::{Form, FormRef, Kind, Packing, Typed};

const MAX_PACKED_ITEMS: usize = 48;
const MAX_PACKED_BYTES: usize = 512;

/// An end of a list or of a sorted set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The indexes of up to `count` items at this end of a collection of `len`.
    pub fn indexes(self, count: usize, len: usize) -> Range<usize> {
        match self {
            End::Front => 0..count.min(len),
            End::Back => len.saturating_sub(count)..len,
        }
    }
}

impl Leaf for Page {
    type Separator = ();

    #[inline]
    fn len(&self) -> usize {
        Page::len(self)
    }

    fn heap_bytes(&self) -> usize {
        Page::heap_bytes(self)
    }

    fn is_sparse(&self) -> bool {
        Page::is_sparse(self)
    }

    fn absorb(&mut self, right: &Self) -> bool {
        Page::absorb(self, right)
    }
}

#[derive(Clone, Default)]
pub struct LargeList {
    items: Tree<Page>,
    item_bytes: usize,
    /// `list-max-listpack-size` at the last insertion, while Redis would use a quicklist.
    quicklist_node_size: Option<i64>,
}

impl LargeList {
    fn insert(&mut self, index: usize, item: &[u8], packing: &Packing) {
        self.items.edit_at(index, |page, index, spill| {
            spill.extend(page.insert_or_split(index, &[item]).into_iter().map(|page| ((), page)));
        });
        self.item_bytes += item.len();
        if self.quicklist_node_size.is_some()
            || !fits_listpack(self.items.len(), self.item_bytes, packing.list_node_size)
        {
            self.quicklist_node_size = Some(packing.list_node_size);
        }
    }

    fn remove(&mut self, indexes: Range<usize>) {
        self.items.remove_range(indexes, |page, indexes| {
            self.item_bytes -= page.bytes_in(indexes.clone());
            page.remove(indexes);
        });
        // Redis goes back to a listpack at half the limit.
        let (items, bytes) = (2 * self.items.len(), 2 * self.item_bytes);
        self.quicklist_node_size.take_if(|&mut size| fits_listpack(items, bytes, size));
    }
}

/// Whether Redis would keep such a list in one listpack, give or take its packing of integers.
fn fits_listpack(items: usize, item_bytes: usize, node_size: i64) -> bool {
    let bytes = 7 + item_bytes + 2 * items;
    match usize::try_from(node_size) {
        Ok(max_items) => items <= max_items.max(1) && bytes <= 8192,
        Err(_) => bytes <= 2048 << node_size.unsigned_abs().min(5),
    }
}

#[derive(Clone, Default)]
pub struct List(Form<LargeList>);

impl List {
    pub fn push(&mut self, end: End, item: &[u8], packing: &Packing) {
        match end {
            End::Front => self.insert(0, item, packing),
            End::Back => self.push_back(item, packing),
        }
    }

    pub fn push_back(&mut self, item: &[u8], packing: &Packing) {
        self.insert(self.view().len(), item, packing);
    }

    /// Inserts before the item at `index`, which may be the length.
    pub fn insert(&mut self, index: usize, item: &[u8], packing: &Packing) {
        match &mut self.0 {
            Form::Packed(bytes) => {
                let (len, item_bytes) = (packed::len(bytes), bytes.len() + item.len());
                if len >= MAX_PACKED_ITEMS
                    || item_bytes > MAX_PACKED_BYTES
                    || !fits_listpack(len + 1, item_bytes, packing.list_node_size)
                {
                    self.unpack(packing);
                    return self.insert(index, item, packing);
                }
                let at = match index == len {
                    true => bytes.len(),
                    false => packed::span_of(bytes, index..index, varint::take_text).start,
                };
                packed::insert(bytes, at, &[&Varint::length_of(item), item]);
            }
            Form::Large(large) => Arc::make_mut(large).insert(index, item, packing),
        }
    }

    /// Replaces the item at `index`, which must exist.
    pub fn set(&mut self, index: usize, item: &[u8], packing: &Packing) {
        self.remove_range(index..index + 1);
        self.insert(index, item, packing);
    }

    /// Removes the items at `indexes`, as far as the list reaches.
    pub fn remove_range(&mut self, indexes: Range<usize>) {
        let indexes = indexes.start..indexes.end.min(self.view().len());
        match &mut self.0 {
            _ if indexes.is_empty() => {}
            Form::Packed(bytes) => {
                let span = packed::span_of(bytes, indexes.clone(), varint::take_text);
                packed::remove(bytes, span, indexes.len());
            }
            Form::Large(large) => Arc::make_mut(large).remove(indexes),
        }
    }

    fn unpack(&mut self, packing: &Packing) {
        let mut large = LargeList::default();
        for (index, item) in self.view().iter().enumerate() {
            large.insert(index, item, packing);
        }
        self.0 = Form::Large(Arc::new(large));
    }
}

#[derive(Clone, Copy)]
pub struct ListRef<'a>(FormRef<'a, LargeList>);

impl<'a> ListRef<'a> {
    pub fn len(self) -> usize {
        match self.0 {
            FormRef::Packed(bytes) => packed::len(bytes),
            FormRef::Large(large) => large.items.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn encoding(self) -> &'static str {
        match self.0 {
            FormRef::Large(LargeList { quicklist_node_size: Some(_), .. }) => "quicklist",
            _ => "listpack",
        }
    }

    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.range(index..index.saturating_add(1), End::Front).next()
    }

    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        self.range(0..self.len(), End::Front)
    }

    /// The items at `indexes`, as far as the list reaches, starting from the given end.
    pub fn range(self, indexes: Range<usize>, from: End) -> impl Iterator<Item = &'a [u8]> {
        match self.0 {
            FormRef::Packed(bytes) => {
                Either::Packed(packed::range(bytes, indexes, from, varint::take_text))
            }
            FormRef::Large(large) => {
                let positions = large.items.positions(indexes).starting_at(from);
                Either::Large(positions.map(|(page, index)| page.get(index)))
            }
        }
    }
}

impl Typed for List {
    const KIND: Kind = Kind::List;
    type Large = LargeList;
    type Ref<'a> = ListRef<'a>;

    fn from_form(form: Form<LargeList>) -> Self {
        List(form)
    }

    fn into_form(self) -> Form<LargeList> {
        self.0
    }

    fn view_of(form: FormRef<'_, LargeList>) -> ListRef<'_> {
        ListRef(form)
    }

    fn view(&self) -> ListRef<'_> {
        ListRef(self.0.borrow())
    }

    fn is_spent(&self) -> bool {
        self.view().is_empty()
    }

    fn drop_effort(large: &LargeList) -> usize {
        Self::heap_bytes(large).div_ceil(BYTES_PER_ALLOCATION)
    }

    fn heap_bytes(large: &LargeList) -> usize {
        size_of::<LargeList>() + large.items.heap_bytes()
    }
}

impl fmt::Debug for ListRef<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.iter().map(String::from_utf8_lossy)).finish()
    }
}

impl fmt::Debug for List {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(formatter)
    }
}
