//! `XCLAIM` and `XAUTOCLAIM`: taking over entries that another consumer has left.

use slotmesh_core::resp::Reply;
use slotmesh_store::Stream;
use slotmesh_store::stream::StreamId;

use super::groups::GroupName;
use super::ids;
use super::range::reply_entry;
use super::read::one_more;
use super::visit::{Visit, visit};
use crate::collections::check_repeats;
use crate::{Args, CommandResult, Context, Error};

const DEFAULT_COUNT: usize = 100;
const MAX_COUNT: i64 = i64::MAX / 16;
/// `XAUTOCLAIM` looks at this many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

#[derive(Default)]
struct Terms {
    min_idle_ms: u64,
    /// The time of delivery to record, if not now.
    at_ms: Option<u64>,
    deliveries: Option<u64>,
    /// Claims an entry even if it is not pending.
    forces: bool,
    only_ids: bool,
    last_delivered: StreamId,
}

enum Attempt {
    Claimed,
    Passed,
    /// The stream no longer has the entry.
    Deleted,
}

impl Terms {
    fn parse_min_idle(args: &mut Args) -> CommandResult<Terms> {
        let min_idle_ms = number(args, "min-idle-time")?.max(0) as u64;
        Ok(Terms { min_idle_ms, ..Terms::default() })
    }

    fn parse_options(&mut self, args: &mut Args, now_ms: u64) -> CommandResult {
        let past = |at_ms: i64| u64::try_from(at_ms).ok().filter(|at_ms| *at_ms <= now_ms);
        while let Some(word) = args.keyword() {
            match (word.upper(), args.len()) {
                (b"FORCE", _) => self.forces = true,
                (b"JUSTID", _) => self.only_ids = true,
                (b"IDLE", 1..) => {
                    self.at_ms = past((now_ms as i64).saturating_sub(number(args, "IDLE option")?));
                }
                (b"TIME", 1..) => self.at_ms = past(number(args, "TIME option")?),
                (b"RETRYCOUNT", 1..) => {
                    self.deliveries = u64::try_from(number(args, "RETRYCOUNT option")?).ok();
                }
                (b"LASTID", 1..) => self.last_delivered = ids::exact(args.bytes()?)?,
                _ => {
                    let start = b"ERR Unrecognized XCLAIM option '";
                    return Err(Error::joined(&[start, word.original(), b"'"]));
                }
            }
        }
        Ok(())
    }

    /// Claims `id` if the terms allow, and then adds it to the reply.
    fn attempt(&self, visit: &mut Visit, id: StreamId) -> Attempt {
        let Some(entry) = visit.stream.get(id) else {
            visit.drop_pending(id);
            return Attempt::Deleted;
        };
        let before = match visit.group.pending_entry(id) {
            Some(it) if visit.now_ms.saturating_sub(it.delivered_at_ms) >= self.min_idle_ms => {
                it.deliveries
            }
            None if self.forces => 1,
            _ => return Attempt::Passed,
        };
        let count =
            self.deliveries.unwrap_or(if self.only_ids { before } else { one_more(before) });
        visit.deliver(id, self.at_ms.unwrap_or(visit.now_ms), count);
        visit.mark_active();
        match self.only_ids {
            true => visit.reply.bulk(id.text()),
            false => reply_entry(entry, visit.reply),
        }
        Attempt::Claimed
    }
}

fn number(args: &mut Args, what: &str) -> CommandResult<i64> {
    args.integer().map_err(|_| {
        let command = args.spec().name.to_ascii_uppercase();
        Error::text(format!("ERR Invalid {what} argument for {command}"))
    })
}

pub(super) fn xclaim(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (group, consumer) = (GroupName::parse(args)?, args.bytes()?);
    group.find(cx.db.read::<Stream>(group.key)?)?;
    let (mut terms, mut ids) = (Terms::parse_min_idle(args)?, Vec::new());
    while let Some(Ok(id)) = args.peek().map(ids::exact) {
        ids.push(id);
        args.optional();
    }
    terms.parse_options(args, cx.now_ms)?;
    if let Some(stream) = cx.db.peek::<Stream>(group.key)?.filter(|_| !terms.only_ids) {
        check_repeats(cx.budget, ids.iter().copied(), |id| {
            let mut reply = Reply::default();
            stream.get(id).into_iter().for_each(|entry| reply_entry(entry, &mut reply));
            reply.len()
        })?;
    }
    let changed = visit(cx, group, consumer, |visit| {
        visit.group.last_delivered = visit.group.last_delivered.max(terms.last_delivered);
        let list = visit.reply.open();
        let attempts = ids.into_iter().map(|id| terms.attempt(visit, id));
        let claimed = attempts.filter(|attempt| matches!(attempt, Attempt::Claimed)).count();
        visit.reply.close_array(list, claimed);
    })?;
    cx.db.count_changed(changed);
    Ok(())
}

pub(super) fn xautoclaim(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (group, consumer) = (GroupName::parse(args)?, args.bytes()?);
    let stream = cx.db.read::<Stream>(group.key);
    let (mut terms, start) = (Terms::parse_min_idle(args)?, ids::start(args.bytes()?)?);
    let mut count = DEFAULT_COUNT;
    while let Some(word) = args.keyword() {
        match word.upper() {
            b"COUNT" => {
                count =
                    args.integer_or(1..=MAX_COUNT, Error::new("ERR COUNT must be > 0"))? as usize;
            }
            b"JUSTID" => terms.only_ids = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    group.find(stream?)?;
    let changed = visit(cx, group, consumer, |visit| sweep(visit, &terms, start, count))?;
    cx.db.count_changed(changed);
    Ok(())
}

fn sweep(visit: &mut Visit, terms: &Terms, start: StreamId, count: usize) {
    let pending_from = |visit: &Visit, from: StreamId| {
        visit.group.pending(from..=StreamId::MAX).next().map(|(id, _)| id)
    };
    let (mut next, mut claimed, mut deleted) = (pending_from(visit, start), 0, Vec::new());
    visit.reply.array(3);
    let entries_at = visit.reply.len();
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = next.filter(|_| claimed + deleted.len() < count) else { break };
        match terms.attempt(visit, id) {
            Attempt::Claimed => claimed += 1,
            Attempt::Deleted => deleted.push(id),
            Attempt::Passed => {}
        }
        next = id.successor().and_then(|from| pending_from(visit, from));
    }
    // The cursor goes before the entries, and is known only after them.
    let entries = visit.reply.buffer_mut().split_off(entries_at);
    visit.reply.bulk(next.unwrap_or_default().text());
    visit.reply.array(claimed);
    visit.reply.raw(&entries);
    visit.reply.array(deleted.len());
    deleted.iter().for_each(|id| visit.reply.bulk(id.text()));
}
