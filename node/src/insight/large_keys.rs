//! Finds the largest keys by walking the keyspace, a moment in each tick, while someone is asking.
//! A value knows its own size, so a large one takes no longer than a small one.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use slotmesh_commands::CommandResult;
use slotmesh_host::time;
use slotmesh_store::{Entry, Key, Keyspace};

use super::{KeyName, LISTED_KEYS};
use crate::dispatch::Call;
use crate::node::Node;

const SLICE: Duration = Duration::from_micros(500);
/// The keys that are measured between two looks at the clock.
const BATCH: usize = 64;
/// The walk goes on for this long after the last question.
const INTEREST: Duration = Duration::from_secs(60);
const REST_BETWEEN_WALKS: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct LargeKeys {
    asked: Option<Instant>,
    walk: Walk,
    /// When the last whole walk ended, and what it found.
    finished: Option<(Instant, Vec<Found>)>,
}

#[derive(Default)]
struct Walk {
    db: usize,
    cursor: u64,
    measured: usize,
    /// The largest first.
    found: Vec<Found>,
}

#[derive(Clone)]
struct Found {
    name: KeyName,
    kind: &'static str,
    bytes: usize,
}

impl Found {
    fn new(db: usize, entry: &Entry) -> Self {
        let name = KeyName::new(db, entry.key());
        Found { name, kind: entry.kind().name(), bytes: entry.memory_bytes() }
    }

    /// As the key is now, if it still exists. One whose name was cut cannot be looked up.
    fn renewed(&self, keyspace: &Keyspace) -> Option<Found> {
        let Some(key) = self.name.whole() else { return Some(self.clone()) };
        keyspace.get(self.name.db, Key::new(key)).map(|entry| Found::new(self.name.db, entry))
    }
}

impl Walk {
    /// Works for a moment, and says whether the walk has ended.
    fn advance(&mut self, keyspace: &Keyspace) -> bool {
        let started = time::now();
        while self.db < keyspace.databases() && time::since(started) < SLICE {
            self.cursor = keyspace.scan(self.db, self.cursor, BATCH, |entry| self.measure(entry));
            self.db += usize::from(self.cursor == 0);
        }
        self.db >= keyspace.databases()
    }

    fn measure(&mut self, entry: &Entry) {
        self.measured += 1;
        let bytes = entry.memory_bytes();
        if self.found.get(LISTED_KEYS - 1).is_none_or(|smallest| bytes > smallest.bytes) {
            let rank = self.found.partition_point(|it| it.bytes >= bytes);
            self.found.insert(rank, Found::new(self.db, entry));
            self.found.truncate(LISTED_KEYS);
        }
    }
}

pub(super) fn tick(node: &mut Node) {
    let (large, now) = (&mut node.insight.large_keys, node.clock.now());
    if large.asked.is_some_and(|asked| now > asked + INTEREST) {
        *large = LargeKeys::default();
    }
    let rests = large.finished.as_ref().is_some_and(|(at, _)| now < *at + REST_BETWEEN_WALKS);
    if large.asked.is_some() && !rests && large.walk.advance(node.data.keyspace()) {
        large.finished = Some((now, std::mem::take(&mut large.walk).found));
    }
}

/// `MESH LARGEKEYS`: the percentage of the keys that have been measured, then the largest keys so
/// far, each with its type and bytes.
pub(super) fn report(node: &mut Node, call: &mut Call) -> CommandResult {
    let (large, keyspace) = (&mut node.insight.large_keys, node.data.keyspace());
    large.asked = Some(node.clock.now());
    let earlier = large.finished.iter().flat_map(|(_, found)| found);
    let mut ranked = Vec::<Found>::new();
    for found in large.walk.found.iter().chain(earlier).filter_map(|it| it.renewed(keyspace)) {
        if ranked.iter().all(|it| it.name != found.name) {
            ranked.push(found);
        }
    }
    ranked.sort_by_key(|it| Reverse(it.bytes));
    ranked.truncate(LISTED_KEYS);

    call.reply.array(2);
    call.reply.count(match large.finished {
        Some(_) => 100,
        None => (large.walk.measured * 100 / keyspace.total_len().max(1)).min(99),
    });
    call.reply.array(ranked.len());
    for Found { name, kind, bytes } in ranked {
        name.begin_row(2, call.reply);
        call.reply.bulk(kind);
        call.reply.count(bytes);
    }
    Ok(())
}
