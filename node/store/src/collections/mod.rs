//! Hashes, lists, sets and sorted sets.
//!
//! A small collection is a run of bytes (`packed`, `intset`) that iterates in Redis's order. A
//! large one is a persistent B-tree (`tree`) whose leaves are packed `page`s: ordered by position
//! for a list, by hash in a `table`, and both by hash and by score in a `ranking`.

mod either;
mod hash;
mod intset;
mod list;
mod member;
mod ordered_map;
mod packed;
mod page;
mod ranking;
mod separator;
mod set;
mod sorted_set;
mod table;
#[cfg(test)]
mod tests;
mod tree;
pub mod varint;

pub use hash::{Hash, HashRef, MAX_FIELD_EXPIRY_MS};
pub use list::{End, List, ListRef};
pub use member::Member;
pub use ordered_map::OrderedMap;
pub use set::{Set, SetRef};
pub use sorted_set::{SortedSet, SortedSetRef};

/// About the size of a leaf, for guessing how many there are to free.
const BYTES_PER_ALLOCATION: usize = 512;
