//! A worker's connections to nodes.
//!
//! Most requests share one link per node. A private link is lent to one client, for what would
//! stall or disturb a shared one, and a feed carries what a node sends unasked.

mod busy;
mod greeting;
mod io;
mod outbox;
mod pool;
mod wire;

use std::net::SocketAddr;

pub(crate) use pool::Links;
use slotmesh_protocol::resp::Protocol;
use slotmesh_protocol::stream::Stream;
use slotmesh_protocol::topology::NodeId;
pub(crate) use wire::{Orphan, Owner, Progress, Wire};

use crate::buffer::Buffer;
use crate::clock::Moment;
use crate::routes::BackendId;
use crate::session::ClientKey;
use crate::worker::Readiness;

/// A link's place among its worker's links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkKey(pub(crate) usize);

/// The state that a connection is put in when it opens, which decides who can share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Speaks the link protocol of our nodes, which carries each client's database and protocol.
    Mesh {
        touches_keys: bool,
    },
    Plain {
        protocol: Protocol,
        db: u16,
        to_replica: bool,
        touches_keys: bool,
    },
}

impl Lane {
    /// For a connection that carries no client's requests.
    fn bare(protocol: Protocol) -> Lane {
        Lane::Plain { protocol, db: 0, to_replica: false, touches_keys: true }
    }

    #[inline]
    pub(crate) fn is_mesh(self) -> bool {
        matches!(self, Lane::Mesh { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Shared,
    /// Private, and lent for one call.
    Lent,
    /// Private, and holding a client's `WATCH`.
    Pinned(ClientKey),
    /// Private, and not lent since then.
    Idle(Moment),
    /// Takes no more calls, and closes once it has answered those it has.
    Retired,
    /// The subscriptions or `MONITOR` of a client.
    Feed(ClientKey),
    /// The invalidations for all of the worker's clients.
    Invalidations,
    /// Carries only a greeting, to learn whether a script is what keeps the node silent.
    BusyProbe,
}

impl Purpose {
    fn is_feed(self) -> bool {
        matches!(self, Purpose::Feed(_) | Purpose::Invalidations)
    }
}

/// Why a link is being closed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Unwanted,
    Failed(String),
    /// The node answered the greeting with this `BUSY` error, so its ID is not confirmed.
    Busy(Vec<u8>),
    /// The node is still thought to be a master, but has owed a reply for too long.
    TimedOut,
}

pub(crate) struct NodeLink {
    pub(crate) backend: BackendId,
    pub(crate) lane: Lane,
    pub(crate) purpose: Purpose,
    pub(crate) wire: Wire,
    socket: Stream,
    peer: SocketAddr,
    /// The node that it must reach. A server outside cluster mode has no ID.
    node: Option<NodeId>,
    readiness: Readiness,
    input: Buffer,
    /// When the node last made progress, or else when the link began to wait for it.
    heard_at: Moment,
    /// When the node, with nothing else to answer, was last sent a request.
    busy_since: Moment,
    is_near: bool,
    listed_to_read: bool,
    listed_to_write: bool,
    end: Option<End>,
}
