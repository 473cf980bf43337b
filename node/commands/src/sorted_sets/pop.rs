//! Popping the lowest or highest members, with and without waiting.

use slotmesh_core::resp::Reply;
use slotmesh_store::{End, Member, SortedSet, Typed};

use super::Layout;
use crate::collections::pop::{IfEmpty, MultiPop, first_existing};
use crate::{Args, CommandResult, Context, Edit, Error, Event};

const END_NAMES: [&str; 2] = ["MIN", "MAX"];

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Front { b"ZPOPMIN" } else { b"ZPOPMAX" }
}

/// Pops up to `count` members for `write`. Returns how many, if there is such a key.
fn pop_into_reply(
    cx: &mut Context,
    key: &[u8],
    (end, count): (End, usize),
    write: impl FnOnce(&mut Reply, usize, &mut dyn Iterator<Item = (&[u8], f64)>),
) -> CommandResult<Option<usize>> {
    let event = Event::sorted_set(if end == End::Front { "zpopmin" } else { "zpopmax" });
    let popped = cx.db.update(key, event, |set: &mut SortedSet| {
        let ranks = end.indexes(count, set.view().len());
        let popped = ranks.len();
        write(cx.reply, popped, &mut set.view().range(ranks.clone(), end));
        set.remove_range(ranks);
        Ok(Edit::changed_if(popped > 0, popped))
    })?;
    cx.db.count_changed(popped.unwrap_or(0));
    Ok(popped)
}

pub(super) fn pop(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let key = args.key()?;
    let (count, layout) = match args.len() {
        0 => (1, Layout::Flat),
        1 => (args.count()?, Layout::usual(cx.reply, true)),
        _ => return Err(Error::SYNTAX),
    };
    if pop_into_reply(cx, key, (end, count), |reply, len, items| layout.write(reply, len, items))?
        .is_none()
    {
        cx.reply.array(0);
    }
    Ok(())
}

pub(super) fn blocking_pop(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let (keys, if_empty) = (args.take(args.len() - 1)?, IfEmpty::parse_wait(cx, args)?);
    let Some(key) = first_existing::<SortedSet>(cx, keys, if_empty)? else { return Ok(()) };
    cx.reply.array(3);
    cx.reply.bulk(key);
    pop_into_reply(cx, key, (end, 1), |reply, _, items| {
        for (member, score) in items {
            reply.bulk(member);
            reply.double(score);
        }
    })?;
    cx.db.replicate_as(&[pop_command(end), key]);
    Ok(())
}

pub(super) fn zmpop(cx: &mut Context, args: &mut Args) -> CommandResult {
    multi_pop(cx, (MultiPop::parse(args, END_NAMES)?, IfEmpty::Reply))
}

pub(super) fn bzmpop(cx: &mut Context, args: &mut Args) -> CommandResult {
    multi_pop(cx, MultiPop::parse_blocking(cx, args, END_NAMES)?)
}

fn multi_pop(cx: &mut Context, (request, if_empty): (MultiPop, IfEmpty)) -> CommandResult {
    let MultiPop { keys, end, count } = request;
    let Some(key) = first_existing::<SortedSet>(cx, keys, if_empty)? else { return Ok(()) };
    cx.reply.array(2);
    cx.reply.bulk(key);
    let popped = pop_into_reply(cx, key, (end, count), |reply, len, items| {
        Layout::Pairs.write(reply, len, items);
    })?;
    cx.db.replicate_as(&[pop_command(end), key, &Member::from(popped.unwrap_or(0) as i64)]);
    Ok(())
}
