//! Reads the events that a slotmesh node keeps, by cursor.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slotmesh_protocol::clock::unix_ms;
use slotmesh_protocol::resp::Value;

use slotmesh_operations::member::{Member, MemberError, number_at, text_at};

/// As many as a node keeps.
const MAX_ENTRIES: usize = 1024;
/// Clocks that seem closer than this are taken to agree, which keeps the order of events on
/// different nodes exact where they do.
const CLOCK_TOLERANCE_MS: u64 = 1000;

/// One row of `MESH EVENTS`.
#[derive(Clone, Debug, Default)]
pub(super) struct Entry {
    pub number: u64,
    pub at_ms: u64,
    pub epoch: u64,
    pub kind: String,
    /// The ID of the other node that it concerns, and that node's address. Either may be empty.
    pub subject: String,
    pub address: String,
    pub text: String,
}

impl Entry {
    fn parse(row: &Value, skew_ms: i64) -> Option<Self> {
        Some(Entry {
            number: number_at(row, 0)?,
            at_ms: number_at(row, 1)?.saturating_add_signed(skew_ms),
            epoch: number_at(row, 2)?,
            kind: text_at(row, 3)?,
            subject: text_at(row, 4)?,
            address: text_at(row, 5)?,
            text: text_at(row, 6)?,
        })
    }
}

/// One node's entries that have yet to be read. Every report has them all, so a skipped report
/// loses none.
#[derive(Clone, Default)]
pub(super) struct Journal {
    entries: Arc<VecDeque<Entry>>,
    /// The number of the last that was fetched, and of the last that the reader has passed.
    fetched: u64,
    passed: Arc<AtomicU64>,
}

impl Journal {
    /// Fetches what is new, and says how many entries that was. `None` if the node keeps none.
    pub async fn catch_up(&mut self, member: &mut Member) -> Result<Option<usize>, MemberError> {
        let asked_ms = unix_ms();
        let reply = member.call(&["MESH", "EVENTS", &self.fetched.to_string()]).await?;
        let rows = reply.as_array().and_then(|it| it.get(1)?.as_array());
        let Some((theirs, rows)) = number_at(&reply, 0).zip(rows) else { return Ok(None) };
        let skew_ms = skew_ms(asked_ms, theirs, unix_ms());
        if !rows.is_empty() {
            let mut entries = VecDeque::from_iter(self.after(self.passed.load(Relaxed)).cloned());
            entries.extend(rows.iter().filter_map(|row| Entry::parse(row, skew_ms)));
            entries.drain(..entries.len().saturating_sub(MAX_ENTRIES));
            self.fetched = entries.back().map_or(self.fetched, |entry| entry.number);
            self.entries = Arc::new(entries);
        }
        Ok(Some(rows.len()))
    }

    /// The entries after this one. It and those before it may then be forgotten.
    pub fn after(&self, number: u64) -> impl Iterator<Item = &Entry> {
        self.passed.fetch_max(number, Relaxed);
        self.entries.range(self.entries.partition_point(|entry| entry.number <= number)..)
    }
}

/// What to add to a node's times. It read its clock at some moment between the question and the
/// answer, so a slow answer is no sign of skew.
fn skew_ms(asked_ms: u64, theirs_ms: u64, answered_ms: u64) -> i64 {
    let nearest_ms = theirs_ms.max(asked_ms).min(answered_ms);
    let is_skewed = nearest_ms.abs_diff(theirs_ms) > CLOCK_TOLERANCE_MS;
    if is_skewed { nearest_ms.wrapping_sub(theirs_ms) as i64 } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_is_read_late_is_not_taken_for_a_wrong_clock() {
        let skews = [10_001, 14_000, 4_000, 20_000].map(|theirs| skew_ms(10_000, theirs, 15_000));
        assert_eq!(skews, [0, 0, 6_000, -5_000]);
    }
}
