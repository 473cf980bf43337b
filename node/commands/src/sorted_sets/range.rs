//! Reading, storing, counting and removing ranges.

use std::ops::Range;

use slotmesh_store::{End, Member, SortedSet, SortedSetRef, Typed};

use super::Layout;
use super::bounds::{Bounds, By};
use crate::collections::store;
use crate::{Args, CommandResult, Context, Edit, Error, Event};

/// `LIMIT`'s count when there is no limit.
const UNLIMITED: i64 = -1;

/// What follows the key in `ZRANGE` and its kin.
struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    offset: i64,
    count: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// The older commands fix `by` and `from`, and then take no option for them.
    fn parse(
        args: &mut Args<'a>,
        (mut by, mut from): (Option<By>, Option<End>),
        has_scores: bool,
    ) -> CommandResult<Self> {
        let (first, last) = (args.bytes()?, args.bytes()?);
        let (mut offset, mut count, mut with_scores) = (0, UNLIMITED, false);
        while let Some(option) = args.keyword() {
            match option.upper() {
                b"WITHSCORES" if has_scores => with_scores = true,
                b"LIMIT" if args.len() >= 2 => (offset, count) = (args.integer()?, args.integer()?),
                b"REV" if from.is_none() => from = Some(End::Back),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Lex),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        match by {
            By::Rank if count != UNLIMITED => Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            By::Lex if with_scores => Err(Error::new(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            )),
            _ => {
                let offset = if by == By::Rank { 0 } else { offset };
                let bounds = Bounds::parse(by, first, last, from)?;
                Ok(Query { bounds, from, offset, count, with_scores })
            }
        }
    }

    fn ranks(&self, set: SortedSetRef) -> Range<usize> {
        let all = self.bounds.ranks(set);
        let skipped = usize::try_from(self.offset).unwrap_or(usize::MAX).min(all.len());
        let len = usize::try_from(self.count).unwrap_or(usize::MAX).min(all.len() - skipped);
        match self.from {
            End::Front => all.start + skipped..all.start + skipped + len,
            End::Back => all.end - skipped - len..all.end - skipped,
        }
    }
}

pub(super) fn zrange(
    cx: &mut Context,
    args: &mut Args,
    by: Option<By>,
    from: Option<End>,
) -> CommandResult {
    let (key, query) = (args.key()?, Query::parse(args, (by, from), true)?);
    let set = cx.db.read::<SortedSet>(key)?.unwrap_or_default();
    let (ranks, layout) = (query.ranks(set), Layout::usual(cx.reply, query.with_scores));
    layout.write(cx.reply, ranks.len(), set.range(ranks, query.from));
    Ok(())
}

pub(super) fn zrangestore(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (destination, source) = (args.key()?, args.key()?);
    let query = Query::parse(args, (None, None), false)?;
    let set = cx.db.read::<SortedSet>(source)?.unwrap_or_default();
    let (ranks, mut result) = (query.ranks(set), SortedSet::default());
    let (len, is_ambiguous) = (ranks.len(), query.bounds.is_ambiguous(set));
    // Redis knows the size beforehand only of a range of ranks, which decides whether -0 is kept.
    if let Bounds::Ranks(..) = query.bounds {
        result.expect(len, cx.packing);
    }
    for (member, score) in set.range(ranks.clone(), query.from) {
        result.insert(member, score, cx.packing);
    }
    // Valkey would count a negative offset from the end.
    let may_differ = is_ambiguous || query.offset < 0;
    let changes = len > 0 || (may_differ && cx.db.find(destination).is_some());
    store(cx, destination, (result, len), Event::sorted_set("zrangestore"));
    match inclusive_ends(ranks) {
        _ if !may_differ || !changes => {}
        Some([first, last]) => {
            cx.db.replicate_as(&[b"ZRANGESTORE", destination, source, &first, &last]);
        }
        None => cx.db.replicate_as(&[b"DEL", destination]),
    }
    Ok(())
}

fn inclusive_ends(ranks: Range<usize>) -> Option<[Member<'static>; 2]> {
    Some([ranks.clone().next()?, ranks.last()?].map(|rank| Member::from(rank as i64)))
}

fn parse_bounds<'a>(args: &mut Args<'a>, by: By) -> CommandResult<Bounds<'a>> {
    Bounds::parse(by, args.bytes()?, args.bytes()?, End::Front)
}

pub(super) fn count(cx: &mut Context, args: &mut Args, by: By) -> CommandResult {
    let (key, bounds) = (args.key()?, parse_bounds(args, by)?);
    cx.reply.count(cx.db.read::<SortedSet>(key)?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub(super) fn remove(cx: &mut Context, args: &mut Args, by: By) -> CommandResult {
    let (key, bounds) = (args.key()?, parse_bounds(args, by)?);
    let event = Event::sorted_set(args.spec().name);
    let removed = cx.db.update(key, event, |set: &mut SortedSet| {
        let (ranks, is_ambiguous) = (bounds.ranks(set.view()), bounds.is_ambiguous(set.view()));
        set.remove_range(ranks.clone());
        Ok(Edit::changed_if(!ranks.is_empty(), (ranks, is_ambiguous)))
    })?;
    let (ranks, is_ambiguous) = removed.unwrap_or_default();
    cx.db.count_changed(ranks.len());
    cx.reply.count(ranks.len());
    if let Some([first, last]) = inclusive_ends(ranks).filter(|_| is_ambiguous) {
        cx.db.replicate_as(&[b"ZREMRANGEBYRANK", key, &first, &last]);
    }
    Ok(())
}
