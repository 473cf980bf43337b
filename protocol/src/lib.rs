//! The I/O that the roles of slotmesh share: plain and TLS streams, a small client, metrics, the
//! clock and the pacing of event loops.
//!
//! It re-exports `slotmesh-core`, which holds the protocols themselves. A crate that does no I/O
//! depends on that one instead. Nothing here may know which role uses it.

pub mod client;
pub mod clock;
pub mod descriptors;
pub mod listening;
pub mod monitor;
pub mod monitoring;
pub mod pace;
pub mod stream;
pub mod tls;

pub use slotmesh_core::{
    REDIS_VERSION, acl, command, glob, link, number, psync, resp, slot, topology, tracking,
};
