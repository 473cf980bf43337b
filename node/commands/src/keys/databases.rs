//! Whole databases.

use crate::{Args, CommandResult, Context, Error};

/// Redis reads a database's number as a C `int`.
pub(super) const INDEX_RANGE: std::ops::RangeInclusive<i64> = i32::MIN as i64..=i32::MAX as i64;

pub(super) fn dbsize(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.reply.count(cx.db.key_count());
    Ok(())
}

pub(super) fn flushdb(cx: &mut Context, args: &mut Args) -> CommandResult {
    flush(cx, args, cx.db.index()..cx.db.index() + 1)
}

pub(super) fn flushall(cx: &mut Context, args: &mut Args) -> CommandResult {
    flush(cx, args, 0..cx.db.keyspace().databases())
}

/// In either mode the keys are gone at once, and their memory is freed on another thread.
fn flush(cx: &mut Context, args: &mut Args, databases: std::ops::Range<usize>) -> CommandResult {
    let _mode = args.accept("SYNC") || args.accept("ASYNC");
    args.end()?;
    databases.for_each(|db| cx.db.flush(db));
    cx.reply.ok();
    Ok(())
}

pub(super) fn swapdb(cx: &mut Context, args: &mut Args) -> CommandResult {
    let first = args.integer_or(INDEX_RANGE, Error::new("ERR invalid first DB index"))?;
    let second = args.integer_or(INDEX_RANGE, Error::new("ERR invalid second DB index"))?;
    cx.db.swap(cx.db.check_index(first)?, cx.db.check_index(second)?);
    cx.reply.ok();
    Ok(())
}
