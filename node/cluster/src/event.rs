//! What happens in a cluster, for logs, metrics and the simulator's checks.

use std::fmt;
use std::net::SocketAddr;

use slotmesh_core::topology::{Epoch, NodeId};

use crate::{Obstacle, Refusal, State};

/// Something that this node saw or did. `Display` gives its line in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    State(State),
    Joined(NodeId),
    HandshakeFailed(SocketAddr),
    Forgotten(NodeId),
    Moved { node: NodeId, address: SocketAddr },
    Replaced { node: NodeId, found: NodeId },
    Suspected { node: NodeId, gone: bool },
    Failed { node: NodeId, according_to: NodeId },
    Recovered(NodeId),
    CannotStand(Obstacle),
    ElectionStarted(Epoch),
    ElectionWon(Epoch),
    ElectionLost(Epoch),
    Voted { candidate: NodeId, epoch: Epoch },
    VoteRefused { candidate: NodeId, epoch: Epoch, refusal: Refusal },
    TookOver(Epoch),
    EpochBumped(Epoch),
    Following(NodeId),
    Migrating(NodeId),
    SlotsLost { count: usize, to: NodeId },
    PausedFor(NodeId),
    ManualFailoverTimedOut,
    HandingOver(NodeId),
    HandoverFailed(NodeId),
    AwaitingReplica(NodeId),
    BehindDivergedReplica(NodeId),
    GivingWay(NodeId),
}

impl Event {
    /// Whether an operator should look at it.
    pub fn is_warning(&self) -> bool {
        use Event::*;
        matches!(
            self,
            State(crate::State::Down)
                | HandshakeFailed(_)
                | Replaced { .. }
                | Suspected { .. }
                | Failed { .. }
                | CannotStand(_)
                | ElectionLost(_)
                | ManualFailoverTimedOut
                | HandoverFailed(_)
                | AwaitingReplica(_)
                | BehindDivergedReplica(_)
                | GivingWay(_)
        )
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Event::State(State::Up) => write!(f, "Cluster state changed: ok"),
            Event::State(State::Down) => write!(f, "Cluster state changed: fail"),
            Event::State(State::Recovering) => {
                write!(f, "Asking the cluster whether this node's slots are still its own")
            }
            Event::Joined(node) => write!(f, "Node {node} has joined"),
            Event::HandshakeFailed(address) => write!(f, "No node answered a MEET at {address}"),
            Event::Forgotten(node) => write!(f, "Node {node} is forgotten"),
            Event::Moved { node, address } => write!(f, "Node {node} is now at {address}"),
            Event::Replaced { node, found } => {
                write!(f, "Node {found} answers at the address of {node}, which now has none")
            }
            Event::Suspected { node, gone: true } => {
                write!(f, "Node {node} may be down (PFAIL): its process is gone")
            }
            Event::Suspected { node, gone: false } => {
                write!(f, "Node {node} may be down (PFAIL): no answer within the node timeout")
            }
            Event::Failed { node, according_to } => {
                write!(f, "Node {node} is down (FAIL), as found by {according_to}")
            }
            Event::Recovered(node) => write!(f, "Node {node} is reachable again"),
            Event::CannotStand(obstacle) => {
                write!(f, "The master has failed, but this replica does not stand: {obstacle}")
            }
            Event::ElectionStarted(epoch) => write!(f, "Standing for election in epoch {epoch}"),
            Event::ElectionWon(epoch) => write!(f, "Elected master in epoch {epoch}"),
            Event::ElectionLost(epoch) => write!(f, "No majority in epoch {epoch}"),
            Event::Voted { candidate, epoch } => {
                write!(f, "Voted for {candidate} in epoch {epoch}")
            }
            Event::VoteRefused { candidate, epoch, refusal } => {
                write!(f, "Refused {candidate} a vote in epoch {epoch}: {refusal}")
            }
            Event::TookOver(epoch) => write!(f, "Took over without an election, in epoch {epoch}"),
            Event::EpochBumped(epoch) => write!(f, "This node's config epoch is now {epoch}"),
            Event::Following(master) => write!(f, "This node is now a replica of {master}"),
            Event::Migrating(master) => {
                write!(f, "Moving to master {master}, which has no replica")
            }
            Event::SlotsLost { count, to } => write!(f, "Slots taken over by {to}: {count}"),
            Event::PausedFor(replica) => write!(f, "Pausing writes for a failover to {replica}"),
            Event::ManualFailoverTimedOut => write!(f, "The manual failover has timed out"),
            Event::HandingOver(replica) => write!(f, "Handing over to {replica} before stopping"),
            Event::HandoverFailed(replica) => write!(f, "Replica {replica} did not take over"),
            Event::AwaitingReplica(replica) => write!(
                f,
                "Not serving until replica {replica} answers, as it may hold data that this node \
                 lacks. To go on without it: CLUSTER FORGET {replica}"
            ),
            Event::BehindDivergedReplica(replica) => write!(
                f,
                "Not serving, as replica {replica} holds more data than this node but could not \
                 apply a write. To keep its data: CLUSTER FAILOVER TAKEOVER on it. To go on \
                 without it: CLUSTER FORGET {replica}"
            ),
            Event::GivingWay(replica) => {
                write!(f, "Replica {replica} holds more data than this node, and is to take over")
            }
        }
    }
}
