//! Finding the members within an area, and replying with them or storing them.

use slotmesh_core::number::format_f64;
use slotmesh_core::resp::Reply;
use slotmesh_store::{End, SortedSet, SortedSetRef, Typed};

use super::geohash::Point;
use super::query::{Form, Query};
use super::shape::Area;
use super::{reply_distance, reply_point};
use crate::collections::{replicate_in_batches, store};
use crate::sorted_sets::collect;
use crate::{Args, CommandResult, Context, Event};

struct Located<'a> {
    member: &'a [u8],
    score: f64,
    meters: f64,
}

pub(super) fn run(cx: &mut Context, args: &mut Args, form: Form) -> CommandResult {
    let destination = (form == Form::SearchStore).then(|| args.key()).transpose()?;
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    let query = Query::parse(args, form, set, destination)?;
    let places = set.zip(query.area()).map_or(Vec::new(), |(set, area)| find(set, &area, &query));
    let unit_meters = query.area().map_or(1.0, |area| area.unit_meters);
    let Some(destination) = query.destination else {
        cx.reply.array(places.len());
        places.iter().for_each(|place| reply_place(cx.reply, place, &query, unit_meters));
        return Ok(());
    };
    let score = |place: &Located| {
        if query.stores_distance { place.meters / unit_meters } else { place.score }
    };
    let items: Vec<_> = places.iter().map(|place| (place.member, score(place))).collect();
    let result = collect(&items, cx.packing);
    let event = if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" };
    store_result(cx, destination, result, Event::sorted_set(event));
    Ok(())
}

fn find<'a>(set: SortedSetRef<'a>, area: &Area, query: &Query) -> Vec<Located<'a>> {
    let rank_of = |limit| set.partition_point(|_, score| score < limit);
    let count = query.count.unwrap_or(usize::MAX);
    let mut places: Vec<_> = (area.cells().into_iter().map(|cell| cell.scores()))
        .flat_map(|scores| set.range(rank_of(scores.start)..rank_of(scores.end), End::Front))
        .filter_map(|(member, score)| {
            Some(Located { member, score, meters: area.meters_to(Point::from_score(score))? })
        })
        .take(if query.takes_any { count } else { usize::MAX })
        .collect();
    let wants_nearest = query.count.is_some() && !query.takes_any;
    match query.order.or(wants_nearest.then_some(End::Front)) {
        Some(End::Front) => places.sort_by(|a, b| a.meters.total_cmp(&b.meters)),
        Some(End::Back) => places.sort_by(|a, b| b.meters.total_cmp(&a.meters)),
        None => {}
    }
    places.truncate(count);
    places
}

fn reply_place(reply: &mut Reply, place: &Located, query: &Query, unit_meters: f64) {
    let extras = [query.with_distance, query.with_score, query.with_point];
    let extras = extras.into_iter().filter(|&wanted| wanted).count();
    if extras > 0 {
        reply.array(1 + extras);
    }
    reply.bulk(place.member);
    if query.with_distance {
        reply_distance(reply, place.meters / unit_meters);
    }
    if query.with_score {
        reply.integer(place.score as i64);
    }
    if query.with_point {
        reply_point(reply, Point::from_score(place.score));
    }
}

/// Replicates the result and not the search, since a replica's sines and ties may differ.
fn store_result(cx: &mut Context, key: &[u8], result: (SortedSet, usize), event: Event) {
    let set = result.0.clone();
    let changes = !set.is_spent() || cx.db.find(key).is_some();
    store(cx, key, result, event);
    if changes {
        cx.db.count_changed(set.view().len().max(1));
        let scores: Vec<_> = set.view().iter().map(|(_, score)| format_f64(score)).collect();
        let pairs = scores.iter().zip(set.view().iter());
        let words: Vec<_> = pairs.flat_map(|(score, (member, _))| [&score[..], member]).collect();
        cx.db.replicate_as(&[b"DEL", key]);
        replicate_in_batches(&mut cx.db, b"ZADD", key, &words);
    }
}
