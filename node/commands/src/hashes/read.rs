//! Reading hashes.

use slotmesh_core::resp::Reply;

use crate::collections::scan::{Values, scan};
use crate::context::add_within;
use crate::db::Fields;
use crate::{Args, CommandResult, Context, Db};

fn named_value<'a>(db: &'a Db, args: &mut Args) -> CommandResult<Option<&'a [u8]>> {
    let (key, field) = (args.key()?, args.bytes()?);
    Ok(db.read_fields(key)?.and_then(|hash| hash.get(field)))
}

pub(super) fn hget(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.bulk_or_null(named_value(&cx.db, args)?);
    Ok(())
}

pub(super) fn hexists(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(named_value(&cx.db, args)?.is_some().into());
    Ok(())
}

pub(super) fn hstrlen(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(named_value(&cx.db, args)?.map_or(0, <[u8]>::len));
    Ok(())
}

pub(super) fn hmget(cx: &mut Context, args: &mut Args) -> CommandResult {
    let hash = cx.db.read_fields(args.key()?)?;
    cx.reply.array(args.len());
    for field in args.rest() {
        add_within(&mut cx.budget, cx.reply, hash.and_then(|hash| hash.get(field)))?;
    }
    Ok(())
}

pub(super) fn hlen(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.db.read_fields(args.key()?)?.map_or(0, |hash| hash.len()));
    Ok(())
}

pub(super) fn hgetall(cx: &mut Context, args: &mut Args) -> CommandResult {
    reply_all(cx, args, Reply::map, |reply, field, value| {
        reply.bulk(field);
        reply.bulk(value);
    })
}

pub(super) fn hkeys(cx: &mut Context, args: &mut Args) -> CommandResult {
    reply_all(cx, args, Reply::array, |reply, field, _| reply.bulk(field))
}

pub(super) fn hvals(cx: &mut Context, args: &mut Args) -> CommandResult {
    reply_all(cx, args, Reply::array, |reply, _, value| reply.bulk(value))
}

fn reply_all(
    cx: &mut Context,
    args: &mut Args,
    header: impl Fn(&mut Reply, usize),
    write: impl Fn(&mut Reply, &[u8], &[u8]),
) -> CommandResult {
    let key = args.key()?;
    let hash = cx.db.read_fields(key)?;
    header(cx.reply, hash.map_or(0, Fields::len));
    if let Some(hash) = hash {
        cx.db.note_walk(key, hash);
        hash.iter().for_each(|(field, value)| write(cx.reply, field, value));
    }
    Ok(())
}

pub(super) fn hscan(cx: &mut Context, args: &mut Args) -> CommandResult {
    let values = Values { omitted_by: "NOVALUES", write: |reply, value: &[u8]| reply.bulk(value) };
    scan(cx, args, Db::read_fields, Some(values), |hash, step| {
        let is_live = hash.sieve();
        hash.stored.scan(step.cursor, step.count, |field, value| {
            if is_live(field) {
                step.offer(field, value);
            }
        })
    })
}
