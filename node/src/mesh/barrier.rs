//! Waits for a lock on everything without holding up the node for long.
//!
//! Such a claim blocks every request that comes after it, even while it only waits. So it is made
//! in two steps. It first *drains*: it waits, blocking nobody, until the claims that were there before
//! it have ended. Then it joins the queue, but only for a moment. If a slow operation got in between,
//! it leaves the queue and drains again. Each further try stays twice as long, so that it cannot
//! starve behind slow operations that always overlap.
//!
//! This file does that for a request of the node's own clients. A coordinator does the same with
//! all masters, in `coordinator/attempt.rs`.

use std::time::{Duration, Instant};

use super::locks::{Footprint, Ticket};
use super::{Claimant, gate};
use crate::clients::ClientId;
use crate::node::Node;

/// How long the first try may block other requests.
pub(super) const FIRST_PATIENCE: Duration = Duration::from_millis(100);

/// A request whose claim on everything is in the queue.
pub(super) struct Queued {
    client: ClientId,
    ticket: Ticket,
    patience: Duration,
    deadline: Instant,
}

pub(super) fn drain(node: &mut Node, client: ClientId, patience: Duration) {
    node.mesh.locks.after_earlier(Claimant::Barrier { client, patience });
}

pub(super) fn on_drained(node: &mut Node, client: ClientId, patience: Duration) {
    let locks = &mut node.mesh.locks;
    if locks.is_empty() {
        return gate::give_turn(node, client);
    }
    let (ticket, _) = locks.claim(Claimant::Request(client), Footprint::Everything);
    let deadline = node.clock.now() + patience;
    node.mesh.barriers.push(Queued { client, ticket, patience, deadline });
    node.net.wake_at(deadline);
}

/// Takes the requests that have waited too long out of the queue.
#[inline]
pub(super) fn turn(node: &mut Node) {
    for queued in std::mem::take(&mut node.mesh.barriers) {
        if node.mesh.locks.footprint(queued.ticket).is_none() {
            continue;
        }
        if node.clock.now() < queued.deadline {
            node.net.wake_at(queued.deadline);
            node.mesh.barriers.push(queued);
        } else {
            node.mesh.locks.release(queued.ticket);
            drain(node, queued.client, queued.patience * 2);
        }
    }
}
