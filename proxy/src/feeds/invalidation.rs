//! Tells tracking clients of changes.
//!
//! While a worker has such clients, every master sends it the name of each key that changes, and
//! the worker knows who has read what. Whenever changes may have gone unreported, as around a
//! failover, every client is told to drop its whole cache.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotmesh_host::hash::HashMap;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::tracking::Mode;
use smallvec::SmallVec;

use super::open_push;
use super::script_reads::ScriptReads;
use crate::clock::Moment;
use crate::link::{LinkKey, Purpose};
use crate::routes::{BackendId, Dialect};
use crate::session::ClientKey;
use crate::task::value_of;
use crate::worker::Worker;

/// Beyond this much in a worker's table of who has read what, all caches are dropped.
const MAX_TABLE_BYTES: usize = 128 << 20;
/// What a key in that table is reckoned to take up besides its name and its readers.
const ENTRY_BYTES: usize = 64;

/// Masters that report a flush within this time of the first are taken to report the same one.
const FLUSH_WINDOW: Duration = Duration::from_secs(1);

pub(super) struct Source {
    backend: BackendId,
    pub(super) link: LinkKey,
    is_live: bool,
    /// Whether it reports what scripts read. `None` until it has said.
    pub(super) reports_reads: Option<bool>,
    /// The last of [`Tracker::last_mark`] that it has echoed.
    pub(super) mark: u64,
}

pub(super) struct ClientState {
    /// Whether it may have cached anything since it was last told to drop everything.
    pub(super) has_read: bool,
    pub(super) script_reads: ScriptReads,
}

/// The latest flush.
#[derive(Default)]
struct Flush {
    reporters: Vec<LinkKey>,
    began: Moment,
}

#[derive(Default)]
pub(crate) struct Tracker {
    pub(super) clients: HashMap<ClientKey, ClientState>,
    /// Those of them that want to hear of all keys with some prefix.
    broadcast_clients: Vec<ClientKey>,
    /// The keys that have changed in this turn, by such a client and its prefix.
    broadcasts: BTreeMap<(ClientKey, Vec<u8>), BTreeSet<Vec<u8>>>,
    /// The IDs of the clients that may have each key cached.
    readers: HashMap<Vec<u8>, SmallVec<[u64; 2]>>,
    table_bytes: usize,
    pub(super) sources: Vec<Source>,
    /// The last number that the sources were asked to echo.
    pub(super) last_mark: u64,
    flush: Flush,
    /// Whether the sources may differ from the masters.
    is_stale: bool,
    /// Whether a key was read while a source was missing.
    has_gap: bool,
}

impl Tracker {
    pub(crate) fn needs_repair(&self) -> bool {
        self.is_stale
    }

    pub(crate) fn review(&mut self) {
        self.is_stale = !self.clients.is_empty();
    }

    pub(super) fn has_reader(&self, key: &[u8], id: u64) -> bool {
        self.readers.get(key).is_some_and(|readers| readers.contains(&id))
    }

    /// A script may read keys that nobody will report, if a source is not there yet.
    pub(super) fn note_script(&mut self) {
        self.has_gap |= !self.is_complete();
    }

    /// Whether every master is reporting its changes.
    pub(super) fn is_complete(&self) -> bool {
        !self.is_stale && self.sources.iter().all(|source| source.is_live)
    }
}

impl Worker {
    pub(super) fn start_tracking(&mut self, client: ClientKey) {
        let is_broadcast = self.sessions[client]
            .tracking
            .as_ref()
            .is_some_and(|tracking| tracking.mode == Mode::Broadcast);
        self.tracker.clients.entry(client).or_insert_with(|| {
            self.tracker.broadcast_clients.extend(is_broadcast.then_some(client));
            ClientState { has_read: true, script_reads: ScriptReads::Ignored }
        });
        self.tracker.review();
        self.repair_tracker();
    }

    pub(crate) fn stop_tracking(&mut self, client: ClientKey) {
        if self.sessions[client].tracking.take().is_none() {
            return;
        }
        self.tracker.clients.remove(&client);
        self.tracker.broadcast_clients.retain(|other| *other != client);
        if self.tracker.clients.is_empty() {
            let sources = std::mem::take(&mut self.tracker).sources;
            sources.iter().for_each(|source| self.links.discard(source.link));
        }
    }

    pub(super) fn remember_reader(&mut self, id: u64, key: &[u8]) {
        if self.tracker.table_bytes > MAX_TABLE_BYTES {
            self.invalidate_all();
        }
        let tracker = &mut self.tracker;
        match tracker.readers.get_mut(key) {
            Some(readers) if readers.contains(&id) => {}
            Some(readers) => {
                tracker.table_bytes -= size_of_val(&readers[..]);
                readers.retain(|other| self.clients_by_id.contains_key(other));
                readers.push(id);
                tracker.table_bytes += size_of_val(&readers[..]);
            }
            None => {
                tracker.table_bytes += key.len() + ENTRY_BYTES + size_of_val(&id);
                tracker.readers.insert(key.to_vec(), SmallVec::from_slice(&[id]));
            }
        }
    }

    /// Opens a feed to each master that has none, and closes those to other nodes.
    pub(crate) fn repair_tracker(&mut self) {
        if !std::mem::take(&mut self.tracker.is_stale) {
            return;
        }
        let routes = self.routes.clone();
        let sources = &mut self.tracker.sources;
        for former in sources.extract_if(.., |source| !routes.backend(source.backend).is_master()) {
            self.links.discard(former.link);
        }
        // Unless this is the start, somebody may have cached what a new source will not report.
        let has_begun = self.tracker.sources.iter().any(|source| source.is_live);
        for master in routes.masters() {
            if self.tracker.sources.iter().any(|source| source.backend == master.id) {
                continue;
            }
            self.tracker.has_gap |= has_begun;
            let Some(link) = self.feed_link(master.id, Purpose::Invalidations) else {
                self.tracker.is_stale = true;
                continue;
            };
            let reports_reads = self.ask_for_changes(link);
            let (backend, mark) = (master.id, self.tracker.last_mark);
            self.tracker.sources.push(Source {
                backend,
                link,
                is_live: false,
                reports_reads,
                mark,
            });
        }
    }

    /// Gives what is known so far of whether the source reports what scripts read.
    fn ask_for_changes(&mut self, link: LinkKey) -> Option<bool> {
        if self.routes.dialect != Dialect::Mesh {
            self.tell(link, &[b"CLIENT", b"TRACKING", b"ON", b"BCAST"]);
            return Some(false);
        }
        // These are the sessions of this worker's clients.
        let first = (self.shared.instance + self.index as u64).to_string();
        let step = self.shared.mailboxes.len().to_string();
        self.tell(link, &[b"MESH", b"READS", first.as_bytes(), step.as_bytes()]);
        self.tell(link, &[b"MESH", b"CHANGES"]);
        None
    }

    pub(crate) fn lose_invalidations(&mut self, link: LinkKey) {
        let lost = self.tracker.sources.extract_if(.., |source| source.link == link).next();
        self.tracker.review();
        if lost.is_some_and(|source| source.is_live) {
            self.invalidate_all();
            self.tracker.has_gap = true;
        }
    }

    pub(crate) fn take_invalidation(&mut self, link: LinkKey, frame: &[u8]) {
        let Some((kind, _)) = open_push(frame) else { return self.take_source_reply(link, frame) };
        let push = value_of(frame);
        let items = push.as_array().unwrap_or_default();
        // Our nodes add the session that has changed or read the key.
        let author = items.get(2).and_then(Value::as_integer);
        let author = author.map(|session| (session as u64).wrapping_sub(self.shared.instance));
        match (kind, items.get(1), author) {
            (b"invalidate", Some(Value::Array(keys)), _) => {
                keys.iter().filter_map(Value::as_bytes).for_each(|key| self.invalidate(key, author))
            }
            (b"invalidate", ..) => self.take_flush(link),
            (b"read", Some(Value::Bulk(key)), Some(id)) => self.take_script_read(id, key),
            _ => {}
        }
    }

    fn take_source_reply(&mut self, link: LinkKey, frame: &[u8]) {
        let Some(source) = self.tracker.sources.iter_mut().find(|it| it.link == link) else {
            return;
        };
        match value_of(frame) {
            Value::Status(word) if word == "OK" && source.reports_reads.is_none() => {
                source.reports_reads = Some(true);
            }
            Value::Status(word) if word == "OK" => self.source_has_started(link),
            // A node of an earlier release.
            Value::Error(error)
                if source.reports_reads.is_none() && error.starts_with("ERR unknown") =>
            {
                source.reports_reads = Some(false);
            }
            Value::Error(error) => {
                tracing::warn!("a node refuses to report changes: {}", error.escape_debug());
                self.links.close(link, crate::link::End::Failed("tracking was refused".into()));
            }
            Value::Bulk(mark) => self.take_mark(link, parse_i64(&mark).unwrap_or(0) as u64),
            _ => {}
        }
    }

    fn source_has_started(&mut self, link: LinkKey) {
        let tracker = &mut self.tracker;
        tracker.sources.iter_mut().for_each(|source| source.is_live |= source.link == link);
        if tracker.has_gap || !tracker.readers.is_empty() {
            tracker.has_gap &= !tracker.is_complete();
            self.invalidate_all();
        }
        let clients: Vec<ClientKey> = self.tracker.clients.keys().copied().collect();
        clients.into_iter().for_each(|client| self.touch(client));
    }

    fn invalidate(&mut self, key: &[u8], author: Option<u64>) {
        let tracker = &mut self.tracker;
        let readers = tracker.readers.remove(key).inspect(|readers| {
            tracker.table_bytes -= key.len() + ENTRY_BYTES + size_of_val(&readers[..]);
        });
        let options_of = |client: ClientKey| {
            let session = &self.sessions[client];
            let tracking = session.tracking.as_ref();
            tracking.filter(|it| !(it.skips_own_writes && author == Some(session.id)))
        };
        for &client in &tracker.broadcast_clients {
            let prefixes = options_of(client).into_iter().flat_map(|it| &it.prefixes);
            for prefix in prefixes.filter(|prefix| key.starts_with(prefix)) {
                tracker.broadcasts.entry((client, prefix.clone())).or_default().insert(key.into());
            }
        }
        let readers = readers.into_iter().flatten().filter_map(|id| self.clients_by_id.get(&id));
        let readers =
            readers.filter(|it| options_of(**it).is_some_and(|it| it.mode != Mode::Broadcast));
        for client in SmallVec::<[ClientKey; 4]>::from_iter(readers.copied()) {
            self.notify(client, Some(vec![key.into()]));
        }
    }

    /// As in Redis, a client gets one message for each prefix, with the keys in order.
    pub(super) fn send_broadcasts(&mut self) {
        for ((client, _), keys) in std::mem::take(&mut self.tracker.broadcasts) {
            self.notify(client, Some(keys.into_iter().collect()));
        }
    }

    /// Each master reports the same `FLUSHALL`. A client that has read nothing since the first
    /// report has nothing more to drop, and is not told again.
    fn take_flush(&mut self, link: LinkKey) {
        let flush = &mut self.tracker.flush;
        if flush.reporters.contains(&link) || self.now.since(flush.began) > FLUSH_WINDOW {
            *flush = Flush { reporters: vec![link], began: self.now };
        } else {
            flush.reporters.push(link);
        }
        let is_repeat = flush.reporters.len() > 1;
        self.drop_caches(|state| !is_repeat || state.has_read);
    }

    fn invalidate_all(&mut self) {
        self.drop_caches(|_| true);
    }

    fn drop_caches(&mut self, must_be_told: impl Fn(&ClientState) -> bool) {
        (self.tracker.readers, self.tracker.table_bytes) = (HashMap::default(), 0);
        let mut told = Vec::new();
        for (&client, state) in self.tracker.clients.iter_mut().filter(|(_, it)| must_be_told(it)) {
            // The message follows all replies under way, but for that of a blocking command.
            state.has_read = self.sessions[client].block.is_some();
            told.push(client);
        }
        told.into_iter().for_each(|client| self.notify(client, None));
    }
}
