//! Opens links, finds the one that a call should take, and closes those that are silent or spare.

use std::io;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use rustix::io::Errno;
use slab::Slab;
use slotmesh_net::poll::Event;
use slotmesh_protocol::link::SessionHeader;
use slotmesh_protocol::resp::{Protocol, encode_command};
use slotmesh_protocol::stream::Stream;
use smallvec::SmallVec;

use super::outbox::Piece;
use super::{End, Lane, LinkKey, NodeLink, Owner, Purpose, Wire};
use crate::buffer::{self, Buffer};
use crate::clock::Moment;
use crate::forward::Effect;
use crate::routes::{BackendId, Dialect, Occupant, Role};
use crate::session::ClientKey;
use crate::worker::{Readiness, Worker, link_token};

const LINK_KEEPALIVE_SECS: u64 = 15;
/// The pause before connecting again to a node that could not be reached.
const RECONNECT_DELAY: Duration = Duration::from_millis(20);
/// Silence for this long makes the proxy look for a failover.
const SUSPICIOUS_SILENCE: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
const PING_AFTER: Duration = Duration::from_secs(1);
/// How long an unused private link is kept.
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);
/// How many unused private links a worker keeps to one node.
const MAX_IDLE_LINKS: usize = 128;
/// No further request is queued on a link while it has this much unanswered.
const MAX_QUEUED_BYTES: usize = 32 << 20;

/// The links to one node that are free to take.
#[derive(Default)]
struct Available {
    shared: SmallVec<[(Lane, LinkKey); 2]>,
    idle: Vec<LinkKey>,
    reconnect_at: Moment,
}

#[derive(Default)]
pub(crate) struct Links {
    pub(super) all: Slab<NodeLink>,
    by_backend: Vec<Available>,
    pub(super) to_read: Vec<LinkKey>,
    pub(super) to_write: Vec<LinkKey>,
    /// False only if no link has been owed an answer since the last check.
    waiting: bool,
    /// Whether any link has gone past [`MAX_QUEUED_BYTES`] since the last check.
    congested: bool,
    /// When a lack of descriptors may be logged again.
    next_warning: Moment,
}

impl Index<LinkKey> for Links {
    type Output = NodeLink;

    #[inline]
    fn index(&self, key: LinkKey) -> &NodeLink {
        &self.all[key.0]
    }
}

impl IndexMut<LinkKey> for Links {
    #[inline]
    fn index_mut(&mut self, key: LinkKey) -> &mut NodeLink {
        &mut self.all[key.0]
    }
}

impl NodeLink {
    /// Whether the node has sent nothing for long enough to look into it.
    pub(super) fn is_silent(&self, now: Moment) -> bool {
        now.since(self.heard_at) >= SUSPICIOUS_SILENCE
    }
}

impl Links {
    pub(crate) fn have_work(&self) -> bool {
        !self.to_read.is_empty() || !self.to_write.is_empty()
    }

    pub(crate) fn owe_answers(&self) -> bool {
        self.waiting
    }

    /// Whether some link may be too full to take requests.
    #[inline]
    pub(crate) fn are_congested(&self) -> bool {
        self.congested
    }

    pub(crate) fn is_full(&self, backend: BackendId) -> bool {
        let mut shared = self.by_backend.get(backend.index()).into_iter().flat_map(|to| &to.shared);
        shared.any(|&(_, key)| self[key].wire.queued_bytes() > MAX_QUEUED_BYTES)
    }

    pub(crate) fn note(&mut self, key: LinkKey, event: &Event) {
        let Some(link) = self.all.get_mut(key.0) else { return };
        let was_writable = link.readiness.writable;
        link.readiness.note(event);
        if link.readiness.readable && !std::mem::replace(&mut link.listed_to_read, true) {
            self.to_read.push(key);
        }
        if !was_writable {
            self.list_to_write(key);
        }
    }

    #[inline]
    pub(super) fn list_to_write(&mut self, key: LinkKey) {
        if !std::mem::replace(&mut self[key].listed_to_write, true) {
            self.to_write.push(key);
        }
    }

    /// Has a link closed in this turn's write phase. Its calls are then dealt with as lost.
    pub(crate) fn close(&mut self, key: LinkKey, end: End) {
        self.withdraw(key);
        self[key].end.get_or_insert(end);
        self.list_to_write(key);
    }

    /// Closes a link that its holder no longer knows of.
    pub(crate) fn discard(&mut self, key: LinkKey) {
        self.close(key, End::Unwanted);
        self[key].purpose = Purpose::Retired;
    }

    /// Lets a link take no more calls.
    pub(crate) fn retire(&mut self, key: LinkKey) {
        self.withdraw(key);
        self[key].purpose = Purpose::Retired;
        self.list_to_write(key);
    }

    /// Puts a private link back for others to borrow.
    pub(crate) fn give_back(&mut self, key: LinkKey, now: Moment) {
        let link = &mut self.all[key.0];
        let idle = &mut self.by_backend[link.backend.index()].idle;
        if link.end.is_none() && link.purpose != Purpose::Retired && idle.len() < MAX_IDLE_LINKS {
            link.purpose = Purpose::Idle(now);
            idle.push(key);
        } else {
            self.retire(key);
        }
    }

    fn withdraw(&mut self, key: LinkKey) {
        let available = &mut self.by_backend[self.all[key.0].backend.index()];
        available.shared.retain(|(_, other)| *other != key);
        available.idle.retain(|other| *other != key);
    }

    pub(super) fn delay_reconnect(&mut self, backend: BackendId, now: Moment) {
        self.available(backend).reconnect_at = now + RECONNECT_DELAY;
    }

    /// Every open shared link of one kind.
    pub(crate) fn shared_in(&self, wanted: Lane) -> SmallVec<[LinkKey; 8]> {
        let shared = self.by_backend.iter().flat_map(|available| &available.shared);
        shared.filter(|(lane, _)| *lane == wanted).map(|(_, key)| *key).collect()
    }

    /// Stops waiting for a client's calls, and says how many there were.
    pub(crate) fn abandon(&mut self, client: ClientKey) -> usize {
        let mut total = 0;
        for key in self.keys() {
            let count = self[key].wire.abandon(client);
            if count > 0 && self[key].purpose == Purpose::Lent {
                self.discard(key);
            }
            total += count;
        }
        total
    }

    #[inline]
    fn available(&mut self, backend: BackendId) -> &mut Available {
        if backend.index() >= self.by_backend.len() {
            self.by_backend.resize_with(backend.index() + 1, Available::default);
        }
        &mut self.by_backend[backend.index()]
    }

    pub(super) fn keys(&self) -> Vec<LinkKey> {
        self.all.iter().map(|(key, _)| LinkKey(key)).collect()
    }
}

impl Worker {
    /// The link that clients share to a node. `None` if there can be none just now.
    #[inline]
    pub(crate) fn shared_link(&mut self, backend: BackendId, lane: Lane) -> Option<LinkKey> {
        let shared = &self.links.available(backend).shared;
        if let Some(&(_, key)) = shared.iter().find(|(other, _)| *other == lane) {
            return Some(key);
        }
        let key = self.open_link(backend, lane, Purpose::Shared)?;
        self.links.available(backend).shared.push((lane, key));
        Some(key)
    }

    pub(crate) fn private_link(
        &mut self,
        backend: BackendId,
        lane: Lane,
        purpose: Purpose,
    ) -> Option<LinkKey> {
        self.links.available(backend);
        let Links { all, by_backend, .. } = &mut self.links;
        let idle = &mut by_backend[backend.index()].idle;
        let fits = |key: &LinkKey| all[key.0].lane == lane && all[key.0].wire.is_idle();
        let Some(position) = idle.iter().rposition(fits) else {
            return self.open_link(backend, lane, purpose);
        };
        let key = idle.remove(position);
        all[key.0].purpose = purpose;
        Some(key)
    }

    /// A private link for a call that must get through while ordinary links are refused.
    pub(crate) fn urgent_link(&mut self, backend: BackendId, lane: Lane) -> Option<LinkKey> {
        self.links.available(backend).reconnect_at = self.now;
        self.private_link(backend, lane, Purpose::Lent)
    }

    /// A feed speaks RESP3, in which messages differ from replies.
    pub(crate) fn feed_link(&mut self, backend: BackendId, purpose: Purpose) -> Option<LinkKey> {
        let lane = Lane::bare(Protocol::Resp3);
        self.open_link(backend, lane, purpose)
    }

    /// Queues a request on a link.
    #[inline(always)]
    pub(crate) fn ask(
        &mut self,
        key: LinkKey,
        owner: Owner,
        context: SessionHeader,
        request: &[u8],
    ) {
        let link = &mut self.links.all[key.0];
        if !link.wire.owes_answer() {
            link.heard_at = self.now;
        }
        match self.large_input.as_ref().and_then(|input| Piece::of(input, request)) {
            None => link.wire.ask(owner, context, request, &mut self.pools.output),
            Some(piece) => link.wire.ask_large(owner, context, piece, &mut self.pools.output),
        }
        self.links.congested |= link.wire.queued_bytes() > MAX_QUEUED_BYTES;
        self.links.waiting = true;
        self.links.list_to_write(key);
    }

    /// Queues a command whose reply nobody wants.
    pub(crate) fn ask_aside(&mut self, key: LinkKey, context: SessionHeader, command: &[&[u8]]) {
        self.ask(key, Owner::Nobody, context, &encoded(command));
    }

    /// Queues a command on a feed.
    pub(crate) fn tell(&mut self, key: LinkKey, command: &[&[u8]]) {
        self.links[key].wire.tell(&encoded(command), &mut self.pools.output);
        self.links.list_to_write(key);
    }

    #[cold]
    pub(super) fn open_link(
        &mut self,
        backend: BackendId,
        lane: Lane,
        purpose: Purpose,
    ) -> Option<LinkKey> {
        if self.now < self.links.available(backend).reconnect_at
            || self.routes.backend(backend).occupant == Occupant::Stranger
        {
            return None;
        }
        let key = self.connect(backend, lane, purpose).inspect_err(|error| {
            let address = &self.routes.backend(backend).address;
            // That says nothing of the node, and must not keep a shared link from opening.
            if Errno::from_io_error(error) == Some(Errno::MFILE) {
                if self.now >= self.links.next_warning {
                    self.links.next_warning = self.now + WARNING_INTERVAL;
                    tracing::warn!("cannot connect to {address}: {error}");
                }
            } else {
                tracing::debug!("cannot connect to {address}: {error}");
                self.links.delay_reconnect(backend, self.now);
            }
        });
        let key = key.ok()?;
        self.counters.events.links.add(1);
        self.greet(key);
        Some(key)
    }

    fn connect(&mut self, backend: BackendId, lane: Lane, purpose: Purpose) -> io::Result<LinkKey> {
        let peer = self.routes.backend(backend).socket;
        let host = &self.routes.backend(backend).address.host;
        let socket = Stream::connect(peer, self.shared.backend_tls(), host)?;
        let is_private = !matches!(purpose, Purpose::Shared | Purpose::Invalidations);
        if is_private && !self.shared.descriptors.admits_private_link(&socket) {
            return Err(Errno::MFILE.into());
        }
        buffer::tune(&socket, LINK_KEEPALIVE_SECS)?;
        let key = LinkKey(self.links.all.vacant_key());
        self.poll.register(&socket, link_token(key))?;
        self.links.all.insert(NodeLink {
            backend,
            lane,
            purpose,
            wire: Wire::default(),
            socket,
            peer,
            node: self.routes.backend(backend).node,
            readiness: Readiness::default(),
            input: Buffer::default(),
            heard_at: self.now,
            busy_since: self.now,
            is_near: false,
            listed_to_read: false,
            listed_to_write: false,
            end: None,
        });
        Ok(key)
    }

    /// Closes the links that have waited too long for their node.
    pub(crate) fn check_links(&mut self) {
        if !std::mem::take(&mut self.links.waiting) {
            return;
        }
        self.links.congested = false;
        let (mut overdue, mut stalled, mut suspicious) = (Vec::new(), Vec::new(), false);
        for (key, link) in &self.links.all {
            let Some(owner) = link.wire.next_owner() else { continue };
            self.links.waiting = true;
            self.links.congested |= link.wire.queued_bytes() > MAX_QUEUED_BYTES;
            let may_block =
                matches!(owner, Owner::Client(call) if call.plan.effect == Effect::Blocking);
            let silence = self.now.since(link.heard_at);
            if !link.is_silent(self.now) {
                continue;
            }
            let settings = &self.settings;
            if link.purpose == Purpose::BusyProbe {
                overdue
                    .extend((silence > settings.connect_timeout).then_some((key, End::Unwanted)));
            } else if link.wire.is_greeting() && silence > settings.connect_timeout {
                overdue.push((key, End::Failed("no answer within connect-timeout".into())));
            } else if self.routes.backend(link.backend).is_written_off() {
                overdue.push((key, End::Failed("the node has failed".into())));
            } else if !may_block && silence > settings.request_timeout {
                overdue.push((key, End::TimedOut));
            } else if link.may_be_running_script() {
                stalled.push(link.backend);
            }
            suspicious |= !may_block;
        }
        overdue.into_iter().for_each(|(key, end)| self.links.close(LinkKey(key), end));
        stalled.into_iter().for_each(|backend| self.probe_for_script(backend));
        if suspicious {
            self.doubt_routes();
        }
    }

    /// Frees the requests of a disconnected client that nodes have deferred, here and on the nodes.
    pub(crate) fn drop_deferred(&mut self, client: ClientKey) {
        let session = self.context_of(client).session;
        for key in self.links.keys() {
            let link = &mut self.links[key];
            if link.lane.is_mesh() && link.wire.has_session(session) {
                link.wire.forget_deferred_requests(session);
                let number = session.to_string();
                let cancel: [&[u8]; 4] = [b"MESH", b"CANCEL", number.as_bytes(), b"DROP"];
                self.ask_aside(key, SessionHeader::default(), &cancel);
            }
        }
        self.sessions[client].deferred_bytes = 0;
    }

    /// Ends the links that a new table has no use for.
    pub(crate) fn review_links(&mut self) {
        for key in self.links.keys() {
            let link = &self.links[key];
            let backend = self.routes.backend(link.backend);
            let outdated = backend.socket != link.peer
                || backend.role == Role::Gone
                || (link.lane.is_mesh() && self.routes.dialect != Dialect::Mesh);
            // A link that is owed an answer is given a moment to get it; see `check_links`.
            if backend.is_written_off() && !link.wire.owes_answer() {
                self.links.close(key, End::Unwanted);
            } else if backend.node != link.node || backend.occupant == Occupant::Stranger {
                self.links.close(key, End::Failed("another server has its address".into()));
            } else if outdated && matches!(link.purpose, Purpose::Shared | Purpose::Idle(_)) {
                self.links.retire(key);
            }
        }
    }

    /// Closes spare links, and pings quiet ones so that a node's idle timeout does not.
    pub(crate) fn tend_idle_links(&mut self) {
        for key in self.links.keys() {
            let link = &self.links[key];
            let is_quiet = !link.wire.owes_answer() && self.now.since(link.heard_at) > PING_AFTER;
            let is_spare = matches!(link.purpose, Purpose::Idle(since) if self.now.since(since) > MAX_IDLE_TIME);
            if is_spare || self.routes.backend(link.backend).is_written_off() {
                self.links.close(key, End::Unwanted);
            } else if matches!(link.purpose, Purpose::Shared | Purpose::Pinned(_)) && is_quiet {
                // Not as session 0, whose cancellations must never wait behind anything.
                let context =
                    SessionHeader { session: self.shared.instance, ..SessionHeader::default() };
                self.ask_aside(key, context, &[b"PING"]);
            } else if link.purpose == Purpose::Invalidations && is_quiet {
                self.tell(key, &[b"PING"]);
            }
        }
    }
}

pub(super) fn encoded(command: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = Vec::new();
    encode_command(&mut request, &Vec::from_iter(command.iter().map(AsRef::as_ref)));
    request
}
