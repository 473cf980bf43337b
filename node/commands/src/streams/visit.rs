//! One consumer's turn at its group, by reading or claiming.
//!
//! What a turn does depends on the clock, so replicas are sent its outcome instead: `XCLAIM` with
//! the time and count spelt out, `XACK` for entries found deleted, and `XGROUP` for the rest.

use slotmesh_core::resp::Reply;
use slotmesh_store::stream::{Group, IdText, StreamId, StreamRef};

use super::groups::{CREATE_CONSUMER, GroupName};
use crate::collections::ITEMS_PER_COMMAND;
use crate::{CommandResult, Context, Db, Edit, Event};

pub(super) struct Visit<'a> {
    pub(super) group: &'a mut Group,
    pub(super) stream: StreamRef<'a>,
    pub(super) reply: &'a mut Reply,
    pub(super) consumer: &'a [u8],
    pub(super) now_ms: u64,
    outcome: Outcome,
}

#[derive(Default)]
struct Outcome {
    is_new_consumer: bool,
    deliveries: Vec<Delivery>,
    dropped: Vec<StreamId>,
    /// The group's last delivered ID and count of entries read, if they moved.
    position: Option<(StreamId, Option<u64>)>,
}

struct Delivery {
    id: StreamId,
    at_ms: u64,
    count: u64,
}

impl Visit<'_> {
    /// Makes `id` pending for this consumer, delivered `count` times.
    pub(super) fn deliver(&mut self, id: StreamId, at_ms: u64, count: u64) {
        self.group.assign(id, self.consumer, at_ms, count);
        self.outcome.deliveries.push(Delivery { id, at_ms, count });
    }

    /// Notes that the consumer has taken on an entry.
    pub(super) fn mark_active(&mut self) {
        if let Some(consumer) = self.group.consumer_mut(self.consumer) {
            consumer.active_at_ms = Some(self.now_ms);
        }
    }

    /// Takes the ID of a deleted entry off the pending lists.
    pub(super) fn drop_pending(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.outcome.dropped.push(id);
        }
    }
}

/// Runs `turn` for a consumer, which is created if it is new. Returns how many pending entries
/// it changed, or 1 if it only moved the group.
pub(super) fn visit(
    cx: &mut Context,
    name: GroupName,
    consumer: &[u8],
    turn: impl FnOnce(&mut Visit),
) -> CommandResult<usize> {
    let (reply, now_ms) = (&mut *cx.reply, cx.now_ms);
    let outcome = name.edit(&mut cx.db, Event::SILENT.unwatched(), |group, stream| {
        let is_new_consumer = group.add_consumer(consumer, now_ms);
        if let Some(consumer) = group.consumer_mut(consumer) {
            consumer.seen_at_ms = now_ms;
        }
        let before = group.last_delivered;
        let outcome = Outcome { is_new_consumer, ..Outcome::default() };
        let mut visit = Visit { group, stream, reply, consumer, now_ms, outcome };
        turn(&mut visit);
        let Visit { group, mut outcome, .. } = visit;
        if group.last_delivered != before {
            outcome.position = Some((group.last_delivered, group.entries_read));
        }
        // As in Redis, being seen is no change: an idle poll is not replicated and wakes no one.
        Edit::changed_if(!outcome.is_empty(), outcome)
    })?;
    outcome.publish(&mut cx.db, name, consumer);
    cx.db.count_changed(outcome.is_new_consumer.into());
    let changed = outcome.deliveries.len() + outcome.dropped.len();
    Ok(changed.max(outcome.position.is_some().into()))
}

impl Outcome {
    fn is_empty(&self) -> bool {
        !self.is_new_consumer
            && self.deliveries.is_empty()
            && self.dropped.is_empty()
            && self.position.is_none()
    }

    fn publish(&self, db: &mut Db, GroupName { key, name }: GroupName, consumer: &[u8]) {
        if self.is_new_consumer {
            db.notify(key, CREATE_CONSUMER);
            db.replicate_as(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer]);
        }
        for ids in self.dropped.chunks(ITEMS_PER_COMMAND) {
            replicate_with_ids(db, &[b"XACK", key, name], ids.iter().copied(), &[]);
        }
        let alike = self.deliveries.chunk_by(|a, b| (a.at_ms, a.count) == (b.at_ms, b.count));
        for run in alike.flat_map(|run| run.chunks(ITEMS_PER_COMMAND)) {
            let (at_ms, count) = (run[0].at_ms.to_string(), run[0].count.to_string());
            replicate_with_ids(
                db,
                &[b"XCLAIM", key, name, consumer, b"0"],
                run.iter().map(|delivery| delivery.id),
                &[b"TIME", at_ms.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"],
            );
        }
        if let Some((id, entries_read)) = self.position {
            let read = entries_read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1);
            let (id, read) = (id.text(), read.to_string());
            db.replicate_as(&[
                b"XGROUP",
                b"SETID",
                key,
                name,
                &id,
                b"ENTRIESREAD",
                read.as_bytes(),
            ]);
        }
    }
}

fn replicate_with_ids(
    db: &mut Db,
    head: &[&[u8]],
    ids: impl Iterator<Item = StreamId>,
    tail: &[&[u8]],
) {
    let texts: Vec<IdText> = ids.map(StreamId::text).collect();
    let ids: Vec<&[u8]> = texts.iter().map(AsRef::as_ref).collect();
    db.replicate_as(&[head, &ids, tail].concat());
}
