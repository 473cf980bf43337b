//! Unions, intersections and differences of sorted sets, and of sets as if each score were one.

use slotmesh_core::number::parse_f64;
use slotmesh_host::hash::HashMap;
use slotmesh_store::{Member, SetRef, SortedSetRef, ValueRef};

use super::{Layout, collect};
use crate::collections::{parse_limit, store};
use crate::{Args, CommandResult, Context, Db, Error, Event};

type Scored<'a> = (Member<'a>, f64);

/// One of the two sets is always empty.
#[derive(Clone, Copy, Default)]
struct Source<'a> {
    sorted: SortedSetRef<'a>,
    plain: SetRef<'a>,
    weight: f64,
}

impl<'a> Source<'a> {
    /// Reads a number of keys, and those keys.
    fn parse_all(db: &'a Db, args: &mut Args) -> CommandResult<Vec<Self>> {
        let Ok(count @ 1..) = usize::try_from(args.integer()?) else {
            let name = args.spec().name;
            return Err(Error::text(format!(
                "ERR at least 1 input key is needed for '{name}' command"
            )));
        };
        let empty = Source { weight: 1.0, ..Source::default() };
        let read = |key| match db.glance(key).map(|entry| entry.value()) {
            None => Ok(empty),
            Some(ValueRef::SortedSet(sorted)) => Ok(Source { sorted, ..empty }),
            Some(ValueRef::Set(plain)) => Ok(Source { plain, ..empty }),
            Some(_) => Err(Error::WRONG_TYPE),
        };
        args.take(count)?.iter().map(read).collect()
    }

    fn len(&self) -> usize {
        self.sorted.len() + self.plain.len()
    }

    /// The weighted score, which is NaN for an infinity times zero.
    fn score(&self, member: &[u8]) -> Option<f64> {
        let score =
            self.sorted.score(member).or_else(|| self.plain.contains(member).then_some(1.0));
        score.map(|score| score * self.weight)
    }

    fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let sorted = self.sorted.iter().map(|(member, score)| (member.into(), score));
        let all = sorted.chain(self.plain.iter().map(|member| (member, 1.0)));
        all.map(move |(member, score)| (member, zero_if_nan(score * self.weight)))
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(args: &mut Args) -> CommandResult<Self> {
        match args.keyword().ok_or(Error::SYNTAX)?.upper() {
            b"SUM" => Ok(Aggregate::Sum),
            b"MIN" => Ok(Aggregate::Min),
            b"MAX" => Ok(Aggregate::Max),
            _ => Err(Error::SYNTAX),
        }
    }

    fn combine(self, total: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum => zero_if_nan(total + score),
            Aggregate::Min if score < total => score,
            Aggregate::Max if score > total => score,
            Aggregate::Min | Aggregate::Max => total,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

impl Operation {
    pub fn reply(self, cx: &mut Context, args: &mut Args) -> CommandResult {
        let (result, with_scores) = self.run(&cx.db, args, true)?;
        Layout::usual(cx.reply, with_scores).write(cx.reply, result.len(), result.into_iter());
        Ok(())
    }

    pub fn store(self, cx: &mut Context, args: &mut Args) -> CommandResult {
        let destination = args.key()?;
        let (result, _) = self.run(&cx.db, args, false)?;
        let set = collect(&result, cx.packing);
        store(cx, destination, set, Event::sorted_set(args.spec().name));
        Ok(())
    }

    /// Returns the result in order, and whether `WITHSCORES` was given.
    fn run<'a>(
        self,
        db: &'a Db,
        args: &mut Args,
        has_scores: bool,
    ) -> CommandResult<(Vec<Scored<'a>>, bool)> {
        let mut sources = Source::parse_all(db, args)?;
        let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
        let combines = self != Operation::Difference;
        while let Some(option) = args.keyword() {
            match option.upper() {
                b"WEIGHTS" if combines => parse_weights(args, &mut sources)?,
                b"AGGREGATE" if combines => aggregate = Aggregate::parse(args)?,
                b"WITHSCORES" if has_scores => with_scores = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        let mut result = match self {
            Operation::Union => union(sources, aggregate),
            Operation::Intersection => intersection(sources, aggregate).collect(),
            Operation::Difference => difference(sources[0], &sources[1..]),
        };
        // Adding zero makes -0 equal to 0.
        result.sort_unstable_by(|a, b| {
            (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0.cmp(&b.0))
        });
        Ok((result, with_scores))
    }
}

pub(super) fn zintercard(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (sources, mut limit) = (Source::parse_all(&cx.db, args)?, usize::MAX);
    while args.accept("LIMIT") {
        limit = parse_limit(args, "ERR LIMIT can't be negative")?;
    }
    args.end()?;
    cx.reply.count(intersection(sources, Aggregate::Sum).take(limit).count());
    Ok(())
}

fn parse_weights(args: &mut Args, sources: &mut [Source]) -> CommandResult {
    for (weight, source) in args.take(sources.len())?.iter().zip(sources) {
        source.weight = parse_f64(weight).ok_or(Error::new("ERR weight value is not a float"))?;
    }
    Ok(())
}

/// Adds scores from the smallest source up, as Redis does: the order decides the rounding.
fn union(mut sources: Vec<Source<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
    sources.sort_by_key(Source::len);
    let mut totals = HashMap::with_capacity_and_hasher(
        sources.last().map_or(0, Source::len),
        Default::default(),
    );
    for (member, score) in sources.into_iter().flat_map(Source::iter) {
        let combine = |total: &mut f64| *total = aggregate.combine(*total, score);
        totals.entry(member).and_modify(combine).or_insert(score);
    }
    totals.into_iter().collect()
}

fn intersection(
    mut sources: Vec<Source<'_>>,
    aggregate: Aggregate,
) -> impl Iterator<Item = Scored<'_>> {
    sources.sort_by_key(Source::len);
    sources.remove(0).iter().filter_map(move |(member, first)| {
        let combine =
            |total, source: &Source| Some(aggregate.combine(total, source.score(&member)?));
        Some((member, sources.iter().try_fold(first, combine)?))
    })
}

/// Either looks each member up in all the others, or removes the others' members from a copy:
/// whichever is less work.
fn difference<'a>(first: Source<'a>, others: &[Source<'a>]) -> Vec<Scored<'a>> {
    let removals: usize = others.iter().map(Source::len).sum();
    if first.len().saturating_mul(others.len()) / 2 <= first.len() + removals {
        let is_kept =
            |(member, _): &Scored| others.iter().all(|other| other.score(member).is_none());
        return first.iter().filter(is_kept).collect();
    }
    let mut kept: HashMap<_, _> = first.iter().collect();
    others.iter().flat_map(|other| other.iter()).for_each(|(member, _)| _ = kept.remove(&member));
    kept.into_iter().collect()
}
