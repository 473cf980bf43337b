//! Keys that must stand still while they change hands, and the requests that wait for them.
//!
//! A key is frozen while `MIGRATE` carries it, or while its slot is this node's and is paused or in
//! doubt. A request that names one is postponed. A coordinator is told to try again instead, as it
//! may hold locks elsewhere.

use slotmesh_cluster::Custody;
use slotmesh_commands::Change;
use slotmesh_host::hash::HashSet;
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::slot::Slot;

use crate::clients::{self, ClientId, Suspension};
use crate::dispatch::{Caller, Request};
use crate::node::Node;
use crate::{blocking, cluster, mesh, tracking};

#[derive(Default)]
pub(super) struct Freeze {
    /// The names that `MIGRATE` is carrying, in whichever database.
    pub(super) keys: HashSet<Vec<u8>>,
    /// Whether the export has paused its slots.
    pub(super) is_paused: bool,
    had_frozen_slots: bool,
    held: Vec<ClientId>,
}

/// The cluster's view, if slots in transit are not to be served.
#[inline]
fn frozen_view(node: &Node) -> Option<&slotmesh_cluster::Cluster> {
    cluster::view(node).filter(|view| {
        view.transit().is_some()
            && (node.migration.freeze.is_paused || view.custody() == Custody::InDoubt)
    })
}

pub(super) fn has_frozen_slots(node: &Node) -> bool {
    let has_any = |view: &slotmesh_cluster::Cluster| {
        view.transit().is_some_and(|transit| transit.slots.iter().any(|slot| view.owns(slot)))
    };
    frozen_view(node).is_some_and(has_any)
}

#[inline]
pub(crate) fn has_frozen(node: &Node) -> bool {
    !node.migration.freeze.keys.is_empty() || has_frozen_slots(node)
}

#[inline]
pub(crate) fn is_frozen(node: &Node, key: &[u8]) -> bool {
    let is_in_frozen_slot = |view: &slotmesh_cluster::Cluster| {
        let slot = Slot::of(key);
        view.owns(slot) && view.transit().is_some_and(|transit| transit.slots.contains(slot))
    };
    let keys = &node.migration.freeze.keys;
    (!keys.is_empty() && keys.contains(key)) || frozen_view(node).is_some_and(is_in_frozen_slot)
}

/// Whether the node itself must leave a key alone: it is frozen, or a copy of another node's.
#[inline]
pub(crate) fn is_untouchable(node: &Node, key: &[u8]) -> bool {
    is_frozen(node, key) || node.data.rules.hides(key)
}

/// Postpones a request if it could touch a frozen key.
#[inline]
pub(crate) fn holds(node: &mut Node, caller: &Caller, request: Request) -> bool {
    let is_quiet = node.migration.freeze.keys.is_empty() && frozen_view(node).is_none();
    if is_quiet || caller.is_replay() || !must_wait(node, caller, request) {
        return false;
    }
    let id = clients::postpone(node, caller, request.argv, Suspension::Pause);
    node.migration.freeze.held.push(id);
    true
}

fn must_wait(node: &Node, caller: &Caller, request: Request) -> bool {
    let waits = |request| must_wait(node, caller, request);
    // The mesh checks each key that a session's script or SORT reaches for, as it comes.
    let is_checked = caller.is_session() && node.cluster.is_some();
    match request.spec.id {
        Cmd::Exec => {
            let queued = node.clients[caller.client].transaction.as_ref();
            queued.is_some_and(|queued| queued.requests().any(waits))
        }
        Cmd::MeshExec | Cmd::MeshAll => mesh::requests_within(request).into_iter().any(waits),
        Cmd::Flushall | Cmd::Flushdb | Cmd::Swapdb | Cmd::MeshLocal => has_frozen(node),
        _ if !is_checked && request.spec.runs_script() => has_frozen(node),
        // These name keys without reading or writing them.
        _ if request.has(Flags::PUBSUB) => false,
        _ => request.spec.has_keys() && request.keys().any(|key| is_frozen(node, key)),
    }
}

/// Has everyone who waits look again.
pub(super) fn thaw(node: &mut Node) {
    for id in std::mem::take(&mut node.migration.freeze.held) {
        clients::retry(node, id);
    }
    blocking::after_unlock(node);
    node.net.wake_at(node.clock.now());
}

pub(super) fn turn(node: &mut Node) {
    let has_slots = has_frozen_slots(node);
    let freeze = &mut node.migration.freeze;
    let had_slots = std::mem::replace(&mut freeze.had_frozen_slots, has_slots);
    let is_stranded = !freeze.held.is_empty() && freeze.keys.is_empty();
    if has_slots || !(had_slots || is_stranded) {
        return;
    }
    if node.data.rules.hidden.is_some() {
        // The slots have gone. Their new owner does not know who has cached their keys.
        blocking::tick(node);
        tracking::on_change(node, Change::Flushed { db: 0 }, None);
    }
    thaw(node);
}
