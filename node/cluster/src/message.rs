//! The messages of the cluster bus, as values. `wire` has their bytes.

use std::net::IpAddr;
use std::sync::Arc;

use slotmesh_core::slot::SlotSet;
use slotmesh_core::topology::{Epoch, NodeId};

use crate::{Offset, Transit};

/// One message between two nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

/// What every message says about its sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    pub current_epoch: Epoch,
    /// The sender's claim or, from a replica, its master's.
    pub claim: Claim,
    pub offset: Offset,
    /// The master that the sender replicates.
    pub master: Option<NodeId>,
    /// Without one, the sender's address is the one that its link comes from.
    pub announced_ip: Option<IpAddr>,
    pub port: u16,
    /// See [`Node::other_port`](crate::Node::other_port).
    pub other_port: u16,
    pub bus_port: u16,
    pub flags: NodeFlags,
    pub cluster_down: bool,
    pub message_flags: MessageFlags,
    /// Whether the sender is a slotmesh node, and so understands [`Status`].
    pub mesh: bool,
}

/// Slots, and the epoch in which their master came to own them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub epoch: Epoch,
    pub slots: Arc<SlotSet>,
}

bitflags::bitflags! {
    /// The node flags that every version of Redis and Valkey agrees on.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const MASTER = 1;
        const REPLICA = 1 << 1;
        const PFAIL = 1 << 2;
        const FAIL = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NO_FAILOVER = 1 << 9;
    }

    /// Flags of one message.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MessageFlags: u8 {
        /// The master has stopped writes for a manual failover, so its offset is final.
        const PAUSED = 1;
        /// Grant this vote even though the master has not failed.
        const FORCE_VOTE = 1 << 1;
        /// The sender understands extensions.
        const EXTENSIONS = 1 << 2;
    }
}

/// What a message is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Box<Heartbeat>),
    /// A majority of masters cannot reach this node.
    Fail(NodeId),
    VoteRequest,
    Vote,
    /// The receiver's claim is out of date: `owner` has a later one.
    Update {
        owner: NodeId,
        claim: Claim,
    },
    /// A replica asks its master to stop writes so that it can take over.
    ManualFailoverStart,
}

/// The three messages that carry gossip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    /// The answer to a ping, or news that wants no answer.
    Pong,
    /// A ping that makes the receiver accept a sender it does not know.
    Meet,
}

/// The body of a PING, PONG or MEET.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heartbeat {
    pub beat: Beat,
    pub gossip: Vec<Gossip>,
    pub extensions: Extensions,
}

/// What the sender knows of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: NodeId,
    /// When the sender's unanswered ping left, in Unix seconds; 0 if there is none.
    pub ping_sent_s: u32,
    pub pong_received_s: u32,
    pub ip: Option<IpAddr>,
    pub port: u16,
    pub other_port: u16,
    pub bus_port: u16,
    pub flags: NodeFlags,
}

/// The optional parts of a heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    /// Nodes removed by `CLUSTER FORGET`, with the seconds for which each stays banned.
    pub forgotten: Vec<(NodeId, u64)>,
    pub shard_id: Option<NodeId>,
    pub status: Option<Status>,
}

/// The extension that slotmesh nodes send each other, and nobody else.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    pub stamp: Stamp,
    /// The receiver's latest stamp that the sender has acted on. It proves to the receiver that
    /// this status takes its own into account.
    pub seen: Stamp,
    pub flags: StatusFlags,
    /// The replica that a master wants to take over from it.
    pub successor: Option<NodeId>,
    /// Under `sync-replication`: a master's roster, or the one that a replica last got from it.
    pub roster: Option<Roster>,
    /// From a master to its replicas: the move of whole slots that the shard has a part in.
    pub transit: Option<Transit>,
    /// How many keys the sender holds. Only operators use it, and version 0.1.0 does not send it.
    pub keys: Option<u64>,
}

/// Orders the heartbeats of one process, which can overtake each other on its two links to a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// Random, and new with each start.
    pub run: u64,
    pub serial: u64,
}

impl Stamp {
    /// Whether this is `other`, or a later stamp of the same process.
    pub(crate) fn covers(self, other: Stamp) -> bool {
        self.run == other.run && self.serial >= other.serial
    }
}

bitflags::bitflags! {
    /// What a slotmesh node says of itself beyond Redis's header.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct StatusFlags: u32 {
        /// It holds a whole copy of its shard's data, up to the offset in the header.
        const HAS_HISTORY = 1;
        /// A replica that has finished a sync with its present master.
        const SYNCED = 1 << 1;
        /// A replica that is trying to take over.
        const CAMPAIGNING = 1 << 2;
        /// A master that is not serving until it knows that its slots are still its own.
        const UNCONFIRMED = 1 << 3;
        /// It is shutting down.
        const LEAVING = 1 << 4;
        /// It is reading its data from disk, so its offset means nothing yet.
        const LOADING = 1 << 5;
        /// A master that is not yet sure who owns the slots of a move.
        const HANDING_OFF = 1 << 6;
        /// A replica that holds its shard's writes up to the offset in the header, and could not
        /// apply the next. It has neither `HAS_HISTORY` nor `SYNCED`.
        const DIVERGED = 1 << 7;
        /// It tells its shard's ID to the stock nodes that understand it. Version 0.1 does not.
        const NAMES_SHARD = 1 << 8;
    }
}

/// Where a shard's acknowledged writes are to be found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    /// Every write acknowledged before this roster was sent lies at or below this offset.
    pub floor: Offset,
    /// Every write acknowledged since is held by one of these replicas.
    pub members: Vec<NodeId>,
}

/// A pub/sub message on its way to another node's subscribers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Publication<'a> {
    pub channel: &'a [u8],
    pub payload: &'a [u8],
    /// From SPUBLISH, and so for the sender's shard alone.
    pub sharded: bool,
}
