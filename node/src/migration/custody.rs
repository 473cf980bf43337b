//! Keys of moving slots that this shard does not own: hidden at first, and in the end deleted.

use std::time::{Duration, Instant};

use slotmesh_cluster::Custody;
use slotmesh_host::time;
use slotmesh_protocol::resp::OwnedArgv;
use slotmesh_protocol::slot::{Slot, SlotSet};
use slotmesh_store::Key;

use super::record::Stage;
use crate::node::Node;
use crate::{cluster, effects, replication};

const SLICE: Duration = Duration::from_micros(500);
const KEYS_PER_UNLINK: usize = 128;

#[derive(Clone, Copy)]
pub(super) enum Cleanup {
    /// The slots below this one are empty.
    Deleting { from: u16 },
    /// Replicas stop hiding the keys when the transit ends, so they must have deleted them first.
    Replicating { offset: u64, until: Instant },
}

impl Default for Cleanup {
    fn default() -> Self {
        Cleanup::Deleting { from: 0 }
    }
}

/// Hides the slots in transit that are another shard's, and no others.
pub(super) fn refresh_hidden(node: &mut Node) {
    let hidden = cluster::view(node).and_then(|view| {
        let moving = view.transit()?.slots.as_bytes();
        let master = view.myself().master_id().and_then(|id| view.node(id));
        let owned = master.unwrap_or(view.myself()).slots().as_bytes();
        let slots = SlotSet::from_bytes(&std::array::from_fn(|at| moving[at] & !owned[at]));
        (!slots.is_empty()).then(|| Box::new(slots))
    });
    node.data.rules.hidden = hidden;
}

/// Whether every replica that has not failed has applied the stream up to `offset`.
pub(super) fn replicas_hold(node: &Node, offset: u64) -> bool {
    let Some(view) = cluster::view(node) else { return true };
    let me = Some(view.myself().id);
    let mut replicas =
        view.nodes().filter(|member| member.master_id() == me && !member.has_failed());
    let holders = Vec::from_iter(replication::replicas_at(node, offset));
    // Stock replicas give no ID, so those can only be counted.
    let mut nameless = holders.iter().filter(|id| id.is_none());
    replicas.all(|member| {
        holders.contains(&Some(member.id)) || (!member.is_mesh() && nameless.next().is_some())
    })
}

#[inline]
pub(super) fn turn(node: &mut Node) {
    let custody = cluster::view(node).and_then(|view| view.transit().map(|_| view.custody()));
    if custody.is_some() || node.data.rules.hidden.is_some() {
        refresh_hidden(node);
    }
    let is_held = |node: &Node| {
        node.migration.export.as_ref().is_some_and(|it| it.hold == Some(Stage::Cleaning))
    };
    if custody != Some(Custody::Lost) {
        node.migration.cleanup = Cleanup::default();
    } else if !node.pause.holds_writes() && !is_held(node) {
        clean_up(node);
    }
}

fn clean_up(node: &mut Node) {
    let now = node.clock.now();
    match node.migration.cleanup {
        Cleanup::Deleting { from } => {
            node.migration.cleanup = match delete_some(node, from) {
                Some(slot) => Cleanup::Deleting { from: slot.get() },
                None => Cleanup::Replicating {
                    offset: replication::request_acks(node),
                    until: now + Duration::from_millis(node.settings.cluster_node_timeout),
                },
            };
            effects::pass_on_own(node);
        }
        Cleanup::Replicating { offset, until } if now >= until || replicas_hold(node, offset) => {
            cluster::update(node, |view| view.end_transit());
            refresh_hidden(node);
        }
        Cleanup::Replicating { .. } => return,
    }
    node.net.wake_at(now);
}

/// Deletes hidden keys for a moment, and gives the slot at which to go on, if any.
fn delete_some(node: &mut Node, from: u16) -> Option<Slot> {
    let (hidden, started) = (node.data.rules.hidden.clone()?, time::now());
    let keyspace = node.data.keyspace();
    let used = Vec::from_iter(keyspace.databases_in_use());
    for slot in hidden.iter().filter(|slot| slot.get() >= from) {
        for &db in &used {
            while node.data.keyspace().slot_len(db, slot) > 0 {
                unlink_some(node, db, slot);
                if time::since(started) > SLICE {
                    return Some(slot);
                }
            }
        }
    }
    // The last deletions must be in the stream before its offset is read.
    effects::pass_on_own(node);
    None
}

/// The keys live on elsewhere, so subscribers hear nothing of this.
fn unlink_some(node: &mut Node, db: usize, slot: Slot) {
    let keys = node.data.keyspace().keys_in_slot(db, slot).map(|entry| entry.key());
    let command: OwnedArgv =
        [&b"UNLINK"[..]].into_iter().chain(keys.take(KEYS_PER_UNLINK)).collect();
    for key in command.argv().iter().skip(1) {
        let entry = node.data.keyspace_mut().remove(db, Key::in_slot(slot, key));
        entry.into_iter().for_each(|entry| node.data.reaper().discard_entry(entry));
        node.data.count_change();
    }
    node.data.log(db, command.argv());
}
