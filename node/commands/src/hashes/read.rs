//! Reading hashes.

use slotmesh_protocol::resp::Reply;
use slotmesh_store::{Hash, HashRef};

use crate::collections::sample::{Population, Sample};
use crate::collections::scan::{Values, scan};
use crate::context::add_within;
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
    let hash = cx.db.read::<Hash>(args.key()?)?;
    header(cx.reply, hash.map_or(0, HashRef::len));
    if let Some(hash) = hash {
        hash.iter().for_each(|(field, value)| write(cx.reply, field, value));
    }
    Ok(())
}

pub(super) fn hrandfield(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    if args.is_empty() {
        let entry = cx.db.read::<Hash>(key)?.and_then(|hash| hash.random(cx.rng));
        cx.reply.bulk_or_null(entry.map(|(field, _)| field));
        return Ok(());
    }
    let sample = Sample::parse(args, Some("WITHVALUES"))?;
    let hash = cx.db.read::<Hash>(key)?;
    sample.reply(hash, (cx.reply, cx.rng, cx.budget), |reply, (field, value)| {
        reply.bulk(field);
        if sample.in_pairs {
            reply.bulk(value);
        }
    })
}

pub(super) fn hscan(cx: &mut Context, args: &mut Args) -> CommandResult {
    let values = Values { omitted_by: "NOVALUES", write: |reply, value: &[u8]| reply.bulk(value) };
    scan::<Hash, _>(cx, args, Some(values), |hash, step| {
        hash.scan(step.cursor, step.count, |field, value| step.offer(field, value))
    })
}
