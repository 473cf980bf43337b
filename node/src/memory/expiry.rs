//! Active expiry: deletes keys and hash fields whose time is past, though nobody asks for them.
//!
//! A round sweeps every database, and passes by each part of a table in which nothing is due. It
//! runs in slices of a millisecond, with rests between them: short ones while much is being found,
//! and long ones otherwise, as each find then costs a look at many live keys.

use std::time::{Duration, Instant};

use slotmesh_commands::{CommandResult, ExpiredKeys};

use crate::dispatch::Call;
use crate::node::Node;
use crate::{effects, mesh, persistence};

const SLICE: Duration = Duration::from_millis(1);
/// The keys examined, and the keys or fields deleted, between two readings of the clock.
const SWEEP_KEYS: usize = 512;
const DELETIONS: usize = 64;
/// A slice has found much if one key in this many was due.
const RICH_RATIO: usize = 10;
/// The share of the thread's time at `active-expire-effort` 1. Each further step adds two.
const RICH_PERCENT: u32 = 25;
const POOR_PERCENT: u32 = 2;
/// The longest that one `MESH KEEP` lasts.
const MAX_KEEP: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Expiry {
    pub(super) is_disabled: bool,
    /// The database that the round has reached, or `None` between rounds.
    db: Option<usize>,
    /// Keys of that database that were found due: at most a sweep's worth and one table leaf.
    due: Vec<Vec<u8>>,
    /// Whether `due` holds the last of them.
    is_swept: bool,
    rests_until: Option<Instant>,
    keeps_until: Option<Instant>,
    pub(super) stats: Stats,
}

#[derive(Default)]
pub(super) struct Stats {
    pub(super) time: Duration,
    pub(super) slices_used_up: u64,
    /// The share of due keys among those examined, in the last slice that did not finish a round.
    pub(super) stale_percent: f64,
}

/// `MESH KEEP milliseconds`. An import applies its source's writes late, so keys must live until
/// the source deletes them, as on a replica.
pub(super) fn keep(node: &mut Node, call: &mut Call) -> CommandResult {
    let term = Duration::from_millis(call.args.count()? as u64).min(MAX_KEEP);
    node.memory.expiry.keeps_until = (!term.is_zero()).then(|| node.clock.now() + term);
    call.reply.ok();
    Ok(())
}

#[inline]
pub(crate) fn keeps_expired(node: &Node) -> bool {
    node.memory.expiry.keeps_until.is_some_and(|end| node.clock.now() < end)
}

pub(super) fn begin_round(node: &mut Node) {
    node.memory.expiry.db.get_or_insert(0);
}

pub(super) fn turn(node: &mut Node) {
    let expiry = &node.memory.expiry;
    if expiry.db.is_none() || expiry.is_disabled || !may_delete(node) {
        return;
    }
    if let Some(end) = expiry.rests_until.filter(|end| *end > node.clock.now()) {
        return node.net.wake_at(end);
    }
    let (started, mut examined, mut deleted) = (node.clock.read(), 0, 0);
    while let Some(db) = node.memory.expiry.db.filter(|_| node.clock.now() - started < SLICE) {
        if !node.memory.expiry.due.is_empty() {
            deleted += delete_some(node, db);
        } else if sweep(node, db) {
            examined += SWEEP_KEYS;
        } else {
            continue;
        }
        node.clock.read();
    }
    rest(node, started, examined, deleted);
}

fn may_delete(node: &Node) -> bool {
    node.scope(0).expired == ExpiredKeys::Delete && !persistence::is_loading(node)
}

/// Looks for due keys, or moves on to the next database. Returns whether it used its whole budget.
fn sweep(node: &mut Node, db: usize) -> bool {
    let (expiry, keyspace) = (&mut node.memory.expiry, node.data.keyspace_mut());
    if std::mem::take(&mut expiry.is_swept) {
        expiry.db = Some(db + 1).filter(|next| *next < keyspace.databases());
        return false;
    }
    // A key lives through the millisecond of its expiry.
    let past_ms = node.clock.unix_ms().saturating_sub(1);
    expiry.is_swept = !keyspace.due(db, past_ms, SWEEP_KEYS, &mut expiry.due);
    !expiry.is_swept
}

fn delete_some(node: &mut Node, db: usize) -> usize {
    let (scope, mut count) = (node.scope(db), 0);
    while count < DELETIONS
        && let Some(key) = node.memory.expiry.due.pop()
    {
        count += 1;
        if mesh::is_locked(node, &key) {
            continue;
        }
        let fields_before = node.data.counters().expired_fields;
        node.data.db(scope).expire(&key, DELETIONS);
        if node.data.counters().expired_fields - fields_before == DELETIONS as u64 {
            count += DELETIONS;
            node.memory.expiry.due.push(key);
        }
    }
    effects::pass_on_own(node);
    count
}

fn rest(node: &mut Node, started: Instant, examined: usize, deleted: usize) {
    let (expiry, spent) = (&mut node.memory.expiry, node.clock.now() - started);
    let is_rich = deleted * RICH_RATIO >= examined;
    let base_percent = if is_rich { RICH_PERCENT } else { POOR_PERCENT };
    let percent = base_percent + 2 * (node.settings.active_expire_effort - 1);
    // Time for which the process was descheduled must not lengthen the rest.
    let end = node.clock.now() + spent.min(SLICE) * (100 - percent) / percent;
    expiry.rests_until = Some(end);
    expiry.stats.time += spent;
    expiry.stats.stale_percent = 0.0;
    if expiry.db.is_some() {
        expiry.stats.slices_used_up += 1;
        expiry.stats.stale_percent = 100.0 * deleted as f64 / examined.max(deleted).max(1) as f64;
        node.net.wake_at(end);
    }
}
