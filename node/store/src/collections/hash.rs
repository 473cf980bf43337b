//! Hashes. A packed one is its fields in order of arrival, each followed by its value. Only the
//! large form has fields that expire.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::either::Either;
use super::ranking::Ranking;
use super::table::Table;
use super::varint::{self, Varint};
use super::{BYTES_PER_ALLOCATION, End, Member, packed};
use crate::{Form, FormRef, Kind, Packing, Typed};

/// The latest time that Redis 7.4 accepts for a field, in the year 10889. A later one becomes this.
/// Times are kept as scores, which are exact up to here.
pub const MAX_FIELD_EXPIRY_MS: u64 = (1 << 48) - 1;

#[inline]
fn take_entry<'a>(input: &mut &'a [u8]) -> (&'a [u8], &'a [u8]) {
    (varint::take_text(input), varint::take_text(input))
}

#[inline]
fn find_packed<'a>(bytes: &'a [u8], field: &[u8]) -> Option<(Range<usize>, &'a [u8])> {
    packed::entries(bytes, take_entry)
        .find(|(_, entry)| packed::is_same(entry.0, field))
        .map(|(span, entry)| (span, entry.1))
}

#[derive(Clone, Default)]
pub struct LargeHash {
    values: Table,
    /// Fields scored by their Unix time of expiry in milliseconds. `None` rather than empty.
    expiries: Option<Box<Ranking>>,
}

impl LargeHash {
    fn persist(&mut self, field: &[u8]) -> bool {
        let was_expiring = self.expiries.as_mut().and_then(|times| times.remove(field)).is_some();
        self.expiries.take_if(|times| times.len() == 0);
        was_expiring
    }
}

#[derive(Clone, Default)]
pub struct Hash(Form<LargeHash>);

impl Hash {
    /// Takes the large form at once if `count` fields are too many to pack, as Redis does.
    pub fn expect(&mut self, count: usize, packing: &Packing) {
        if count > packing.hash_entries {
            self.large();
        }
    }

    /// Sets a field, and ends any expiry that it had. Returns whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], packing: &Packing) -> bool {
        let is_new = self.insert_keeping_expiry(field, value, packing);
        if !is_new {
            self.persist(field);
        }
        is_new
    }

    /// Sets a field. Returns whether it is new.
    pub fn insert_keeping_expiry(&mut self, field: &[u8], value: &[u8], packing: &Packing) -> bool {
        if let Form::Packed(bytes) = &mut self.0
            && field.len().max(value.len()) <= packing.hash_value_bytes
        {
            let entry = [&Varint::length_of(field), field, &Varint::length_of(value), value];
            if let Some((span, _)) = find_packed(bytes, field) {
                packed::splice(bytes, span, &entry);
                return false;
            }
            if packed::len(bytes) < packing.hash_entries {
                packed::push(bytes, &entry);
                return true;
            }
        }
        self.large().values.insert(field, value)
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(bytes) => {
                let Some((span, _)) = find_packed(bytes, field) else { return false };
                packed::remove(bytes, span, 1);
                true
            }
            Form::Large(large) => {
                let large = Arc::make_mut(large);
                large.persist(field);
                large.values.remove(field, |_| ()).is_some()
            }
        }
    }

    /// Gives a field a Unix time of expiry. Returns whether the field exists.
    pub fn set_expiry(&mut self, field: &[u8], expires_at_ms: u64) -> bool {
        let exists = self.view().get(field).is_some();
        if exists {
            let at_ms = expires_at_ms.min(MAX_FIELD_EXPIRY_MS) as f64;
            self.large().expiries.get_or_insert_default().insert(field, at_ms);
        }
        exists
    }

    /// Ends a field's expiry. Returns whether it had one.
    pub fn persist(&mut self, field: &[u8]) -> bool {
        self.view().expiring_len() > 0 && self.large().persist(field)
    }

    /// Removes and returns up to `limit` of the fields whose time is before `now_ms`.
    pub fn remove_expired(&mut self, now_ms: u64, limit: usize) -> Vec<Vec<u8>> {
        let expired = self.view().expiring().take_while(|&(_, at_ms)| at_ms < now_ms).take(limit);
        let fields: Vec<_> = expired.map(|(field, _)| field.to_vec()).collect();
        for field in &fields {
            self.remove(field);
        }
        fields
    }

    fn large(&mut self) -> &mut LargeHash {
        if let Form::Packed(_) = self.0 {
            let mut large = LargeHash::default();
            for (field, value) in self.view().iter() {
                large.values.insert(field, value);
            }
            self.0 = Form::Large(Arc::new(large));
        }
        let Form::Large(large) = &mut self.0 else { unreachable!("unpacked above") };
        Arc::make_mut(large)
    }
}

#[derive(Clone, Copy)]
pub struct HashRef<'a>(FormRef<'a, LargeHash>);

impl<'a> HashRef<'a> {
    pub fn len(self) -> usize {
        match self.0 {
            FormRef::Packed(bytes) => packed::len(bytes),
            FormRef::Large(large) => large.values.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn is_packed(self) -> bool {
        matches!(self.0, FormRef::Packed(_))
    }

    pub fn encoding(self) -> &'static str {
        if self.is_packed() { "listpack" } else { "hashtable" }
    }

    pub fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        match self.0 {
            FormRef::Packed(bytes) => find_packed(bytes, field).map(|(_, value)| value),
            FormRef::Large(large) => large.values.get(field),
        }
    }

    /// The field and value that [`HashRef::iter`] yields at `index`.
    pub fn nth(self, index: usize) -> Option<(&'a [u8], &'a [u8])> {
        match self.0 {
            FormRef::Packed(_) => self.iter().nth(index),
            FormRef::Large(large) => large.values.nth(index),
        }
    }

    /// Fields and their values.
    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        match self.0 {
            FormRef::Packed(bytes) => {
                Either::Packed(packed::entries(bytes, take_entry).map(|(_, entry)| entry))
            }
            FormRef::Large(large) => Either::Large(large.values.iter()),
        }
    }

    /// Visits about `count` fields, or all if packed. Returns the next cursor, zero at the end.
    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8], &'a [u8])) -> u64 {
        match self.0 {
            FormRef::Packed(_) => {
                self.iter().for_each(|(field, value)| visit(field, value));
                0
            }
            FormRef::Large(large) => large.values.scan(cursor, count, visit),
        }
    }

    pub fn expires_at_ms(self, field: &[u8]) -> Option<u64> {
        self.expiries()?.score(field).map(|at_ms| at_ms as u64)
    }

    /// How many fields have an expiry.
    pub fn expiring_len(self) -> usize {
        self.expiries().map_or(0, Ranking::len)
    }

    /// How many fields have an expiry before `now_ms`.
    pub fn expired_len(self, now_ms: u64) -> usize {
        self.expiries().map_or(0, |times| times.partition_point(|_, at_ms| (at_ms as u64) < now_ms))
    }

    /// The fields that have an expiry, with its time, soonest first.
    pub fn expiring(self) -> impl Iterator<Item = (&'a [u8], u64)> {
        let times = self.expiries().into_iter();
        times
            .flat_map(|times| times.range(0..times.len(), End::Front))
            .map(|(field, at_ms)| (field, at_ms as u64))
    }

    /// The field that [`HashRef::expiring`] yields at `index`.
    pub fn nth_expiring(self, index: usize) -> Option<&'a [u8]> {
        let times = self.expiries().filter(|times| index < times.len())?;
        times.range(index..index + 1, End::Front).next().map(|(field, _)| field)
    }

    fn expiries(self) -> Option<&'a Ranking> {
        match self.0 {
            FormRef::Packed(_) => None,
            FormRef::Large(large) => large.expiries.as_deref(),
        }
    }
}

impl Typed for Hash {
    const KIND: Kind = Kind::Hash;
    type Large = LargeHash;
    type Ref<'a> = HashRef<'a>;

    fn from_form(form: Form<LargeHash>) -> Self {
        Hash(form)
    }

    fn into_form(self) -> Form<LargeHash> {
        self.0
    }

    fn view_of(form: FormRef<'_, LargeHash>) -> HashRef<'_> {
        HashRef(form)
    }

    fn view(&self) -> HashRef<'_> {
        HashRef(self.0.borrow())
    }

    fn is_spent(&self) -> bool {
        self.view().is_empty()
    }

    fn drop_effort(large: &LargeHash) -> usize {
        Self::heap_bytes(large).div_ceil(BYTES_PER_ALLOCATION)
    }

    fn heap_bytes(large: &LargeHash) -> usize {
        let expiries = large.expiries.as_deref().map_or(0, Ranking::heap_bytes);
        size_of::<LargeHash>() + large.values.heap_bytes() + expiries
    }

    fn next_part_expiry_ms(hash: HashRef<'_>) -> Option<u64> {
        hash.expiries()?.range(0..1, End::Front).next().map(|(_, at_ms)| at_ms as u64)
    }
}

impl fmt::Debug for HashRef<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_map()
            .entries(self.iter().map(|(field, value)| (Member::from(field), Member::from(value))))
            .finish()
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(formatter)
    }
}
