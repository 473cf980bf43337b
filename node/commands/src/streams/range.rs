//! Reading entries by ID, and the shape of an entry in a reply.

use slotmesh_core::resp::Reply;
use slotmesh_store::Stream;
use slotmesh_store::stream::{StreamEntry, StreamRef};

use super::ids;
use crate::{Args, CommandResult, Context, Error};

pub(super) fn reply_entry(entry: StreamEntry, reply: &mut Reply) {
    reply.array(2);
    reply.bulk(entry.id.text());
    reply.array(2 * entry.fields().len());
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

pub(super) fn reply_entries<'a>(entries: impl Iterator<Item = StreamEntry<'a>>, reply: &mut Reply) {
    reply_each(entries, reply, reply_entry);
}

/// An array whose length is known only at its end.
pub(super) fn reply_each<T>(
    items: impl Iterator<Item = T>,
    reply: &mut Reply,
    mut write: impl FnMut(T, &mut Reply),
) {
    let list = reply.open();
    let count = items.map(|item| write(item, reply)).count();
    reply.close_array(list, count);
}

pub(super) fn xlen(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.db.read::<Stream>(args.key()?)?.map_or(0, StreamRef::len));
    Ok(())
}

pub(super) fn xrange(cx: &mut Context, args: &mut Args) -> CommandResult {
    range(cx, args, false)
}

pub(super) fn xrevrange(cx: &mut Context, args: &mut Args) -> CommandResult {
    range(cx, args, true)
}

fn range(cx: &mut Context, args: &mut Args, backwards: bool) -> CommandResult {
    let (key, from, to) = (args.key()?, args.bytes()?, args.bytes()?);
    let ids = if backwards { ids::range(to, from)? } else { ids::range(from, to)? };
    let mut count = usize::MAX;
    while !args.is_empty() {
        if !args.accept("COUNT") {
            return Err(Error::SYNTAX);
        }
        count = args.integer()?.max(0) as usize;
    }
    match cx.db.read::<Stream>(key)? {
        None => cx.reply.array(0),
        Some(_) if count == 0 => cx.reply.null_array(),
        Some(stream) if backwards => reply_entries(stream.range_back(ids).take(count), cx.reply),
        Some(stream) => reply_entries(stream.range(ids).take(count), cx.reply),
    }
    Ok(())
}
