//! The bytes of the cluster bus: version 1 of Redis's format, big-endian throughout.
//!
//! A frame is a fixed header of 2256 bytes and a body. Stock nodes drop a frame whose length is not
//! exactly what its type implies, and log every extension that they do not know. So a slotmesh node
//! shows itself only by a marker in the header's reserved bytes, which they ignore, and its own
//! extension travels only on links where the other end has shown that marker.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

pub use decode::{Frame, WireError, decode, frame_len};
pub use encode::{encode, encode_publication, encoded_len};

use crate::message::{Beat, Body};

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 2256;
const GOSSIP_BYTES: usize = 104;
const IP_BYTES: usize = 46;
const EXTENSION_HEADER_BYTES: usize = 8;

/// Redis takes reserved bytes from both ends as it needs them, so the marker is in the middle.
const RESERVED: &[u8; 30] = b"\0\0\0\0\0\0\0\0\0\0\0\0\0MESH\0\0\0\0\0\0\0\0\0\0\0\0\0";
const MARKER: std::ops::Range<usize> = 13..17;

/// The longest frame that is not a publication: a heartbeat with the most gossip it can count.
pub const MAX_CONTROL_FRAME_BYTES: usize = 8 << 20;
/// The most that a publication's channel and payload may hold together.
pub const MAX_PUBLICATION_BYTES: usize = 1 << 30;

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const HUMAN_NAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD_ID: u16 = 3;
    /// Far from the numbers that Redis and Valkey hand out in turn.
    pub const STATUS: u16 = 0x4d53;
}

/// A frame's type, numbered as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ping,
    Pong,
    Meet,
    Fail,
    Publish,
    VoteRequest,
    Vote,
    Update,
    ManualFailoverStart,
    Module,
    PublishShard,
}

impl Kind {
    /// Every kind, in the order of their numbers.
    pub const ALL: [Kind; 11] = [
        Kind::Ping,
        Kind::Pong,
        Kind::Meet,
        Kind::Fail,
        Kind::Publish,
        Kind::VoteRequest,
        Kind::Vote,
        Kind::Update,
        Kind::ManualFailoverStart,
        Kind::Module,
        Kind::PublishShard,
    ];

    /// The kind of frame that carries this body.
    pub fn of(body: &Body) -> Kind {
        match body {
            Body::Heartbeat(heartbeat) => match heartbeat.beat {
                Beat::Ping => Kind::Ping,
                Beat::Pong => Kind::Pong,
                Beat::Meet => Kind::Meet,
            },
            Body::Fail(_) => Kind::Fail,
            Body::VoteRequest => Kind::VoteRequest,
            Body::Vote => Kind::Vote,
            Body::Update { .. } => Kind::Update,
            Body::ManualFailoverStart => Kind::ManualFailoverStart,
        }
    }

    /// The kind of frame that carries a publication.
    pub fn of_publication(sharded: bool) -> Kind {
        if sharded { Kind::PublishShard } else { Kind::Publish }
    }

    /// The name that `CLUSTER INFO` counts it under.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Ping => "ping",
            Kind::Pong => "pong",
            Kind::Meet => "meet",
            Kind::Fail => "fail",
            Kind::Publish => "publish",
            Kind::VoteRequest => "auth-req",
            Kind::Vote => "auth-ack",
            Kind::Update => "update",
            Kind::ManualFailoverStart => "mfstart",
            Kind::Module => "module",
            Kind::PublishShard => "publishshard",
        }
    }

    fn from_number(number: u16) -> Option<Kind> {
        Kind::ALL.get(usize::from(number)).copied()
    }
}
