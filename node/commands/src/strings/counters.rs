//! Strings as numbers.

use slotmesh_core::number::parse_i64;
use slotmesh_store::Text;

use crate::long_double::LongDouble;
use crate::{Args, CommandResult, Context, Error, Event, Expiry};

pub(super) fn incr(cx: &mut Context, args: &mut Args) -> CommandResult {
    add(cx, args.key()?, 1)
}

pub(super) fn decr(cx: &mut Context, args: &mut Args) -> CommandResult {
    add(cx, args.key()?, -1)
}

pub(super) fn incrby(cx: &mut Context, args: &mut Args) -> CommandResult {
    add(cx, args.key()?, args.integer()?)
}

pub(super) fn decrby(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, step) = (args.key()?, args.integer()?);
    add(cx, key, step.checked_neg().ok_or(Error::new("ERR decrement would overflow"))?)
}

fn add(cx: &mut Context, key: &[u8], step: i64) -> CommandResult {
    let current = cx.db.peek::<Text>(key)?.map_or(Some(0), parse_i64).ok_or(Error::NOT_INTEGER)?;
    let total = current.checked_add(step).ok_or(Error::OVERFLOW)?;
    let mut digits = itoa::Buffer::new();
    cx.db.put_string(key, digits.format(total).as_bytes(), Expiry::Keep, Event::string("incrby"));
    cx.reply.integer(total);
    Ok(())
}

pub(super) fn incrbyfloat(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, step) = (args.key()?, args.bytes()?);
    let current = cx.db.peek::<Text>(key)?.map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let (current, step) = current.zip(LongDouble::parse(step)).ok_or(Error::NOT_FLOAT)?;
    let not_finite = Error::new("ERR increment would produce NaN or Infinity");
    let total = current.checked_add(step).ok_or(not_finite)?.to_text();
    cx.db.put_string(key, &total, Expiry::Keep, Event::string("incrbyfloat"));
    cx.db.replicate_as(&[b"SET", key, &total, b"KEEPTTL"]);
    cx.reply.bulk(total);
    Ok(())
}
