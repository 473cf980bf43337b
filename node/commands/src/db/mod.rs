//! A command's view of the keyspace, and the single path that every write takes.
//!
//! A handler cannot reach a value without its expiry being checked, nor change one without naming
//! an [`Event`](crate::Event). The rest follows from that: the keyspace preserves the old value
//! for snapshots, and the change and its command land in the [`Effects`](crate::Effects).
//!
//! Reads borrow the database immutably, so a command can hold many values at once. A read that
//! finds an expired key only notes it; the key is deleted before the next write, or at the end.

mod expiry;
mod fields;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::cell::OnceCell;

use slotmesh_core::resp::Argv;
use slotmesh_store::{Entry, Key, Keyspace};

use crate::dataset::State;
use crate::{CommandResult, Error, Rules, Scope, UsagePolicy};

pub(crate) use fields::Fields;
pub use write::{Edit, Expiry};

/// What the log of a command will hold.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Logging {
    /// Nothing, as nothing has changed.
    Nothing,
    /// The command as the client sent it.
    Verbatim,
    /// What the handler has put in its place.
    Rewritten,
}

pub struct Db<'a> {
    state: &'a mut State,
    rules: &'a Rules,
    scope: Scope<'a>,
    /// The database that the client has selected, in which the command is logged.
    selected: usize,
    logging: Logging,
    /// The count of changed items before this command, and what its handler says that it adds.
    items_before: u64,
    items_counted: Option<u64>,
    /// Copies of hashes without their expired fields, lent to reads.
    pruned: OnceCell<typed_arena::Arena<Entry>>,
}

impl<'a> Db<'a> {
    #[inline]
    pub(crate) fn new(state: &'a mut State, rules: &'a Rules, scope: Scope<'a>) -> Self {
        let (selected, pruned) = (scope.db, OnceCell::new());
        let (items_before, items_counted) = (state.changed_items, None);
        let logging = Logging::Nothing;
        Db { state, rules, scope, selected, logging, items_before, items_counted, pruned }
    }

    /// The number of this database.
    pub fn index(&self) -> usize {
        self.scope.db
    }

    /// Checks a database number that a client gave.
    pub fn check_index(&self, index: i64) -> CommandResult<usize> {
        let exists = |index: &usize| *index < self.keyspace().databases();
        usize::try_from(index).ok().filter(exists).ok_or(Error::NO_SUCH_DB)
    }

    /// Works on another database for a moment, as `MOVE` and `COPY` do.
    pub fn in_database<R>(&mut self, index: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        let home = std::mem::replace(&mut self.scope.db, index);
        let result = work(self);
        self.scope.db = home;
        result
    }

    /// For walking and counting keys. Pass what it yields through [`Db::is_live`].
    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        &self.state.keyspace
    }

    pub fn usage_policy(&self) -> UsagePolicy {
        self.rules.usage
    }

    /// Whether the command comes from the master or the AOF.
    pub(crate) fn is_replay(&self) -> bool {
        self.scope.is_replay
    }

    /// Whether there is a replica or an AOF to be told of writes.
    pub(crate) fn keeps_log(&self) -> bool {
        self.rules.keeps_log
    }

    /// Logs `words` in place of the client's command, which would not give the same result on a
    /// replica. Call it after the write, once for each command that is to be sent.
    pub fn replicate_as(&mut self, words: &[&[u8]]) {
        self.settle();
        self.logging = Logging::Rewritten;
        if self.rules.keeps_log {
            self.state.effects.log_words(self.selected, words);
        }
    }

    /// Adds to the keys or elements that the command has changed, by which save points are judged.
    /// A command that writes and does not call this counts as one change.
    #[inline]
    pub(crate) fn count_changed(&mut self, items: usize) {
        *self.items_counted.get_or_insert(0) += items as u64;
    }

    #[inline]
    pub(crate) fn finish(&mut self, argv: Argv) {
        self.settle();
        let has_written = self.logging != Logging::Nothing;
        self.state.changed_items =
            self.items_before + self.items_counted.unwrap_or(has_written.into());
        if self.logging == Logging::Verbatim && self.rules.keeps_log {
            self.state.effects.log_argv(self.selected, argv);
        }
    }

    #[inline]
    fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k>
    where
        'a: 'k,
    {
        match self.scope.hashed {
            Some(key) if std::ptr::eq(key.bytes(), bytes) => key,
            _ => Key::new(bytes),
        }
    }

    #[inline]
    fn touch(&self, entry: &Entry) {
        if self.scope.touches {
            let usage = self.rules.usage.touched(entry.usage(), self.scope.now_ms);
            if usage != entry.usage() {
                entry.set_usage(usage);
            }
        }
    }
}
