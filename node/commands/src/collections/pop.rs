//! Pops that choose among keys and may wait: `BLPOP`, `LMPOP`, `BZPOPMIN`, `ZMPOP` and their kin.

use slotmesh_core::resp::Argv;
use slotmesh_store::{End, Typed};

use super::NO_KEYS;
use crate::{Args, CommandResult, Context, Error, Wait};

/// What a command does when all its keys are missing.
#[derive(Clone, Copy)]
pub(crate) enum IfEmpty {
    Reply,
    Wait { timeout_ms: Option<u64> },
}

impl IfEmpty {
    pub fn parse_wait(cx: &Context, args: &mut Args) -> CommandResult<Self> {
        Ok(IfEmpty::Wait { timeout_ms: args.timeout_seconds(cx.now_ms)? })
    }
}

/// The arguments of `LMPOP` and `ZMPOP`.
pub(crate) struct MultiPop<'a> {
    pub keys: Argv<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    /// `names` are the words for the front and the back.
    pub fn parse(args: &mut Args<'a>, names: [&str; 2]) -> CommandResult<Self> {
        let key_count = args.integer_or(1..=i64::MAX, NO_KEYS)?;
        let (keys, end) = (args.take(key_count as usize)?, parse_end(args, names)?);
        let mut count = 1;
        if args.accept("COUNT") {
            let not_positive = Error::new("ERR count should be greater than 0");
            count = args.integer_or(1..=i64::MAX, not_positive)? as usize;
        }
        args.end()?;
        Ok(MultiPop { keys, end, count })
    }

    /// The same after a timeout, which Redis checks last.
    pub fn parse_blocking(
        cx: &Context,
        args: &mut Args<'a>,
        names: [&str; 2],
    ) -> CommandResult<(Self, IfEmpty)> {
        let if_empty = IfEmpty::parse_wait(cx, args);
        Ok((Self::parse(args, names)?, if_empty?))
    }
}

pub(crate) fn parse_end(args: &mut Args, [front, back]: [&str; 2]) -> CommandResult<End> {
    if args.accept(front) {
        Ok(End::Front)
    } else if args.accept(back) {
        Ok(End::Back)
    } else {
        Err(Error::SYNTAX)
    }
}

/// The first of `keys` that exists. If none does, the command has been answered.
pub(crate) fn first_existing<'k, T: Typed>(
    cx: &mut Context,
    keys: Argv<'k>,
    if_empty: IfEmpty,
) -> CommandResult<Option<&'k [u8]>> {
    for key in keys {
        if cx.db.peek::<T>(key)?.is_some() {
            return Ok(Some(key));
        }
    }
    if let IfEmpty::Wait { timeout_ms } = if_empty {
        cx.wait_for(Wait::new(keys, T::KIND, timeout_ms));
    }
    cx.reply.null_array();
    Ok(None)
}
