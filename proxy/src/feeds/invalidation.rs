//! Tells tracking clients of changes.
//!
//! While a worker has such clients, every master sends it the name of each key that changes, and
//! the worker knows who has read what. Whenever changes may have gone unreported, as around a
//! failover, every client is told to drop its whole cache.

use ahash::{AHashMap, AHashSet};
use slotmesh_protocol::resp::{Protocol, Reply, Value};
use slotmesh_protocol::tracking::Mode;
use smallvec::SmallVec;

use super::open_push;
use crate::link::{LinkKey, Purpose};
use crate::routes::{BackendId, Dialect};
use crate::session::ClientKey;
use crate::task::value_of;
use crate::worker::Worker;

/// Beyond this much in a worker's table of who has read what, all caches are dropped.
const MAX_TABLE_BYTES: usize = 128 << 20;
/// What a key in that table is reckoned to take up besides its name and its readers.
const ENTRY_BYTES: usize = 64;

struct Source {
    backend: BackendId,
    link: LinkKey,
    is_live: bool,
}

#[derive(Default)]
pub(crate) struct Tracker {
    clients: AHashSet<ClientKey>,
    /// Those of them that want to hear of all keys with some prefix.
    broadcast_clients: Vec<ClientKey>,
    /// The IDs of the clients that may have each key cached.
    readers: AHashMap<Vec<u8>, SmallVec<[u64; 2]>>,
    table_bytes: usize,
    sources: Vec<Source>,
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
        if self.tracker.clients.insert(client) && is_broadcast {
            self.tracker.broadcast_clients.push(client);
        }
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
            match routes.dialect {
                Dialect::Mesh => self.tell(link, &[b"MESH", b"CHANGES"]),
                _ => self.tell(link, &[b"CLIENT", b"TRACKING", b"ON", b"BCAST"]),
            }
            self.tracker.sources.push(Source { backend: master.id, link, is_live: false });
        }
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
        if frame == b"+OK\r\n" {
            return self.source_has_started(link);
        }
        if frame.starts_with(b"-") {
            tracing::warn!("a node refuses to report changes: {}", frame.escape_ascii());
            return self.links.close(link, crate::link::End::Failed("tracking was refused".into()));
        }
        let Some((b"invalidate", _)) = open_push(frame) else { return };
        let push = value_of(frame);
        let items = push.as_array().unwrap_or_default();
        // Our nodes add the session that made the change.
        let author = items.get(2).and_then(Value::as_integer);
        let author = author.map(|session| (session as u64).wrapping_sub(self.shared.instance));
        match items.get(1).and_then(Value::as_array) {
            Some(keys) => {
                keys.iter().filter_map(Value::as_bytes).for_each(|key| self.invalidate(key, author))
            }
            None => self.invalidate_all(),
        }
    }

    fn source_has_started(&mut self, link: LinkKey) {
        let tracker = &mut self.tracker;
        tracker.sources.iter_mut().for_each(|source| source.is_live |= source.link == link);
        if tracker.has_gap || !tracker.readers.is_empty() {
            tracker.has_gap &= !tracker.is_complete();
            self.invalidate_all();
        }
        let clients: Vec<ClientKey> = self.tracker.clients.iter().copied().collect();
        clients.into_iter().for_each(|client| self.touch(client));
    }

    fn invalidate(&mut self, key: &[u8], author: Option<u64>) {
        let readers = self.tracker.readers.remove(key).inspect(|readers| {
            self.tracker.table_bytes -= key.len() + ENTRY_BYTES + size_of_val(&readers[..]);
        });
        let readers = readers.into_iter().flatten().filter_map(|id| self.clients_by_id.get(&id));
        let wants_it = |client: &ClientKey, as_reader: bool| {
            let session = &self.sessions[*client];
            session.tracking.as_ref().is_some_and(|tracking| {
                let matches = match as_reader {
                    true => tracking.mode != Mode::Broadcast,
                    false => tracking.prefixes.iter().any(|prefix| key.starts_with(prefix)),
                };
                matches && !(tracking.skips_own_writes && author == Some(session.id))
            })
        };
        let others = self.tracker.broadcast_clients.iter().filter(|client| wants_it(client, false));
        let clients: SmallVec<[ClientKey; 4]> =
            readers.filter(|client| wants_it(client, true)).chain(others).copied().collect();
        clients.into_iter().for_each(|client| self.notify(client, Some(key)));
    }

    fn invalidate_all(&mut self) {
        (self.tracker.readers, self.tracker.table_bytes) = (AHashMap::new(), 0);
        let clients: Vec<ClientKey> = self.tracker.clients.iter().copied().collect();
        clients.into_iter().for_each(|client| self.notify(client, None));
    }

    /// Tells a client, or the one that it redirects to, of one key or of all.
    fn notify(&mut self, client: ClientKey, key: Option<&[u8]>) {
        let session = &self.sessions[client];
        let Some(target) = session.tracking.as_ref().and_then(|tracking| tracking.redirect) else {
            return self.push_invalidation(client, key, false);
        };
        let (id, key) = (session.id, key.map(<[u8]>::to_vec));
        let posted = self.shared.mailbox_of(target).offer(move |worker| {
            match worker.clients_by_id.get(&target) {
                Some(&target) => worker.push_invalidation(target, key.as_deref(), true),
                None => worker
                    .shared
                    .mailbox_of(id)
                    .post(move |home| home.break_redirection(id, target)),
            }
        });
        if !posted {
            self.drop_client(client, "its invalidations cannot be passed on fast enough");
        }
    }

    fn push_invalidation(&mut self, client: ClientKey, key: Option<&[u8]>, redirected: bool) {
        let session = &self.sessions[client];
        let mut message = Reply::new(session.protocol);
        match session.protocol {
            Protocol::Resp3 => {
                message.push(2);
                message.bulk("invalidate");
            }
            Protocol::Resp2 if redirected && session.is_subscriber() => {
                message.push(3);
                message.bulk("message");
                message.bulk("__redis__:invalidate");
            }
            Protocol::Resp2 => return,
        }
        if key.is_some() {
            message.array(1);
        }
        message.bulk_or_null(key);
        self.push(client, message.as_bytes());
    }

    fn break_redirection(&mut self, id: u64, target: u64) {
        let Some(&client) = self.clients_by_id.get(&id) else { return };
        let session = &mut self.sessions[client];
        let Some(tracking) = &mut session.tracking else { return };
        tracking.has_lost_redirect = true;
        if session.protocol == Protocol::Resp3 {
            let mut message = Reply::new(Protocol::Resp3);
            message.push(2);
            message.bulk("tracking-redir-broken");
            message.integer(target as i64);
            self.push(client, message.as_bytes());
        }
    }
}
