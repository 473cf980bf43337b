//! What an operator can ask of a cluster.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Slots;

/// A node is named by its ID, by the start of its ID, or as `host:port`.
///
/// In JSON: `{"operation": "move", "slots": "0-2729", "to": "127.0.0.1:7001"}`.
#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "operation", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    /// Forms a cluster of empty nodes. It needs no seed.
    Create {
        nodes: Vec<String>,
        #[serde(default)]
        replicas: usize,
    },
    /// Finishes or cancels open slot moves, assigns unserved slots, and introduces nodes that do
    /// not know each other.
    Fix {
        /// Gives up the data of failed masters that have no replica.
        #[serde(default)]
        abandon_failed: bool,
    },
    /// Adds an empty node, as a master without slots unless told otherwise.
    AddNode {
        addr: String,
        /// As a replica of the master that has the fewest.
        #[serde(default)]
        replica: bool,
        replica_of: Option<String>,
    },
    /// Moves a node's slots and replicas to the other masters, and removes it.
    DelNode {
        node: String,
    },
    Move {
        slots: Slots,
        to: String,
    },
    Rebalance {
        #[serde(default)]
        by: Measure,
        /// A master that is not named has the weight 1. One of weight 0 is drained.
        #[serde(default)]
        weights: BTreeMap<String, f64>,
        /// Nothing moves while every master is this close to its share.
        threshold_percent: Option<f64>,
    },
    /// Promotes the replica `to`, or else the best replica of the master `from`.
    Failover {
        from: Option<String>,
        to: Option<String>,
        #[serde(default)]
        urgency: Urgency,
    },
}

/// What `rebalance` evens out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Measure {
    #[default]
    Slots,
    Memory,
    Traffic,
}

/// Which safeguards a failover may skip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Urgency {
    /// The master hands over, and no write is lost.
    #[default]
    Orderly,
    /// `CLUSTER FAILOVER FORCE`: does not wait for the master, so its last writes may be lost.
    Force,
    /// `CLUSTER FAILOVER TAKEOVER`: also skips the election.
    Takeover,
}
