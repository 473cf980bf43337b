//! The commands on sorted sets.

mod add;
mod algebra;
mod bounds;
mod members;
mod pop;
mod range;
#[cfg(test)]
mod tests;

use slotmesh_core::command::Cmd;
use slotmesh_core::resp::Reply;
use slotmesh_store::End::{Back, Front};
use slotmesh_store::{Packing, SortedSet};

use crate::handlers::Family;
pub(crate) use add::AddOptions;
use algebra::Operation::{Difference, Intersection, Union};
use bounds::By;
pub(crate) use bounds::parse_c_double;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Bzmpop, pop::bzmpop),
    (Cmd::Bzpopmax, |cx, args| pop::blocking_pop(cx, args, Back)),
    (Cmd::Bzpopmin, |cx, args| pop::blocking_pop(cx, args, Front)),
    (Cmd::Zadd, add::zadd),
    (Cmd::Zcard, members::zcard),
    (Cmd::Zcount, |cx, args| range::count(cx, args, By::Score)),
    (Cmd::Zdiff, |cx, args| Difference.reply(cx, args)),
    (Cmd::Zdiffstore, |cx, args| Difference.store(cx, args)),
    (Cmd::Zincrby, add::zincrby),
    (Cmd::Zinter, |cx, args| Intersection.reply(cx, args)),
    (Cmd::Zintercard, algebra::zintercard),
    (Cmd::Zinterstore, |cx, args| Intersection.store(cx, args)),
    (Cmd::Zlexcount, |cx, args| range::count(cx, args, By::Lex)),
    (Cmd::Zmpop, pop::zmpop),
    (Cmd::Zmscore, members::zmscore),
    (Cmd::Zpopmax, |cx, args| pop::pop(cx, args, Back)),
    (Cmd::Zpopmin, |cx, args| pop::pop(cx, args, Front)),
    (Cmd::Zrandmember, members::zrandmember),
    (Cmd::Zrange, |cx, args| range::zrange(cx, args, None, None)),
    (Cmd::Zrangebylex, |cx, args| range::zrange(cx, args, Some(By::Lex), Some(Front))),
    (Cmd::Zrangebyscore, |cx, args| range::zrange(cx, args, Some(By::Score), Some(Front))),
    (Cmd::Zrangestore, range::zrangestore),
    (Cmd::Zrank, |cx, args| members::zrank(cx, args, Front)),
    (Cmd::Zrem, members::zrem),
    (Cmd::Zremrangebylex, |cx, args| range::remove(cx, args, By::Lex)),
    (Cmd::Zremrangebyrank, |cx, args| range::remove(cx, args, By::Rank)),
    (Cmd::Zremrangebyscore, |cx, args| range::remove(cx, args, By::Score)),
    (Cmd::Zrevrange, |cx, args| range::zrange(cx, args, Some(By::Rank), Some(Back))),
    (Cmd::Zrevrangebylex, |cx, args| range::zrange(cx, args, Some(By::Lex), Some(Back))),
    (Cmd::Zrevrangebyscore, |cx, args| range::zrange(cx, args, Some(By::Score), Some(Back))),
    (Cmd::Zrevrank, |cx, args| members::zrank(cx, args, Back)),
    (Cmd::Zscan, members::zscan),
    (Cmd::Zscore, members::zscore),
    (Cmd::Zunion, |cx, args| Union.reply(cx, args)),
    (Cmd::Zunionstore, |cx, args| Union.store(cx, args)),
];

/// How a run of members is laid out in a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Members,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Pairs,
}

impl Layout {
    /// The layout of most commands: pairs are nested in RESP3 alone.
    fn usual(reply: &Reply, with_scores: bool) -> Self {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Layout::Members,
            (true, false) => Layout::Flat,
            (true, true) => Layout::Pairs,
        }
    }

    fn write(
        self,
        reply: &mut Reply,
        len: usize,
        items: impl Iterator<Item = (impl AsRef<[u8]>, f64)>,
    ) {
        reply.array(if self == Layout::Flat { 2 * len } else { len });
        items.for_each(|(member, score)| {
            if self == Layout::Pairs {
                reply.array(2);
            }
            reply.bulk(member);
            if self != Layout::Members {
                reply.double(score);
            }
        });
    }
}

/// A new sorted set of `items`, which all differ, and its length.
pub(crate) fn collect(items: &[(impl AsRef<[u8]>, f64)], packing: &Packing) -> (SortedSet, usize) {
    let mut set = SortedSet::default();
    set.expect_all(items.iter().map(|(member, _)| member.as_ref()), packing);
    items.iter().for_each(|(member, score)| _ = set.insert(member.as_ref(), *score, packing));
    (set, items.len())
}
