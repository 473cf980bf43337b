//! What the commands on hashes, lists, sets and sorted sets have in common.

pub(crate) mod pop;
pub(crate) mod sample;
pub(crate) mod scan;

use std::ops::Range;

use slotmesh_core::resp::ReplyBudget;
use slotmesh_store::{Typed, Value};

use crate::{Args, CommandResult, Context, Db, Edit, Error, Event};

/// The most items named in one command that is made for replicas.
pub(crate) const ITEMS_PER_COMMAND: usize = 1024;

pub(crate) const NO_KEYS: Error = Error::new("ERR numkeys should be greater than 0");

/// Two inclusive indexes, of which a negative one counts from the end.
#[derive(Clone, Copy)]
pub(crate) struct Indexes {
    pub first: i64,
    pub last: i64,
}

impl Indexes {
    pub fn parse(args: &mut Args) -> CommandResult<Self> {
        Ok(Indexes { first: args.integer()?, last: args.integer()? })
    }

    /// The part of a collection of `len` that they cover.
    pub fn within(self, len: usize) -> Range<usize> {
        let from_front = |index: i64| if index < 0 { index + len as i64 } else { index };
        let start = from_front(self.first).clamp(0, len as i64);
        let end = from_front(self.last).saturating_add(1).clamp(start, len as i64);
        start as usize..end as usize
    }
}

/// Reads a limit, where zero means none.
pub(crate) fn parse_limit(args: &mut Args, if_negative: &'static str) -> CommandResult<usize> {
    let limit = args.integer_or(0..=i64::MAX, Error::new(if_negative))?;
    Ok(if limit == 0 { usize::MAX } else { limit as usize })
}

/// `SREM` and `ZREM`: removes the members named after the key, and replies how many it did.
pub(crate) fn remove_members<T: Typed>(
    cx: &mut Context,
    args: &mut Args,
    event: Event,
    remove: impl Fn(&mut T, &[u8]) -> bool,
) -> CommandResult {
    let removed = cx.db.update(args.key()?, event, |value: &mut T| {
        let removed = args.rest().iter().filter(|member| remove(value, member)).count();
        Ok(Edit::changed_if(removed > 0, removed))
    })?;
    cx.db.count_changed(removed.unwrap_or(0));
    cx.reply.count(removed.unwrap_or(0));
    Ok(())
}

/// Refuses a reply that is too long for the parts that it repeats. It is for a command that writes,
/// and so must know before it begins. Parts that come once are no more than the keys hold.
pub(crate) fn check_repeats<T: Ord + Copy>(
    mut budget: ReplyBudget,
    parts: impl Iterator<Item = T>,
    bytes_of: impl Fn(T) -> usize,
) -> CommandResult {
    let mut parts = Vec::from_iter(parts);
    parts.sort_unstable();
    let mut repeats = parts.windows(2).filter(|pair| pair[0] == pair[1]);
    let fits = repeats.all(|pair| budget.spend(bytes_of(pair[0])));
    if fits { Ok(()) } else { Err(Error::REPLY_TOO_LONG) }
}

/// Ends a command that stores its result: `len` items in `value`.
pub(crate) fn store<T: Typed + Into<Value>>(
    cx: &mut Context,
    key: &[u8],
    (value, len): (T, usize),
    event: Event,
) {
    cx.db.put(key, value, event);
    cx.reply.count(len);
}

/// Replicates `command key words...`, in as many commands as it takes. It never parts a pair.
pub(crate) fn replicate_in_batches(
    db: &mut Db,
    command: &[u8],
    key: &[u8],
    words: impl IntoIterator<Item = impl AsRef<[u8]>>,
) {
    let mut rest = words.into_iter().peekable();
    while db.keeps_log() && rest.peek().is_some() {
        let batch = Vec::from_iter(rest.by_ref().take(ITEMS_PER_COMMAND));
        let mut words = vec![command, key];
        words.extend(batch.iter().map(AsRef::as_ref));
        db.replicate_as(&words);
    }
}
