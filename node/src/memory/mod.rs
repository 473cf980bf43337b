//! Keeping the data within bounds: expiry and eviction, and reports on memory.

mod eviction;
mod expiry;
mod report;

pub(crate) use eviction::{Room, make_room};
pub(crate) use expiry::keeps_expired;
use slotmesh_commands::CommandResult;
use slotmesh_protocol::command::Cmd;
use slotmesh_store::heap;

use crate::admin::Part;
use crate::dispatch::{Call, Family};
use crate::node::Node;

pub(crate) const HANDLERS: Family = &[
    (Cmd::MemoryDoctor, report::doctor),
    (Cmd::MemoryMallocStats, report::malloc_stats),
    (Cmd::MemoryPurge, report::purge),
    (Cmd::MemoryStats, report::stats),
    (Cmd::MemoryUsage, report::usage),
    (Cmd::MeshKeep, expiry::keep),
];

pub(crate) const PART: Part = Part {
    info: report::info,
    metrics: report::metrics,
    reset_stats,
    debug: &[("SET-ACTIVE-EXPIRE", set_active_expire)],
    ..Part::NONE
};

pub(crate) struct Memory {
    expiry: expiry::Expiry,
    eviction: eviction::Eviction,
    startup_bytes: usize,
    peak_bytes: usize,
}

impl Default for Memory {
    fn default() -> Self {
        let (expiry, eviction) = Default::default();
        Memory { expiry, eviction, startup_bytes: heap::used_bytes(), peak_bytes: 0 }
    }
}

fn set_active_expire(node: &mut Node, call: &mut Call) -> CommandResult {
    node.memory.expiry.is_disabled = call.args.integer()? == 0;
    call.reply.ok();
    Ok(())
}

fn reset_stats(node: &mut Node) {
    node.memory.peak_bytes = 0;
    node.memory.eviction.reset_stats();
    node.memory.expiry.stats = Default::default();
}

pub(crate) fn tick(node: &mut Node) {
    node.memory.peak_bytes = node.memory.peak_bytes.max(heap::used_bytes());
    node.data.keyspace_mut().prune();
    expiry::begin_round(node);
    // This finds a lowered `maxmemory` on a node that no command reaches.
    eviction::evict(node);
}

pub(crate) fn turn(node: &mut Node) {
    expiry::turn(node);
    eviction::turn(node);
}
