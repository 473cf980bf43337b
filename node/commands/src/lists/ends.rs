//! Pushing, popping and moving at the ends of lists, with and without waiting.

use slotmesh_core::resp::Argv;
use slotmesh_store::{End, Kind, List, Member, Packing, Typed};

use crate::collections::pop::{IfEmpty, MultiPop, first_existing, parse_end};
use crate::{Args, CommandResult, Context, Edit, Event, Wait};

const END_NAMES: [&str; 2] = ["LEFT", "RIGHT"];

fn push_event(end: End) -> Event {
    Event::list(if end == End::Front { "lpush" } else { "rpush" })
}

fn pop_event(end: End) -> Event {
    Event::list(if end == End::Front { "lpop" } else { "rpop" })
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Front { b"LPOP" } else { b"RPOP" }
}

fn push_all(list: &mut List, end: End, items: Argv, packing: &Packing) -> Edit<usize> {
    items.iter().for_each(|item| list.push(end, item, packing));
    Edit::Changed(list.view().len())
}

pub(super) fn push(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let (key, items) = (args.key()?, args.rest());
    let len =
        cx.db.write(key, push_event(end), |list| Ok(push_all(list, end, items, cx.packing)))?;
    cx.db.count_changed(items.len());
    cx.reply.count(len);
    Ok(())
}

pub(super) fn push_if_exists(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let (key, items) = (args.key()?, args.rest());
    let len =
        cx.db.update(key, push_event(end), |list| Ok(push_all(list, end, items, cx.packing)))?;
    cx.db.count_changed(len.map_or(0, |_| items.len()));
    cx.reply.count(len.unwrap_or(0));
    Ok(())
}

/// Pops one item into the reply, or an array of `count`. Returns how many, if there is such a key.
fn pop_into_reply(
    cx: &mut Context,
    key: &[u8],
    end: End,
    count: Option<usize>,
) -> CommandResult<Option<usize>> {
    let popped = cx.db.update(key, pop_event(end), |list: &mut List| {
        let indexes = end.indexes(count.unwrap_or(1), list.view().len());
        let popped = indexes.len();
        if count.is_some() {
            cx.reply.array(popped);
        }
        list.view().range(indexes.clone(), end).for_each(|item| cx.reply.bulk(item));
        list.remove_range(indexes);
        Ok(Edit::changed_if(popped > 0, popped))
    })?;
    cx.db.count_changed(popped.unwrap_or(0));
    Ok(popped)
}

pub(super) fn pop(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let key = args.key()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.count()?),
        _ => return Err(args.arity_error()),
    };
    match (pop_into_reply(cx, key, end, count)?, count) {
        (None, None) => cx.reply.null(),
        (None, Some(_)) => cx.reply.null_array(),
        (Some(_), _) => {}
    }
    Ok(())
}

pub(super) fn blocking_pop(cx: &mut Context, args: &mut Args, end: End) -> CommandResult {
    let (keys, if_empty) = (args.take(args.len() - 1)?, IfEmpty::parse_wait(cx, args)?);
    let Some(key) = first_existing::<List>(cx, keys, if_empty)? else { return Ok(()) };
    cx.reply.array(2);
    cx.reply.bulk(key);
    pop_into_reply(cx, key, end, None)?;
    cx.db.replicate_as(&[pop_command(end), key]);
    Ok(())
}

pub(super) fn lmpop(cx: &mut Context, args: &mut Args) -> CommandResult {
    multi_pop(cx, (MultiPop::parse(args, END_NAMES)?, IfEmpty::Reply))
}

pub(super) fn blmpop(cx: &mut Context, args: &mut Args) -> CommandResult {
    multi_pop(cx, MultiPop::parse_blocking(cx, args, END_NAMES)?)
}

fn multi_pop(cx: &mut Context, (request, if_empty): (MultiPop, IfEmpty)) -> CommandResult {
    let Some(key) = first_existing::<List>(cx, request.keys, if_empty)? else { return Ok(()) };
    cx.reply.array(2);
    cx.reply.bulk(key);
    let popped = pop_into_reply(cx, key, request.end, Some(request.count))?.unwrap_or(0);
    cx.db.replicate_as(&[pop_command(request.end), key, &Member::from(popped as i64)]);
    Ok(())
}

/// The arguments of `LMOVE` and its kin.
struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        let (source, destination) = (args.key()?, args.key()?);
        let (from, to) = (parse_end(args, END_NAMES)?, parse_end(args, END_NAMES)?);
        Ok(Move { source, destination, from, to })
    }

    fn parse_back_to_front(args: &mut Args<'a>) -> CommandResult<Self> {
        Ok(Move { source: args.key()?, destination: args.key()?, from: End::Back, to: End::Front })
    }

    /// Returns whether there was an item. It pushes before it pops, which is the order of Redis's
    /// events, and keeps a list that is moved onto itself from ever being empty.
    fn run(&self, cx: &mut Context) -> CommandResult<bool> {
        let source = cx.db.peek::<List>(self.source)?;
        let item =
            source.and_then(|list| list.range(self.from.indexes(1, list.len()), self.from).next());
        let Some(item) = item.map(<[u8]>::to_vec) else {
            cx.reply.null();
            return Ok(false);
        };
        cx.db.write(self.destination, push_event(self.to), |list: &mut List| {
            list.push(self.to, &item, cx.packing);
            Ok(Edit::Changed(()))
        })?;
        pop_into_reply(cx, self.source, self.from, None)?;
        Ok(true)
    }

    /// Reads the timeout, and is replicated as `command` without it.
    fn run_or_wait(&self, cx: &mut Context, args: &mut Args, command: &[u8]) -> CommandResult {
        let timeout_ms = args.timeout_seconds(cx.now_ms)?;
        if self.run(cx)? {
            let arguments = args.argv().take(args.argv().len() - 1).skip(1);
            cx.db.replicate_as(&[command].into_iter().chain(arguments).collect::<Vec<_>>());
        } else {
            cx.wait_for(Wait::new([self.source], Kind::List, timeout_ms));
        }
        Ok(())
    }
}

pub(super) fn lmove(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::parse(args)?.run(cx).map(drop)
}

pub(super) fn rpoplpush(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::parse_back_to_front(args)?.run(cx).map(drop)
}

pub(super) fn blmove(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::parse(args)?.run_or_wait(cx, args, b"LMOVE")
}

pub(super) fn brpoplpush(cx: &mut Context, args: &mut Args) -> CommandResult {
    Move::parse_back_to_front(args)?.run_or_wait(cx, args, b"RPOPLPUSH")
}
