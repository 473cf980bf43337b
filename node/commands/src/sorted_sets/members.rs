//! The commands on single members of a sorted set, and those that sample or scan it.

use slotmesh_core::number::format_f64;
use slotmesh_core::resp::Reply;
use slotmesh_store::{End, SortedSet, SortedSetRef};

use crate::collections::remove_members;
use crate::collections::sample::{Population, Sample};
use crate::collections::scan::{Values, scan};
use crate::{Args, CommandResult, Context, Db, Event};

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
    sample.reply(set, (cx.reply, cx.rng, cx.budget), |reply, (member, score)| {
        reply.bulk(member);
        if sample.in_pairs {
            reply.double(score);
        }
    })
}

pub(super) fn zscan(cx: &mut Context, args: &mut Args) -> CommandResult {
    let write = |reply: &mut Reply, (score, is_packed)| match is_packed {
        true => reply.bulk(format_f64(score)),
        false => reply.bulk(with_seventeen_digits(score)),
    };
    scan(
        cx,
        args,
        Db::read::<SortedSet>,
        Some(Values { omitted_by: "NOSCORES", write }),
        |set, step| {
            set.scan(step.cursor, step.count, |member, score| {
                step.offer(member, (score, set.is_packed()))
            })
        },
    )
}

/// C's `%.17g`, in which Redis's `ZSCAN` alone writes the scores of a large set.
fn with_seventeen_digits(score: f64) -> String {
    fn trimmed(digits: &str) -> &str {
        if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.')
        } else {
            digits
        }
    }
    let scientific = format!("{score:.16e}");
    let Some((digits, exponent)) = scientific.split_once('e') else { return scientific };
    match exponent.parse::<i32>().unwrap_or(0) {
        exponent @ -4..17 => trimmed(&format!("{score:.*}", (16 - exponent) as usize)).into(),
        exponent => format!("{}e{exponent:+03}", trimmed(digits)),
    }
}
