//! Hands a snapshot to a thread, a batch at a time, and writes it there as RDB.
//!
//! The node's thread copies a batch out of the keyspace only when the other thread has room for
//! it. A slow disk or replica therefore slows the walk, and nothing piles up in between.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};

use slotmesh_commands::UsagePolicy;
use slotmesh_config::MaxmemoryPolicy;
use slotmesh_host::thread::{self, JoinHandle};
use slotmesh_net::poll::Waker;
use slotmesh_protocol::slot::SlotSet;
use slotmesh_rdb::{Format, Options, Usage, Writer};
use slotmesh_store::{Batch, Entry, SnapshotId, heap};

use super::StreamPosition;
use super::load::VERSION_FIELD;
use crate::node::Node;
use crate::scripting;

/// Small keys in a batch, which is copied in about a tenth of a millisecond.
const BATCH_KEYS: usize = 2048;
const MAX_QUEUED_BATCHES: usize = 4;

/// All that an RDB file holds besides keys, and how it is written.
pub(crate) struct Header {
    pub(crate) options: Options,
    pub(crate) aux: Vec<(&'static str, String)>,
    pub(crate) libraries: Vec<Vec<u8>>,
    /// `None` if the eviction policy has no use for it.
    usage: Option<UsagePolicy>,
    now_ms: u64,
}

impl Header {
    /// For the data as it is now, in the oldest format that holds it.
    pub(crate) fn new(node: &Node, position: Option<StreamPosition>) -> Header {
        use MaxmemoryPolicy::{AllkeysLru, VolatileLru};
        let (settings, keyspace) = (&node.settings, node.data.keyspace());
        let now_ms = node.clock.unix_ms();
        let fields_expire = (0..keyspace.databases()).any(|db| keyspace.expiring_parts_len(db) > 0);
        let mut aux = vec![
            ("redis-ver", slotmesh_protocol::REDIS_VERSION.into()),
            (VERSION_FIELD, env!("CARGO_PKG_VERSION").into()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (now_ms / 1000).to_string()),
            ("used-mem", heap::used_bytes().to_string()),
        ];
        aux.extend(position.into_iter().flat_map(StreamPosition::into_aux));
        let policy = settings.maxmemory_policy;
        let keeps_usage = policy.is_lfu() || matches!(policy, AllkeysLru | VolatileLru);
        Header {
            options: Options {
                format: Format::lowest(fields_expire),
                compress: settings.rdbcompression,
                checksum: settings.rdbchecksum,
            },
            aux,
            libraries: scripting::libraries(node),
            usage: keeps_usage.then_some(node.data.rules.usage),
            now_ms,
        }
    }

    /// Writes a whole RDB file, and returns the sink flushed.
    pub(crate) fn write_rdb<W: Write>(&self, sink: W, keys: impl Keys) -> io::Result<W> {
        let mut writer = Writer::new(sink, self.options)?;
        self.aux
            .iter()
            .try_for_each(|(name, text)| writer.aux(name.as_bytes(), text.as_bytes()))?;
        self.libraries.iter().try_for_each(|source| writer.function(source))?;
        keys.try_for_each(|db, entry| writer.entry(db, entry, self.usage_of(entry)))?;
        writer.finish()
    }

    fn usage_of(&self, entry: &Entry) -> Option<Usage> {
        // A key that has been read since the snapshot began must not seem 194 days idle.
        const LATER_SECONDS: u64 = 24 * 3600;
        Some(match self.usage? {
            UsagePolicy::Recency => {
                let later_ms = self.now_ms + LATER_SECONDS * 1000;
                let idle = UsagePolicy::idle_seconds(entry.usage(), later_ms);
                Usage::IdleSeconds(idle.saturating_sub(LATER_SECONDS))
            }
            UsagePolicy::Frequency { .. } => Usage::Frequency(entry.usage() as u8),
        })
    }
}

/// Keys to write: a [`Feed`], or a keyspace that stands still.
pub(crate) trait Keys {
    fn try_for_each(self, visit: impl FnMut(usize, &Entry) -> io::Result<()>) -> io::Result<()>;
}

impl Keys for &slotmesh_store::Keyspace {
    fn try_for_each(
        self,
        mut visit: impl FnMut(usize, &Entry) -> io::Result<()>,
    ) -> io::Result<()> {
        (0..self.databases())
            .try_for_each(|db| self.iter(db).try_for_each(|entry| visit(db, entry)))
    }
}

struct Shared {
    queued: AtomicUsize,
    is_cancelled: AtomicBool,
    waker: Arc<Waker>,
}

/// The other thread's end of a snapshot. It fails if the job is cancelled.
pub(crate) struct Feed {
    batches: Receiver<Batch>,
    shared: Arc<Shared>,
}

impl Keys for Feed {
    fn try_for_each(
        self,
        mut visit: impl FnMut(usize, &Entry) -> io::Result<()>,
    ) -> io::Result<()> {
        while let Ok(batch) = thread::receive(&self.batches) {
            if self.shared.is_cancelled.load(Ordering::SeqCst) {
                break;
            }
            self.shared.queued.fetch_sub(1, Ordering::SeqCst);
            self.shared.waker.wake()?;
            batch.entries.iter().try_for_each(|(db, entry)| visit(*db, entry))?;
            if batch.last {
                return Ok(());
            }
        }
        Err(io::Error::other("the snapshot was cancelled"))
    }
}

/// A snapshot on its way to a thread. [`SnapshotJob::poll`] it on every turn until it ends, or
/// [`SnapshotJob::cancel`] it: one that is merely dropped goes on collecting overwritten keys.
#[must_use]
pub(crate) struct SnapshotJob<T> {
    /// `None` once the last batch is out.
    walk: Option<SnapshotId>,
    batches: Sender<Batch>,
    shared: Arc<Shared>,
    outcome: Receiver<io::Result<T>>,
    thread: JoinHandle<()>,
    keys_sent: usize,
}

impl<T: Send + 'static> SnapshotJob<T> {
    /// Takes a snapshot of this moment, and starts `work` on a new thread. No write may be waiting
    /// in the log of an open unit, as it would be both in the snapshot and after it.
    pub(crate) fn start(
        node: &mut Node,
        slots: Option<&SlotSet>,
        work: impl FnOnce(Feed) -> io::Result<T> + Send + 'static,
    ) -> io::Result<Self> {
        let ((batches, receiver), (report, outcome)) = (mpsc::channel(), mpsc::channel());
        let waker = node.net.waker();
        let shared = Arc::new(Shared { queued: 0.into(), is_cancelled: false.into(), waker });
        let (feed, waker) = (Feed { batches: receiver, shared: shared.clone() }, node.net.waker());
        let thread = thread::spawn("snapshot", move || {
            // Nobody listens once the job is cancelled.
            let _ = report.send(work(feed));
            let _ = waker.wake();
        })?;
        let walk = node.data.keyspace_mut().begin_snapshot(slots);
        let walk = walk.ok_or_else(|| io::Error::other("too many snapshots are running"))?;
        node.net.wake_at(node.clock.now());
        Ok(SnapshotJob { walk: Some(walk), batches, shared, outcome, thread, keys_sent: 0 })
    }

    /// Sends a batch if there is room for one. Returns what the work returned, once it has.
    pub(crate) fn poll(&mut self, node: &mut Node) -> Option<io::Result<T>> {
        let outcome = match self.outcome.try_recv() {
            Ok(outcome) => outcome,
            Err(TryRecvError::Disconnected) => Err(io::Error::other("the snapshot's thread died")),
            Err(TryRecvError::Empty) => {
                self.send_batch(node);
                return None;
            }
        };
        self.end_walk(node);
        Some(outcome)
    }

    fn send_batch(&mut self, node: &mut Node) {
        let has_room = self.shared.queued.load(Ordering::SeqCst) < MAX_QUEUED_BATCHES;
        let Some(walk) = self.walk.filter(|_| has_room) else { return };
        let batch = node.data.keyspace_mut().advance_snapshot(walk, BATCH_KEYS);
        self.keys_sent += batch.entries.len();
        self.walk = (!batch.last).then_some(walk);
        self.shared.queued.fetch_add(1, Ordering::SeqCst);
        // If the work has failed, the next poll finds out.
        if let Err(unsent) = self.batches.send(batch) {
            node.data.reaper().discard(unsent);
        }
        node.net.wake_at(node.clock.now());
    }

    pub(crate) fn keys_sent(&self) -> usize {
        self.keys_sent
    }

    /// Makes the feed fail at its next batch. Join the thread to be sure that its work is over.
    pub(crate) fn cancel(mut self, node: &mut Node) -> JoinHandle<()> {
        self.shared.is_cancelled.store(true, Ordering::SeqCst);
        self.end_walk(node);
        self.thread
    }

    fn end_walk(&mut self, node: &mut Node) {
        if let Some(walk) = self.walk.take() {
            let garbage = node.data.keyspace_mut().cancel_snapshot(walk);
            node.data.reaper().discard(garbage);
        }
    }
}

/// Takes a step in clearing up after cancelled snapshots.
pub(super) fn tidy(node: &mut Node) {
    if let Some(garbage) = node.data.keyspace_mut().tidy(BATCH_KEYS) {
        if garbage.keys() > 0 {
            node.data.reaper().discard(garbage);
        }
        node.net.wake_at(node.clock.now());
    }
}
