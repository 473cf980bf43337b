//! The links to peers: opening them, noticing their end, and finding a peer that has moved.
//!
//! Each pair of nodes has two links, one opened by each. A node sends on its own link, and answers
//! on the link that the question came by.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use ahash::AHashMap;
use slotmesh_core::topology::NodeId;

use crate::Event;
use crate::cluster::{Action, Cluster, Save};
use crate::message::{Beat, Header};
use crate::node::{Key, MYSELF, Node};

/// The waits before each further attempt to connect. A dying process can still accept the first.
const RETRY_DELAYS_MS: [u64; 8] = [0, 5, 20, 50, 100, 100, 200, 500];
/// An attempt to connect is given half the node timeout, within these bounds.
const CONNECT_TIMEOUT_MS: (u64, u64) = (250, 2000);
const RESOLVE_INTERVAL_MS: u64 = 1000;

/// Names one connection. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// Why a link ended or never opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closure {
    /// The peer's host says that nothing listens there.
    Refused,
    Lost,
}

#[derive(Debug)]
pub(crate) struct LinkState {
    /// Known for an inbound link once a member has spoken on it.
    pub(crate) node: Option<Key>,
    /// Who has spoken on an inbound link, even if that was before it became a member.
    caller: Option<NodeId>,
    /// The peer's and our own address, on a link that the peer opened.
    pub(crate) inbound: Option<(IpAddr, IpAddr)>,
    /// Whether the other end has shown the slotmesh marker.
    pub(crate) mesh: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    pub(crate) open: AHashMap<LinkId, LinkState>,
    last_id: u64,
    /// An address read from nodes.conf may be from before a move.
    own_ip_confirmed: bool,
}

impl Links {
    fn add(&mut self, link: LinkState) -> LinkId {
        self.last_id += 1;
        self.open.insert(LinkId(self.last_id), link);
        LinkId(self.last_id)
    }

    pub(crate) fn doubt_own_ip(&mut self) {
        self.own_ip_confirmed = false;
    }
}

#[derive(Clone, Copy, Debug)]
enum Outbound {
    Closed { retry_at: u64 },
    Connecting { link: LinkId, since: u64 },
    Open { link: LinkId, since: u64 },
}

impl Default for Outbound {
    fn default() -> Outbound {
        Outbound::Closed { retry_at: 0 }
    }
}

/// The links to one peer, and when it was last heard.
#[derive(Debug, Default)]
pub(crate) struct Contact {
    outbound: Outbound,
    inbound: Option<LinkId>,
    failed_attempts: usize,
    resolve_at: u64,
    /// Since when an answer has been awaited, over however many links.
    pub(crate) waiting_since: Option<u64>,
    /// When the latest ping left.
    pub(crate) pinged_at: u64,
    /// When the latest ping that was answered left.
    pub(crate) answered_ping_at: Option<u64>,
    /// When it last answered us or, in a large cluster, anybody.
    pub(crate) pong_at: Option<u64>,
    /// When any bytes last came from it.
    pub(crate) heard_at: u64,
    /// When to send the next MEET. It is repeated until the peer shows that it knows us.
    pub(crate) meet_at: Option<u64>,
}

impl Node {
    /// The link that this node opened to it, if that is up.
    pub fn link(&self) -> Option<LinkId> {
        match self.contact.outbound {
            Outbound::Open { link, .. } => Some(link),
            _ => None,
        }
    }

    /// The link that it opened to this node.
    pub fn inbound_link(&self) -> Option<LinkId> {
        self.contact.inbound
    }

    /// Whether it has answered a ping sent at this time or later.
    pub(crate) fn answered_since(&self, time_ms: u64) -> bool {
        self.contact.answered_ping_at.is_some_and(|sent| sent >= time_ms)
    }
}

impl Cluster {
    /// Takes in a link that a peer opened.
    pub fn accept(&mut self, peer_ip: IpAddr, own_ip: IpAddr) -> LinkId {
        let ends = (peer_ip.to_canonical(), own_ip.to_canonical());
        self.links.add(LinkState { node: None, caller: None, inbound: Some(ends), mesh: false })
    }

    /// Notes that an [`Action::Connect`] has succeeded. Returns whether the link is still wanted.
    pub fn connected(&mut self, link: LinkId) -> bool {
        let Some(key) = self.links.open.get(&link).and_then(|link| link.node) else { return false };
        self.nodes[key].contact.outbound = Outbound::Open { link, since: self.now() };
        self.send_ping(key);
        true
    }

    /// Notes that a link has ended, or failed to open.
    pub fn closed(&mut self, link: LinkId, closure: Closure) {
        let Some(key) = self.forget_link(link) else { return };
        if closure == Closure::Refused {
            self.note_process_gone(key);
        }
        self.tend_link(key);
    }

    /// Notes that bytes came on a link, even if no whole message did: a peer that is busy sending
    /// something long is alive. Returns whether the link is still open.
    pub fn heard(&mut self, link: LinkId) -> bool {
        let Some(link) = self.links.open.get(&link) else { return false };
        if let Some(key) = link.node {
            self.nodes[key].contact.heard_at = self.now();
        }
        true
    }

    /// Whether a link is known to lead to a member.
    pub fn is_member_link(&self, link: LinkId) -> bool {
        self.links
            .open
            .get(&link)
            .and_then(|link| link.node)
            .is_some_and(|key| self.nodes[key].is_member())
    }

    /// Takes in the answer to an [`Action::Resolve`].
    pub fn resolved(&mut self, id: NodeId, addresses: &[IpAddr]) {
        let Some(key) = self.peer(id) else { return };
        let node = &self.nodes[key];
        if node.contact.failed_attempts == 0 || node.link().is_some() || addresses.is_empty() {
            return;
        }
        // Where a name has several addresses, each gets its turn.
        let tried = addresses.iter().position(|&ip| Some(ip) == node.ip);
        let next = addresses[tried.map_or(0, |index| (index + 1) % addresses.len())];
        self.move_node(key, next, node.port, node.bus_port);
    }

    /// Opens the link to a peer when it is time, and replaces one that seems stuck.
    pub(crate) fn tend_link(&mut self, key: Key) {
        let timeout_ms = self.settings.node_timeout_ms;
        let connect_ms = (timeout_ms / 2).clamp(CONNECT_TIMEOUT_MS.0, CONNECT_TIMEOUT_MS.1);
        match self.nodes[key].contact.outbound {
            Outbound::Closed { retry_at } if self.now() >= retry_at => self.connect(key),
            Outbound::Closed { retry_at } => self.wake_at(retry_at),
            Outbound::Connecting { link, since } if self.since(since) > connect_ms => {
                self.close_link(link);
            }
            Outbound::Open { link, since } if self.since(since) > timeout_ms / 2 => {
                let waited_ms = self.nodes[key].contact.waiting_since.map(|then| self.since(then));
                let patience_ms = match self.silence_ms(key) > timeout_ms / 2 {
                    true => timeout_ms / 2,
                    false => timeout_ms.saturating_mul(2),
                };
                if waited_ms.is_some_and(|waited| waited.min(self.since(since)) > patience_ms) {
                    self.close_link(link);
                }
            }
            _ => {}
        }
    }

    fn connect(&mut self, key: Key) {
        let now = self.now();
        let node = &mut self.nodes[key];
        node.contact.waiting_since.get_or_insert(now);
        if let Some(ip) = node.ip {
            let address = SocketAddr::new(ip, node.bus_port);
            let link = self.links.add(LinkState {
                node: Some(key),
                caller: None,
                inbound: None,
                mesh: false,
            });
            node.contact.outbound = Outbound::Connecting { link, since: now };
            self.act(Action::Connect { link, address });
        }
        let node = &mut self.nodes[key];
        let lost = node.contact.failed_attempts > 1 || node.ip.is_none();
        if let Some(hostname) = node.hostname.as_ref().filter(|_| lost)
            && now >= node.contact.resolve_at
        {
            let action = Action::Resolve { node: node.id, hostname: hostname.clone() };
            node.contact.resolve_at = now + RESOLVE_INTERVAL_MS;
            node.contact.failed_attempts = node.contact.failed_attempts.max(1);
            self.act(action);
        }
    }

    pub(crate) fn close_link(&mut self, link: LinkId) {
        self.forget_link(link);
        self.act(Action::Close { link });
    }

    pub(crate) fn close_links(&mut self, key: Key) {
        self.close_outbound(key);
        if let Some(link) = self.nodes[key].contact.inbound {
            self.close_link(link);
        }
    }

    /// Closes every link that a node has opened, the one on which it first met this node included.
    pub(crate) fn close_links_from(&mut self, node: NodeId) {
        let theirs = self.links.open.iter().filter(|(_, link)| link.caller == Some(node));
        for link in BTreeSet::from_iter(theirs.map(|(id, _)| *id)) {
            self.close_link(link);
        }
    }

    fn close_outbound(&mut self, key: Key) {
        if let Outbound::Connecting { link, .. } | Outbound::Open { link, .. } =
            self.nodes[key].contact.outbound
        {
            self.close_link(link);
        }
    }

    /// Returns the peer if this was our link to it.
    fn forget_link(&mut self, link: LinkId) -> Option<Key> {
        let link = self.links.open.remove(&link)?;
        let (key, now) = (link.node?, self.now());
        let contact = &mut self.nodes[key].contact;
        if link.inbound.is_some() {
            contact.inbound = None;
            return None;
        }
        let delay_ms = RETRY_DELAYS_MS[contact.failed_attempts.min(RETRY_DELAYS_MS.len() - 1)];
        contact.outbound = Outbound::Closed { retry_at: now + delay_ms };
        contact.failed_attempts += 1;
        Some(key)
    }

    /// Notes that the right node answered on our link to it.
    pub(crate) fn note_pong(&mut self, key: Key) {
        let now = self.now();
        let contact = &mut self.nodes[key].contact;
        contact.failed_attempts = 0;
        contact.waiting_since = None;
        contact.answered_ping_at = Some(contact.pinged_at);
        contact.pong_at = Some(now);
    }

    /// Ties an inbound link to the member that speaks on it, and learns both ends' addresses.
    pub(crate) fn note_inbound(
        &mut self,
        id: LinkId,
        from: Option<Key>,
        header: &Header,
        beat: Beat,
    ) {
        let Some(link) = self.links.open.get_mut(&id) else { return };
        let Some((peer_ip, own_ip)) = link.inbound else { return };
        link.caller = Some(header.sender);
        let newly_known = from.filter(|_| link.node.is_none());
        link.node = link.node.or(from);
        if beat == Beat::Meet || (from.is_some() && !self.links.own_ip_confirmed) {
            self.learn_own_ip(own_ip);
        }
        let Some(key) = from else { return };
        self.nodes[key].contact.meet_at = None;
        if newly_known.is_some() {
            if let Some(old) = self.nodes[key].contact.inbound {
                self.close_link(old);
            }
            self.nodes[key].contact.inbound = Some(id);
            self.nodes[key].contact.heard_at = self.now();
        }
        // An address that works is kept unless the peer announces another: a host with several
        // addresses need not connect from the one that it was met at.
        let node = &self.nodes[key];
        let working_ip = node.ip.filter(|_| node.link().is_some());
        let ip = header.announced_ip.or(working_ip).unwrap_or(peer_ip);
        self.move_node(key, ip, header.port, header.bus_port);
        if newly_known.is_some()
            && matches!(self.nodes[key].contact.outbound, Outbound::Closed { .. })
        {
            self.connect(key);
        }
    }

    fn learn_own_ip(&mut self, ip: IpAddr) {
        self.links.own_ip_confirmed = true;
        if self.settings.announce_ip.is_none() && self.nodes[MYSELF].ip.replace(ip) != Some(ip) {
            self.save(Save::Soon);
        }
    }

    /// Gives a peer an address, and connects there if it is a new one.
    pub(crate) fn move_node(&mut self, key: Key, ip: IpAddr, port: u16, bus_port: u16) {
        let node = &mut self.nodes[key];
        let same_bus = (node.ip, node.bus_port) == (Some(ip), bus_port);
        if same_bus && node.port == port {
            return;
        }
        (node.ip, node.port, node.bus_port) = (Some(ip), port, bus_port);
        let event = Event::Moved { node: node.id, address: SocketAddr::new(ip, port) };
        self.report(event);
        self.changed_peer();
        if !same_bus {
            self.close_outbound(key);
            self.connect(key);
        }
    }

    /// Another node answers at this one's address, so its process is gone from there.
    pub(crate) fn note_stranger(&mut self, key: Key, found: NodeId) {
        self.close_outbound(key);
        self.note_process_gone(key);
        self.nodes[key].ip = None;
        self.report(Event::Replaced { node: self.nodes[key].id, found });
        self.changed_peer();
    }
}
