//! Passes on what commands have written: the one path to everyone who must hear of a write.
//!
//! Changed keys go to `WATCH`, blocked clients, keyspace events and tracking after each command.
//! The log goes to replicas and the AOF after each *unit*, which is a command, a transaction or a
//! script. A unit that logged several commands is sent between `MULTI` and `EXEC`.

use std::mem::take;

use slotmesh_commands::{Change, Readers};

use crate::dispatch::Caller;
use crate::node::Node;
use crate::{blocking, migration, persistence, pubsub, replication, tracking, transaction};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

#[derive(Default)]
pub(crate) struct Unit {
    depth: usize,
}

impl Unit {
    /// Whether a command is running further up the stack.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.depth > 0
    }
}

/// Runs `work` so that replicas and the AOF get all of its writes or none.
#[inline]
pub(crate) fn as_unit<R>(
    node: &mut Node,
    caller: &mut Caller,
    work: impl FnOnce(&mut Node, &mut Caller) -> R,
) -> R {
    node.unit.depth += 1;
    let result = work(node, caller);
    node.unit.depth -= 1;
    if !node.unit.is_open() {
        pass_on_changes(node, Some(caller));
        if node.data.effects().has_log() {
            pass_on_log_so_far(node);
            replication::note_write(node, caller);
        }
    }
    result
}

/// Passes on writes that the server made itself, such as expiry and eviction.
pub(crate) fn pass_on_own(node: &mut Node) {
    pass_on_changes(node, None);
    if !node.unit.is_open() {
        pass_on_log(node, false);
        blocking::serve_ready(node);
    }
}

/// Passes on what the open unit has logged, as if it ended here.
#[inline]
pub(crate) fn pass_on_log_so_far(node: &mut Node) {
    let wraps = node.data.effects().log().len() > 1;
    pass_on_log(node, wraps);
}

#[inline]
pub(crate) fn pass_on_changes(node: &mut Node, writer: Option<&Caller>) {
    if !node.data.effects().has_changes() || node.data.is_provisional() {
        return;
    }
    let has_audience = !node.watches.is_empty()
        || !node.blocking.is_empty()
        || migration::is_moving(node)
        || tracking::is_active(node)
        || pubsub::wants_key_events(node);
    if has_audience {
        let effects = take(node.data.effects());
        effects.changes().for_each(|change| pass_on_change(node, change, writer));
        *node.data.effects() = effects;
    }
    node.data.effects().clear_changes();
}

fn pass_on_change(node: &mut Node, change: Change<&[u8]>, writer: Option<&Caller>) {
    transaction::on_change(node, change);
    blocking::on_change(node, change);
    migration::on_change(node, change);
    tracking::on_change(node, change, writer);
    if let Change::Key { db, key, event } = change {
        pubsub::publish_key_event(node, db, key, event);
    }
}

fn pass_on_log(node: &mut Node, wraps: bool) {
    let effects = take(node.data.effects());
    migration::on_log(node, &effects);
    let is_withheld = |command, readers: Readers| !readers.aof && !is_publication(command);
    if effects.log_with_readers().any(|(_, command, readers)| is_withheld(command, readers)) {
        persistence::note_may_fail(node);
    }
    let mut last_db = None;
    for (db, command, readers) in effects.log_with_readers() {
        if wraps && last_db.is_none() {
            feed(node, db, MULTI, Readers::ALL);
        }
        feed(node, db, command, readers);
        last_db = Some(db);
    }
    if let Some(db) = last_db.filter(|_| wraps) {
        feed(node, db, EXEC, Readers::ALL);
    }
    *node.data.effects() = effects;
    node.data.effects().clear_log();
}

/// `command` is in RESP, so its name is its third line.
fn is_publication(command: &[u8]) -> bool {
    let name = command.split(|byte| *byte == b'\n').nth(2).unwrap_or_default().trim_ascii_end();
    name.eq_ignore_ascii_case(b"PUBLISH") || name.eq_ignore_ascii_case(b"SPUBLISH")
}

#[inline]
fn feed(node: &mut Node, db: usize, command: &[u8], readers: Readers) {
    if readers.replicas {
        replication::feed(node, db, command);
    }
    if readers.aof {
        persistence::feed(node, db, command);
    }
}
