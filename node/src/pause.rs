//! Holding back commands for a time, for `CLIENT PAUSE`, a failover or a shutdown.

use std::time::Instant;

use slotmesh_protocol::command::Flags;

use crate::clients::{self, ClientId, Role, Suspension};
use crate::dispatch::{Caller, Intent, Request};
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Operator,
    Failover,
    Shutdown,
    /// `sync-replication` has no replica at the moment.
    Protection,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Extent {
    /// Whatever could add to the replication stream, expiry and eviction included.
    Writes,
    All,
}

#[derive(Default)]
pub(crate) struct Pause {
    /// At most one for each purpose. Without an end it lasts until it is lifted.
    active: Vec<(Purpose, Extent, Option<Instant>)>,
    held: Vec<ClientId>,
}

impl Pause {
    pub(crate) fn is_on(&self, purpose: Purpose) -> bool {
        self.active.iter().any(|pause| pause.0 == purpose)
    }

    #[inline]
    pub(crate) fn holds_writes(&self) -> bool {
        !self.active.is_empty()
    }
}

/// Starts a pause. One that is on for the same purpose is never shortened or narrowed.
pub(crate) fn begin(node: &mut Node, purpose: Purpose, extent: Extent, end: Option<Instant>) {
    match node.pause.active.iter_mut().find(|pause| pause.0 == purpose) {
        Some(pause) => {
            *pause = (purpose, extent.max(pause.1), end.zip(pause.2).map(|(a, b)| a.max(b)))
        }
        None => node.pause.active.push((purpose, extent, end)),
    }
    end.into_iter().for_each(|end| node.net.wake_at(end));
}

pub(crate) fn lift(node: &mut Node, purpose: Purpose) {
    node.pause.active.retain(|pause| pause.0 != purpose);
    for id in std::mem::take(&mut node.pause.held) {
        clients::retry(node, id);
    }
}

pub(crate) fn turn(node: &mut Node) {
    while let Some((end, purpose)) = next_end(node) {
        if end > node.clock.now() {
            return node.net.wake_at(end);
        }
        lift(node, purpose);
    }
}

fn next_end(node: &Node) -> Option<(Instant, Purpose)> {
    let ends = node.pause.active.iter().filter_map(|&(purpose, _, end)| Some((end?, purpose)));
    ends.min_by_key(|(end, _)| *end)
}

/// Postpones a request if a pause covers it.
#[inline]
pub(crate) fn holds(node: &mut Node, caller: &Caller, request: Request, intent: Intent) -> bool {
    let Some(extent) = node.pause.active.iter().map(|pause| pause.1).max() else { return false };
    let is_covered = extent == Extent::All || intent.has(Flags::WRITE | Flags::MAY_REPLICATE);
    let is_exempt = matches!(node.clients[caller.client].role, Role::Replica)
        || crate::mesh::outlasts_pause(node, caller, request);
    if is_covered && !is_exempt {
        let id = clients::postpone(node, caller, request.argv, Suspension::Pause);
        node.pause.held.push(id);
    }
    is_covered && !is_exempt
}
