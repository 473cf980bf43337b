//! Deleting, renaming, moving and copying keys.

use slotmesh_store::{Entry, Value};

use super::databases::INDEX_RANGE;
use crate::{Args, CommandResult, Context, Db, Error, Event, Expiry};

const SAME_KEY: Error = Error::new("ERR source and destination objects are the same");

/// `DEL` and `UNLINK`: both free a large value on another thread.
pub(super) fn del(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(args.rest().iter().filter(|key| cx.db.delete(key, Event::DEL)).count());
    Ok(())
}

pub(super) fn rename(cx: &mut Context, args: &mut Args) -> CommandResult {
    rename_key(cx, args.key()?, args.key()?, true)?;
    cx.reply.ok();
    Ok(())
}

pub(super) fn renamenx(cx: &mut Context, args: &mut Args) -> CommandResult {
    let renamed = rename_key(cx, args.key()?, args.key()?, false)?;
    cx.reply.integer(renamed.into());
    Ok(())
}

fn rename_key(cx: &mut Context, from: &[u8], to: &[u8], replaces: bool) -> CommandResult<bool> {
    cx.db.peek_entry(from).ok_or(Error::NO_SUCH_KEY)?;
    if from == to || (!replaces && cx.db.peek_entry(to).is_some()) {
        return Ok(false);
    }
    let entry = cx.db.take(from, Event::generic("rename_from")).ok_or(Error::NO_SUCH_KEY)?;
    settle_at(&mut cx.db, to, &entry, Event::generic("rename_to"));
    Ok(true)
}

pub(super) fn move_key(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    let target = cx.db.check_index(args.integer_in(INDEX_RANGE)?)?;
    if target == cx.db.index() {
        return Err(SAME_KEY);
    }
    let is_free = cx.db.in_database(target, |db| db.peek_entry(key).is_none());
    let entry = is_free.then(|| cx.db.take(key, Event::generic("move_from"))).flatten();
    cx.reply.integer(entry.is_some().into());
    if let Some(entry) = entry {
        cx.db.in_database(target, |db| settle_at(db, key, &entry, Event::generic("move_to")));
    }
    Ok(())
}

/// Puts back an entry that was taken, with its record of use, so that a hot key stays hot.
fn settle_at(db: &mut Db, key: &[u8], entry: &Entry, event: Event) {
    let (value, expiry) = contents(entry);
    db.put_value(key, value, expiry, event);
    if let Some(placed) = db.peek_entry(key) {
        placed.set_usage(entry.usage());
    }
}

pub(super) fn copy(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (from, to) = (args.key()?, args.key()?);
    let (mut target, mut replaces) = (cx.db.index(), false);
    while let Some(word) = args.keyword() {
        match word.upper() {
            b"REPLACE" => replaces = true,
            b"DB" => target = cx.db.check_index(args.integer_in(INDEX_RANGE)?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if from == to && target == cx.db.index() {
        return Err(SAME_KEY);
    }
    let is_free = replaces || cx.db.in_database(target, |db| db.peek_entry(to).is_none());
    let source = cx.db.entry(from).filter(|_| is_free).map(contents);
    cx.reply.integer(source.is_some().into());
    if let Some((value, expiry)) = source {
        cx.db.in_database(target, |db| db.put_value(to, value, expiry, Event::generic("copy_to")));
    }
    Ok(())
}

/// Takes constant time for a large value, whose nodes are shared until one side is written.
fn contents(entry: &Entry) -> (Value, Expiry) {
    (entry.to_value(), entry.expires_at_ms().into())
}
