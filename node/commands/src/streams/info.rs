//! `XINFO`.

use slotmesh_core::resp::Reply;
use slotmesh_store::Stream;
use slotmesh_store::stream::{Consumer, Group, StreamRef};

use super::groups::GroupName;
use super::ids;
use super::pending::pending_for;
use super::range::{reply_each, reply_entries, reply_entry};
use super::read::count_or_all;
use crate::{Args, CommandResult, Context, Error};

/// How many entries of each list `FULL` shows unless told.
const DEFAULT_FULL_COUNT: usize = 10;

/// Writes the name of a field, ready for its value.
fn field<'r>(reply: &'r mut Reply, name: &str) -> &'r mut Reply {
    reply.bulk(name);
    reply
}

fn integer_or_null(value: Option<i64>, reply: &mut Reply) {
    match value {
        Some(value) => reply.integer(value),
        None => reply.null(),
    }
}

pub(super) fn consumers(cx: &mut Context, args: &mut Args) -> CommandResult {
    let name = GroupName::parse(args)?;
    let group = name.find_in(cx.db.read::<Stream>(name.key)?.ok_or(Error::NO_SUCH_KEY)?)?;
    let since = |at_ms: u64| cx.now_ms.saturating_sub(at_ms) as i64;
    reply_each(group.consumers(), cx.reply, |consumer, reply| {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").count(consumer.pending_len());
        field(reply, "idle").integer(since(consumer.seen_at_ms));
        field(reply, "inactive").integer(consumer.active_at_ms.map_or(-1, since));
    });
    Ok(())
}

pub(super) fn groups(cx: &mut Context, args: &mut Args) -> CommandResult {
    let stream = cx.db.read::<Stream>(args.key()?)?.ok_or(Error::NO_SUCH_KEY)?;
    reply_each(stream.groups(), cx.reply, |(name, group), reply| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending_len());
        progress(stream, group, reply);
    });
    Ok(())
}

/// Three fields.
fn progress(stream: StreamRef, group: &Group, reply: &mut Reply) {
    field(reply, "last-delivered-id").bulk(group.last_delivered.text());
    integer_or_null(group.entries_read.map(|read| read as i64), field(reply, "entries-read"));
    integer_or_null(stream.lag(group), field(reply, "lag"));
}

pub(super) fn stream(cx: &mut Context, args: &mut Args) -> CommandResult {
    let stream = cx.db.read::<Stream>(args.key()?)?.ok_or(Error::NO_SUCH_KEY)?;
    let (full_count, reply) = (parse_full_count(args)?, &mut *cx.reply);
    reply.map(if full_count.is_some() { 9 } else { 10 });
    counters(stream, reply);
    if let Some(count) = full_count {
        reply_entries(stream.iter().take(count), field(reply, "entries"));
        reply_each(stream.groups(), field(reply, "groups"), |(name, group), reply| {
            full_group(stream, name, group, count, reply);
        });
        return Ok(());
    }
    field(reply, "groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", stream.first()), ("last-entry", stream.last())] {
        match entry {
            Some(entry) => reply_entry(entry, field(reply, name)),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

fn parse_full_count(args: &mut Args) -> CommandResult<Option<usize>> {
    match args.len() {
        0 => Ok(None),
        1 if args.accept("FULL") => Ok(Some(DEFAULT_FULL_COUNT)),
        3 if args.accept("FULL") && args.accept("COUNT") => match args.integer()? {
            ..0 => Ok(Some(DEFAULT_FULL_COUNT)),
            count => Ok(Some(count_or_all(count))),
        },
        _ => Err(args.subcommand_error()),
    }
}

/// Seven fields.
fn counters(stream: StreamRef, reply: &mut Reply) {
    let history = stream.history();
    field(reply, "length").count(stream.len());
    field(reply, "radix-tree-keys").count(stream.nodes().len());
    // There is no radix tree: this counts the nodes of entries and one root above them.
    field(reply, "radix-tree-nodes").count(stream.nodes().len() + 1);
    field(reply, "last-generated-id").bulk(history.last_id.text());
    field(reply, "max-deleted-entry-id").bulk(history.max_deleted_id.text());
    field(reply, "entries-added").integer(history.entries_added as i64);
    field(reply, "recorded-first-entry-id").bulk(stream.first_id().text());
}

fn full_group(stream: StreamRef, name: &[u8], group: &Group, count: usize, reply: &mut Reply) {
    reply.map(7);
    field(reply, "name").bulk(name);
    progress(stream, group, reply);
    field(reply, "pel-count").count(group.pending_len());
    let pending = group.pending(ids::ALL).take(count);
    reply_each(pending, field(reply, "pending"), |(id, pending), reply| {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(pending.consumer());
        reply.integer(pending.delivered_at_ms as i64);
        reply.integer(pending.deliveries as i64);
    });
    reply_each(group.consumers(), field(reply, "consumers"), |consumer, reply| {
        full_consumer(group, consumer, count, reply);
    });
}

fn full_consumer(group: &Group, consumer: &Consumer, count: usize, reply: &mut Reply) {
    reply.map(5);
    field(reply, "name").bulk(consumer.name());
    field(reply, "seen-time").integer(consumer.seen_at_ms as i64);
    field(reply, "active-time").integer(consumer.active_at_ms.map_or(-1, |at_ms| at_ms as i64));
    field(reply, "pel-count").count(consumer.pending_len());
    let pending = pending_for(group, consumer, ids::ALL).take(count);
    reply_each(pending, field(reply, "pending"), |(id, pending), reply| {
        reply.array(3);
        reply.bulk(id.text());
        reply.integer(pending.delivered_at_ms as i64);
        reply.integer(pending.deliveries as i64);
    });
}
