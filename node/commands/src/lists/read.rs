//! Reading and searching lists.

use slotmesh_store::{End, List, ListRef};

use crate::collections::Indexes;
use crate::collections::parse_limit;
use crate::{Args, CommandResult, Context, Error};

/// The position of an item, given an index that counts from the end if negative.
pub(super) fn position(index: i64, len: usize) -> Option<usize> {
    let index = if index < 0 { index + len as i64 } else { index };
    usize::try_from(index).ok().filter(|&index| index < len)
}

/// The positions of `wanted` among the `reach` items nearest to an end, starting there.
pub(super) fn positions_of(
    list: ListRef,
    wanted: &[u8],
    from: End,
    reach: usize,
) -> impl Iterator<Item = usize> {
    let len = list.len();
    let items = list.range(from.indexes(reach, len), from).enumerate();
    items.filter(move |&(_, item)| item == wanted).map(move |(steps, _)| match from {
        End::Front => steps,
        End::Back => len - 1 - steps,
    })
}

pub(super) fn llen(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.db.read::<List>(args.key()?)?.map_or(0, ListRef::len));
    Ok(())
}

pub(super) fn lindex(cx: &mut Context, args: &mut Args) -> CommandResult {
    let item = match cx.db.read::<List>(args.key()?)? {
        Some(list) => position(args.integer()?, list.len()).and_then(|index| list.get(index)),
        None => None,
    };
    cx.reply.bulk_or_null(item);
    Ok(())
}

pub(super) fn lrange(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, indexes) = (args.key()?, Indexes::parse(args)?);
    let Some(list) = cx.db.read::<List>(key)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let indexes = indexes.within(list.len());
    cx.reply.array(indexes.len());
    list.range(indexes, End::Front).for_each(|item| cx.reply.bulk(item));
    Ok(())
}

pub(super) fn lpos(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, wanted) = (args.key()?, args.bytes()?);
    let (mut rank, mut count, mut reach) = (1, None, usize::MAX);
    while let Some(option) = args.keyword() {
        match option.upper() {
            b"RANK" => rank = parse_rank(args)?,
            b"COUNT" => count = Some(parse_limit(args, "ERR COUNT can't be negative")?),
            b"MAXLEN" => reach = parse_limit(args, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let from = if rank < 0 { End::Back } else { End::Front };
    let list = cx.db.read::<List>(key)?.into_iter();
    let mut found = list
        .flat_map(|list| positions_of(list, wanted, from, reach))
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let open = cx.reply.open();
        let len = found.take(count).map(|index| cx.reply.count(index)).count();
        cx.reply.close_array(open, len);
    } else if let Some(index) = found.next() {
        cx.reply.count(index);
    } else {
        cx.reply.null();
    }
    Ok(())
}

fn parse_rank(args: &mut Args) -> CommandResult<i64> {
    match args.integer_in(-i64::MAX..=i64::MAX)? {
        0 => Err(Error::new(
            "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
             or use negative to start from the end of the list",
        )),
        rank => Ok(rank),
    }
}
