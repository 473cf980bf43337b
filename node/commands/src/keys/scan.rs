//! Finding keys without knowing their names, and the options that all `SCAN` commands share.

use slotmesh_core::glob;
use slotmesh_store::Entry;

use crate::{Args, CommandResult, Context, Error};

const DEFAULT_COUNT: usize = 10;
/// After this many expired picks, `RANDOMKEY` settles for the first live key.
const MAX_RANDOM_PICKS: usize = 100;

pub(crate) fn parse_cursor(text: &[u8]) -> CommandResult<u64> {
    let cursor = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    cursor.ok_or(Error::new("ERR invalid cursor"))
}

pub(crate) struct ScanOptions<'a> {
    pub(crate) count: usize,
    pattern: &'a [u8],
    kind: Option<&'a [u8]>,
    pub(crate) names_only: bool,
}

impl<'a> ScanOptions<'a> {
    /// Reads `COUNT` and `MATCH`, and `TYPE` if the command walks keys. `names_only` is its
    /// option for leaving out values, if it has one.
    pub(crate) fn parse(args: &mut Args<'a>, names_only: Option<&str>) -> CommandResult<Self> {
        let mut options =
            ScanOptions { count: DEFAULT_COUNT, pattern: b"*", kind: None, names_only: false };
        while let Some(word) = args.keyword() {
            match word.upper() {
                b"COUNT" => match args.integer()? {
                    count @ 1.. => options.count = count as usize,
                    _ => return Err(Error::SYNTAX),
                },
                b"MATCH" => options.pattern = args.bytes()?,
                b"TYPE" if !args.spec().has_keys() => options.kind = Some(args.bytes()?),
                word if Some(word) == names_only.map(str::as_bytes) => options.names_only = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        matches(self.pattern, name)
    }

    fn selects(&self, entry: &Entry) -> bool {
        self.kind.is_none_or(|kind| kind.eq_ignore_ascii_case(entry.kind().name().as_bytes()))
            && self.matches(entry.key())
    }
}

fn matches(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || glob::matches(pattern, name, false)
}

pub(super) fn scan(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (cursor, options) = (parse_cursor(args.bytes()?)?, ScanOptions::parse(args, None)?);
    let mut keys = Vec::new();
    let next = cx.db.keyspace().scan(cx.db.index(), cursor, options.count, |entry| {
        if options.selects(entry) && cx.db.is_live(entry) {
            keys.push(entry.key().to_vec());
        }
    });
    cx.reply.array(2);
    cx.reply.bulk_integer(next as i64);
    cx.reply.array(keys.len());
    keys.iter().for_each(|key| cx.reply.bulk(key));
    Ok(())
}

pub(super) fn keys(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (pattern, list, mut count) = (args.bytes()?, cx.reply.open(), 0);
    for entry in cx.db.keyspace().iter(cx.db.index()) {
        if matches(pattern, entry.key()) && cx.db.is_live(entry) {
            cx.reply.bulk(entry.key());
            count += 1;
        }
    }
    cx.reply.close_array(list, count);
    Ok(())
}

pub(super) fn randomkey(cx: &mut Context, _: &mut Args) -> CommandResult {
    let (keyspace, db) = (cx.db.keyspace(), cx.db.index());
    let picks = (0..MAX_RANDOM_PICKS).map_while(|_| keyspace.random(db, cx.rng));
    let candidates = (cx.db.key_count() > 0).then(|| picks.chain(keyspace.iter(db)));
    let found = candidates.into_iter().flatten().find(|entry| cx.db.is_live(entry));
    cx.reply.bulk_or_null(found.map(Entry::key));
    Ok(())
}
