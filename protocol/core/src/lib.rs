//! The protocols of Redis and slotmesh as data and functions: RESP, key slots, the command table,
//! ACL rules, cluster topology, the PSYNC handshake and the messages on a proxy's link.
//!
//! Nothing here may open a socket or a file, read the clock, start a thread, or know which role
//! uses it. `slotmesh-protocol` adds the I/O, and re-exports all of this crate.

pub mod acl;
pub mod command;
mod crc16;
pub mod glob;
pub mod link;
pub mod number;
pub mod psync;
pub mod resp;
pub mod slot;
pub mod topology;
pub mod tracking;

/// The release of Redis that every role answers as.
pub const REDIS_VERSION: &str = "7.2.4";
