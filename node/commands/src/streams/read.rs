//! `XREAD` and `XREADGROUP`.

use slotmesh_core::resp::{Argv, OpenAggregate, OwnedArgv, Reply};
use slotmesh_store::stream::{StreamId, StreamRef};
use slotmesh_store::{Kind, Stream};

use super::groups::GroupName;
use super::ids;
use super::range::{reply_entries, reply_entry};
use super::visit::{Visit, visit};
use crate::collections::check_repeats;
use crate::{Args, CommandResult, Context, Db, Error, Wait};

/// What `>` stands for: entries that the group has given to no one.
const UNDELIVERED: StreamId = StreamId::MAX;
const NEWEST_IN_GROUP: Error = Error::new(
    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this \
     consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just \
     return an empty result set.",
);
const UNDELIVERED_WITHOUT_GROUP: Error = Error::new(
    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> \
     option.",
);

#[derive(Default)]
struct Request<'a> {
    count: usize,
    blocks: bool,
    timeout_ms: Option<u64>,
    group_and_consumer: Option<(&'a [u8], &'a [u8])>,
    skips_pending: bool,
    keys: Argv<'a>,
    ids: Argv<'a>,
}

impl<'a> Request<'a> {
    fn parse(args: &mut Args<'a>, in_group: bool, now_ms: u64) -> CommandResult<Self> {
        let mut request = Request { count: usize::MAX, ..Request::default() };
        loop {
            match args.keyword().ok_or(Error::SYNTAX)?.upper() {
                b"BLOCK" => (request.blocks, request.timeout_ms) = (true, args.timeout_ms(now_ms)?),
                b"COUNT" => request.count = count_or_all(args.integer()?),
                b"GROUP" if args.len() >= 2 && !in_group => return Err(needs_group("GROUP")),
                b"GROUP" => request.group_and_consumer = Some((args.bytes()?, args.bytes()?)),
                b"NOACK" if !in_group => return Err(needs_group("NOACK")),
                b"NOACK" => request.skips_pending = true,
                b"STREAMS" if !args.is_empty() => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        if !args.len().is_multiple_of(2) {
            let (name, symbol) = (args.spec().name, if in_group { '>' } else { '$' });
            return Err(Error::text(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{symbol}' \
                 must be specified."
            )));
        }
        (request.keys, request.ids) = (args.take(args.len() / 2)?, args.rest());
        Ok(request)
    }

    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.keys.iter().zip(self.ids.iter())
    }

    /// Redis looks each key up twice, which shows in its hits, misses and `keymiss` events.
    fn count_second_lookups(&self, db: &Db) {
        self.keys.iter().for_each(|key| _ = db.inspect(key));
    }

    fn wait(&self) -> Wait {
        Wait::new(self.keys.iter(), Kind::Stream, self.timeout_ms)
    }
}

pub(super) fn count_or_all(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

fn needs_group(option: &str) -> Error {
    let problem = "option is only supported by XREADGROUP. You called XREAD instead.";
    Error::text(format!("ERR The {option} {problem}"))
}

/// Starts a stream's part of the reply: a pair in RESP2, and a key of a map in RESP3.
fn begin_stream(key: &[u8], reply: &mut Reply) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

fn end_streams(list: OpenAggregate, served: usize, reply: &mut Reply) {
    match served {
        0 => reply.null_array(),
        _ if reply.is_resp3() => reply.close_map(list, served),
        _ => reply.close_array(list, served),
    }
}

fn after(id: StreamId) -> std::ops::RangeInclusive<StreamId> {
    id.successor().map_or(StreamId::MAX..=StreamId::ZERO, |next| next..=StreamId::MAX)
}

pub(super) fn xread(cx: &mut Context, args: &mut Args) -> CommandResult {
    let request = Request::parse(args, false, cx.now_ms)?;
    let (list, mut served, mut positions) = (cx.reply.open(), 0, Vec::new());
    for (key, id) in request.streams() {
        let stream = cx.db.read::<Stream>(key)?;
        let id = match id {
            b"$" => stream.map_or(StreamId::ZERO, |stream| stream.history().last_id),
            b">" => return Err(UNDELIVERED_WITHOUT_GROUP),
            id => ids::exact(id)?,
        };
        positions.push(id);
        let mut entries = stream.into_iter().flat_map(|stream| stream.range(after(id))).peekable();
        if entries.peek().is_some() {
            let start = cx.reply.len();
            begin_stream(key, cx.reply);
            reply_entries(entries.take(request.count), cx.reply);
            if !cx.budget.spend(cx.reply.len() - start) {
                return Err(Error::REPLY_TOO_LONG);
            }
            served += 1;
        }
    }
    request.count_second_lookups(&cx.db);
    end_streams(list, served, cx.reply);
    if served == 0 && request.blocks {
        let mut retry: OwnedArgv = args.argv().take(args.argv().len() - positions.len()).to_owned();
        positions.iter().for_each(|id| retry.push(&id.text()));
        cx.wait_for(Wait { retry_as: Some(retry), ..request.wait() });
    }
    Ok(())
}

pub(super) fn xreadgroup(cx: &mut Context, args: &mut Args) -> CommandResult {
    let request = Request::parse(args, true, cx.now_ms)?;
    let no_group = Error::new("ERR Missing GROUP option for XREADGROUP");
    let (name, consumer) = request.group_and_consumer.ok_or(no_group)?;
    let check = |(key, id): (_, &[u8])| {
        let group = GroupName { key, name };
        let missing = |_| group.missing(" in XREADGROUP with GROUP option");
        group.find(cx.db.read::<Stream>(key)?).map_err(missing)?;
        match id {
            [b'$'] => Err(NEWEST_IN_GROUP),
            [b'>'] => Ok((group, UNDELIVERED)),
            id => Ok((group, ids::exact(id)?)),
        }
    };
    let reads: Vec<_> = request.streams().map(check).collect::<CommandResult<_>>()?;
    let histories = reads.iter().filter(|(_, id)| *id != UNDELIVERED).map(|(group, _)| group.key);
    let whole_bytes = |key| cx.db.find(key).map_or(0, |entry| entry.memory_bytes());
    check_repeats(cx.budget, histories, whole_bytes)?;
    request.count_second_lookups(&cx.db);

    let (list, mut served) = (cx.reply.open(), 0);
    for (group, id) in reads {
        visit(cx, group, consumer, |visit| {
            if id == UNDELIVERED && !has_entry_after(visit.stream, visit.group.last_delivered) {
                return;
            }
            served += 1;
            begin_stream(group.key, visit.reply);
            match id {
                UNDELIVERED => read_new(visit, &request),
                id => read_pending(visit, id, request.count),
            }
        })?;
    }
    cx.db.count_changed(served);
    end_streams(list, served, cx.reply);
    if served == 0 && request.blocks {
        cx.wait_for(Wait { wakes_on_loss: true, ..request.wait() });
    }
    Ok(())
}

fn has_entry_after(stream: StreamRef, id: StreamId) -> bool {
    id < stream.history().last_id && stream.range(after(id)).next().is_some()
}

fn read_new(visit: &mut Visit, request: &Request) {
    let (stream, list, mut count) = (visit.stream, visit.reply.open(), 0);
    for entry in stream.range(after(visit.group.last_delivered)).take(request.count) {
        stream.advance(visit.group, entry.id);
        reply_entry(entry, visit.reply);
        count += 1;
        if !request.skips_pending {
            visit.deliver(entry.id, visit.now_ms, 1);
        }
    }
    visit.reply.close_array(list, count);
    if !request.skips_pending {
        visit.mark_active();
    }
}

/// Delivers again what the consumer has not acknowledged.
fn read_pending(visit: &mut Visit, after_id: StreamId, count: usize) {
    let consumer = visit.group.consumer(visit.consumer);
    let ids: Vec<_> =
        consumer.iter().flat_map(|it| it.pending(after(after_id))).take(count).collect();
    visit.reply.array(ids.len());
    for id in ids {
        if let Some(entry) = visit.stream.get(id) {
            reply_entry(entry, visit.reply);
            let before = visit.group.pending_entry(id).map_or(0, |pending| pending.deliveries);
            visit.deliver(id, visit.now_ms, one_more(before));
        } else {
            visit.reply.array(2);
            visit.reply.bulk(id.text());
            visit.reply.null_array();
        }
    }
}

/// A count of deliveries stops at the greatest that `RETRYCOUNT` can carry to a replica.
pub(super) fn one_more(deliveries: u64) -> u64 {
    deliveries.saturating_add(1).min(i64::MAX as u64)
}
