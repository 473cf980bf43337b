//! Writes a stream as Redis 7.0 does: a listpack for each node, then the consumer groups.
//!
//! A listpack opens with its counts and the field names of its first entry. Each entry then has
//! flags, its ID as a difference from the node's, its values (with names, if those differ from the
//! first entry's), and the number of elements that all this took.

use std::io::{self, Write};
use std::ops::RangeInclusive;

use slotmesh_store::stream::{Consumer, Group, NodeEntries, StreamId, StreamRef};

use super::Output;
use crate::format::LONG_NAMES_BYTES;
use crate::format::stream_flags::SAME_FIELDS;
use crate::listpack::Builder;

const ALL_IDS: RangeInclusive<StreamId> = StreamId::ZERO..=StreamId::MAX;

pub(super) fn write(out: &mut Output<impl Write>, stream: StreamRef) -> io::Result<()> {
    out.count(stream.nodes().len())?;
    for node in stream.nodes() {
        let (base, listpack) = pack(node);
        out.string(&base.to_be_bytes())?;
        out.string(&listpack)?;
    }
    let history = stream.history();
    out.count(stream.len())?;
    for id in [history.last_id, stream.first_id(), history.max_deleted_id] {
        write_id(out, id)?;
    }
    out.length(history.entries_added)?;
    out.count(stream.groups().len())?;
    stream.groups().try_for_each(|(name, group)| write_group(out, name, group))
}

/// A decimal time, or -1 for never, and a space, for each consumer of each group. `None` if all
/// were active when last seen, which is what a reader assumes.
pub(crate) fn active_times(stream: StreamRef) -> Option<Vec<u8>> {
    let consumers = || stream.groups().flat_map(|(_, group)| group.consumers());
    let time =
        |consumer: &Consumer| format!("{} ", consumer.active_at_ms.map_or(-1, u64::cast_signed));
    consumers()
        .any(|consumer| consumer.active_at_ms != Some(consumer.seen_at_ms))
        .then(|| consumers().map(time).collect::<String>().into_bytes())
}

fn write_id(out: &mut Output<impl Write>, id: StreamId) -> io::Result<()> {
    out.length(id.ms)?;
    out.length(id.seq)
}

fn pack(node: NodeEntries) -> (StreamId, Vec<u8>) {
    let first = node.clone().next().expect("no node is empty");
    let mut shared = Vec::from_iter(node.names());
    if shared.iter().map(|name| name.len()).sum::<usize>() <= LONG_NAMES_BYTES {
        shared = first.fields().map(|(name, _)| name).collect();
    }
    let names = || shared.iter().copied();
    let mut pack = Builder::new();
    [node.len(), 0, shared.len()].into_iter().for_each(|count| pack.integer(count as i64));
    names().for_each(|name| pack.string(name));
    pack.integer(0);
    for entry in node {
        let same_names = entry.fields().map(|(name, _)| name).eq(names());
        let fields = entry.fields().len() as i64;
        pack.integer(if same_names { SAME_FIELDS } else { 0 });
        pack.integer(entry.id.ms.wrapping_sub(first.id.ms) as i64);
        pack.integer(entry.id.seq.wrapping_sub(first.id.seq) as i64);
        if !same_names {
            pack.integer(fields);
        }
        for (name, value) in entry.fields() {
            if !same_names {
                pack.string(name);
            }
            pack.string(value);
        }
        pack.integer(3 + if same_names { fields } else { 1 + 2 * fields });
    }
    (first.id, pack.finish())
}

fn write_group(out: &mut Output<impl Write>, name: &[u8], group: &Group) -> io::Result<()> {
    out.string(name)?;
    write_id(out, group.last_delivered)?;
    out.length(group.entries_read.unwrap_or(u64::MAX))?;
    out.count(group.pending_len())?;
    for (id, pending) in group.pending(ALL_IDS) {
        out.raw(&id.to_be_bytes())?;
        out.raw(&pending.delivered_at_ms.to_le_bytes())?;
        out.length(pending.deliveries)?;
    }
    out.count(group.consumers().len())?;
    for consumer in group.consumers() {
        out.string(consumer.name())?;
        out.raw(&consumer.seen_at_ms.to_le_bytes())?;
        out.count(consumer.pending_len())?;
        consumer.pending(ALL_IDS).try_for_each(|id| out.raw(&id.to_be_bytes()))?;
    }
    Ok(())
}
