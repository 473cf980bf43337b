//! Gossip, failure detection and elections of the Redis cluster bus, without I/O.
//!
//! A [`Cluster`] is one node's view of its cluster and its part in the protocol. It must not know
//! of sockets, clocks, files or keys: the node and the simulator both drive it in the same way.
//!
//! 1. [`Cluster::advance`] tells it the time and the state of the node's data.
//! 2. [`Cluster::receive`], the other calls about links, and the operator's commands feed it.
//! 3. [`Cluster::take_output`] says what to save, and then what to do.
//! 4. [`Cluster::duty`], [`Cluster::state`] and their like say how the node must now behave.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod cluster;
mod election;
mod epochs;
mod event;
mod failure;
mod gossip;
mod hand_off;
mod heartbeat;
mod links;
mod manual_failover;
mod membership;
pub mod message;
mod node;
mod nodes_file;
mod ownership;
mod replica_migration;
mod roles;
mod settings;
mod slot_moves;
mod standing;
mod sync_replication;
mod voting;
pub mod wire;

use std::fmt;

pub use cluster::{Action, Clock, Cluster, Data, Output, Save};
pub use election::Obstacle;
pub use epochs::EpochChoice;
pub use event::Event;
pub use hand_off::{Custody, HandOffError, Side, Transit, describe_ranges};
pub use links::{Closure, LinkId};
pub use manual_failover::{FailoverError, FailoverMode, Handover};
pub use membership::{MembershipError, Reset};
pub use node::{Node, Role};
pub use nodes_file::NodesFileError;
pub use ownership::SlotError;
pub use roles::Duty;
pub use settings::{Settings, is_valid_hostname, is_valid_human_name};
pub use standing::State;
pub use sync_replication::Unprotected;
pub use voting::Refusal;

/// A position in a shard's replication stream, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(pub u64);

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
