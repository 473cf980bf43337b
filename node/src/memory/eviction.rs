//! Evicts keys to stay within `maxmemory`.
//!
//! As in Redis, a victim is the best of a small pool that fresh samples keep topping up, which
//! comes close to a true LRU order without any list.

use std::time::{Duration, Instant};

use slotmesh_commands::{CommandResult, Error, UsagePolicy};
use slotmesh_config::MaxmemoryPolicy::{self, *};
use slotmesh_protocol::command::Flags;
use slotmesh_store::{Entry, Key, Keyspace, heap};

use crate::dispatch::Intent;
use crate::node::Node;
use crate::{effects, mesh, persistence, replication, stats};

const OUT_OF_MEMORY: Error = Error::new("OOM command not allowed when used memory > 'maxmemory'.");
const POOL_KEYS: usize = 16;
const MAX_SAMPLES: usize = 64;
/// Keys evicted between two readings of the clock.
const EVICTIONS: usize = 16;
/// Samples that find only locked keys are repeated this often.
const MAX_ATTEMPTS: usize = 8;

#[derive(Default)]
pub(super) struct Eviction {
    /// From the least to the most deserving.
    pool: Vec<Candidate>,
    state: State,
    /// When memory went over the limit, if it still is, and how long it was over before that.
    over_since: Option<Instant>,
    time_over_before: Duration,
}

impl Eviction {
    /// How long memory has been over the limit: in all, and since it last was within it.
    pub(super) fn time_over_limit(&self, now: Instant) -> (Duration, Duration) {
        let current = self.over_since.map_or(Duration::ZERO, |since| now - since);
        (self.time_over_before + current, current)
    }

    pub(super) fn reset_stats(&mut self) {
        (self.over_since, self.time_over_before) = (None, Duration::ZERO);
    }

    fn enter(&mut self, state: State, now: Instant) {
        self.state = state;
        if state != State::Within {
            self.over_since.get_or_insert(now);
        } else if let Some(since) = self.over_since.take() {
            self.time_over_before += now - since;
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Within,
    /// Time ran out. Commands go ahead, and eviction goes on between them.
    Evicting,
    /// Over the limit, with nothing to evict.
    Full,
}

struct Candidate {
    score: u64,
    db: usize,
    key: Vec<u8>,
}

/// Evicts down to `maxmemory`, and refuses with `OOM` if it cannot. Inside a transaction or script,
/// what was found at its start stands.
#[inline]
pub(crate) fn make_room(node: &mut Node, intent: Intent) -> CommandResult {
    if node.settings.maxmemory == 0 {
        return Ok(());
    }
    if !node.unit.is_open() {
        evict(node);
    }
    let is_refused = node.memory.eviction.state == State::Full && intent.has(Flags::DENYOOM);
    if is_refused { Err(OUT_OF_MEMORY) } else { Ok(()) }
}

/// How many more bytes of values the node can take without passing `maxmemory` for good.
pub(crate) struct Room(usize);

impl Room {
    /// `None` if there is no limit. The running request's `request_bytes` will soon be freed,
    /// and the `drafted_bytes` that its operation has stored so far cannot be evicted.
    pub(crate) fn of(node: &Node, request_bytes: usize, drafted_bytes: usize) -> Option<Room> {
        let limit = Some(node.settings.maxmemory as usize).filter(|limit| *limit > 0)?;
        let keyspace = node.data.keyspace();
        let can_evict = match node.settings.maxmemory_policy {
            NoEviction => false,
            AllkeysLru | AllkeysLfu | AllkeysRandom => true,
            VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl => {
                keyspace.databases_in_use().any(|db| keyspace.expiring_len(db) > 0)
            }
        };
        let used = heap::used_bytes().saturating_sub(uncounted_bytes(node) + request_bytes);
        Some(Room(limit.saturating_sub(if can_evict { drafted_bytes } else { used })))
    }

    /// Refuses with `OOM` what does not fit.
    pub(crate) fn take(&mut self, bytes: usize) -> CommandResult {
        self.0 = self.0.checked_sub(bytes).ok_or(OUT_OF_MEMORY)?;
        Ok(())
    }
}

pub(super) fn turn(node: &mut Node) {
    if node.memory.eviction.state == State::Evicting {
        evict(node);
    }
}

/// Memory that evicting a key adds to: its `DEL` on the way out, and its copy in a snapshot.
/// Counting this would make one eviction call for the next.
pub(super) fn uncounted_bytes(node: &Node) -> usize {
    persistence::buffered_bytes(node)
        + replication::buffered_bytes(node)
        + node.data.keyspace().preserved_bytes()
}

fn excess_bytes(node: &Node) -> usize {
    let limit = node.settings.maxmemory as usize;
    match heap::used_bytes().saturating_sub(limit) {
        excess if excess == 0 || limit == 0 => 0,
        excess => excess.saturating_sub(uncounted_bytes(node)),
    }
}

pub(super) fn evict(node: &mut Node) {
    let excess = excess_bytes(node);
    if excess == 0 || is_suspended(node) {
        return node.memory.eviction.enter(State::Within, node.clock.now());
    }
    node.memory.peak_bytes = node.memory.peak_bytes.max(heap::used_bytes());
    let started = node.clock.now();
    let state = free(node, excess);
    node.memory.eviction.enter(state, started);
    let spent = node.clock.read() - started;
    stats::note_latency(node, "eviction-cycle", spent);
    effects::pass_on_own(node);
    if node.memory.eviction.state == State::Evicting {
        node.net.wake_at(node.clock.now());
    }
}

fn is_suspended(node: &Node) -> bool {
    // What is being freed may be all that is needed, as after `FLUSHALL`.
    node.data.reaper().pending() > 0
        || node.pause.holds_writes()
        || persistence::is_loading(node)
        || replication::is_replica(node) && node.settings.replica_ignore_maxmemory
}

fn free(node: &mut Node, mut excess: usize) -> State {
    let (started, limit) =
        (node.clock.now(), time_limit(node.settings.maxmemory_eviction_tenacity));
    loop {
        for _ in 0..EVICTIONS {
            let Some(victim) = (0..MAX_ATTEMPTS).find_map(|_| choose(node)) else {
                return State::Full;
            };
            let scope = node.scope(victim.db);
            if let Some(entry) = node.data.db(scope).evict(&victim.key) {
                excess = excess.saturating_sub(entry.memory_bytes());
                node.data.reaper().discard_entry(entry);
            }
            if excess == 0 {
                return State::Within;
            }
        }
        if node.clock.read() - started >= limit {
            return State::Evicting;
        }
        effects::pass_on_own(node);
    }
}

/// Redis's scale: half a millisecond at 10, growing by 15% a step, and no limit at 100.
fn time_limit(tenacity: u32) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity,
        11..100 => Duration::from_micros(500).mul_f64(1.15_f64.powf(f64::from(tenacity - 10))),
        _ => Duration::MAX,
    }
}

/// How the policy rates keys at this moment.
#[derive(Clone, Copy)]
struct Judge {
    policy: MaxmemoryPolicy,
    usage: UsagePolicy,
    now_ms: u64,
}

impl Judge {
    fn only_expiring(self) -> bool {
        matches!(self.policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl)
    }

    /// The higher, the sooner it goes. `None` for a key that must stay.
    fn score(self, entry: &Entry) -> Option<u64> {
        if self.only_expiring() {
            entry.expires_at_ms()?;
        }
        Some(match self.policy {
            AllkeysLru | VolatileLru => UsagePolicy::idle_seconds(entry.usage(), self.now_ms),
            AllkeysLfu | VolatileLfu => {
                (u8::MAX - self.usage.frequency(entry.usage(), self.now_ms)).into()
            }
            VolatileTtl => u64::MAX - entry.expires_at_ms()?,
            AllkeysRandom | VolatileRandom => 0,
            NoEviction => return None,
        })
    }

    /// A database, chosen in proportion to the keys that it has to give.
    fn database(self, keyspace: &Keyspace, rng: &mut fastrand::Rng) -> Option<usize> {
        let len =
            |db| if self.only_expiring() { keyspace.expiring_len(db) } else { keyspace.len(db) };
        let mut databases = 0..keyspace.databases();
        let mut rank = rng.usize(..databases.clone().map(len).sum::<usize>().max(1));
        databases.find(|&db| rank.checked_sub(len(db)).map(|rest| rank = rest).is_none())
    }
}

fn choose(node: &mut Node) -> Option<Candidate> {
    let policy = node.settings.maxmemory_policy;
    let judge = Judge { policy, usage: node.data.rules.usage, now_ms: node.clock.unix_ms() };
    let samples = match policy {
        NoEviction => return None,
        AllkeysRandom | VolatileRandom => 1,
        _ => node.settings.maxmemory_samples.min(MAX_SAMPLES),
    };
    top_up(node, judge, samples);
    while let Some(best) = node.memory.eviction.pool.pop() {
        // Since it was sampled, the key may have been used, changed or deleted.
        let entry = node.data.keyspace().get(best.db, Key::new(&best.key));
        let stands = entry.and_then(|entry| judge.score(entry)) >= Some(best.score);
        if stands && !mesh::is_locked(node, &best.key) {
            return Some(best);
        }
    }
    None
}

fn top_up(node: &mut Node, judge: Judge, mut samples: usize) {
    let (pool, keyspace) = (&mut node.memory.eviction.pool, node.data.keyspace());
    while samples > 0
        && let Some(db) = judge.database(keyspace, &mut node.rng)
    {
        for entry in keyspace.sample(db, judge.only_expiring(), &mut node.rng).take(samples) {
            samples -= 1;
            let Some(score) = judge.score(entry) else { continue };
            let at = pool.partition_point(|other| other.score < score);
            let is_known = pool.iter().any(|other| other.db == db && other.key == entry.key());
            if !is_known && (at > 0 || pool.len() < POOL_KEYS) {
                pool.insert(at, Candidate { score, db, key: entry.key().to_vec() });
                pool.drain(..pool.len().saturating_sub(POOL_KEYS));
            }
        }
    }
}
