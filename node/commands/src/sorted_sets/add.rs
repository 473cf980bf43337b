//! `ZADD` and `ZINCRBY`.

use slotmesh_store::{Packing, SortedSet, Typed};
use smallvec::SmallVec;

use crate::{Args, CommandResult, Context, Edit, Error, Event};

/// The options of `ZADD`, some of which `GEOADD` shares.
#[derive(Clone, Copy, Default)]
pub(crate) struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub counts_changes: bool,
    only_higher: bool,
    only_lower: bool,
    increments: bool,
}

/// What became of one member.
#[derive(Clone, Copy)]
enum Outcome {
    Skipped,
    Added(f64),
    Changed(f64),
    Same(f64),
}

impl AddOptions {
    fn parse(mut self, args: &mut Args) -> CommandResult<Self> {
        while args.peek().is_some_and(|word| word.first().is_some_and(u8::is_ascii_alphabetic)) {
            let flag = match () {
                () if args.accept("NX") => &mut self.only_new,
                () if args.accept("XX") => &mut self.only_existing,
                () if args.accept("GT") => &mut self.only_higher,
                () if args.accept("LT") => &mut self.only_lower,
                () if args.accept("CH") => &mut self.counts_changes,
                () if args.accept("INCR") => &mut self.increments,
                () => break,
            };
            *flag = true;
        }
        let conditions = [self.only_new, self.only_higher, self.only_lower];
        if args.is_empty() || !args.len().is_multiple_of(2) {
            Err(Error::SYNTAX)
        } else if self.only_new && self.only_existing {
            Err(Error::new("ERR XX and NX options at the same time are not compatible"))
        } else if conditions.into_iter().filter(|&is_set| is_set).count() > 1 {
            Err(Error::new("ERR GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.increments && args.len() > 2 {
            Err(Error::new("ERR INCR option supports a single increment-element pair"))
        } else {
            Ok(self)
        }
    }

    /// Adds `items` to the set at `key`, and replies. Returns whether anything changed.
    pub fn add(self, cx: &mut Context, key: &[u8], items: &[(f64, &[u8])]) -> CommandResult<bool> {
        let event = Event::sorted_set(if self.increments { "zincr" } else { "zadd" });
        let (mut added, mut changed, mut last) = (0, 0, Outcome::Skipped);
        cx.db.write(key, event, |set: &mut SortedSet| {
            set.expect_all(items.iter().map(|&(_, member)| member), cx.packing);
            for &(score, member) in items {
                last = self.add_one(set, member, score, cx.packing)?;
                added += usize::from(matches!(last, Outcome::Added(_)));
                changed += usize::from(matches!(last, Outcome::Changed(_)));
            }
            Ok(Edit::changed_if(added + changed > 0, ()))
        })?;
        cx.db.count_changed(added + changed);
        match last {
            _ if !self.increments => {
                cx.reply.count(added + usize::from(self.counts_changes) * changed)
            }
            Outcome::Skipped => cx.reply.null(),
            Outcome::Added(score) | Outcome::Changed(score) | Outcome::Same(score) => {
                cx.reply.double(score);
            }
        }
        Ok(added + changed > 0)
    }

    fn add_one(
        self,
        set: &mut SortedSet,
        member: &[u8],
        score: f64,
        packing: &Packing,
    ) -> CommandResult<Outcome> {
        let outcome = match set.view().score(member) {
            None if self.only_existing => Outcome::Skipped,
            None => Outcome::Added(score),
            Some(_) if self.only_new => Outcome::Skipped,
            Some(old) => self.update(old, if self.increments { old + score } else { score })?,
        };
        if let Outcome::Added(score) | Outcome::Changed(score) = outcome {
            set.insert(member, score, packing);
        }
        Ok(outcome)
    }

    fn update(self, old: f64, new: f64) -> CommandResult<Outcome> {
        if new.is_nan() {
            Err(Error::new("ERR resulting score is not a number (NaN)"))
        } else if (self.only_higher && new <= old) || (self.only_lower && new >= old) {
            Ok(Outcome::Skipped)
        } else if new == old {
            Ok(Outcome::Same(new))
        } else {
            Ok(Outcome::Changed(new))
        }
    }
}

pub(super) fn zadd(cx: &mut Context, args: &mut Args) -> CommandResult {
    run(cx, args, AddOptions::default())
}

pub(super) fn zincrby(cx: &mut Context, args: &mut Args) -> CommandResult {
    run(cx, args, AddOptions { increments: true, ..AddOptions::default() })
}

fn run(cx: &mut Context, args: &mut Args, implied: AddOptions) -> CommandResult {
    let (key, options) = (args.key()?, implied.parse(args)?);
    let mut items = SmallVec::<[_; 8]>::new();
    while !args.is_empty() {
        items.push((args.float()?, args.bytes()?));
    }
    options.add(cx, key, &items).map(drop)
}
