//! Appends commands to the newest file of the AOF, and has them synced.
//!
//! A turn's commands are written before its replies are sent, so the death of the process loses
//! nothing that was answered. The sync policy decides what the death of the machine can lose.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use slotmesh_host::fs::File;
use slotmesh_host::thread;
use slotmesh_net::poll::Waker;
use slotmesh_protocol::resp::encode_command;

use super::durability::{Durability, describe};
use super::failures::MAY_FAIL;
use super::place::{Noted, PositionRef};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// How often the place is noted while the stream moves without writes, as with pings.
const IDLE_NOTE_INTERVAL: Duration = Duration::from_secs(1);
/// A buffer that has grown past this is not kept once it is written.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

/// What a sync is to put on disk: an increment, by its number, up to a replication offset.
#[derive(Clone, Copy)]
struct Goal {
    increment: u64,
    offset: u64,
}

/// Syncs files in order on its own thread.
struct Syncer {
    requests: Sender<(Arc<File>, Goal)>,
    reports: Receiver<(Goal, io::Result<()>)>,
    /// One for each second or rewrite, as a timed sync waits for the last to end.
    pending: usize,
}

impl Syncer {
    fn start(waker: Arc<Waker>) -> io::Result<Syncer> {
        let ((requests, queue), (report, reports)) =
            (mpsc::channel::<(Arc<File>, _)>(), mpsc::channel());
        thread::spawn("aof-sync", move || {
            for (file, goal) in thread::messages(queue) {
                // A file is synced even if the AOF has been turned off and nobody listens.
                let _ = report.send((goal, file.sync_data()));
                let _ = waker.wake();
            }
        })?;
        Ok(Syncer { requests, reports, pending: 0 })
    }
}

pub(super) struct Appender {
    file: Arc<File>,
    pub(super) file_bytes: u64,
    pub(super) buffer: Vec<u8>,
    db: Option<usize>,
    stamped_second: u64,
    noted: Noted,
    has_noted_may_fail: bool,
    last_idle_note: Instant,
    /// The file holds bytes for which no sync has been asked.
    is_dirty: bool,
    /// The replication offset that the file has reached.
    written_offset: u64,
    pub(super) durability: Durability,
    syncer: Syncer,
    last_sync: Instant,
    write_failure: Option<String>,
}

impl Appender {
    pub(super) fn new(file: File, waker: Arc<Waker>, now: Instant) -> io::Result<Appender> {
        let file_bytes = file.size()?;
        Ok(Appender {
            file_bytes,
            file: Arc::new(file),
            buffer: Vec::new(),
            db: None,
            stamped_second: 0,
            noted: Noted::default(),
            has_noted_may_fail: false,
            last_idle_note: now,
            // The process that wrote them may have died before it synced them.
            is_dirty: file_bytes > 0,
            written_offset: 0,
            durability: Durability::default(),
            syncer: Syncer::start(waker)?,
            last_sync: now,
            write_failure: None,
        })
    }

    /// `second` is the Unix time, if the file is to be annotated with it.
    #[inline]
    pub(super) fn append(&mut self, db: usize, command: &[u8], second: Option<u64>) {
        if let Some(second) = second.filter(|second| *second > self.stamped_second) {
            self.stamped_second = second;
            self.buffer.extend_from_slice(format!("#TS:{second}\r\n").as_bytes());
        }
        if self.db.replace(db) != Some(db) {
            encode_command(&mut self.buffer, &[b"SELECT", db.to_string().as_bytes()]);
        }
        self.buffer.extend_from_slice(command);
    }

    pub(super) fn note_may_fail(&mut self) {
        if !std::mem::replace(&mut self.has_noted_may_fail, true) {
            self.buffer.extend_from_slice(MAY_FAIL.as_bytes());
        }
    }

    /// Has the file say which place in the stream its commands reach. Call it before `write`.
    pub(super) fn note_place(&mut self, place: Option<PositionRef>, now: Instant) {
        let Some(place) = place else { return };
        // Unlike other notes, a divergence must reach the disk even if it comes with no write.
        if !self.buffer.is_empty() || place.divergence.is_some() {
            self.noted.note(place, &mut self.buffer);
        } else if self.noted.is_news(place) || now - self.last_idle_note >= IDLE_NOTE_INTERVAL {
            self.noted.note(place, &mut self.buffer);
            if !self.buffer.is_empty() {
                self.last_idle_note = now;
                self.write_lone_note();
            }
        }
    }

    /// No write depends on it, so it is worth neither a sync nor a refusal of writes.
    fn write_lone_note(&mut self) {
        let len = self.buffer.len();
        if self.file.as_ref().write_all(&self.buffer).is_ok() {
            self.file_bytes += len as u64;
        } else {
            self.take_back_partial_write();
            self.noted = Noted::default();
            if self.buffer.len() < len {
                return;
            }
        }
        self.buffer.clear();
    }

    /// Writes the buffer, which ends at replication offset `offset`. After a failure the buffer
    /// keeps what the file does not hold.
    pub(super) fn write(&mut self, offset: u64) -> io::Result<()> {
        if !self.buffer.is_empty() {
            if let Err(cause) = self.file.as_ref().write_all(&self.buffer) {
                self.take_back_partial_write();
                if self.write_failure.replace(describe(&cause)).is_none() {
                    tracing::error!(%cause, "Cannot write the AOF; writes are refused until it can be");
                }
                return Err(cause);
            }
            self.file_bytes += self.buffer.len() as u64;
            self.is_dirty = true;
            self.buffer.clear();
            self.buffer.shrink_to(KEPT_BUFFER_BYTES);
            if self.write_failure.take().is_some() {
                tracing::warn!("The AOF can be written again");
            }
        }
        self.written_offset = offset;
        if !self.is_dirty && self.syncer.pending == 0 {
            self.durability.note_synced(offset);
        }
        Ok(())
    }

    fn take_back_partial_write(&mut self) {
        if self.file.set_len(self.file_bytes).is_err()
            && let Ok(size) = self.file.size()
        {
            let kept = size.saturating_sub(self.file_bytes).min(self.buffer.len() as u64);
            self.buffer.drain(..kept as usize);
            self.file_bytes += kept;
        }
    }

    /// Returns when all that was written is on disk.
    pub(super) fn sync_now(&mut self) -> io::Result<()> {
        while self.syncer.pending > 0 {
            let report = thread::receive(&self.syncer.reports).map_err(io::Error::other)?;
            self.on_report(report);
        }
        if std::mem::take(&mut self.is_dirty) {
            self.note_outcome(self.goal(), self.file.sync_data());
        }
        self.durability.failure().map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    fn goal(&self) -> Goal {
        Goal { increment: self.durability.increment(), offset: self.written_offset }
    }

    /// Starts a sync if the last began a second ago and has ended.
    pub(super) fn sync_if_due(&mut self, now: Instant) {
        if self.is_dirty && self.syncer.pending == 0 && now - self.last_sync >= SYNC_INTERVAL {
            self.last_sync = now;
            self.sync_in_background();
        }
    }

    pub(super) fn sync_in_background(&mut self) {
        let request = (Arc::clone(&self.file), self.goal());
        if self.is_dirty && self.syncer.requests.send(request).is_ok() {
            self.syncer.pending += 1;
            self.is_dirty = false;
        }
    }

    pub(super) fn collect_reports(&mut self) {
        while self.syncer.pending > 0
            && let Ok(report) = self.syncer.reports.try_recv()
        {
            self.on_report(report);
        }
    }

    fn on_report(&mut self, (goal, outcome): (Goal, io::Result<()>)) {
        self.syncer.pending -= 1;
        self.note_outcome(goal, outcome);
    }

    fn note_outcome(&mut self, goal: Goal, outcome: io::Result<()>) {
        match outcome {
            Ok(()) => self.durability.note_synced(goal.offset),
            Err(cause) => self.durability.note_failure(goal.increment, &cause),
        }
    }

    /// Goes on in a new, empty file. The buffer must have been written.
    pub(super) fn switch_to(&mut self, file: File) {
        self.sync_in_background();
        (self.file, self.file_bytes) = (Arc::new(file), 0);
        (self.db, self.stamped_second, self.noted) = (None, 0, Noted::default());
        self.has_noted_may_fail = false;
        self.durability.note_new_increment();
    }

    pub(super) fn pending_syncs(&self) -> usize {
        self.syncer.pending
    }

    #[inline]
    pub(super) fn failure(&self) -> Option<&str> {
        self.write_failure.as_deref().or(self.durability.failure())
    }
}
