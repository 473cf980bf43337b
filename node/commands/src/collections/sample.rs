//! Random members: `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`.

use fastrand::Rng;
use slotmesh_core::resp::{Reply, ReplyBudget};
use slotmesh_host::hash::HashSet;
use slotmesh_store::{Member, SetRef, SortedSetRef};

use crate::context::MIN_ITEM_BYTES;
use crate::{Args, CommandResult, Error};

/// More members than this are refused before any is drawn, whatever the budget.
const MAX_REPEATS: usize = (512 << 20) / MIN_ITEM_BYTES;

/// A collection to draw from.
pub(crate) trait Population: Copy {
    type Item: Copy;

    fn len(self) -> usize;

    /// How many indexes `nth` takes. If there are more than items, it finds none at the others.
    fn places(self) -> usize {
        self.len()
    }

    /// Whether `nth` has to walk to its item.
    fn is_packed(self) -> bool;

    fn nth(self, index: usize) -> Option<Self::Item>;

    fn iter(self) -> impl Iterator<Item = Self::Item>;

    fn random(self, rng: &mut Rng) -> Option<Self::Item> {
        (self.len() > 0).then(|| draw(self.places(), rng, |index| self.nth(index)))
    }
}

macro_rules! population {
    ($view:ident, $item:ty) => {
        impl<'a> Population for $view<'a> {
            type Item = $item;

            fn len(self) -> usize {
                $view::len(self)
            }

            fn is_packed(self) -> bool {
                $view::is_packed(self)
            }

            fn nth(self, index: usize) -> Option<$item> {
                $view::nth(self, index)
            }

            fn iter(self) -> impl Iterator<Item = $item> {
                $view::iter(self)
            }
        }
    };
}

population!(SetRef, Member<'a>);
population!(SortedSetRef, (&'a [u8], f64));

/// How many members to draw, and how to reply with them.
pub(crate) struct Sample {
    pub count: usize,
    may_repeat: bool,
    /// Whether each member comes with its value or score.
    pub in_pairs: bool,
}

impl Sample {
    /// Reads a count, and then `pairs_option` if the command has one.
    pub fn parse(args: &mut Args, pairs_option: Option<&str>) -> CommandResult<Self> {
        let count = args.integer_in(-i64::MAX..=i64::MAX)?;
        let in_pairs = pairs_option.is_some_and(|option| args.accept(option));
        args.end()?;
        if in_pairs && count.abs() > i64::MAX / 2 {
            return Err(Error::new("ERR value is out of range"));
        }
        Ok(Sample { count: count.unsigned_abs() as usize, may_repeat: count < 0, in_pairs })
    }

    /// Replies with the sample; `write` adds a member, or a pair. A sample with repeats has no
    /// natural bound, so it is refused beyond its budget.
    pub fn reply<P: Population>(
        &self,
        population: Option<P>,
        (reply, rng, mut budget): (&mut Reply, &mut Rng, ReplyBudget),
        write: impl Fn(&mut Reply, P::Item),
    ) -> CommandResult {
        let Some(population) = population else {
            reply.array(0);
            return Ok(());
        };
        let len = population.len();
        let count = if self.may_repeat { self.count } else { self.count.min(len) };
        if self.may_repeat && count > MAX_REPEATS {
            return Err(Error::REPLY_TOO_LONG);
        }
        reply.array(if self.in_pairs && !reply.is_resp3() { 2 * count } else { count });
        let add = |reply: &mut Reply, item| {
            if self.in_pairs && reply.is_resp3() {
                reply.array(2);
            }
            write(reply, item);
        };
        if !self.may_repeat && count == len {
            population.iter().for_each(|item| add(reply, item));
            return Ok(());
        }
        let (places, nth) = (population.places(), indexer(population));
        let is_dense = places == len;
        let distinct = (!self.may_repeat && is_dense).then(|| distinct_indexes(count, len, rng));
        let mut taken = HashSet::default();
        for drawn in 0..count {
            let item = match &distinct {
                Some(indexes) => nth(indexes[drawn]).expect("the index is below the length"),
                None => draw(places, rng, |index| {
                    nth(index).filter(|_| self.may_repeat || taken.insert(index))
                }),
            };
            let start = reply.len();
            add(reply, item);
            if self.may_repeat && !budget.spend(reply.len() - start) {
                return Err(Error::REPLY_TOO_LONG);
            }
        }
        Ok(())
    }
}

/// Tries random indexes below `places` until one has an item. There must be such an index.
fn draw<T>(places: usize, rng: &mut Rng, mut item_at: impl FnMut(usize) -> Option<T>) -> T {
    loop {
        if let Some(item) = item_at(rng.usize(..places)) {
            return item;
        }
    }
}

/// Looks items up by index, without walking a packed collection each time.
fn indexer<P: Population>(population: P) -> impl Fn(usize) -> Option<P::Item> {
    let unpacked: Vec<_> =
        if population.is_packed() { population.iter().collect() } else { vec![] };
    move |index| unpacked.get(index).copied().or_else(|| population.nth(index))
}

/// `count` different indexes below `len`, in random order, by Floyd's algorithm.
fn distinct_indexes(count: usize, len: usize, rng: &mut Rng) -> Vec<usize> {
    let mut taken = HashSet::with_capacity_and_hasher(count, Default::default());
    let draw = |top| {
        let index = rng.usize(..=top);
        let index = if taken.contains(&index) { top } else { index };
        taken.insert(index);
        index
    };
    let mut indexes: Vec<_> = (len - count..len).map(draw).collect();
    rng.shuffle(&mut indexes);
    indexes
}
