//! Writing whole strings.

use slotmesh_core::number::parse_i64;
use slotmesh_store::Text;

use crate::keys::{Clock, invalid_expiry};
use crate::{Args, CommandResult, Context, Error, Event, Expiry};

const SET: Event = Event::string("set");

/// An `EX`, `PX`, `EXAT` or `PXAT` option, whose number is checked only when it is used.
#[derive(Clone, Copy)]
pub(super) struct Lifetime<'a> {
    clock: Clock,
    amount: &'a [u8],
}

impl<'a> Lifetime<'a> {
    /// Reads the option that `word` begins. It may repeat an earlier one, but not contradict it.
    pub(super) fn parse_into(
        lifetime: &mut Option<Self>,
        word: &[u8],
        args: &mut Args<'a>,
    ) -> CommandResult {
        let clock = match word {
            b"EX" => Clock::Seconds,
            b"PX" => Clock::Milliseconds,
            b"EXAT" => Clock::UnixSeconds,
            b"PXAT" => Clock::UnixMilliseconds,
            _ => return Err(Error::SYNTAX),
        };
        match lifetime.replace(Lifetime { clock, amount: args.bytes()? }) {
            Some(earlier) if earlier.clock != clock => Err(Error::SYNTAX),
            _ => Ok(()),
        }
    }

    pub(super) fn end_ms(self, now_ms: u64, args: &Args) -> CommandResult<i64> {
        let amount = parse_i64(self.amount).ok_or(Error::NOT_INTEGER)?;
        let end_ms = self.clock.to_unix_ms(amount, now_ms).filter(|_| amount > 0);
        end_ms.ok_or_else(|| invalid_expiry(args))
    }
}

#[derive(Default)]
struct SetOptions<'a> {
    only_if_absent: bool,
    only_if_present: bool,
    returns_old: bool,
    keeps_expiry: bool,
    lifetime: Option<Lifetime<'a>>,
}

impl<'a> SetOptions<'a> {
    fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        let mut options = SetOptions::default();
        while let Some(word) = args.keyword() {
            match word.upper() {
                b"NX" => options.only_if_absent = true,
                b"XX" => options.only_if_present = true,
                b"GET" => options.returns_old = true,
                b"KEEPTTL" => options.keeps_expiry = true,
                word => Lifetime::parse_into(&mut options.lifetime, word, args)?,
            }
        }
        let conflicts = (options.only_if_absent && options.only_if_present)
            || (options.keeps_expiry && options.lifetime.is_some());
        if conflicts { Err(Error::SYNTAX) } else { Ok(options) }
    }

    fn allow_write(&self, exists: impl Fn() -> bool) -> bool {
        (!self.only_if_absent || !exists()) && (!self.only_if_present || exists())
    }
}

pub(super) fn set(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, value) = (args.key()?, args.bytes()?);
    if !args.is_empty() {
        return set_with_options(cx, key, value, args);
    }
    cx.db.put_string(key, value, Expiry::Never, SET);
    cx.reply.ok();
    Ok(())
}

fn set_with_options(cx: &mut Context, key: &[u8], value: &[u8], args: &mut Args) -> CommandResult {
    let options = SetOptions::parse(args)?;
    let end_ms = options.lifetime.map(|lifetime| lifetime.end_ms(cx.now_ms, args)).transpose()?;
    let writes = options.allow_write(|| cx.db.find(key).is_some());
    match (options.returns_old, writes) {
        (true, _) => cx.reply.bulk_or_null(cx.db.read::<Text>(key)?),
        (false, true) => cx.reply.ok(),
        (false, false) => cx.reply.null(),
    }
    match end_ms {
        _ if !writes => {}
        Some(end_ms) => put_until(cx, key, value, end_ms),
        None if options.keeps_expiry => cx.db.put_string(key, value, Expiry::Keep, SET),
        None => cx.db.put_string(key, value, Expiry::Never, SET),
    }
    Ok(())
}

fn put_until(cx: &mut Context, key: &[u8], value: &[u8], end_ms: i64) {
    cx.db.put_string(key, value, Expiry::AtMs(end_ms as u64), SET);
    cx.db.notify(key, Event::EXPIRE);
    let mut digits = itoa::Buffer::new();
    cx.db.replicate_as(&[b"SET", key, value, b"PXAT", digits.format(end_ms).as_bytes()]);
    if cx.db.is_past(end_ms) {
        cx.db.expire(key, 0);
    }
}

pub(super) fn setex(cx: &mut Context, args: &mut Args) -> CommandResult {
    set_for(cx, args, Clock::Seconds)
}

pub(super) fn psetex(cx: &mut Context, args: &mut Args) -> CommandResult {
    set_for(cx, args, Clock::Milliseconds)
}

fn set_for(cx: &mut Context, args: &mut Args, clock: Clock) -> CommandResult {
    let (key, amount, value) = (args.key()?, args.bytes()?, args.bytes()?);
    put_until(cx, key, value, Lifetime { clock, amount }.end_ms(cx.now_ms, args)?);
    cx.reply.ok();
    Ok(())
}

pub(super) fn getset(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, value) = (args.key()?, args.bytes()?);
    cx.reply.bulk_or_null(cx.db.read::<Text>(key)?);
    cx.db.put_string(key, value, Expiry::Never, SET);
    cx.db.replicate_as(&[b"SET", key, value]);
    Ok(())
}

pub(super) fn mset(cx: &mut Context, args: &mut Args) -> CommandResult {
    let pairs = args.pairs()?;
    cx.db.count_changed(pairs.len());
    cx.db.prefetch(pairs.clone().map(|(key, _)| key));
    pairs.for_each(|(key, value)| cx.db.put_string(key, value, Expiry::Never, SET));
    cx.reply.ok();
    Ok(())
}

/// `MSETNX`, and `SETNX`, which is the same with one pair.
pub(super) fn msetnx(cx: &mut Context, args: &mut Args) -> CommandResult {
    let pairs = args.pairs()?;
    let are_free = pairs.clone().all(|(key, _)| cx.db.find(key).is_none());
    if are_free {
        cx.db.count_changed(pairs.len());
        pairs.for_each(|(key, value)| cx.db.put_string(key, value, Expiry::Never, SET));
    }
    cx.reply.integer(are_free.into());
    Ok(())
}
