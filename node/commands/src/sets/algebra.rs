//! Unions, intersections and differences of sets.

use slotmesh_core::resp::Argv;
use slotmesh_host::hash::HashSet;
use slotmesh_store::{Member, Packing, Set, SetRef, Typed};

use super::members::reply_members;
use crate::collections::{NO_KEYS, parse_limit, store};
use crate::{Args, CommandResult, Context, Db, Error, Event};

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

impl Operation {
    pub fn reply(self, cx: &mut Context, args: &mut Args) -> CommandResult {
        let sets = read_all(&cx.db, args.rest())?;
        if let Operation::Intersection = self {
            let open = cx.reply.open();
            let len = intersection(sets).map(|member| cx.reply.bulk(member)).count();
            cx.reply.close_set(open, len);
        } else {
            reply_members(cx.reply, self.apply(sets, cx.packing).view());
        }
        Ok(())
    }

    pub fn store(self, cx: &mut Context, args: &mut Args) -> CommandResult {
        let destination = args.key()?;
        let result = self.apply(read_all(&cx.db, args.rest())?, cx.packing);
        let len = result.view().len();
        let event = match self {
            Operation::Union => "sunionstore",
            Operation::Intersection => "sinterstore",
            Operation::Difference => "sdiffstore",
        };
        store(cx, destination, (result, len), Event::set(event));
        Ok(())
    }

    fn apply(self, sets: Vec<SetRef>, packing: &Packing) -> Set {
        match self {
            Operation::Union => collect(sets.into_iter().flat_map(SetRef::iter), packing),
            Operation::Intersection => collect(intersection(sets), packing),
            Operation::Difference => difference(sets[0], &sets[1..], packing),
        }
    }
}

pub(super) fn sintercard(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key_count = args.integer_or(1..=i64::MAX, NO_KEYS)? as usize;
    let too_many = Error::new("ERR Number of keys can't be greater than number of args");
    let (keys, mut limit) = (args.take(key_count).or(Err(too_many))?, usize::MAX);
    while args.accept("LIMIT") {
        limit = parse_limit(args, "ERR LIMIT can't be negative")?;
    }
    args.end()?;
    cx.reply.count(intersection(read_all(&cx.db, keys)?).take(limit).count());
    Ok(())
}

/// A missing key is an empty set. A key that comes again changes no result, and is left out,
/// unless it is the first, as a difference needs.
fn read_all<'a>(db: &'a Db, keys: Argv) -> CommandResult<Vec<SetRef<'a>>> {
    let (mut sets, mut seen) = (Vec::with_capacity(keys.len()), HashSet::default());
    for (index, key) in keys.iter().enumerate() {
        let set = db.read::<Set>(key)?.unwrap_or_default();
        if index == 0 || keys.len() <= 2 || seen.insert(key) {
            sets.push(set);
        }
    }
    Ok(sets)
}

fn collect<'a>(members: impl Iterator<Item = Member<'a>>, packing: &Packing) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, packing));
    set
}

fn intersection(mut sets: Vec<SetRef<'_>>) -> impl Iterator<Item = Member<'_>> {
    sets.sort_by_key(|set| set.len());
    let smallest = sets.remove(0);
    smallest.iter().filter(move |member| sets.iter().all(|set| set.contains(member)))
}

/// Either looks each member up in all the others, or removes the others' members from a copy:
/// whichever is less work.
fn difference(first: SetRef, others: &[SetRef], packing: &Packing) -> Set {
    let removals: usize = others.iter().map(|set| set.len()).sum();
    if first.len().saturating_mul(others.len()) / 2 <= first.len() + removals {
        let is_kept = |member: &Member| !others.iter().any(|set| set.contains(member));
        return collect(first.iter().filter(is_kept), packing);
    }
    let mut result = collect(first.iter(), packing);
    others.iter().flat_map(|set| set.iter()).for_each(|member| _ = result.remove(&member));
    result
}
