//! The one command table.
//!
//! Each command's name, arity, flags, keys, ACL categories, route and documentation are declared
//! once, under `table/`. Dispatch, `COMMAND`, `HELP`, the proxy's routing and the manual's list of
//! commands all derive from it.

mod describe;
mod flags;
mod id;
mod keys;
mod lookup;
mod merge;
mod spec;
mod syntax;
mod table;
#[cfg(test)]
mod tests;

pub use describe::{describe, help};
pub use flags::{Categories, Flags, KeyFlags};
pub use id::Cmd;
pub use keys::KeyPositions;
pub use lookup::{LookupError, find, lookup};
pub use spec::{Group, Merge, Route, Spec};

/// Every command and subcommand, in the order of [`Cmd::index`].
pub fn all() -> &'static [Spec] {
    &table::TABLE
}
