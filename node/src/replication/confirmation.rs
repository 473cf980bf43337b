//! `sync-replication`: a write is answered only once a replica that could take over has it.
//!
//! The write runs at once, and its reply is held in the client's output, so a pipeline's replies
//! and those of all clients wait together. A reply whose write is not confirmed within
//! `sync-replication-timeout` is replaced by an error. While no replica could confirm, new writes
//! are paused for that long, and from then on refused without being applied.

use std::ops::Range;
use std::time::{Duration, Instant};

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::hash::HashSet;
use slotmesh_host::simulation::is_sabotaged;

use super::is_replica;
use crate::clients::{ClientId, Role};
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
    holders: HashSet<ClientId>,
    protection: Protection,
    /// The offset of a write that has timed out, until it is confirmed after all.
    overdue: Option<u64>,
    /// The offset up to which writes are done.
    confirmed: u64,
    admitted_writes: u64,
    /// The node has stopped being a master since the last turn.
    is_deposed: bool,
}

impl Confirmation {
    pub(super) fn is_settled(&self) -> bool {
        self.holders.is_empty()
    }

    pub(super) fn is_protected(&self) -> bool {
        matches!(self.protection, Protection::Present)
    }
}

/// A number that moves with every write. One that changes nothing counts too, because its reply
/// ("it is in the set already") vouches for the writes before it.
#[inline]
pub(crate) fn count_writes(node: &Node) -> u64 {
    node.data.changes() + node.replication.confirmation.admitted_writes
}

/// Holds the reply at `range` of a client's output, which is to a request that has just written.
#[inline]
pub(crate) fn hold_reply(node: &mut Node, id: ClientId, range: Range<usize>) {
    if !node.settings.sync_replication || is_replica(node) || node.unit.is_open() {
        return;
    }
    let (client, replication) = (&mut node.clients[id], &mut node.replication);
    let has_run = !range.is_empty() && client.transaction.is_none();
    let offset = replication.last_write_offset;
    if has_run
        && !is_sabotaged("replica-confirmation")
        && offset > replication.confirmation.confirmed
        && !matches!(client.role, Role::Loader)
    {
        client.output.hold(range, offset, node.clock.now());
        replication.confirmation.holders.insert(id);
        replication.wants_acks = true;
    }
}

/// Admits a write, or refuses it.
#[inline]
pub(super) fn check(node: &mut Node) -> CommandResult {
    let state = &mut node.replication.confirmation;
    if let Protection::Lost(cause) = &state.protection {
        return Err(Error::text(format!(
            "NOREPLICAS sync-replication cannot protect writes: {cause}"
        )));
    }
    state.admitted_writes += 1;
    Ok(())
}

/// Follows the setting before the next write comes.
pub(super) fn reconfigure(node: &mut Node) {
    if node.settings.sync_replication && !is_replica(node) {
        // Without a stream a write has no offset to wait for.
        super::keep_backlog(node);
    }
    follow_protection(node);
}

pub(super) fn turn(node: &mut Node) {
    let state = &mut node.replication.confirmation;
    if std::mem::take(&mut state.is_deposed) {
        // Offsets are about to belong to another master's stream.
        state.overdue = None;
        let confirmed = std::mem::take(&mut state.confirmed);
        settle(node, confirmed, Duration::ZERO);
    }
    let state = &node.replication.confirmation;
    let is_at_rest = state.is_settled() && state.is_protected();
    if !node.settings.sync_replication && is_at_rest {
        return;
    }
    let confirmed = if node.settings.sync_replication { confirm(node) } else { u64::MAX };
    let last_failed = settle(node, confirmed, timeout(node));
    let overdue = &mut node.replication.confirmation.overdue;
    *overdue = last_failed.max(*overdue).filter(|offset| *offset > confirmed);
    follow_protection(node);
}

/// Has every held reply fail, because the node is about to become a replica.
pub(super) fn give_up(node: &mut Node) {
    node.replication.confirmation.is_deposed = true;
}

fn timeout(node: &Node) -> Duration {
    Duration::from_millis(node.settings.sync_replication_timeout)
}

/// Takes in the acknowledgements, and returns the offset up to which writes are done.
fn confirm(node: &mut Node) -> u64 {
    let in_sync = node.replication.replicas.iter().filter(|replica| replica.is_in_sync());
    let offset = if is_replica(node) || cluster::is_replica(node) {
        0
    } else if node.cluster.is_some() {
        let acks = in_sync.filter_map(|replica| Some((replica.greeting.node_id?, replica.acked)));
        let acks = smallvec::SmallVec::<[_; 4]>::from_iter(acks);
        cluster::confirmed_offset(node, acks)
    } else {
        in_sync.map(|replica| replica.acked).max().unwrap_or(0)
    };
    let confirmed = &mut node.replication.confirmation.confirmed;
    *confirmed = offset.max(*confirmed);
    *confirmed
}

/// Lets go of the replies that are confirmed or late, and returns the offset of the last late one.
fn settle(node: &mut Node, confirmed: u64, timeout: Duration) -> Option<u64> {
    let mut holders = std::mem::take(&mut node.replication.confirmation.holders);
    let (now, mut last_failed) = (node.clock.now(), None);
    holders.retain(|id| {
        let Some(client) = node.clients.get_mut(*id) else { return false };
        client.output.release(|hold| hold.offset <= confirmed);
        let failed = client.output.replace_held(|hold| now - hold.since >= timeout, NOT_CONFIRMED);
        last_failed = last_failed.max(failed.last().map(|hold| hold.offset));
        node.replication.counters.unconfirmed_writes += failed.len() as u64;
        let oldest = client.output.oldest_hold();
        oldest.into_iter().for_each(|hold| node.net.wake_at(hold.since + timeout));
        node.clients.make_unflushed(*id);
        oldest.is_some()
    });
    node.replication.confirmation.holders = holders;
    last_failed
}

/// Why writes are being paused or refused, if they are.
pub(super) fn lack_of_protection(node: &Node) -> Option<String> {
    match &node.replication.confirmation.protection {
        Protection::Present => None,
        Protection::Missing { .. } => protection(node).err(),
        Protection::Lost(cause) => Some(cause.clone()),
    }
}

fn protection(node: &Node) -> Result<(), String> {
    if !node.settings.sync_replication || is_replica(node) {
        return Ok(());
    }
    cluster::protection(node)?;
    if node.replication.replicas.iter().any(|replica| replica.is_in_sync()) {
        Ok(())
    } else {
        Err("this master has no replica that is in sync".into())
    }
}

fn follow_protection(node: &mut Node) {
    let (now, timeout, state) = (node.clock.now(), timeout(node), &node.replication.confirmation);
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
