//! Adding and deleting entries.
//!
//! How much a trim with `~` removes depends on where nodes begin, which differs between servers. So
//! every trim is replicated as an exact one, to the length that it left.

use slotmesh_store::stream::{Keep, StreamId};
use slotmesh_store::{Packing, Stream, Typed};
use smallvec::{SmallVec, smallvec};

use super::ids::{self, NewId};
use crate::{Args, CommandResult, Context, Edit, Error, Event};

const XTRIM: Event = Event::stream("xtrim");
/// An entry must fit one listpack of an RDB file.
const MAX_ENTRY_BYTES: usize = 1 << 30;
/// Without `LIMIT`, a trim with `~` drops at most this many full nodes.
const DEFAULT_LIMIT_NODES: usize = 100;
const DEFAULT_LIMIT_IF_NODES_UNBOUNDED: usize = 10_000;
const MAX_DEFAULT_LIMIT: usize = 1_000_000;

#[derive(Default)]
struct Trim {
    keep: Option<Keep>,
    is_rough: bool,
    limit: Option<usize>,
}

impl Trim {
    /// Reads one option, and says whether the next argument began one.
    fn parse_option(&mut self, args: &mut Args) -> CommandResult<bool> {
        if args.len() < 2 {
            return Ok(false);
        }
        if args.accept("LIMIT") {
            self.limit = Some(not_negative(args, "LIMIT")? as usize);
            return Ok(true);
        }
        let by_length = args.accept("MAXLEN");
        if !by_length && !args.accept("MINID") {
            return Ok(false);
        }
        if self.keep.is_some() {
            return Err(syntax("MAXLEN and MINID options at the same time are not compatible"));
        }
        if args.len() >= 2 && !args.accept("=") {
            self.is_rough = args.accept("~");
        }
        self.keep = Some(match by_length {
            true => Keep::Newest(not_negative(args, "MAXLEN")?),
            false => Keep::From(ids::exact(args.bytes()?)?),
        });
        Ok(true)
    }

    fn check(&self, is_required: bool, is_replay: bool) -> CommandResult {
        match (self.keep, self.limit) {
            (None, Some(1..)) => {
                Err(syntax("LIMIT cannot be used without specifying a trimming strategy"))
            }
            (None, _) if is_required => {
                Err(syntax("XTRIM must be called with a trimming strategy"))
            }
            // Redis logs a rough trim as an exact one, and leaves its LIMIT in with no meaning.
            (_, Some(_)) if !self.is_rough && !is_replay => {
                Err(syntax("LIMIT cannot be used without the special ~ option"))
            }
            _ => Ok(()),
        }
    }

    fn apply(&self, stream: &mut Stream, packing: &Packing) -> usize {
        let limit = match (self.limit, packing.stream_node_entries) {
            (Some(0), _) => usize::MAX,
            (Some(limit), _) => limit,
            (None, 0) => DEFAULT_LIMIT_IF_NODES_UNBOUNDED,
            (None, entries) => entries.saturating_mul(DEFAULT_LIMIT_NODES).min(MAX_DEFAULT_LIMIT),
        };
        match self.keep {
            None => 0,
            Some(keep) if self.is_rough => stream.trim_nodes(keep, limit),
            Some(keep) => stream.trim(keep),
        }
    }
}

fn syntax(problem: &str) -> Error {
    Error::text(format!("ERR syntax error, {problem}"))
}

fn not_negative(args: &mut Args, option: &str) -> CommandResult<u64> {
    let negative = |_| Error::text(format!("ERR The {option} argument must be >= 0."));
    u64::try_from(args.integer()?).map_err(negative)
}

pub(super) fn xadd(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, mut trim, mut creates) = (args.key()?, Trim::default(), true);
    let new_id = loop {
        if args.accept("NOMKSTREAM") {
            creates = false;
        } else if !trim.parse_option(args)? {
            break args.optional().map(NewId::parse).transpose()?;
        }
    };
    trim.check(false, cx.db.is_replay())?;
    let new_id = new_id.filter(|_| !args.is_empty()).ok_or_else(|| args.arity_error())?;
    let fields = args.pairs()?;
    if new_id == NewId::Exact(StreamId::ZERO) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if !creates && cx.db.peek::<Stream>(key)?.is_none() {
        cx.reply.null();
        return Ok(());
    }
    let (id, trimmed_to) = cx.db.write(key, Event::stream("xadd"), |stream: &mut Stream| {
        let id = append(stream, new_id, fields.clone(), cx.now_ms, cx.packing)?;
        let has_trimmed = trim.apply(stream, cx.packing) > 0;
        Ok(Edit::Changed((id.text(), has_trimmed.then(|| stream.view().len()))))
    })?;
    cx.reply.bulk(id);

    let mut digits = itoa::Buffer::new();
    let mut words: SmallVec<[&[u8]; 16]> = smallvec![&b"XADD"[..], key];
    if let Some(len) = trimmed_to {
        cx.db.notify(key, XTRIM);
        words.extend([b"MAXLEN", digits.format(len).as_bytes()]);
    }
    words.push(&id);
    fields.for_each(|(name, value)| words.extend([name, value]));
    cx.db.replicate_as(&words);
    Ok(())
}

fn append<'a>(
    stream: &mut Stream,
    new_id: NewId,
    fields: impl slotmesh_store::stream::Pairs<'a>,
    now_ms: u64,
    packing: &Packing,
) -> CommandResult<StreamId> {
    const EXHAUSTED: Error =
        Error::new("ERR The stream has exhausted the last possible ID, unable to add more items");
    const TOO_SMALL: Error = Error::new(
        "ERR The ID specified in XADD is equal or smaller than the target stream top item",
    );
    let id = new_id.resolve(stream.view().history().last_id.successor().ok_or(EXHAUSTED)?, now_ms);
    if fields.clone().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_ENTRY_BYTES
    {
        return Err(Error::new("ERR Elements are too large to be stored"));
    }
    if stream.append(id, fields, packing) { Ok(id) } else { Err(TOO_SMALL) }
}

pub(super) fn xtrim(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, mut trim) = (args.key()?, Trim::default());
    while trim.parse_option(args)? {}
    args.end()?;
    trim.check(true, cx.db.is_replay())?;
    let outcome = cx.db.update(key, XTRIM, |stream: &mut Stream| {
        let trimmed = trim.apply(stream, cx.packing);
        Ok(Edit::changed_if(trimmed > 0, (trimmed, stream.view().len())))
    })?;
    let (trimmed, len) = outcome.unwrap_or_default();
    if trimmed > 0 {
        cx.db.replicate_as(&[b"XTRIM", key, b"MAXLEN", itoa::Buffer::new().format(len).as_bytes()]);
    }
    cx.db.count_changed(trimmed);
    cx.reply.count(trimmed);
    Ok(())
}

pub(super) fn xdel(cx: &mut Context, args: &mut Args) -> CommandResult {
    let deleted = cx.db.update(args.key()?, Event::stream("xdel"), |stream: &mut Stream| {
        let ids: Vec<StreamId> = args.rest().iter().map(ids::exact).collect::<Result<_, _>>()?;
        let deleted = ids.into_iter().filter(|id| stream.remove(*id)).count();
        Ok(Edit::changed_if(deleted > 0, deleted))
    })?;
    cx.db.count_changed(deleted.unwrap_or(0));
    cx.reply.count(deleted.unwrap_or(0));
    Ok(())
}

pub(super) fn xsetid(cx: &mut Context, args: &mut Args) -> CommandResult {
    let too_small = |what: &str, floor: &str| {
        Err(Error::text(format!("ERR The {what} specified in XSETID is smaller than {floor}")))
    };
    let (key, last_id) = (args.key()?, ids::exact(args.bytes()?)?);
    // Redis 7.0 lets the last ID fall below a deleted one, so a master or an AOF may do so.
    let checks_deleted = !cx.db.is_replay();
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::ZERO);
    while let Some(word) = args.keyword() {
        match word.upper() {
            b"ENTRIESADDED" => {
                let negative = |_| Error::new("ERR entries_added must be positive");
                entries_added = Some(u64::try_from(args.integer()?).map_err(negative)?);
            }
            b"MAXDELETEDID" => max_deleted_id = ids::exact(args.bytes()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id && checks_deleted {
            return too_small("ID", "the provided max_deleted_entry_id");
        }
    }
    let stream = cx.db.peek::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let mut history = stream.history();
    if last_id < history.max_deleted_id && checks_deleted {
        return too_small("ID", "current max_deleted_entry_id");
    } else if stream.last().is_some_and(|entry| last_id < entry.id) {
        return too_small("ID", "the target stream top item");
    } else if entries_added.is_some_and(|added| added < stream.len() as u64) {
        return too_small("entries_added", "the target stream length");
    }
    history.last_id = last_id;
    history.entries_added = entries_added.unwrap_or(history.entries_added);
    if max_deleted_id != StreamId::ZERO {
        history.max_deleted_id = max_deleted_id;
    }
    cx.db.update(key, Event::stream("xsetid").unwatched(), |stream: &mut Stream| {
        Ok(Edit::changed_if(stream.set_history(history), ()))
    })?;
    cx.reply.ok();
    Ok(())
}
