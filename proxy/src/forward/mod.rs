//! Gets a request to the node that must run it, and its reply back, whatever the cluster does.

mod blocking;
mod recovery;
mod refusal;
mod send;
mod split;

pub(crate) use blocking::{Block, Interrupt, Timeout};
pub(crate) use recovery::Recovery;
pub(crate) use refusal::Refusal;
pub(crate) use send::Reach;
use slotmesh_protocol::command::{Flags, Spec};
use slotmesh_protocol::slot::Slot;
pub(crate) use split::Gather;

use crate::routes::BackendId;
use crate::session::{ClientKey, Seq};

/// The answer to a request over several slots that the nodes cannot coordinate.
pub(crate) const CROSSSLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";

/// One exchange with a node, on behalf of a client.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub(crate) ticket: Ticket,
    pub(crate) plan: Plan,
}

/// Where a call's reply belongs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub(crate) client: ClientKey,
    pub(crate) seq: Seq,
    /// Which of the request's calls it is.
    pub(crate) part: u32,
}

/// How a call is sent, and whether it may be sent again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(crate) target: Target,
    pub(crate) effect: Effect,
    pub(crate) channel: Channel,
    pub(crate) script: Option<Script>,
    /// Whether it is a script or a transaction with one, and so may keep its node busy for long.
    pub(crate) runs_script: bool,
    /// How many commands in its bytes come before the one whose reply counts.
    pub(crate) preamble: u32,
    /// How many times it has been held.
    pub(crate) attempts: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// Whichever node is the slot's master; the call is held while there is none.
    Slot(Slot),
    /// This node and no other. The call is tried once.
    Node(BackendId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Running it twice does no harm.
    Read,
    Write,
    /// It may wait for any time, and waits anew on the next master.
    Blocking,
}

/// A script's errors may be of its own making, and must not be taken for the node's refusals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Script {
    /// Only the exact words of a server's refusals tell them apart.
    OnPlainLink,
    /// The node marks its own.
    OnMeshLink,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Shared,
    /// To a replica, if one is fit.
    Replica,
    /// On a connection that no other client waits behind.
    Private,
    /// Private, and sent even to a node that is too busy with a script to confirm its ID.
    Urgent,
    /// Shared if the node can defer it, and else private.
    Waiting,
    /// On the connection that holds the client's `WATCH` on a stock node.
    Pinned,
}

impl Plan {
    pub(crate) fn new(target: Target, effect: Effect) -> Plan {
        Plan {
            target,
            effect,
            channel: Channel::Shared,
            script: None,
            runs_script: false,
            preamble: 0,
            attempts: 0,
        }
    }

    pub(crate) fn to_slot(slot: Slot, effect: Effect) -> Plan {
        Plan::new(Target::Slot(slot), effect)
    }

    pub(crate) fn over(self, channel: Channel) -> Plan {
        Plan { channel, ..self }
    }
}

impl Effect {
    #[inline]
    pub(crate) fn of(spec: &Spec) -> Effect {
        let writes = spec.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        if writes { Effect::Write } else { Effect::Read }
    }
}
