//! The Redis commands that read and write keys.
//!
//! A handler sees its arguments, one database and a reply. It knows nothing of sockets, replicas
//! or files: every write goes through [`Db`], which records its [`Effects`] for the
//! server to pass on.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod args;
mod collections;
mod context;
mod dataset;
mod db;
mod draft;
mod effects;
mod error;
mod event;
mod handlers;
mod long_double;
#[cfg(test)]
mod testing;
mod usage;

mod bitmaps;
mod dump;
mod geo;
mod hashes;
mod hyperloglog;
mod keys;
mod lists;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;

pub use args::{Args, Keyword};
pub use context::{Context, Wait};
pub use dataset::{Counters, Dataset, ExpiredKeys, Rules, Scope};
pub use db::{Db, Edit, Expiry};
pub use draft::{Draft, pack, pack_stand_in};
pub use effects::{Change, Effects, Readers};
pub use error::{CommandResult, Error};
pub use event::{Event, EventClass};
pub use handlers::{Handler, handler, index_families};
pub use keys::encoding_of;
pub use usage::UsagePolicy;
