//! `HSCAN`, `SSCAN` and `ZSCAN`.

use slotmesh_core::resp::Reply;
use slotmesh_store::Member;

use crate::keys::scan::{ScanOptions, parse_cursor};
use crate::{Args, CommandResult, Context, Db};

/// One step of a scan: where it starts, and the members and values that it has met.
pub(crate) struct ScanPage<'a, V> {
    pub cursor: u64,
    pub count: usize,
    found: Vec<(Member<'a>, V)>,
}

impl<'a, V> ScanPage<'a, V> {
    pub fn offer(&mut self, name: impl Into<Member<'a>>, value: V) {
        self.found.push((name.into(), value));
    }
}

/// How a kind of collection with values replies them.
pub(crate) struct Values<V> {
    /// The option that leaves them out.
    pub omitted_by: &'static str,
    pub write: fn(&mut Reply, V),
}

/// Runs the command. `walk` offers members to the step, and returns the next cursor.
pub(crate) fn scan<'a, 'd, C, V>(
    cx: &'a mut Context<'d>,
    args: &mut Args,
    read: impl FnOnce(&'a Db<'d>, &[u8]) -> CommandResult<Option<C>>,
    mut values: Option<Values<V>>,
    walk: impl FnOnce(C, &mut ScanPage<'a, V>) -> u64,
) -> CommandResult {
    let (key, cursor) = (args.key()?, parse_cursor(args.bytes()?)?);
    let (mut next, mut found) = (0, Vec::new());
    if let Some(collection) = read(&cx.db, key)? {
        let options = ScanOptions::parse(args, values.as_ref().map(|values| values.omitted_by))?;
        let mut step = ScanPage { cursor, count: options.count, found };
        next = walk(collection, &mut step);
        found = step.found;
        found.retain(|(name, _)| options.matches(name));
        values.take_if(|_| options.names_only);
    }
    cx.reply.array(2);
    cx.reply.bulk_integer(next as i64);
    cx.reply.array(found.len() * if values.is_some() { 2 } else { 1 });
    for (name, value) in found {
        cx.reply.bulk(name);
        if let Some(values) = &values {
            (values.write)(cx.reply, value);
        }
    }
    Ok(())
}
