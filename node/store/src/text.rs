//! The string type, which also holds counters, bitmaps and HyperLogLogs.

use std::ops::Deref;
use std::sync::Arc;

use crate::heap::allocation_bytes;
use crate::{Form, FormRef, Kind, Typed};

/// Unmapping this many bytes costs about as much as freeing one small allocation.
const BYTES_PER_DROP_EFFORT: usize = 16 * 1024;

/// A string of bytes.
#[derive(Clone, Debug, Default)]
pub struct Text(Form<Vec<u8>>);

impl Text {
    /// Longer strings get an allocation of their own, which a write changes in place.
    pub const MAX_PACKED_BYTES: usize = 2048;

    /// The bytes, to change. A long string is copied first if a snapshot still holds it.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        match &mut self.0 {
            Form::Packed(bytes) => bytes,
            Form::Large(bytes) => Arc::make_mut(bytes),
        }
    }
}

impl Deref for Text {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.view()
    }
}

impl From<Vec<u8>> for Text {
    fn from(bytes: Vec<u8>) -> Text {
        Text(Form::Packed(bytes))
    }
}

impl From<&[u8]> for Text {
    fn from(bytes: &[u8]) -> Text {
        Text::from(bytes.to_vec())
    }
}

impl Typed for Text {
    const KIND: Kind = Kind::String;
    type Large = Vec<u8>;
    type Ref<'a> = &'a [u8];

    #[inline]
    fn from_form(form: Form<Vec<u8>>) -> Text {
        Text(form)
    }

    #[inline]
    fn into_form(self) -> Form<Vec<u8>> {
        match self.0 {
            Form::Packed(bytes) if bytes.len() > Text::MAX_PACKED_BYTES => {
                Form::Large(Arc::new(bytes))
            }
            form => form,
        }
    }

    #[inline]
    fn view_of(form: FormRef<'_, Vec<u8>>) -> &[u8] {
        match form {
            FormRef::Packed(bytes) => bytes,
            FormRef::Large(bytes) => bytes,
        }
    }

    #[inline]
    fn view(&self) -> &[u8] {
        Text::view_of(self.0.borrow())
    }

    fn is_spent(&self) -> bool {
        false
    }

    fn drop_effort(large: &Vec<u8>) -> usize {
        2 + large.capacity() / BYTES_PER_DROP_EFFORT
    }

    fn heap_bytes(large: &Vec<u8>) -> usize {
        allocation_bytes(size_of::<([usize; 2], Vec<u8>)>()) + allocation_bytes(large.capacity())
    }
}
