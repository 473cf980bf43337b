//! The contract between the keyspace and the six types of value.
//!
//! A small value is *packed*: a run of bytes that lives in its key's allocation. A value that
//! outgrows packing is *large*: a tree of shared nodes behind an `Arc`. Cloning a large value
//! copies one pointer, and a later write copies only the nodes on its path. That is what lets a
//! snapshot keep the old state of a million-item collection without a long step.

use std::sync::Arc;

/// The type of a value, as `TYPE` reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    /// The name that `TYPE` and `SCAN TYPE` use.
    pub fn name(self) -> &'static str {
        match self {
            Kind::String => "string",
            Kind::List => "list",
            Kind::Set => "set",
            Kind::SortedSet => "zset",
            Kind::Hash => "hash",
            Kind::Stream => "stream",
        }
    }
}

/// An owned value in the shape that the keyspace stores.
#[derive(Clone, Debug)]
pub enum Form<L> {
    Packed(Vec<u8>),
    Large(Arc<L>),
}

impl<L> Form<L> {
    pub fn borrow(&self) -> FormRef<'_, L> {
        match self {
            Form::Packed(bytes) => FormRef::Packed(bytes),
            Form::Large(large) => FormRef::Large(large),
        }
    }
}

impl<L> Default for Form<L> {
    fn default() -> Self {
        Form::Packed(Vec::new())
    }
}

/// A borrowed [`Form`].
#[derive(Debug)]
pub enum FormRef<'a, L> {
    Packed(&'a [u8]),
    Large(&'a L),
}

impl<L> Clone for FormRef<'_, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<L> Copy for FormRef<'_, L> {}

/// One of the six types of value. The owned type has the methods that write, and its
/// [`Typed::Ref`] those that read.
pub trait Typed: Clone + Default + Send + Sync + 'static {
    const KIND: Kind;

    /// The large form. For a collection, `clone` takes constant time.
    type Large: Clone + Send + Sync + 'static;

    /// A read-only view, which borrows straight from the keyspace.
    type Ref<'a>: Copy;

    fn from_form(form: Form<Self::Large>) -> Self;

    fn into_form(self) -> Form<Self::Large>;

    fn view_of(form: FormRef<'_, Self::Large>) -> Self::Ref<'_>;

    fn view(&self) -> Self::Ref<'_>;

    /// Whether the key ends with this value, as it does with an emptied list but not an emptied
    /// string or stream.
    fn is_spent(&self) -> bool;

    /// About how many allocations dropping the value frees. Costly ones go to another thread.
    fn drop_effort(large: &Self::Large) -> usize;

    /// About how many heap bytes the value holds, in constant time.
    fn heap_bytes(large: &Self::Large) -> usize;

    /// The earliest Unix time, in milliseconds, at which a part of the value expires.
    fn next_part_expiry_ms(_value: Self::Ref<'_>) -> Option<u64> {
        None
    }
}

/// The sizes at which a collection stops being packed: Redis's `*-max-listpack-*` settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packing {
    pub hash_entries: usize,
    pub hash_value_bytes: usize,
    pub set_integers: usize,
    pub set_entries: usize,
    pub set_value_bytes: usize,
    pub sorted_set_entries: usize,
    pub sorted_set_value_bytes: usize,
    /// A count of items if positive; -1 to -5 mean 4 to 64 KiB.
    pub list_node_size: i64,
    pub stream_node_entries: usize,
    pub stream_node_bytes: usize,
    pub sparse_hyperloglog_bytes: usize,
}

impl Default for Packing {
    fn default() -> Self {
        Packing {
            hash_entries: 512,
            hash_value_bytes: 64,
            set_integers: 512,
            set_entries: 128,
            set_value_bytes: 64,
            sorted_set_entries: 128,
            sorted_set_value_bytes: 64,
            list_node_size: -2,
            stream_node_entries: 100,
            stream_node_bytes: 4096,
            sparse_hyperloglog_bytes: 3000,
        }
    }
}
