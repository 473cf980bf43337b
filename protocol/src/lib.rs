//! What the roles of slotmesh share: RESP, key slots, the command table, ACLs and topology.
//!
//! Nothing here knows which role uses it, and only `stream`, `client` and `monitoring` touch a socket.

pub mod acl;
pub mod client;
pub mod clock;
pub mod command;
mod crc16;
pub mod descriptors;
pub mod glob;
pub mod link;
pub mod listening;
pub mod monitor;
pub mod monitoring;
pub mod number;
pub mod pace;
pub mod psync;
pub mod resp;
pub mod slot;
pub mod stream;
pub mod tls;
pub mod topology;
pub mod tracking;

/// The release of Redis that every role answers as.
pub const REDIS_VERSION: &str = "7.2.4";
