//! `LCS`: the longest common subsequence of two strings.

use slotmesh_core::resp::Reply;
use slotmesh_store::Text;

use crate::{Args, CommandResult, Context, Error};

#[derive(Default)]
struct Options {
    length_only: bool,
    positions: bool,
    with_lengths: bool,
    min_length: i64,
}

impl Options {
    fn parse(args: &mut Args) -> CommandResult<Options> {
        let mut options = Options::default();
        while let Some(word) = args.keyword() {
            match word.upper() {
                b"LEN" => options.length_only = true,
                b"IDX" => options.positions = true,
                b"WITHMATCHLEN" => options.with_lengths = true,
                b"MINMATCHLEN" => options.min_length = args.integer()?,
                _ => return Err(Error::SYNTAX),
            }
        }
        if options.length_only && options.positions {
            let both = "ERR If you want both the length and indexes, please just use IDX.";
            return Err(Error::new(both));
        }
        Ok(options)
    }
}

/// Bytes of the subsequence that are neighbours in both strings.
struct Match {
    left: usize,
    right: usize,
    len: usize,
}

pub(super) fn lcs(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (left, right) = (cx.db.read::<Text>(args.key()?), cx.db.read::<Text>(args.key()?));
    let (Ok(left), Ok(right)) = (left, right) else {
        return Err(Error::new("ERR The specified keys must contain string values"));
    };
    let (left, right) = (left.unwrap_or_default(), right.unwrap_or_default());
    let options = Options::parse(args)?;
    let matches = matches(left, right, &prefix_table(left, right, cx.max_string_bytes)?);
    let len = matches.iter().map(|found| found.len).sum();
    if options.positions {
        cx.reply.map(2);
        cx.reply.bulk("matches");
        reply_positions(&matches, &options, cx.reply);
        cx.reply.bulk("len");
        cx.reply.count(len);
    } else if options.length_only {
        cx.reply.count(len);
    } else {
        let parts = matches.iter().rev().map(|found| &left[found.left..][..found.len]);
        cx.reply.bulk(parts.collect::<Vec<_>>().concat());
    }
    Ok(())
}

/// The length of the answer for each pair of prefixes, a row for each prefix of `left`.
fn prefix_table(left: &[u8], right: &[u8], max_bytes: usize) -> CommandResult<Vec<u32>> {
    const TOO_LARGE: Error =
        Error::new("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len");
    const NO_ROOM: Error =
        Error::new("ERR Insufficient memory, failed allocating transient memory for LCS");
    let width = right.len() + 1;
    let fits = |cells: &usize| *cells <= max_bytes / size_of::<u32>();
    let cells = width.checked_mul(left.len() + 1).filter(fits).ok_or(TOO_LARGE)?;
    let mut table = Vec::new();
    table.try_reserve_exact(cells).map_err(|_| NO_ROOM)?;
    table.resize(cells, 0);
    for (row, byte) in left.iter().enumerate() {
        let (above, below) = table[row * width..].split_at_mut(width);
        let mut best = 0;
        for ((cell, above), other) in below[1..].iter_mut().zip(above.windows(2)).zip(right) {
            best = if byte == other { above[0] + 1 } else { above[1].max(best) };
            *cell = best;
        }
    }
    Ok(table)
}

/// The subsequence, last part first. Of several as long, it is the one that Redis picks.
fn matches(left: &[u8], right: &[u8], table: &[u32]) -> Vec<Match> {
    let best = |row: usize, column: usize| table[row * (right.len() + 1) + column];
    let (mut row, mut column, mut matches) = (left.len(), right.len(), Vec::new());
    while row > 0 && column > 0 {
        let pairs = left[..row].iter().rev().zip(right[..column].iter().rev());
        let len = pairs.take_while(|(left, right)| left == right).count();
        if len > 0 {
            (row, column) = (row - len, column - len);
            matches.push(Match { left: row, right: column, len });
        } else if best(row - 1, column) > best(row, column - 1) {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    matches
}

fn reply_positions(matches: &[Match], options: &Options, reply: &mut Reply) {
    let shown = matches.iter().filter(|found| found.len as i64 >= options.min_length);
    reply.array(shown.clone().count());
    for found in shown {
        reply.array(2 + usize::from(options.with_lengths));
        for start in [found.left, found.right] {
            reply.array(2);
            reply.count(start);
            reply.count(start + found.len - 1);
        }
        if options.with_lengths {
            reply.count(found.len);
        }
    }
}
