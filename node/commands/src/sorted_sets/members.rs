//! The commands on single members of a sorted set, and those that sample or scan it.

use slotmesh_protocol::number::format_f64;
use slotmesh_protocol::resp::Reply;
use slotmesh_store::{End, SortedSet, SortedSetRef};

use crate::sets::collections::remove_members;
use crate::sets::collections::sample::{Population, Sample};
use crate::sets::collections::scan::{Values, scan};
use crate::{Args, CommandResult, Context, Event};

pub(super) fn zcard(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.db.read::<SortedSet>(args.key()?)?.map_or(0, SortedSetRef::len));
    Ok(())
}

pub(super) fn zrem(cx: &mut Context, args: &mut Args) -> CommandResult {
    let remove = |set: &mut SortedSet, member: &[u8]| set.remove(member).is_some();
    remove_members(cx, args, Event::sorted_set("zrem"), remove)
}

fn reply_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

pub(super) fn zscore(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.db.read::<SortedSet>(args.key()?)?.unwrap_or_default();
    reply_score(cx.reply, set.score(args.bytes()?));
    Ok(())
}

pub(super) fn zmscore(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.db.read::<SortedSet>(args.key()?)?.unwrap_or_default();
    cx.reply.array(args.len());
    args.rest().iter().for_each(|member| reply_score(cx.reply, set.score(member)));
    Ok(())
}

pub(super) fn zrank(cx: &mut Context, args: &mut Args, from: End) -> CommandResult {
    let (key, member) = (args.key()?, args.bytes()?);
    if args.len() > 1 {
        return Err(args.arity_error());
    }
    let with_score = args.accept("WITHSCORE");
    args.end()?;
    let set = cx.db.read::<SortedSet>(key)?.unwrap_or_default();
    let counted = |rank| if from == End::Front { rank } else { set.len() - 1 - rank };
    match (set.rank(member), with_score) {
        (None, false) => cx.reply.null(),
        (None, true) => cx.reply.null_array(),
        (Some((rank, _)), false) => cx.reply.count(counted(rank)),
        (Some((rank, score)), true) => {
            cx.reply.array(2);
            cx.reply.count(counted(rank));
            cx.reply.double(score);
        }
    }
    Ok(())
}

pub(super) fn zrandmember(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    if args.is_empty() {
        let entry = cx.db.read::<SortedSet>(key)?.and_then(|set| set.random(cx.rng));
        cx.reply.bulk_or_null(entry.map(|(member, _)| member));
        return Ok(());
    }
    let sample = Sample::parse(args, Some("WITHSCORES"))?;
    let set = cx.db.read::<SortedSet>(key)?;
    sample.reply(set, (cx.reply, cx.rng, cx.max_string_bytes), |reply, (member, score)| {
        reply.bulk(member);
        if sample.in_pairs {
            reply.double(score);
        }
    })
}

pub(super) fn zscan(cx: &mut Context, args: &mut Args) -> CommandResult {
    let write = |reply: &mut Reply, score| reply.bulk(format_f64(score));
    let scores = Values { omitted_by: "NOSCORES", write };
    scan::<SortedSet, _>(cx, args, Some(scores), |set, step| {
        set.scan(step.cursor, step.count, |member, score| step.offer(member, score))
    })
}
