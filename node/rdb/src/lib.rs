//! Redis's RDB format: whole files, the payloads of `DUMP`, and commands that rebuild a key.
//!
//! It reads what Redis 6.2 to 7.4 and Valkey 9 write, and writes what Redis 7.0 reads wherever
//! the data allows. It knows nothing of paths, threads or the clock. No length in the input is
//! believed until the bytes are there.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod error;
mod format;
mod listpack;
mod lzf;
mod payload;
mod pieces;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use error::{Cause, Error};
pub use format::{Format, Usage};
pub use payload::{PayloadError, dump, dump_functions, restore, restore_functions};
pub use pieces::{PIECE_BYTES, rebuild, respell};
pub use read::{Item, Reader};
pub use write::{Options, Writer};
