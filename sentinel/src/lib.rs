//! Automatic failover for masters outside cluster mode, in Redis Sentinel's protocol.
//!
//! [`Sentinel`] is all of the logic and does no I/O: replies, commands and the time go in, and
//! [`Effect`]s come out. [`server`] gives it sockets, a clock and a disk, and so does the
//! simulation in this crate's tests. Nothing outside `server` may know of those.

mod commands;
mod context;
mod effect;
mod group;
mod health;
mod hello;
mod link;
mod names;
mod report;
mod sentinel;
pub mod server;

pub use commands::{Answer, Summary};
pub use effect::{Effect, LinkId, Millis};
pub use sentinel::{Sentinel, TICK_MS};
