//! The I/O that the logic asks its caller to do.

use std::net::SocketAddr;

/// A reading of a clock that never goes back, or a length of time, in milliseconds.
pub type Millis = u64;

/// One connection. No later connection has the same ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub(crate) group: GroupId,
    pub(crate) serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GroupId(pub(crate) u64);

/// Effects are to be carried out in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// To be answered with `connected` or `closed`.
    Connect(LinkId, SocketAddr),
    Send(LinkId, Vec<String>),
    Close(LinkId),
    /// To be answered with `resolved`.
    Resolve(String),
    /// To be logged, and published to this sentinel's subscribers.
    Event {
        channel: &'static str,
        text: String,
    },
    /// To be logged.
    Warning(String),
}
