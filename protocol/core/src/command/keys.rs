//! Finds the keys among a request's arguments.

use super::{KeyFlags, Spec};
use crate::number::parse_i64;
use crate::resp::Argv;

/// Where some of a command's keys are, in the terms that `COMMAND` uses.
#[derive(Clone, Copy, Debug)]
pub(super) struct KeySpec {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Begin {
    Index(usize),
    /// After a keyword, sought from a position; backwards from the end if that is negative.
    Keyword {
        keyword: &'static str,
        from: isize,
    },
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Find {
    /// Every `step`th argument up to `last`, which counts from the first key or, if negative, from
    /// the end. A `limit` of 2 takes only the first half.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// A count, then that many keys.
    Counted,
    Unknown,
}

impl Find {
    pub const ONE: Find = Find::Range { last: 0, step: 1, limit: 0 };
    pub const REST: Find = Find::Range { last: -1, step: 1, limit: 0 };
    pub const HALF: Find = Find::Range { last: -1, step: 1, limit: 2 };
}

/// Commands whose options must be read to know their keys, or what is done with them. A search for
/// a keyword would not do: a consumer may be called `STREAMS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Parser {
    Set,
    Bitfield,
    Sort,
    Migrate,
    GeoStore,
    Streams,
}

/// Keys at `next`, `next + step` and so on, below `end`.
#[derive(Clone, Copy, Debug, Default)]
struct Run {
    next: usize,
    end: usize,
    step: usize,
    flags: KeyFlags,
}

impl Run {
    fn one(index: usize, flags: KeyFlags) -> Run {
        Run { next: index, end: index + 1, step: 1, flags }
    }
}

/// The positions of a request's keys, each with what is done to it.
#[derive(Clone, Debug, Default)]
pub struct KeyPositions([Run; 2]);

impl Iterator for KeyPositions {
    type Item = (usize, KeyFlags);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let run = self.0.iter_mut().find(|run| run.next < run.end)?;
        let index = run.next;
        run.next += run.step;
        Some((index, run.flags))
    }
}

impl Spec {
    /// Whether requests can name keys or shard channels.
    #[inline]
    pub fn has_keys(&self) -> bool {
        !self.key_specs.is_empty()
    }

    /// Whether it is `EVAL`, `FCALL` or one of their kin.
    #[inline]
    pub fn runs_script(&self) -> bool {
        self.group == super::Group::Scripting && self.has_keys()
    }

    /// The position of the key, if every request has exactly one.
    #[inline]
    pub fn only_key(&self) -> Option<usize> {
        (self.only_key != 0).then_some(usize::from(self.only_key))
    }

    /// The position of the key by which a request is routed.
    #[inline]
    pub fn first_key(&self, argv: Argv<'_>) -> Option<usize> {
        match self.only_key() {
            Some(index) => (index < argv.len()).then_some(index),
            None => self.key_positions(argv).next().map(|(index, _)| index),
        }
    }

    /// How many arguments go with each key, itself included: 2 for `MSET`.
    pub fn key_step(&self) -> usize {
        match self.key_specs.first() {
            Some(KeySpec { find: Find::Range { step, .. }, .. }) => *step,
            _ => 1,
        }
    }

    /// The request's keys, in the order of its arguments. Shard channels count, flagged
    /// [`KeyFlags::NOT_KEY`]. A request too malformed to tell has none; running it gives an error.
    pub fn key_positions(&self, argv: Argv<'_>) -> KeyPositions {
        let runs = match self.parser {
            _ if !self.accepts(argv.len()) => None,
            Some(parser) => parser.runs(self.key_specs, argv),
            None => declared_runs(self.key_specs, argv),
        };
        KeyPositions(runs.unwrap_or_default())
    }
}

fn declared_runs(specs: &[KeySpec], argv: Argv<'_>) -> Option<[Run; 2]> {
    let mut runs = [Run::default(); 2];
    for (run, spec) in runs.iter_mut().zip(specs) {
        let Begin::Index(first) = spec.begin else { continue };
        let (next, end, step) = match spec.find {
            Find::Range { last: last @ 0.., step, .. } => (first, first + last as usize + 1, step),
            Find::Range { last, step, .. } => {
                (first, (argv.len() + 1).checked_add_signed(last)?, step)
            }
            Find::Counted => {
                let count = usize::try_from(parse_i64(argv.get(first)?)?).ok()?;
                (first + 1, count.checked_add(first + 1)?, 1)
            }
            Find::Unknown => continue,
        };
        if end > argv.len() {
            return None;
        }
        *run = Run { next, end, step, flags: spec.flags };
    }
    Some(runs)
}

impl Parser {
    fn runs(self, specs: &[KeySpec], argv: Argv<'_>) -> Option<[Run; 2]> {
        let flags = specs[0].flags.difference(KeyFlags::VARIABLE_FLAGS);
        let overwrite = KeyFlags::OW | KeyFlags::UPDATE;
        let only = |run| Some([run, Run::default()]);
        let with_destination = |index: Option<usize>| {
            Some([Run::one(1, flags), index.map_or(Run::default(), |at| Run::one(at, overwrite))])
        };
        match self {
            Parser::Set => {
                let reads = argv.iter().skip(3).any(|word| is(word, "get"));
                only(Run::one(1, if reads { flags } else { overwrite }))
            }
            Parser::Bitfield => {
                let reads_only = options(argv, 2, &[("get", 2), ("overflow", 1)])
                    .all(|(_, word)| is(word, "get") || is(word, "overflow"));
                only(Run::one(1, if reads_only { KeyFlags::RO | KeyFlags::ACCESS } else { flags }))
            }
            Parser::Sort => {
                let options =
                    options(argv, 2, &[("limit", 2), ("get", 1), ("by", 1), ("store", 1)]);
                with_destination(last_destination(argv, options))
            }
            Parser::GeoStore => {
                let Begin::Keyword { from, .. } = specs[1].begin else { return None };
                let options = options(argv, from as usize, &[("store", 1), ("storedist", 1)]);
                with_destination(last_destination(argv, options))
            }
            Parser::Migrate => {
                let mut options = options(argv, 6, &[("auth", 1), ("auth2", 2)]);
                match options.find(|(_, word)| is(word, "keys")) {
                    None => only(Run::one(3, flags)),
                    Some(_) if !argv[3].is_empty() => None,
                    Some((at, _)) => only(Run { next: at + 1, end: argv.len(), step: 1, flags }),
                }
            }
            Parser::Streams => {
                let mut options = options(argv, 1, &[("count", 1), ("block", 1), ("group", 2)]);
                let next = options.find(|(_, word)| is(word, "streams"))?.0 + 1;
                let keys_and_ids = argv.len() - next;
                let run = Run { next, end: next + keys_and_ids / 2, step: 1, flags };
                only(keys_and_ids.is_multiple_of(2).then_some(run)?)
            }
        }
    }
}

fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

/// The option words from position `at` on, passing over the values of those in `value_counts`.
fn options<'a>(
    argv: Argv<'a>,
    mut at: usize,
    value_counts: &'static [(&str, usize)],
) -> impl Iterator<Item = (usize, &'a [u8])> {
    std::iter::from_fn(move || {
        let (index, word) = (at, argv.get(at)?);
        at += 1 + value_counts.iter().find(|(name, _)| is(word, name)).map_or(0, |(_, n)| *n);
        Some((index, word))
    })
}

fn last_destination<'a>(
    argv: Argv<'a>,
    options: impl Iterator<Item = (usize, &'a [u8])>,
) -> Option<usize> {
    let stores = options.filter(|(_, word)| is(word, "store") || is(word, "storedist"));
    stores.map(|(at, _)| at + 1).filter(|at| *at < argv.len()).last()
}
