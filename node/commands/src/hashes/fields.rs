//! The arguments of the commands that name their fields after the word `FIELDS`.
//!
//! Redis 7.2 has none of these commands, so their errors are Valkey's.

use slotmesh_core::number::parse_i64;
use slotmesh_core::resp::Argv;
use slotmesh_store::MAX_FIELD_EXPIRY_MS;

use crate::keys::{Clock, invalid_expiry};
use crate::{Args, CommandResult, Error, Keyword};

pub(super) const MISCOUNTED: Error =
    Error::new("ERR numfields should be greater than 0 and match the provided number of fields");

/// Reads a time as Unix milliseconds.
pub(super) fn parse_time(
    args: &Args,
    clock: Clock,
    time: &[u8],
    now_ms: u64,
) -> CommandResult<u64> {
    let amount = parse_i64(time).ok_or(Error::NOT_INTEGER)?;
    let at_ms = clock.to_unix_ms(amount, now_ms).filter(|_| amount >= 0).map(|at_ms| at_ms as u64);
    at_ms.filter(|&at_ms| at_ms <= MAX_FIELD_EXPIRY_MS).ok_or_else(|| invalid_expiry(args))
}

/// Reads `FIELDS count field...`.
pub(super) fn parse_fields<'a>(args: &mut Args<'a>, miscounted: Error) -> CommandResult<Argv<'a>> {
    if !args.accept("FIELDS") {
        return Err(Error::SYNTAX);
    }
    parse_counted(args, 1, miscounted)
}

/// Reads options up to `FIELDS`, and then fields of `words_each` arguments.
pub(super) fn parse_options_and_fields<'a, O>(
    args: &mut Args<'a>,
    words_each: usize,
    parse_options: impl FnOnce(Argv<'a>) -> CommandResult<O>,
) -> CommandResult<(O, Argv<'a>)> {
    let rest = args.clone().rest();
    let mut candidates = rest.iter().take(rest.len().saturating_sub(1));
    let options = candidates.position(|word| word.eq_ignore_ascii_case(b"FIELDS"));
    let options = parse_options(args.take(options.ok_or(MISCOUNTED)?)?)?;
    args.bytes()?;
    Ok((options, parse_counted(args, words_each, MISCOUNTED)?))
}

fn parse_counted<'a>(
    args: &mut Args<'a>,
    words_each: usize,
    miscounted: Error,
) -> CommandResult<Argv<'a>> {
    let count = usize::try_from(args.integer()?).unwrap_or(0);
    if count == 0 || count.checked_mul(words_each) != Some(args.len()) {
        return Err(miscounted);
    }
    Ok(args.rest())
}

/// What `HGETEX` or `HSETEX` does to the expiry of its fields.
#[derive(Clone, Copy)]
pub(super) enum Lifetime<'a> {
    Keep,
    Persist,
    Until(Clock, &'a [u8]),
}

/// The options of `HGETEX` and `HSETEX`.
#[derive(Default)]
pub(super) struct Options<'a> {
    pub lifetime: Option<Lifetime<'a>>,
    /// Whether the key must exist, or must not.
    pub key_exists: Option<bool>,
    /// Whether all the fields must exist, or none.
    pub fields_exist: Option<bool>,
}

impl<'a> Options<'a> {
    /// `is_set` tells `HSETEX` from `HGETEX`. An option may be repeated, but not contradicted.
    pub fn parse(options: Argv<'a>, is_set: bool) -> CommandResult<Self> {
        let (mut parsed, mut words) = (Options::default(), options.iter());
        while let Some(word) = words.next() {
            let mut until = |clock| words.next().map(|time| Lifetime::Until(clock, time));
            let is_valid = match (Keyword::new(word).upper(), is_set) {
                (b"EX", _) => parsed.set_lifetime(until(Clock::Seconds)),
                (b"PX", _) => parsed.set_lifetime(until(Clock::Milliseconds)),
                (b"EXAT", _) => parsed.set_lifetime(until(Clock::UnixSeconds)),
                (b"PXAT", _) => parsed.set_lifetime(until(Clock::UnixMilliseconds)),
                (b"PERSIST", false) => parsed.set_lifetime(Some(Lifetime::Persist)),
                (b"KEEPTTL", true) => parsed.set_lifetime(Some(Lifetime::Keep)),
                (b"NX", true) => parsed.key_exists.replace(false) != Some(true),
                (b"XX", true) => parsed.key_exists.replace(true) != Some(false),
                (b"FNX", true) => parsed.fields_exist.replace(false) != Some(true),
                (b"FXX", true) => parsed.fields_exist.replace(true) != Some(false),
                _ => false,
            };
            if !is_valid {
                return Err(Error::SYNTAX);
            }
        }
        Ok(parsed)
    }

    fn set_lifetime(&mut self, new: Option<Lifetime<'a>>) -> bool {
        use Lifetime::{Keep, Persist, Until};
        match (std::mem::replace(&mut self.lifetime, new), new) {
            (Some(Until(old, _)), Some(Until(new, _))) => old == new,
            (None, Some(_)) | (Some(Keep), Some(Keep)) | (Some(Persist), Some(Persist)) => true,
            _ => false,
        }
    }
}
