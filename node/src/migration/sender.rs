//! The thread that encodes a move's data, paces it, and speaks `MESH IMPORT` with the target.

use std::io;
use std::mem::take;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use slotmesh_host::thread;
use slotmesh_host::time;
use slotmesh_net::poll::Waker;
use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::resp::{OwnedArgv, Value, encode_command};
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::{Epoch, NodeId, Unconfirmed, WHO_ARE_YOU};
use slotmesh_store::{Batch, Entry};

use super::import::CANCELLED;
use super::pieces::{self, Chunk, PIECE_BYTES};
use super::record::{Amount, Ending, Stage};

const MAX_QUEUED_PARCELS: usize = 4;
/// The chunks that may be unanswered, and so the most that the target applies in one turn.
const WINDOW_CHUNKS: usize = 4;
/// After this many chunks, the target's replicas must catch up.
const CHUNKS_PER_SYNC: usize = 512;
/// How often an idle link shows that it lives.
const KEEP_ALIVE: Duration = Duration::from_millis(100);
const FIRST_POLL: Duration = Duration::from_micros(100);
const LONGEST_POLL: Duration = Duration::from_millis(20);
/// For how long a target may be busy, or behind on the gossip, when a move begins.
const BEGIN_PATIENCE: Duration = Duration::from_secs(5);

pub(super) enum Parcel {
    Snapshot(Batch),
    Commands(Vec<u8>),
    /// Keys with their database and what they now hold.
    Replacements(Vec<(usize, Vec<u8>, Option<Entry>)>),
    /// Answered by [`Report::Synced`]. It tells the target the stage.
    Sync(Stage),
    Offer(Epoch),
}

pub(super) enum Report {
    Ready,
    /// The target and its replicas hold all that was sent before the [`Parcel::Sync`].
    Synced,
    /// The target has not claimed the slots, and will not in that epoch.
    Refused(String),
    /// The thread is gone.
    Ended(Ending),
}

pub(super) struct Plan {
    pub(super) target: NodeId,
    pub(super) address: SocketAddr,
    pub(super) tls: Option<Tls>,
    pub(super) login: Option<(String, String)>,
    pub(super) timeout: Duration,
    pub(super) id: String,
    pub(super) rate: usize,
    /// The arguments of `BEGIN`.
    pub(super) opening: OwnedArgv,
}

struct Shared {
    queued: AtomicUsize,
    keys_done: AtomicUsize,
    bytes_done: AtomicUsize,
    is_stopped: AtomicBool,
    /// What to tell the target, if it is the source that stops.
    ending: OnceLock<Ending>,
    waker: Arc<Waker>,
}

/// The node's end. Dropping it stops the thread.
pub(super) struct Sender {
    parcels: mpsc::Sender<Parcel>,
    reports: Receiver<Report>,
    shared: Arc<Shared>,
}

impl Sender {
    pub(super) fn start(plan: Plan, waker: Arc<Waker>) -> io::Result<Sender> {
        let ((parcels, inbox), (outbox, reports)) = (mpsc::channel(), mpsc::channel());
        let (queued, keys_done, bytes_done, is_stopped, ending) = Default::default();
        let shared = Arc::new(Shared { queued, keys_done, bytes_done, is_stopped, ending, waker });
        let theirs = Arc::clone(&shared);
        thread::spawn("slot-move", move || {
            let report = |report| {
                // Nobody listens once the move has ended.
                let _ = outbox.send(report);
                let _ = theirs.waker.wake();
            };
            let outcome =
                TargetLink::open(plan, &theirs).and_then(|link| link.run(&inbox, &report));
            report(Report::Ended(outcome.err().unwrap_or(Ending::Done)));
        })?;
        Ok(Sender { parcels, reports, shared })
    }

    pub(super) fn has_room(&self) -> bool {
        self.shared.queued.load(SeqCst) < MAX_QUEUED_PARCELS
    }

    pub(super) fn send(&self, parcel: Parcel) {
        self.shared.queued.fetch_add(1, SeqCst);
        // A thread that has ended has left a report.
        let _ = self.parcels.send(parcel);
    }

    pub(super) fn next_report(&self) -> Option<Report> {
        self.reports.try_recv().ok()
    }

    pub(super) fn progress(&self) -> Amount {
        self.shared.progress()
    }

    pub(super) fn stop(self, ending: &Ending) {
        self.shared.ending.get_or_init(|| ending.clone());
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
    }
}

impl Shared {
    fn progress(&self) -> Amount {
        Amount { keys: self.keys_done.load(SeqCst), bytes: self.bytes_done.load(SeqCst) }
    }
}

/// The error is why the move cannot go on.
type Sent<T = ()> = Result<T, Ending>;

struct TargetLink<'a> {
    connection: BlockingConnection,
    plan: Plan,
    shared: &'a Shared,
    chunk: Chunk,
    unanswered: usize,
    unsynced: usize,
    stage: Stage,
    /// When the bytes counted so far may have been sent, under the rate limit.
    paid_until: Instant,
}

fn lost(cause: io::Error) -> Ending {
    Ending::Failed(format!("the link to the target failed: {cause}"))
}

fn rejected(error: &str) -> Ending {
    match error.split_once(' ') {
        Some((CANCELLED, _)) => Ending::Cancelled,
        _ if error.starts_with("ERR unknown") => {
            Ending::failed("the target is not a slotmesh node")
        }
        Some(("ERR" | "TRYAGAIN", cause)) => Ending::Failed(format!("the target refused: {cause}")),
        _ => Ending::Failed(format!("the target refused: {error}")),
    }
}

fn accepted(reply: Value) -> Sent<Value> {
    if let Value::Error(error) = &reply { Err(rejected(error)) } else { Ok(reply) }
}

/// The cause, if a reply says that the request may be made again.
fn put_off(reply: &Value) -> Option<&str> {
    if let Value::Error(error) = reply { error.strip_prefix("TRYAGAIN ") } else { None }
}

impl<'a> TargetLink<'a> {
    fn open(plan: Plan, shared: &'a Shared) -> Sent<Self> {
        let mut connection = BlockingConnection::open(
            (&plan.address.ip().to_string(), plan.address.port()),
            plan.tls.as_ref(),
            plan.timeout,
        )
        .map_err(lost)?;
        if let Some((user, password)) = &plan.login {
            accepted(connection.call(&["AUTH", user, password]).map_err(lost)?)?;
        }
        let confirmation = plan.target.confirm(&connection.call(&WHO_ARE_YOU).map_err(lost)?);
        confirmation.map_err(|cause| match cause {
            Unconfirmed::Refused(error) => rejected(&error),
            cause => lost(cause.into()),
        })?;
        let (chunk, stage, paid_until) = (Chunk::default(), Stage::Copying, time::now());
        Ok(TargetLink {
            connection,
            plan,
            shared,
            chunk,
            unanswered: 0,
            unsynced: 0,
            stage,
            paid_until,
        })
    }

    fn run(mut self, inbox: &Receiver<Parcel>, report: &impl Fn(Report)) -> Sent {
        let outcome = self.begin().and_then(|()| self.carry(inbox, report));
        // If this is lost, the target sees the link close.
        let _ = match self.shared.ending.get() {
            Some(Ending::Cancelled) => self.request(b"CANCEL", &[]),
            Some(Ending::Failed(cause)) => self.request(b"FAIL", &[cause.as_bytes()]),
            Some(Ending::Done) | None => return outcome,
        }
        .and_then(|()| self.drain(0));
        outcome
    }

    fn begin(&mut self) -> Sent {
        let (opening, started) = (take(&mut self.plan.opening), time::now());
        loop {
            let reply = self.call(b"BEGIN", &Vec::from_iter(opening.argv().iter()))?;
            if put_off(&reply).is_none() || time::since(started) > BEGIN_PATIENCE {
                return accepted(reply).map(drop);
            }
            thread::sleep(LONGEST_POLL);
        }
    }

    /// Returns once the target has accepted the slots.
    fn carry(&mut self, inbox: &Receiver<Parcel>, report: &impl Fn(Report)) -> Sent {
        report(Report::Ready);
        loop {
            let parcel = match thread::receive_within(inbox, KEEP_ALIVE) {
                Ok(parcel) => parcel,
                Err(RecvTimeoutError::Timeout) => {
                    self.keep_alive()?;
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => return Err(Ending::Cancelled),
            };
            self.shared.queued.fetch_sub(1, SeqCst);
            self.shared.waker.wake().map_err(lost)?;
            match parcel {
                Parcel::Snapshot(batch) => {
                    batch.entries.iter().try_for_each(|(db, entry)| self.copy(*db, entry))?
                }
                Parcel::Commands(bytes) => self.flush().and_then(|()| self.send_data(&bytes))?,
                Parcel::Replacements(keys) => {
                    keys.iter().try_for_each(|(db, key, it)| self.replace(*db, key, it.as_ref()))?
                }
                Parcel::Sync(stage) => {
                    self.stage = stage;
                    self.flush().and_then(|()| self.sync())?;
                    report(Report::Synced);
                }
                Parcel::Offer(epoch) => {
                    let reply = self.call(b"COMMIT", &[epoch.to_string().as_bytes()])?;
                    match put_off(&reply) {
                        Some(cause) => report(Report::Refused(cause.into())),
                        None => return accepted(reply).map(drop),
                    }
                }
            }
        }
    }

    /// Sends a key of the snapshot. The pieces of a large one count as they go.
    fn copy(&mut self, db: usize, entry: &Entry) -> Sent {
        let mut uncounted = entry.memory_bytes();
        pieces::rebuild(entry, &mut |words| {
            let bytes = words.iter().map(|word| word.len()).sum::<usize>().min(uncounted);
            uncounted -= bytes;
            self.add(db, words).and_then(|()| self.count(bytes))
        })?;
        self.shared.keys_done.fetch_add(1, SeqCst);
        self.count(uncounted)
    }

    fn replace(&mut self, db: usize, key: &[u8], entry: Option<&Entry>) -> Sent {
        self.add(db, &[b"UNLINK", key])?;
        entry.map_or(Ok(()), |entry| pieces::rebuild(entry, &mut |words| self.add(db, words)))
    }

    /// Notes progress, and waits for as long as the rate asks.
    fn count(&mut self, bytes: usize) -> Sent {
        self.shared.bytes_done.fetch_add(bytes, SeqCst);
        if self.plan.rate == 0 {
            return Ok(());
        }
        // Time in which nothing was sent earns no more than a short burst.
        let earliest = time::now().checked_sub(KEEP_ALIVE).unwrap_or(self.paid_until);
        let price = Duration::from_secs_f64(bytes as f64 / self.plan.rate as f64);
        self.paid_until = self.paid_until.max(earliest) + price;
        loop {
            let debt = self.paid_until.saturating_duration_since(time::now());
            if debt < LONGEST_POLL {
                return Ok(());
            }
            self.keep_alive()?;
            thread::sleep(debt.min(KEEP_ALIVE));
        }
    }

    fn add(&mut self, db: usize, words: &[&[u8]]) -> Sent {
        encode_command(self.chunk.on(db), words);
        if self.chunk.bytes.len() >= PIECE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Sent {
        let chunk = take(&mut self.chunk);
        if chunk.bytes.is_empty() { Ok(()) } else { self.send_data(&chunk.bytes) }
    }

    fn keep_alive(&mut self) -> Sent {
        let chunk = take(&mut self.chunk);
        self.send_data(&chunk.bytes).and_then(|()| self.drain(0))
    }

    fn send_data(&mut self, commands: &[u8]) -> Sent {
        let Amount { keys, bytes } = self.shared.progress();
        self.drain(WINDOW_CHUNKS - 1)?;
        self.check_not_stopped()?;
        self.request(
            b"DATA",
            &[keys.to_string().as_bytes(), bytes.to_string().as_bytes(), commands],
        )?;
        self.unsynced += usize::from(!commands.is_empty());
        if self.unsynced >= CHUNKS_PER_SYNC { self.sync() } else { Ok(()) }
    }

    fn sync(&mut self) -> Sent {
        let mut pause = FIRST_POLL;
        while accepted(self.call(b"SYNC", &[self.stage.word().as_bytes()])?)? != Value::Integer(1) {
            thread::sleep(pause);
            pause = LONGEST_POLL.min(pause * 3 / 2);
        }
        self.unsynced = 0;
        Ok(())
    }

    fn check_not_stopped(&self) -> Sent {
        if self.shared.is_stopped.load(SeqCst) { Err(Ending::Cancelled) } else { Ok(()) }
    }

    fn request(&mut self, verb: &[u8], args: &[&[u8]]) -> Sent {
        let words = [&[&b"MESH"[..], b"IMPORT", verb, self.plan.id.as_bytes()], args].concat();
        self.unanswered += 1;
        self.connection.send(&words).map_err(lost)
    }

    /// Reads replies until no more than `left` are owed.
    fn drain(&mut self, left: usize) -> Sent {
        while self.unanswered > left {
            self.unanswered -= 1;
            accepted(self.connection.receive().map_err(lost)?)?;
        }
        Ok(())
    }

    fn call(&mut self, verb: &[u8], args: &[&[u8]]) -> Sent<Value> {
        self.check_not_stopped()?;
        self.request(verb, args)?;
        self.drain(1)?;
        self.unanswered = 0;
        self.connection.receive().map_err(lost)
    }
}
