//! The keyspace of a node: its tables, the values in them, and snapshots of both.
//!
//! It knows nothing of commands, replies, files or the clock.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

pub mod collections;
pub mod heap;
pub mod keyspace;
mod reaper;
pub mod stream;
mod text;
mod typed;
mod value;

pub use collections::{
    End, Hash, HashRef, List, ListRef, MAX_FIELD_EXPIRY_MS, Member, Set, SetRef, SortedSet,
    SortedSetRef,
};
pub use keyspace::{Batch, Entry, Garbage, Key, Keyspace, MAX_SNAPSHOTS, Replaced, SnapshotId};
pub use reaper::Reaper;
pub use stream::{Stream, StreamRef};
pub use text::Text;
pub use typed::{Form, FormRef, Kind, Packing, Typed};
pub use value::{Value, ValueRef};
