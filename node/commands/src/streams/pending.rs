//! `XACK` and `XPENDING`.

use std::ops::RangeInclusive;

use slotmesh_core::resp::Reply;
use slotmesh_store::Stream;
use slotmesh_store::stream::{Consumer, Group, Pending, StreamId};

use super::groups::GroupName;
use super::ids;
use super::range::reply_each;
use crate::{Args, CommandResult, Context, Edit, Error, Event};

pub(super) fn xack(cx: &mut Context, args: &mut Args) -> CommandResult {
    let group = GroupName::parse(args)?;
    if cx.db.read::<Stream>(group.key)?.and_then(|stream| stream.group(group.name)).is_none() {
        cx.reply.count(0);
        return Ok(());
    }
    let ids: Vec<StreamId> = args.rest().iter().map(ids::exact).collect::<Result<_, _>>()?;
    let acknowledged = group.edit(&mut cx.db, Event::SILENT.unwatched(), |group, _| {
        let count = ids.into_iter().filter(|id| group.acknowledge(*id)).count();
        Edit::changed_if(count > 0, count)
    })?;
    cx.db.count_changed(acknowledged);
    cx.reply.count(acknowledged);
    Ok(())
}

/// The options of the long form of `XPENDING`.
struct Filter<'a> {
    min_idle_ms: i64,
    ids: RangeInclusive<StreamId>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        if !(3..=6).contains(&args.len()) {
            return Err(Error::SYNTAX);
        }
        let min_idle_ms = if args.accept("IDLE") { args.integer()? } else { 0 };
        let (start, end, count) = (args.bytes()?, args.bytes()?, args.integer()?.max(0) as usize);
        Ok(Filter { min_idle_ms, ids: ids::range(start, end)?, count, consumer: args.optional() })
    }

    fn reply<'g>(
        &self,
        pending: impl Iterator<Item = (StreamId, &'g Pending)>,
        now_ms: u64,
        reply: &mut Reply,
    ) {
        let idle_ms = |pending: &Pending| now_ms.saturating_sub(pending.delivered_at_ms) as i64;
        let shown = pending.filter(|(_, pending)| idle_ms(pending) >= self.min_idle_ms);
        reply_each(shown.take(self.count), reply, |(id, pending), reply| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(pending.consumer());
            reply.integer(idle_ms(pending));
            reply.integer(pending.deliveries as i64);
        });
    }
}

pub(super) fn pending_for<'g>(
    group: &'g Group,
    consumer: &'g Consumer,
    ids: RangeInclusive<StreamId>,
) -> impl Iterator<Item = (StreamId, &'g Pending)> {
    consumer.pending(ids).filter_map(|id| Some((id, group.pending_entry(id)?)))
}

pub(super) fn xpending(cx: &mut Context, args: &mut Args) -> CommandResult {
    let name = GroupName::parse(args)?;
    let filter = (!args.is_empty()).then(|| Filter::parse(args)).transpose()?;
    let group = name.find(cx.db.read::<Stream>(name.key)?)?;
    let Some(filter) = filter else {
        summary(group, cx.reply);
        return Ok(());
    };
    let ids = filter.ids.clone();
    match filter.consumer.map(|name| group.consumer(name)) {
        None => filter.reply(group.pending(ids), cx.now_ms, cx.reply),
        Some(Some(consumer)) => {
            filter.reply(pending_for(group, consumer, ids), cx.now_ms, cx.reply)
        }
        Some(None) => cx.reply.array(0),
    }
    Ok(())
}

fn summary(group: &Group, reply: &mut Reply) {
    reply.array(4);
    reply.count(group.pending_len());
    reply.bulk_or_null(group.pending(ids::ALL).next().map(|(id, _)| id.text()));
    reply.bulk_or_null(group.pending(ids::ALL).next_back().map(|(id, _)| id.text()));
    if group.pending_len() == 0 {
        return reply.null_array();
    }
    let busy = group.consumers().filter(|consumer| consumer.pending_len() > 0);
    reply_each(busy, reply, |consumer, reply| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_integer(consumer.pending_len() as i64);
    });
}
