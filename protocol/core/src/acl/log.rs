//! `ACL LOG`: the latest refusals, and counts of all.

use std::collections::VecDeque;

use super::{Occasion, Reason};
use crate::resp::Reply;

/// A refusal is merged into a matching entry that is among the latest and no older than this.
const GROUPING_ENTRIES: usize = 10;
const GROUPING_MS: u64 = 60_000;
/// Names are truncated to this length, because an unauthenticated client can choose them.
const MAX_NAME_BYTES: usize = 1024;

#[derive(Default)]
pub struct Log {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: u64,
    totals: [u64; 4],
}

#[derive(PartialEq, Eq)]
pub struct Refusal {
    reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

struct Entry {
    refusal: Refusal,
    id: u64,
    count: u64,
    created_ms: u64,
    updated_ms: u64,
    client: String,
}

impl Refusal {
    pub fn new(reason: Reason, occasion: Occasion, object: &[u8], user: &[u8]) -> Self {
        let context = match occasion {
            Occasion::Arrival => "toplevel",
            Occasion::Queueing | Occasion::Exec => "multi",
            Occasion::Script => "lua",
        };
        let cut = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
        Refusal { reason, context, object: cut(object), user: cut(user) }
    }
}

impl Log {
    /// How many entries `ACL LOG` gives unless told.
    pub const DEFAULT_COUNT: i64 = 10;

    /// `client` is its line of `CLIENT LIST`.
    pub fn record(&mut self, refusal: Refusal, client: String, now_ms: u64, max_entries: usize) {
        self.totals[refusal.reason as usize] += 1;
        let is_like =
            |it: &Entry| it.refusal == refusal && it.updated_ms.abs_diff(now_ms) <= GROUPING_MS;
        let like = self.entries.iter().take(GROUPING_ENTRIES).position(is_like);
        let (id, count, created_ms) = match like.and_then(|index| self.entries.remove(index)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_ms),
            None => {
                self.next_id += 1;
                (self.next_id - 1, 1, now_ms)
            }
        };
        let entry = Entry { refusal, id, count, created_ms, updated_ms: now_ms, client };
        self.entries.push_front(entry);
        self.entries.truncate(max_entries);
    }

    /// Writes the latest entries, as one array.
    pub fn write(&self, count: usize, now_ms: u64, reply: &mut Reply) {
        let entries = self.entries.iter().take(count);
        reply.array(entries.len());
        entries.for_each(|entry| entry.write(reply, now_ms));
    }

    pub fn clear_entries(&mut self) {
        self.entries.clear();
    }

    pub fn totals(&self) -> impl Iterator<Item = (Reason, u64)> + use<> {
        Reason::ALL.into_iter().zip(self.totals)
    }

    pub fn clear_totals(&mut self) {
        self.totals = [0; 4];
    }
}

impl Entry {
    fn write(&self, reply: &mut Reply, now_ms: u64) {
        let Refusal { reason, context, object, user } = &self.refusal;
        let number = |reply: &mut Reply, name: &str, value: u64| {
            reply.bulk(name);
            reply.integer(value as i64);
        };
        reply.map(10);
        number(reply, "count", self.count);
        ["reason", reason.name(), "context", context].iter().for_each(|word| reply.bulk(word));
        [b"object", &object[..], b"username", user].iter().for_each(|word| reply.bulk(word));
        reply.bulk("age-seconds");
        reply.double(now_ms.saturating_sub(self.updated_ms) as f64 / 1000.0);
        reply.bulk("client-info");
        reply.bulk(&self.client);
        number(reply, "entry-id", self.id);
        number(reply, "timestamp-created", self.created_ms);
        number(reply, "timestamp-last-updated", self.updated_ms);
    }
}
