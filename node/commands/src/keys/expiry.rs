//! Setting and reading the time at which a key ends.

use slotmesh_core::resp::Argv;

use crate::{Args, CommandResult, Context, Error, Event, Keyword};

/// The way in which a command states a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clock {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl Clock {
    /// `None` on overflow.
    pub(crate) fn to_unix_ms(self, amount: i64, now_ms: u64) -> Option<i64> {
        amount.checked_mul(self.unit_ms() as i64)?.checked_add(self.origin_ms(now_ms) as i64)
    }

    /// A time as this clock shows it, to the nearest unit.
    pub(crate) fn reading(self, at_ms: u64, now_ms: u64) -> i64 {
        let ms = at_ms.saturating_sub(self.origin_ms(now_ms));
        (ms.saturating_add(self.unit_ms() / 2) / self.unit_ms()) as i64
    }

    fn unit_ms(self) -> u64 {
        if matches!(self, Clock::Seconds | Clock::UnixSeconds) { 1000 } else { 1 }
    }

    fn origin_ms(self, now_ms: u64) -> u64 {
        if matches!(self, Clock::Seconds | Clock::Milliseconds) { now_ms } else { 0 }
    }
}

pub(crate) fn invalid_expiry(args: &Args) -> Error {
    Error::text(format!("ERR invalid expire time in '{}' command", args.spec().name))
}

/// Makes a key that exists end at `at_ms`, which may be at once.
pub(crate) fn expire_at(cx: &mut Context, key: &[u8], at_ms: i64) {
    if cx.db.is_past(at_ms) {
        cx.db.delete(key, Event::DEL);
        cx.db.replicate_as(&[b"DEL", key]);
    } else {
        cx.db.set_expiry(key, Some(at_ms.max(0) as u64), Event::EXPIRE);
        cx.db.replicate_as(&[b"PEXPIREAT", key, itoa::Buffer::new().format(at_ms).as_bytes()]);
    }
}

/// `NX`, `XX`, `GT` and `LT`: when a key or field may be given a new expiry time.
#[derive(Default)]
pub(crate) struct Conditions {
    has_none: bool,
    has_one: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    pub(crate) fn parse(options: Argv) -> CommandResult<Conditions> {
        let mut only = Conditions::default();
        for word in options.iter().map(Keyword::new) {
            match word.upper() {
                b"NX" => only.has_none = true,
                b"XX" => only.has_one = true,
                b"GT" => only.later = true,
                b"LT" => only.sooner = true,
                _ => return Err(Error::joined(&[b"ERR Unsupported option ", word.original()])),
            }
        }
        if only.has_none && (only.has_one || only.later || only.sooner) {
            Err(Error::new("ERR NX and XX, GT or LT options at the same time are not compatible"))
        } else if only.later && only.sooner {
            Err(Error::new("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(only)
        }
    }

    /// No expiry counts as ending later than any time.
    pub(crate) fn allow(&self, current_ms: Option<u64>, new_ms: i64) -> bool {
        let Some(current_ms) = current_ms else { return !self.has_one && !self.later };
        let current_ms = current_ms as i64;
        !self.has_none
            && (!self.later || new_ms > current_ms)
            && (!self.sooner || new_ms < current_ms)
    }
}

pub(super) fn set(cx: &mut Context, args: &mut Args, clock: Clock) -> CommandResult {
    let (key, amount) = (args.key()?, args.integer());
    let conditions = Conditions::parse(args.rest())?;
    let at_ms = clock.to_unix_ms(amount?, cx.now_ms).ok_or_else(|| invalid_expiry(args))?;
    let entry = cx.db.find(key);
    let applies = entry.is_some_and(|entry| conditions.allow(entry.expires_at_ms(), at_ms));
    if applies {
        expire_at(cx, key, at_ms);
    }
    cx.reply.integer(applies.into());
    Ok(())
}

pub(super) fn get(cx: &mut Context, args: &mut Args, clock: Clock) -> CommandResult {
    cx.reply.integer(match cx.db.inspect(args.key()?).map(|entry| entry.expires_at_ms()) {
        None => -2,
        Some(None) => -1,
        Some(Some(at_ms)) => clock.reading(at_ms, cx.now_ms),
    });
    Ok(())
}

pub(super) fn persist(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    let expires = cx.db.find(key).is_some_and(|entry| entry.expires_at_ms().is_some());
    if expires {
        cx.db.set_expiry(key, None, Event::PERSIST);
    }
    cx.reply.integer(expires.into());
    Ok(())
}
