//! The line of waiters at each key, in order of arrival.

use std::collections::{BTreeSet, VecDeque};

use slotmesh_host::hash::HashMap;
use slotmesh_protocol::resp::OwnedArgv;

/// A waiter's place in every line that it stands in. An earlier waiter has a lower one.
pub(crate) type Ticket = u64;

#[derive(Default)]
struct Line {
    tickets: BTreeSet<Ticket>,
    /// The count of changes at the key's last change.
    changed_at: u64,
    is_listed_ready: bool,
}

#[derive(Default)]
pub(super) struct Queues {
    /// By database, as far as one has had a waiter.
    lines: Vec<HashMap<Vec<u8>, Line>>,
    /// Keys whose waiters are to be looked at.
    ready: VecDeque<(usize, Vec<u8>)>,
    /// Counts the changes to keys with waiters, so that a waiter can tell what it has seen.
    changes: u64,
}

impl Queues {
    pub(super) fn changes(&self) -> u64 {
        self.changes
    }

    pub(super) fn key_count(&self) -> usize {
        self.lines.iter().map(|lines| lines.len()).sum()
    }

    pub(super) fn join(&mut self, ticket: Ticket, db: usize, keys: &OwnedArgv) {
        if self.lines.len() <= db {
            self.lines.resize_with(db + 1, HashMap::default);
        }
        for key in keys.argv() {
            self.lines[db].entry(key.to_vec()).or_default().tickets.insert(ticket);
        }
    }

    pub(super) fn leave(&mut self, ticket: Ticket, db: usize, keys: &OwnedArgv) {
        for key in keys.argv() {
            if let Some(line) = self.line(db, key) {
                line.tickets.remove(&ticket);
                if line.tickets.is_empty() {
                    self.lines[db].remove(key);
                }
            }
        }
    }

    pub(super) fn note_change(&mut self, db: usize, key: &[u8]) {
        let changed_at = self.changes + 1;
        if let Some(line) = self.line(db, key) {
            line.changed_at = changed_at;
            self.changes = changed_at;
            self.look_again(db, key);
        }
    }

    pub(super) fn note_change_of_all(&mut self, db: usize) {
        let keys = self.lines.get(db).into_iter().flat_map(|lines| lines.keys().cloned());
        keys.collect::<Vec<_>>().iter().for_each(|key| self.note_change(db, key));
    }

    /// Has the waiters of `key` looked at, though it may not have changed.
    pub(super) fn look_again(&mut self, db: usize, key: &[u8]) {
        if self
            .line(db, key)
            .is_some_and(|line| !std::mem::replace(&mut line.is_listed_ready, true))
        {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    #[inline]
    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn pop_ready(&mut self) -> Option<(usize, Vec<u8>)> {
        let (db, key) = self.ready.pop_front()?;
        self.line(db, &key).into_iter().for_each(|line| line.is_listed_ready = false);
        Some((db, key))
    }

    /// The first waiter from `ticket` on, and when the key last changed.
    pub(super) fn next(&mut self, db: usize, key: &[u8], ticket: Ticket) -> Option<(Ticket, u64)> {
        let line = self.line(db, key)?;
        Some((*line.tickets.range(ticket..).next()?, line.changed_at))
    }

    fn line(&mut self, db: usize, key: &[u8]) -> Option<&mut Line> {
        self.lines.get_mut(db)?.get_mut(key)
    }
}
