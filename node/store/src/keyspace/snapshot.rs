//! Point-in-time snapshots without a fork.
//!
//! A snapshot walks each table upward while writes go on. A write to a position that the walk has
//! not reached first hands the snapshot a copy of the old entry, then *marks* the new one. The walk
//! passes a marked entry by and clears the mark, and a second write to it preserves nothing. So a
//! snapshot yields each key once, as it was at the start, and holds only what was overwritten
//! since its last step.
//!
//! The state of a walk lives in its table. It follows the table through a swap, and a flushed
//! table is kept until its walks end.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use slotmesh_core::slot::{Slot, SlotSet};

use super::key::Position;
use super::{Entry, Garbage, Key, Keyspace, Table};
use crate::Kind;

/// How many snapshots can run at once: each has a bit in every entry.
pub const MAX_SNAPSHOTS: usize = u8::BITS as usize;

/// Copying this many bytes counts as much against a budget as visiting one more entry.
const BYTES_PER_VISIT: usize = 256;
/// Preserved entries are already copied, so a step hands over many more of them than it visits.
const PRESERVED_PER_VISIT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SnapshotId(u64);

/// The next part of a snapshot. Databases come in any order, and may alternate.
#[derive(Default)]
pub struct Batch {
    /// Each entry with its database.
    pub entries: Vec<(usize, Entry)>,
    /// The snapshot is complete, and its ID spent.
    pub last: bool,
    /// Flushed tables that the snapshot has finished with, freed wherever the batch is.
    garbage: Garbage,
    _loan: Loan,
}

/// Counts a batch's memory as the snapshots' for as long as the batch lives.
#[derive(Default)]
struct Loan(Option<(Arc<AtomicUsize>, usize)>);

impl Drop for Loan {
    fn drop(&mut self) {
        self.0.iter().for_each(|(total, bytes)| _ = total.fetch_sub(*bytes, Relaxed));
    }
}

/// What a write would copy of an entry that a snapshot holds. A collection shares nearly all its
/// memory with the copy, and a string none.
fn copied_bytes(entry: &Entry) -> usize {
    if entry.kind() == Kind::String { entry.memory_bytes() } else { entry.0.size() }
}

pub(super) struct Snapshot {
    id: SnapshotId,
    mark: u8,
    slots: Option<Box<SlotSet>>,
    preserved: VecDeque<(usize, Entry)>,
    /// About how much memory only `preserved` holds.
    preserved_bytes: usize,
    /// Nobody reads it any more; it walks on only to clear its marks.
    cancelled: bool,
}

/// What a write does with a large value.
#[derive(Clone, Copy)]
pub(super) enum Write {
    /// It stays in the keyspace.
    Edits,
    Displaces,
}

/// One snapshot's progress through one table.
pub(super) struct Walk {
    mark: u8,
    /// The table's number when the snapshot began.
    db: usize,
    next: Position,
}

impl Snapshot {
    fn covers(&self, slot: Slot) -> bool {
        self.slots.as_ref().is_none_or(|slots| slots.contains(slot))
    }

    /// The next run of covered slots, from `from`.
    fn next_range(&self, from: Position) -> Option<(Position, Position)> {
        let start = from.slot()?;
        if self.slots.is_none() {
            return Some((from, Position::END));
        }
        let mut slots = (start.get()..).map_while(Slot::new);
        let first = slots.find(|&slot| self.covers(slot))?;
        let last = slots.take_while(|&slot| self.covers(slot)).last().unwrap_or(first);
        Some((from.max(Position::start_of(first)), Position::end_of(last)))
    }

    /// Walks on in `table`, if there is any of it left to walk.
    fn advance(&self, table: &mut Table, budget: &mut usize, out: &mut Vec<(usize, Entry)>) {
        let Some(index) = table.walks.iter().position(|walk| walk.mark == self.mark) else {
            return;
        };
        let walk = &mut table.walks[index];
        let db = walk.db;
        let mut visit = |entry: &Entry| {
            let marks = entry.0.marks();
            if marks.replace(marks.get() & !self.mark) & self.mark != 0 || self.cancelled {
                return 1;
            }
            out.push((db, entry.clone()));
            1 + entry.0.size() / BYTES_PER_VISIT
        };
        while let Some(range) = self.next_range(walk.next) {
            if let Some(next) = table.root.walk(range, 0, budget, &mut visit) {
                walk.next = next;
                return;
            }
            walk.next = range.1;
        }
        table.walks.swap_remove(index);
    }
}

impl Keyspace {
    /// Starts a snapshot of every database as it is now, or of some slots in each.
    /// Returns `None` while [`MAX_SNAPSHOTS`] are running or being tidied away.
    pub fn begin_snapshot(&mut self, slots: Option<&SlotSet>) -> Option<SnapshotId> {
        let taken = self.snapshots.iter().fold(0, |marks, snapshot| marks | snapshot.mark);
        let mark = 1_u8.checked_shl(taken.trailing_ones())?;
        for (db, table) in self.tables.iter_mut().enumerate() {
            if table.root.len() > 0 {
                table.walks.push(Walk { mark, db, next: Position::default() });
            }
        }
        self.snapshots_begun += 1;
        let id = SnapshotId(self.snapshots_begun);
        let slots = slots.cloned().map(Box::new);
        let (preserved, preserved_bytes) = Default::default();
        let snapshot = Snapshot { id, mark, slots, preserved, preserved_bytes, cancelled: false };
        self.snapshots.push(snapshot);
        Some(id)
    }

    /// Takes the next entries of a snapshot, visiting about `budget` small ones.
    ///
    /// # Panics
    /// If the snapshot has ended.
    pub fn advance_snapshot(&mut self, id: SnapshotId, budget: usize) -> Batch {
        let index = self.snapshots.iter().position(|snapshot| snapshot.id == id);
        let index = index.expect("the snapshot is running");
        let snapshot = &mut self.snapshots[index];
        let (mut batch, mut budget) = (Batch::default(), budget.max(1));
        let preserved = snapshot.preserved.len().min(budget.saturating_mul(PRESERVED_PER_VISIT));
        let bytes_each = snapshot.preserved_bytes.div_ceil(snapshot.preserved.len().max(1));
        let handed_bytes = snapshot.preserved_bytes.min(preserved * bytes_each);
        snapshot.preserved_bytes -= handed_bytes;
        batch.entries.extend(snapshot.preserved.drain(..preserved));
        let mut walking = false;
        for table in self.retired.iter_mut().chain(&mut self.tables) {
            snapshot.advance(table, &mut budget, &mut batch.entries);
            if table.walks.iter().any(|walk| walk.mark == snapshot.mark) {
                walking = true;
                break;
            }
        }
        let walked_bytes: usize =
            batch.entries[preserved..].iter().map(|it| copied_bytes(&it.1)).sum();
        self.lent_bytes.fetch_add(handed_bytes + walked_bytes, Relaxed);
        batch._loan = Loan(Some((self.lent_bytes.clone(), handed_bytes + walked_bytes)));
        batch.last = !walking && snapshot.preserved.is_empty();
        if batch.last {
            self.snapshots.swap_remove(index);
        }
        batch.garbage.tables.extend(self.retired.extract_if(.., |table| table.walks.is_empty()));
        batch
    }

    /// Gives up a snapshot, if it is still running. [`Keyspace::tidy`] then clears its marks.
    pub fn cancel_snapshot(&mut self, id: SnapshotId) -> Garbage {
        let mut garbage = Garbage::default();
        if let Some(snapshot) = self.snapshots.iter_mut().find(|snapshot| snapshot.id == id) {
            (snapshot.cancelled, snapshot.preserved_bytes) = (true, 0);
            garbage.entries = mem::take(&mut snapshot.preserved);
        }
        garbage
    }

    /// Takes one step in clearing up after cancelled snapshots; `None` if there are none.
    pub fn tidy(&mut self, budget: usize) -> Option<Garbage> {
        let id = self.snapshots.iter().find(|snapshot| snapshot.cancelled)?.id;
        Some(self.advance_snapshot(id, budget).garbage)
    }

    /// About how much memory is held only for snapshots, by keys since changed or removed, and
    /// by batches, whose keys may be changed at any time.
    pub fn preserved_bytes(&self) -> usize {
        let queued: usize = self.snapshots.iter().map(|snapshot| snapshot.preserved_bytes).sum();
        queued + self.lent_bytes.load(Relaxed)
    }

    /// Call before any write to `key`. Returns the marks that the entry must have afterwards.
    #[inline]
    pub(super) fn preserve(&mut self, db: usize, key: Key, write: Write) -> u8 {
        if self.tables[db].walks.is_empty() { 0 } else { self.preserve_for_walks(db, key, write) }
    }

    fn preserve_for_walks(&mut self, db: usize, key: Key, write: Write) -> u8 {
        let table = &self.tables[db];
        let mut marks = 0;
        for snapshot in self.snapshots.iter_mut().filter(|s| !s.cancelled && s.covers(key.slot())) {
            let walk = table.walks.iter().find(|walk| walk.mark == snapshot.mark);
            let Some(walk) = walk.filter(|walk| walk.next <= key.position()) else { continue };
            marks |= walk.mark;
            if let Some(old) = table.root.get(key).filter(|e| e.0.marks().get() & walk.mark == 0) {
                snapshot.preserved.push_back((walk.db, old.clone()));
                snapshot.preserved_bytes += size_of::<(usize, Entry)>()
                    + match write {
                        Write::Edits => copied_bytes(old),
                        Write::Displaces => old.memory_bytes(),
                    };
            }
        }
        marks
    }
}
