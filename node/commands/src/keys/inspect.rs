//! Questions about keys that leave their values alone.

use slotmesh_core::command;
use slotmesh_core::number::parse_i64;
use slotmesh_store::{Entry, ValueRef};

use crate::{Args, CommandResult, Context, Error, UsagePolicy};

/// The longest string that Redis calls `embstr`.
const MAX_EMBEDDED_BYTES: usize = 44;
const POLICY_NOTE: &[u8] = b" Please note that when switching between policies at runtime LRU and \
    LFU data will take some time to adjust.";

pub(super) fn exists(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(args.rest().iter().filter_map(|key| cx.db.inspect(key)).count());
    Ok(())
}

pub(super) fn touch(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(args.rest().iter().filter_map(|key| cx.db.glance(key)).count());
    Ok(())
}

pub(super) fn kind(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.status(cx.db.inspect(args.key()?).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

pub(super) fn encoding(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.bulk_or_null(cx.db.inspect(args.key()?).map(|entry| encoding_of(entry.value())));
    Ok(())
}

/// The name that Redis gives to the form in which it would hold this value.
pub fn encoding_of(value: ValueRef) -> &'static str {
    match value {
        ValueRef::String(text) if parse_i64(text).is_some() => "int",
        ValueRef::String(text) if text.len() <= MAX_EMBEDDED_BYTES => "embstr",
        ValueRef::String(_) => "raw",
        ValueRef::List(list) => list.encoding(),
        ValueRef::Set(set) => set.encoding(),
        ValueRef::SortedSet(sorted_set) => sorted_set.encoding(),
        ValueRef::Hash(hash) => hash.encoding(),
        ValueRef::Stream(stream) => stream.encoding(),
    }
}

pub(super) fn reference_count(cx: &mut Context, args: &mut Args) -> CommandResult {
    measure(cx, args, |_| Ok(1))
}

pub(super) fn idle_time(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (policy, now_ms) = (cx.db.usage_policy(), cx.now_ms);
    measure(cx, args, |entry| match policy {
        UsagePolicy::Recency => Ok(UsagePolicy::idle_seconds(entry.usage(), now_ms) as i64),
        UsagePolicy::Frequency { .. } => Err(Error::joined(&[
            b"ERR An LFU maxmemory policy is selected, idle time not tracked.",
            POLICY_NOTE,
        ])),
    })
}

pub(super) fn frequency(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (policy, now_ms) = (cx.db.usage_policy(), cx.now_ms);
    measure(cx, args, |entry| match policy {
        UsagePolicy::Frequency { .. } => Ok(policy.frequency(entry.usage(), now_ms).into()),
        UsagePolicy::Recency => Err(Error::joined(&[
            b"ERR An LFU maxmemory policy is not selected, access frequency not tracked.",
            POLICY_NOTE,
        ])),
    })
}

fn measure(
    cx: &mut Context,
    args: &mut Args,
    figure: impl FnOnce(&Entry) -> CommandResult<i64>,
) -> CommandResult {
    match cx.db.inspect(args.key()?) {
        Some(entry) => cx.reply.integer(figure(entry)?),
        None => cx.reply.null(),
    }
    Ok(())
}

pub(crate) fn help(cx: &mut Context, args: &mut Args) -> CommandResult {
    command::help(args.spec().id, cx.reply);
    Ok(())
}
