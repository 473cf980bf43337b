//! `sync-replication`: a write is answered only once a replica that could take over has it.
//!
//! The write runs at once, and its reply is held in the client's output, so a pipeline's replies
//! and those of all clients wait together. A reply whose write is not confirmed within
//! `sync-replication-timeout` is replaced by an error. While no replica could confirm, new writes
//! are paused for that long, and from then on refused without being applied.

use std::ops::Range;
use std::time::{Duration, Instant};

use ahash::AHashSet;
use slotmesh_commands::{CommandResult, Error};

use super::is_replica;
use crate::clients::ClientId;
use crate::cluster;
use crate::node::Node;
use crate::pause::{self, Extent, Purpose};

const NOT_CONFIRMED: &[u8] =
    b"-UNKNOWN The write was applied, but no replica has confirmed it, so it may be lost\r\n";

#[derive(Default)]
enum Protection {
    #[default]
    Present,
    Missing {
        since: Instant,
    },
    /// For longer than the timeout, for this reason.
    Lost(String),
}

#[derive(Default)]
pub(super) struct Confirmation {
    /// The clients with replies held.
    holders: AHashSet<ClientId>,
    protection: Protection,
    /// The offset of a write that has timed out, until it is confirmed after all.
    overdue: Option<u64>,
}

impl Confirmation {
    pub(super) fn is_settled(&self) -> bool {
        self.holders.is_empty()
    }
}

/// Holds the reply at `range` of a client's output, which is to a request that has just written.
#[inline]
pub(crate) fn hold_reply(node: &mut Node, id: ClientId, range: Range<usize>) {
    if node.settings.sync_replication && !is_replica(node) && !range.is_empty() {
        node.clients[id].output.hold(range, node.replication.history.offset, node.clock.now());
        node.replication.confirmation.holders.insert(id);
        node.replication.wants_acks = true;
    }
}

#[inline]
pub(super) fn check(node: &Node) -> CommandResult {
    match &node.replication.confirmation.protection {
        Protection::Lost(cause) => {
            Err(Error::text(format!("NOREPLICAS sync-replication cannot protect writes: {cause}")))
        }
        _ => Ok(()),
    }
}

pub(super) fn turn(node: &mut Node) {
    let state = &node.replication.confirmation;
    let is_at_rest = state.is_settled() && matches!(state.protection, Protection::Present);
    if !node.settings.sync_replication && is_at_rest {
        return;
    }
    let timeout = Duration::from_millis(node.settings.sync_replication_timeout);
    let confirmed = confirmed_offset(node);
    node.replication.confirmation.overdue.take_if(|offset| *offset <= confirmed);
    settle(node, confirmed, timeout);
    follow_protection(node, timeout);
}

/// Answers every held reply, because the node is about to become a replica.
pub(super) fn give_up(node: &mut Node) {
    let confirmed = confirmed_offset(node);
    settle(node, confirmed, Duration::ZERO);
    node.replication.confirmation.overdue = None;
}

fn confirmed_offset(node: &mut Node) -> u64 {
    let online = node.replication.replicas.iter().filter(|replica| replica.is_online());
    if !node.settings.sync_replication {
        u64::MAX
    } else if node.cluster.is_some() && !is_replica(node) {
        let acks = online.filter_map(|replica| Some((replica.greeting.node_id?, replica.acked)));
        let acks = smallvec::SmallVec::<[_; 4]>::from_iter(acks);
        cluster::confirmed_offset(node, acks)
    } else {
        online.map(|replica| replica.acked).max().unwrap_or(0)
    }
}

fn settle(node: &mut Node, confirmed: u64, timeout: Duration) {
    let (now, mut holders) =
        (node.clock.now(), std::mem::take(&mut node.replication.confirmation.holders));
    holders.retain(|id| {
        let Some(client) = node.clients.get_mut(*id) else { return false };
        client.output.release(|hold| hold.offset <= confirmed);
        if let Some(last) =
            client.output.replace_held(|hold| now - hold.since >= timeout, NOT_CONFIRMED)
        {
            node.replication.confirmation.overdue = Some(last.offset);
        }
        let oldest = client.output.oldest_hold();
        oldest
            .and_then(|hold| hold.since.checked_add(timeout))
            .into_iter()
            .for_each(|at| node.net.wake_at(at));
        node.clients.make_unflushed(*id);
        oldest.is_some()
    });
    node.replication.confirmation.holders = holders;
}

fn protection(node: &Node) -> Result<(), String> {
    if !node.settings.sync_replication || is_replica(node) {
        return Ok(());
    }
    cluster::protection(node)?;
    if node.replication.replicas.iter().any(|replica| replica.is_online()) {
        Ok(())
    } else {
        Err("this master has no replica that is in sync".into())
    }
}

fn follow_protection(node: &mut Node, timeout: Duration) {
    let (now, state) = (node.clock.now(), &node.replication.confirmation);
    let next = match (protection(node), &state.protection) {
        (Ok(()), _) if state.overdue.is_some() => Protection::Lost("no replica answers".into()),
        (Ok(()), _) => Protection::Present,
        (Err(_), Protection::Present) => Protection::Missing { since: now },
        (Err(_), &Protection::Missing { since }) if now - since < timeout => {
            Protection::Missing { since }
        }
        (Err(cause), _) => Protection::Lost(cause),
    };
    match (&state.protection, &next) {
        (Protection::Missing { .. }, Protection::Missing { .. }) => {}
        (_, Protection::Missing { .. }) => {
            pause::begin(node, Purpose::Protection, Extent::Writes, None)
        }
        (Protection::Missing { .. }, _) => pause::lift(node, Purpose::Protection),
        _ => {}
    }
    node.replication.confirmation.protection = next;
}
