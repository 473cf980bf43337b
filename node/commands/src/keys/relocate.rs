//! Deleting, renaming, moving and copying keys.

use slotmesh_store::{Entry, Key, Value};

use super::databases::INDEX_RANGE;
use crate::{Args, CommandResult, Context, Db, Error, Event, Expiry};

const SAME_KEY: Error = Error::new("ERR source and destination objects are the same");

/// `DEL` and `UNLINK`: both free a large value on another thread.
pub(super) fn del(cx: &mut Context, args: &mut Args) -> CommandResult {
    let deleted = args.rest().iter().filter(|key| cx.db.delete(key, Event::DEL)).count();
    cx.db.count_changed(deleted);
    cx.reply.count(deleted);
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
    cx.db.find(from).ok_or(Error::NO_SUCH_KEY)?;
    if from == to || (!replaces && cx.db.find(to).is_some()) {
        return Ok(false);
    }
    let entry = cx.db.take(from, Event::SILENT).ok_or(Error::NO_SUCH_KEY)?;
    settle_at(&mut cx.db, to, &entry);
    // As in Redis, these follow the `new` event of the destination.
    cx.db.notify(from, Event::generic("rename_from").unwatched());
    cx.db.notify(to, Event::generic("rename_to").unwatched());
    Ok(true)
}

pub(super) fn move_key(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    let target = cx.db.check_index(args.integer_in(INDEX_RANGE)?)?;
    if target == cx.db.index() {
        return Err(SAME_KEY);
    }
    let is_free = cx.db.in_database(target, |db| db.find(key).is_none());
    let entry = is_free.then(|| cx.db.take(key, Event::SILENT)).flatten();
    cx.reply.integer(entry.is_some().into());
    if let Some(entry) = entry {
        cx.db.in_database(target, |db| settle_at(db, key, &entry));
        cx.db.notify(key, Event::generic("move_from").unwatched());
        cx.db.in_database(target, |db| db.notify(key, Event::generic("move_to").unwatched()));
    }
    Ok(())
}

/// Puts back an entry that was taken, with its record of use, so that a hot key stays hot.
fn settle_at(db: &mut Db, key: &[u8], entry: &Entry) {
    let (value, expiry) = contents(entry);
    db.put_anew(key, value, expiry, Event::SILENT);
    // Not a read, which would log the removal of expired fields ahead of the command itself.
    if let Some(placed) = db.keyspace().get(db.index(), Key::new(key)) {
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
    let source = cx.db.glance(from).map(contents);
    let source =
        source.filter(|_| replaces || cx.db.in_database(target, |db| db.find(to).is_none()));
    cx.reply.integer(source.is_some().into());
    if let Some((value, expiry)) = source {
        cx.db.in_database(target, |db| db.put_anew(to, value, expiry, Event::generic("copy_to")));
    }
    Ok(())
}

/// Takes constant time for a large value, whose nodes are shared until one side is written.
fn contents(entry: &Entry) -> (Value, Expiry) {
    (entry.to_value(), entry.expires_at_ms().into())
}
