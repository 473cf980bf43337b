//! The record of what commands did, from which the server serves everyone who cares.
//!
//! It has two parts. The *changes* name keys, for `WATCH`, blocked clients, keyspace events and
//! tracking. The *log* holds the commands that repeat the writes, for replicas and the AOF.

use std::ops::Range;

use slotmesh_core::resp::{Argv, encode_command};

use crate::Event;

/// Buffers that one large command has grown past this are not kept for the next.
const RETAINED_BYTES: usize = 64 * 1024;

/// One thing that happened to the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<Key> {
    Key { db: usize, key: Key, event: Event },
    Flushed { db: usize },
    Swapped { first: usize, second: usize },
}

/// Who is given a logged command. `PUBLISH` and a script's `redis.set_repl` make it less than all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Readers {
    pub aof: bool,
    pub replicas: bool,
}

impl Readers {
    pub const ALL: Readers = Readers { aof: true, replicas: true };
}

impl Default for Readers {
    fn default() -> Self {
        Readers::ALL
    }
}

#[derive(Default)]
pub struct Effects {
    changes: Vec<Change<(usize, usize)>>,
    key_bytes: Vec<u8>,
    /// The database of each logged command, where it lies in `log_bytes`, and who reads it.
    log: Vec<(usize, Range<usize>, Readers)>,
    log_bytes: Vec<u8>,
    readers: Readers,
}

impl Effects {
    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    #[inline]
    pub fn has_log(&self) -> bool {
        !self.log.is_empty()
    }

    pub fn changes(&self) -> impl Iterator<Item = Change<&[u8]>> {
        self.changes.iter().map(|change| match *change {
            Change::Key { db, key: (start, end), event } => {
                Change::Key { db, key: &self.key_bytes[start..end], event }
            }
            Change::Flushed { db } => Change::Flushed { db },
            Change::Swapped { first, second } => Change::Swapped { first, second },
        })
    }

    /// Each logged command in RESP, with its database.
    pub fn log(&self) -> impl ExactSizeIterator<Item = (usize, &[u8])> {
        self.log_with_readers().map(|(db, command, _)| (db, command))
    }

    pub fn log_with_readers(&self) -> impl ExactSizeIterator<Item = (usize, &[u8], Readers)> {
        self.log.iter().map(|(db, range, readers)| (*db, &self.log_bytes[range.clone()], *readers))
    }

    /// Chooses the readers of what is logged from now on, and returns the earlier choice.
    #[inline]
    pub fn log_for(&mut self, readers: Readers) -> Readers {
        std::mem::replace(&mut self.readers, readers)
    }

    #[inline]
    pub fn clear_changes(&mut self) {
        clear(&mut self.changes);
        clear(&mut self.key_bytes);
    }

    #[inline]
    pub fn clear_log(&mut self) {
        clear(&mut self.log);
        clear(&mut self.log_bytes);
    }

    #[inline]
    pub(crate) fn key_changed(&mut self, db: usize, key: &[u8], event: Event) {
        let start = self.key_bytes.len();
        self.key_bytes.extend_from_slice(key);
        self.changes.push(Change::Key { db, key: (start, self.key_bytes.len()), event });
    }

    pub(crate) fn append(&mut self, later: &Effects) {
        for change in later.changes() {
            match change {
                Change::Key { db, key, event } => self.key_changed(db, key, event),
                Change::Flushed { db } => self.flushed(db),
                Change::Swapped { first, second } => self.swapped(first, second),
            }
        }
        for (db, command, readers) in later.log_with_readers() {
            let earlier = self.log_for(readers);
            self.log_with(db, |bytes| bytes.extend_from_slice(command));
            self.log_for(earlier);
        }
    }

    pub(crate) fn flushed(&mut self, db: usize) {
        self.changes.push(Change::Flushed { db });
    }

    pub(crate) fn swapped(&mut self, first: usize, second: usize) {
        self.changes.push(Change::Swapped { first, second });
    }

    pub(crate) fn log_words(&mut self, db: usize, words: &[&[u8]]) {
        self.log_with(db, |bytes| encode_command(bytes, words));
    }

    pub(crate) fn log_argv(&mut self, db: usize, argv: Argv) {
        self.log_with(db, |bytes| argv.encode(bytes));
    }

    fn log_with(&mut self, db: usize, encode: impl FnOnce(&mut Vec<u8>)) {
        let start = self.log_bytes.len();
        encode(&mut self.log_bytes);
        self.log.push((db, start..self.log_bytes.len(), self.readers));
    }
}

#[inline]
fn clear<T>(buffer: &mut Vec<T>) {
    buffer.clear();
    if buffer.capacity() * size_of::<T>() > RETAINED_BYTES {
        *buffer = Vec::new();
    }
}
