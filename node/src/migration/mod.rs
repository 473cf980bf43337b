//! Moving keys and slots to other nodes. `docs/slot-moves.md` has the whole story.
//!
//! Redis's way is key by key, with [`migrate`]. Ours moves whole slots: the source's [`export`]
//! sends a snapshot and the [`changes`] since, through a [`sender`], to the target's [`import`].
//! Who owns the slots is decided in `slotmesh-cluster`, and [`custody`] treats their keys to match.

mod changes;
mod commands;
mod courier;
mod custody;
mod export;
mod freeze;
mod import;
mod migrate;
mod pieces;
mod record;
mod sender;
mod usage;

use std::collections::VecDeque;

pub(crate) use changes::on_log;
pub(crate) use freeze::{has_frozen, holds, is_frozen, is_untouchable};
pub(crate) use record::PART;
use slotmesh_commands::Change;
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::slot::Slot;
pub(crate) use usage::count_use;

use crate::dispatch::Family;
use crate::node::Node;

pub(crate) const HANDLERS: Family = &[
    (Cmd::ClusterCancelmove, commands::cancel),
    (Cmd::ClusterHoldmove, commands::hold),
    (Cmd::ClusterMoves, commands::list),
    (Cmd::ClusterMoveslots, commands::start),
    (Cmd::ClusterSlotusage, usage::report),
    (Cmd::MeshImport, import::receive),
    (Cmd::Migrate, migrate::migrate),
];

#[derive(Default)]
pub(crate) struct Migration {
    export: Option<Box<export::Export>>,
    /// From the start of the export's snapshot.
    changes: Option<Box<changes::Changes>>,
    import: Option<Box<import::Import>>,
    /// A database has been flushed or swapped under the running move.
    is_spoiled: bool,
    ended: VecDeque<record::Record>,
    totals: record::Totals,
    freeze: freeze::Freeze,
    cleanup: custody::Cleanup,
    usage: usage::Usage,
    errands: migrate::Errands,
}

/// Whether a move needs the log of writes.
pub(crate) fn reads_log(node: &Node) -> bool {
    node.migration.changes.is_some()
}

pub(crate) fn is_exporting(node: &Node, slot: Slot) -> bool {
    node.migration.export.as_ref().is_some_and(|export| export.record.slots.contains(slot))
}

/// Whether [`on_change`] has a use for changes.
#[inline]
pub(crate) fn is_moving(node: &Node) -> bool {
    node.migration.changes.is_some() || node.migration.import.is_some()
}

pub(crate) fn on_change(node: &mut Node, change: Change<&[u8]>) {
    node.migration.is_spoiled |= is_moving(node) && !matches!(change, Change::Key { .. });
}

const SPOILED: &str = "a database was flushed or swapped during the move";

/// Call it after the cluster's turn, so that the keys match the ownership before requests run.
pub(crate) fn turn(node: &mut Node) {
    migrate::turn(node);
    if node.cluster.is_some() {
        export::turn(node);
        custody::turn(node);
        import::turn(node);
        usage::turn(node);
        freeze::turn(node);
    }
}
