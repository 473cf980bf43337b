//! A replica that could not apply a write of its master's has *diverged*.
//!
//! Its offset stops before the failed command or transaction, so nothing from there on is
//! acknowledged or passed on. It drops its link, and no failover may choose it. Its files say so
//! too. Only a full sync ends that, or an operator who promotes it all the same.

use slotmesh_commands::{CommandResult, Error};

use super::master;
use crate::node::Node;

/// Whether this replica lacks a write that its master has sent it.
#[inline]
pub(crate) fn has_diverged(node: &Node) -> bool {
    node.replication.history.divergence.is_some()
}

/// `reason` is one line. The caller ends the link.
pub(super) fn diverge(node: &mut Node, reason: &str) {
    let replication = &mut node.replication;
    tracing::error!(
        offset = replication.history.offset,
        reason,
        "Cannot apply a write from the master: this replica has diverged, and needs a full sync"
    );
    replication.counters.divergences += 1;
    // Part of a transaction may have run, and resuming would meet the same command again.
    (replication.history.divergence, replication.history.is_inexact) = (Some(reason.into()), true);
    // They lack the same write, and must not look linked.
    master::drop_replicas(node);
}

/// Refuses a promotion that a failover asks for.
pub(super) fn check_promotion(node: &Node) -> CommandResult {
    let Some(reason) = &node.replication.history.divergence else { return Ok(()) };
    Err(Error::text(format!(
        "ERR This replica could not apply a write from its master ({reason}). \
         REPLICAOF NO ONE, outside a transaction, promotes it without that write"
    )))
}

/// Makes the data as it stands the start of a new history, because this node is to be a master.
pub(super) fn accept(node: &mut Node) {
    if let Some(reason) = node.replication.history.divergence.take() {
        tracing::warn!(reason, "Promoted without a write that this node could not apply");
    }
}
