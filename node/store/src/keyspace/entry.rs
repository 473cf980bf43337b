//! A key with its value and expiry: the typed face of a [`Block`].

use std::fmt;
use std::sync::Arc;

use super::block::{Block, Payload};
use crate::heap::allocation_bytes;
use crate::value::{each_value, with_type};
use crate::{Form, FormRef, Kind, Text, Typed, Value, ValueRef};

const KINDS: [Kind; 6] =
    [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream];

/// Room for an edit to grow a packed value without a second allocation.
const EDIT_HEADROOM_BYTES: usize = 64;

/// A key, its value and its expiry, as one pointer. A clone shares a large value.
#[derive(Clone)]
pub struct Entry(pub(super) Block);

impl Entry {
    pub fn new(key: &[u8], value: Value, expires_at_ms: Option<u64>) -> Entry {
        each_value!(value, typed => Entry::of(key, typed, expires_at_ms))
    }

    /// Like [`Entry::new`], for a type known at compile time.
    pub fn of<T: Typed>(key: &[u8], value: T, expires_at_ms: Option<u64>) -> Entry {
        let parts_expire = T::next_part_expiry_ms(value.view()).is_some();
        let mut block =
            with_payload(value, |payload| Block::new(T::KIND as u8, key, payload, expires_at_ms));
        block.set_parts_expire(parts_expire);
        Entry(block)
    }

    #[inline]
    pub fn string(key: &[u8], value: &[u8], expires_at_ms: Option<u64>) -> Entry {
        if value.len() > Text::MAX_PACKED_BYTES {
            return Entry::of(key, Text::from(value), expires_at_ms);
        }
        Entry(Block::new(Kind::String as u8, key, Payload::Packed(value), expires_at_ms))
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        self.0.key()
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        KINDS[usize::from(self.0.kind())]
    }

    #[inline]
    pub fn expires_at_ms(&self) -> Option<u64> {
        self.0.expiry()
    }

    /// When the first field of a hash expires.
    #[inline]
    pub fn next_part_expiry_ms(&self) -> Option<u64> {
        if !self.0.parts_expire() {
            return None;
        }
        with_type!(self.kind(), T => T::next_part_expiry_ms(self.view::<T>()))
    }

    /// The first time at which the key or a part of it expires; `u64::MAX` for never.
    #[inline]
    pub(super) fn deadline_ms(&self) -> u64 {
        let own = self.expires_at_ms().unwrap_or(u64::MAX);
        own.min(self.next_part_expiry_ms().unwrap_or(u64::MAX))
    }

    /// The value, if it is a `T`.
    #[inline]
    pub fn get<T: Typed>(&self) -> Option<T::Ref<'_>> {
        self.holds::<T>().then(|| self.view::<T>())
    }

    pub fn value(&self) -> ValueRef<'_> {
        use crate::{Hash, List, Set, SortedSet, Stream};
        match self.kind() {
            Kind::String => ValueRef::String(self.view::<Text>()),
            Kind::List => ValueRef::List(self.view::<List>()),
            Kind::Set => ValueRef::Set(self.view::<Set>()),
            Kind::SortedSet => ValueRef::SortedSet(self.view::<SortedSet>()),
            Kind::Hash => ValueRef::Hash(self.view::<Hash>()),
            Kind::Stream => ValueRef::Stream(self.view::<Stream>()),
        }
    }

    /// A copy of the value, which shares a large one.
    pub fn to_value(&self) -> Value {
        with_type!(self.kind(), T => Value::from(self.copy::<T>()))
    }

    /// The 24 bits that eviction keeps: a time of last use, or a count of uses.
    #[inline]
    pub fn usage(&self) -> u32 {
        self.0.usage()
    }

    #[inline]
    pub fn set_usage(&self, usage: u32) {
        self.0.set_usage(usage);
    }

    /// Whether its own expiry time, if it has one, is yet to pass.
    pub fn is_live_at(&self, now_ms: u64) -> bool {
        self.expires_at_ms().is_none_or(|at_ms| at_ms >= now_ms)
    }

    /// About how many bytes the key takes, with its value and its cell in the table.
    pub fn memory_bytes(&self) -> usize {
        let large = with_type!(self.kind(), T => self.large::<T>().map_or(0, T::heap_bytes));
        size_of::<Entry>() + allocation_bytes(self.0.size()) + large
    }

    /// About how many allocations dropping the entry frees.
    #[inline]
    pub fn drop_effort(&self) -> usize {
        if self.0.shared().is_none() {
            return 1;
        }
        1 + with_type!(self.kind(), T => self.large::<T>().map_or(0, T::drop_effort))
    }

    #[inline]
    pub(super) fn holds<T: Typed>(&self) -> bool {
        self.0.kind() == T::KIND as u8
    }

    #[inline]
    fn large<T: Typed>(&self) -> Option<&T::Large> {
        Some(self.0.shared()?.downcast_ref().expect("each kind has one type"))
    }

    #[inline]
    fn view<T: Typed>(&self) -> T::Ref<'_> {
        T::view_of(match self.large::<T>() {
            Some(large) => FormRef::Large(large),
            None => FormRef::Packed(self.0.packed()),
        })
    }

    fn copy<T: Typed>(&self) -> T {
        T::from_form(match self.0.shared() {
            Some(shared) => Form::Large(Arc::clone(shared).downcast().expect("one type per kind")),
            None => Form::Packed(self.0.packed().to_vec()),
        })
    }

    /// Changes the value, which is a `T`.
    #[inline]
    pub(super) fn edit<T: Typed, R>(&mut self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut value = T::from_form(match self.0.take_shared() {
            Some(shared) => Form::Large(shared.downcast().expect("each kind has one type")),
            None => {
                let packed = self.0.packed();
                let mut bytes = Vec::with_capacity(packed.len() + EDIT_HEADROOM_BYTES);
                bytes.extend_from_slice(packed);
                Form::Packed(bytes)
            }
        });
        let result = change(&mut value);
        self.0.set_parts_expire(T::next_part_expiry_ms(value.view()).is_some());
        with_payload(value, |payload| self.0.set_payload(payload));
        result
    }

    /// Puts `new`, which has the same key, in this entry's cell.
    #[inline]
    pub(super) fn replace(&mut self, mut new: Entry) -> Entry {
        new.0.set_tag(self.0.tag());
        std::mem::replace(self, new)
    }

    /// Overwrites a packed string with another. Returns false, unchanged, for anything else.
    #[inline]
    pub(super) fn overwrite_string(&mut self, value: &[u8], expires_at_ms: Option<u64>) -> bool {
        let fits = self.holds::<Text>()
            && self.0.shared().is_none()
            && value.len() <= Text::MAX_PACKED_BYTES;
        if fits {
            self.0.set_expiry(expires_at_ms);
            self.0.set_payload(Payload::Packed(value));
        }
        fits
    }
}

#[inline]
fn with_payload<T: Typed, R>(value: T, then: impl FnOnce(Payload) -> R) -> R {
    match value.into_form() {
        Form::Packed(bytes) => then(Payload::Packed(&bytes)),
        Form::Large(large) => then(Payload::Shared(large)),
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Entry({} \"{}\")", self.kind().name(), self.key().escape_ascii())
    }
}
