//! The collections.

mod ordered_map;
#[allow(dead_code)]
mod tree;
#[allow(dead_code)]
pub mod varint;

pub use ordered_map::OrderedMap;
