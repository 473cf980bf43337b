//! The commands on places: members of a sorted set whose scores are geohashes.

mod geohash;
mod query;
mod search;
mod shape;
#[cfg(test)]
mod tests;

use slotmesh_core::command::Cmd;
use slotmesh_core::number::format_f64;
use slotmesh_core::resp::Reply;
use slotmesh_store::{SortedSet, SortedSetRef};

use crate::handlers::Family;
use crate::sorted_sets::AddOptions;
use crate::{Args, CommandResult, Context, Error};
use geohash::Point;
use query::Form;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Geoadd, geoadd),
    (Cmd::Geodist, geodist),
    (Cmd::Geohash, geohash),
    (Cmd::Geopos, geopos),
    (Cmd::Georadius, |cx, args| search::run(cx, args, Form::Radius { may_store: true })),
    (Cmd::GeoradiusRo, |cx, args| search::run(cx, args, Form::Radius { may_store: false })),
    (Cmd::Georadiusbymember, |cx, args| search::run(cx, args, Form::ByMember { may_store: true })),
    (Cmd::GeoradiusbymemberRo, |cx, args| {
        search::run(cx, args, Form::ByMember { may_store: false })
    }),
    (Cmd::Geosearch, |cx, args| search::run(cx, args, Form::Search)),
    (Cmd::Geosearchstore, |cx, args| search::run(cx, args, Form::SearchStore)),
];

fn geoadd(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, mut options) = (args.key()?, AddOptions::default());
    let mut words: Vec<&[u8]> = vec![b"ZADD", key];
    while let Some(option) = args.clone().keyword() {
        match option.upper() {
            b"NX" => options.only_new = true,
            b"XX" => options.only_existing = true,
            b"CH" => options.counts_changes = true,
            _ => break,
        }
        words.push(args.bytes()?);
    }
    if args.is_empty()
        || !args.len().is_multiple_of(3)
        || (options.only_new && options.only_existing)
    {
        return Err(Error::SYNTAX);
    }
    let mut items = Vec::with_capacity(args.len() / 3);
    while !args.is_empty() {
        items.push((query::parse_point(args)?.score(), args.bytes()?));
    }
    if options.add(cx, key, &items)? {
        let scores: Vec<_> = items.iter().map(|&(score, _)| format_f64(score)).collect();
        words.extend(scores.iter().zip(&items).flat_map(|(score, item)| [&score[..], item.1]));
        cx.db.replicate_as(&words);
    }
    Ok(())
}

fn locate(set: SortedSetRef, member: &[u8]) -> Option<Point> {
    set.score(member).map(Point::from_score)
}

fn geodist(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, from, to) = (args.key()?, args.bytes()?, args.bytes()?);
    let unit_meters = match args.len() {
        0 => 1.0,
        1 => query::parse_unit(args)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = cx.db.read::<SortedSet>(key)?.unwrap_or_default();
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => reply_distance(cx.reply, shape::meters_between(from, to) / unit_meters),
        None => cx.reply.null(),
    }
    Ok(())
}

fn geohash(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.db.read::<SortedSet>(args.key()?)?.unwrap_or_default();
    cx.reply.array(args.len());
    for member in args.rest() {
        cx.reply.bulk_or_null(locate(set, member).map(Point::standard_geohash));
    }
    Ok(())
}

fn geopos(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.db.read::<SortedSet>(args.key()?)?.unwrap_or_default();
    cx.reply.array(args.len());
    for member in args.rest() {
        match locate(set, member) {
            Some(point) => reply_point(cx.reply, point),
            None => cx.reply.null_array(),
        }
    }
    Ok(())
}

/// A string with four decimals, in both protocols.
fn reply_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

/// Two doubles with up to seventeen decimals.
fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        if reply.is_resp3() {
            reply.raw(format!(",{text}\r\n").as_bytes());
        } else {
            reply.bulk(text);
        }
    }
}
