//! Sets. A packed one is an [`IntSet`], or else its members in order of arrival.

use std::fmt;
use std::sync::Arc;

use slotmesh_core::number::parse_i64;

use super::either::Either;
use super::intset::{self, IntSet};
use super::table::Table;
use super::varint::{self, Varint};
use super::{BYTES_PER_ALLOCATION, Member, packed};
use crate::{Form, FormRef, Kind, Packing, Typed};

#[derive(Clone, Default)]
pub struct LargeSet(Table);

#[derive(Clone, Default)]
pub struct Set(Form<LargeSet>);

impl Set {
    /// Takes the large form at once if `count` members like `first` are too many to pack, as Redis
    /// does.
    pub fn expect(&mut self, count: usize, first: &[u8], packing: &Packing) {
        let view = self.view();
        let of_integers =
            view.integers().is_some() && (!view.is_empty() || parse_i64(first).is_some());
        if count > if of_integers { packing.set_integers } else { packing.set_entries } {
            self.large();
        }
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8], packing: &Packing) -> bool {
        let packed = match &mut self.0 {
            Form::Packed(bytes) => insert_packed(bytes, member, packing),
            Form::Large(_) => None,
        };
        packed.unwrap_or_else(|| self.large().insert(member, &[]))
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(bytes) => {
                packed_index(bytes, member).map(|index| self.remove_nth(index)).is_some()
            }
            Form::Large(large) => Arc::make_mut(large).0.remove(member, |_| ()).is_some(),
        }
    }

    /// Removes the member that [`SetRef::nth`] returns, which must exist.
    pub fn remove_nth(&mut self, index: usize) {
        match &mut self.0 {
            Form::Packed(bytes) if IntSet::open(bytes).is_some() => intset::remove(bytes, index),
            Form::Packed(bytes) => {
                let span = packed::span_of(bytes, index..index + 1, varint::take_text);
                packed::remove(bytes, span, 1);
            }
            Form::Large(large) => Arc::make_mut(large).0.remove_nth(index),
        }
    }

    fn large(&mut self) -> &mut Table {
        if let Form::Packed(_) = self.0 {
            let mut table = Table::default();
            for member in self.view().iter() {
                table.insert(&member, &[]);
            }
            self.0 = Form::Large(Arc::new(LargeSet(table)));
        }
        let Form::Large(large) = &mut self.0 else { unreachable!("unpacked above") };
        &mut Arc::make_mut(large).0
    }
}

fn packed_index(bytes: &[u8], member: &[u8]) -> Option<usize> {
    match IntSet::open(bytes) {
        Some(integers) => integers.search(parse_i64(member)?).ok(),
        None => packed::entries(bytes, varint::take_text)
            .position(|(_, other)| packed::is_same(other, member)),
    }
}

/// Whether the member is new, or `None` if the set has outgrown packing.
fn insert_packed(bytes: &mut Vec<u8>, member: &[u8], packing: &Packing) -> Option<bool> {
    let fits =
        |len, member: &[u8]| len < packing.set_entries && member.len() <= packing.set_value_bytes;
    if let Some(integers) = IntSet::open(bytes) {
        if let Some(integer) = parse_i64(member) {
            let Err(index) = integers.search(integer) else { return Some(false) };
            return (integers.len() < packing.set_integers).then(|| {
                intset::insert(bytes, index, integer);
                true
            });
        }
        let mut strings = Vec::new();
        for spelled in (0..integers.len()).map(|index| Member::from(integers.get(index))) {
            fits(integers.len(), &spelled).then_some(())?;
            packed::push(&mut strings, &[&Varint::length_of(&spelled), &spelled]);
        }
        *bytes = strings;
    } else if packed_index(bytes, member).is_some() {
        return Some(false);
    }
    fits(packed::len(bytes), member).then(|| {
        packed::push(bytes, &[&Varint::length_of(member), member]);
        true
    })
}

#[derive(Clone, Copy)]
pub struct SetRef<'a>(FormRef<'a, LargeSet>);

/// An empty set.
impl Default for SetRef<'_> {
    fn default() -> Self {
        SetRef(FormRef::Packed(&[]))
    }
}

impl<'a> SetRef<'a> {
    pub fn len(self) -> usize {
        match self.0 {
            FormRef::Packed(bytes) => {
                IntSet::open(bytes).map_or_else(|| packed::len(bytes), IntSet::len)
            }
            FormRef::Large(large) => large.0.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn is_packed(self) -> bool {
        matches!(self.0, FormRef::Packed(_))
    }

    pub fn encoding(self) -> &'static str {
        match self.0 {
            FormRef::Packed(_) if self.integers().is_some() => "intset",
            FormRef::Packed(_) => "listpack",
            FormRef::Large(_) => "hashtable",
        }
    }

    pub fn contains(self, member: &[u8]) -> bool {
        match self.0 {
            FormRef::Packed(bytes) => packed_index(bytes, member).is_some(),
            FormRef::Large(large) => large.0.get(member).is_some(),
        }
    }

    /// The member that [`SetRef::iter`] yields at `index`.
    pub fn nth(self, index: usize) -> Option<Member<'a>> {
        match (self.0, self.integers()) {
            (_, Some(integers)) => (index < integers.len()).then(|| integers.get(index).into()),
            (FormRef::Packed(_), None) => self.iter().nth(index),
            (FormRef::Large(large), None) => large.0.nth(index).map(|(member, _)| member.into()),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Member<'a>> {
        match self.0 {
            FormRef::Packed(bytes) => {
                let (integers, mut strings) = (IntSet::open(bytes), packed::open(bytes).1);
                Either::Packed((0..self.len()).map(move |index| match integers {
                    Some(integers) => integers.get(index).into(),
                    None => varint::take_text(&mut strings).into(),
                }))
            }
            FormRef::Large(large) => Either::Large(large.0.iter().map(|(member, _)| member.into())),
        }
    }

    /// Visits about `count` members, or all if packed. Returns the next cursor, zero at the end.
    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(Member<'a>)) -> u64 {
        match self.0 {
            FormRef::Packed(_) => {
                self.iter().for_each(visit);
                0
            }
            FormRef::Large(large) => large.0.scan(cursor, count, |member, _| visit(member.into())),
        }
    }

    fn integers(self) -> Option<IntSet<'a>> {
        match self.0 {
            FormRef::Packed(bytes) => IntSet::open(bytes),
            FormRef::Large(_) => None,
        }
    }
}

impl Typed for Set {
    const KIND: Kind = Kind::Set;
    type Large = LargeSet;
    type Ref<'a> = SetRef<'a>;

    fn from_form(form: Form<LargeSet>) -> Self {
        Set(form)
    }

    fn into_form(self) -> Form<LargeSet> {
        self.0
    }

    fn view_of(form: FormRef<'_, LargeSet>) -> SetRef<'_> {
        SetRef(form)
    }

    fn view(&self) -> SetRef<'_> {
        SetRef(self.0.borrow())
    }

    fn is_spent(&self) -> bool {
        self.view().is_empty()
    }

    fn drop_effort(large: &LargeSet) -> usize {
        Self::heap_bytes(large).div_ceil(BYTES_PER_ALLOCATION)
    }

    fn heap_bytes(large: &LargeSet) -> usize {
        size_of::<LargeSet>() + large.0.heap_bytes()
    }
}

impl fmt::Debug for SetRef<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}

impl fmt::Debug for Set {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(formatter)
    }
}
