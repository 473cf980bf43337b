//! The formats of Redis's append-only file (AOF): the [`Manifest`] that lists its files, and
//! [`scan()`], which splits one file into commands.
//!
//! The caller supplies the bytes. This crate must not know about paths, the keyspace or what a
//! command does: `node/src/persistence/aof` opens the files, replays them and appends to them.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod manifest;
mod scan;

pub use manifest::{Manifest, Part};
pub use scan::{Damage, Ending, scan};
