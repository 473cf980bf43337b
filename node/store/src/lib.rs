//! The keyspace of a node: its tables, the values in them, and snapshots of both.
//!
//! It knows nothing of commands, replies, files or the clock.

pub mod collections;
pub mod keyspace;
pub mod stream;
mod typed;

pub use typed::{Form, FormRef, Kind, Packing, Typed};
