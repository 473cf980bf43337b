//! Changing the inside of a list.

use slotmesh_store::{End, List, Typed};

use super::read::{position, positions_of};
use crate::collections::Indexes;
use crate::collections::pop::parse_end;
use crate::{Args, CommandResult, Context, Edit, Error, Event};

pub(super) fn lset(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.db.update(args.key()?, Event::list("lset"), |list: &mut List| {
        let index = position(args.integer()?, list.view().len());
        list.set(index.ok_or(Error::new("ERR index out of range"))?, args.bytes()?, cx.packing);
        Ok(Edit::Changed(()))
    })?;
    set.ok_or(Error::NO_SUCH_KEY)?;
    cx.reply.ok();
    Ok(())
}

pub(super) fn linsert(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, side) = (args.key()?, parse_end(args, ["BEFORE", "AFTER"])?);
    let (pivot, item) = (args.bytes()?, args.bytes()?);
    let len = cx.db.update(key, Event::list("linsert"), |list: &mut List| {
        let Some(index) = list.view().iter().position(|other| other == pivot) else {
            return Ok(Edit::Unchanged(-1));
        };
        list.insert(index + usize::from(side == End::Back), item, cx.packing);
        Ok(Edit::Changed(list.view().len() as i64))
    })?;
    cx.reply.integer(len.unwrap_or(0));
    Ok(())
}

pub(super) fn ltrim(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, indexes) = (args.key()?, Indexes::parse(args)?);
    let removed = cx.db.update(key, Event::list("ltrim"), |list: &mut List| {
        let len = list.view().len();
        let kept = indexes.within(len);
        list.remove_range(kept.end..usize::MAX);
        list.remove_range(0..kept.start);
        Ok(Edit::Changed(len - kept.len()))
    })?;
    cx.db.count_changed(removed.unwrap_or(0));
    cx.reply.ok();
    Ok(())
}

pub(super) fn lrem(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, count, item) = (args.key()?, args.integer()?, args.bytes()?);
    let from = if count < 0 { End::Back } else { End::Front };
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let removed = cx.db.update(key, Event::list("lrem"), |list: &mut List| {
        let mut found: Vec<_> =
            positions_of(list.view(), item, from, usize::MAX).take(limit).collect();
        if from == End::Front {
            found.reverse();
        }
        for run in found.chunk_by(|&later, &earlier| later == earlier + 1) {
            list.remove_range(run[run.len() - 1]..run[0] + 1);
        }
        Ok(Edit::changed_if(!found.is_empty(), found.len()))
    })?;
    let removed = removed.unwrap_or(0);
    // Valkey and later versions of Redis refuse this count.
    if count == i64::MIN && removed > 0 {
        cx.db.replicate_as(&[b"LREM", key, b"0", item]);
    }
    cx.db.count_changed(removed);
    cx.reply.count(removed);
    Ok(())
}
