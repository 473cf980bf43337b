//! The sockets of the cluster bus.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use slotmesh_cluster::message::Message;
use slotmesh_cluster::{Closure, LinkId};
use slotmesh_config::NodeSettings;
use slotmesh_host::hash::HashMap;
use slotmesh_host::time;
use slotmesh_net::poll::Event;
use slotmesh_net::socket::{self, Socket};
use slotmesh_protocol::stream::Stream;
use slotmesh_protocol::tls::Tls;

use super::link::{BusLink, Parcel, Progress};
use super::secret::Secrets;
use crate::Error;
use crate::net::{self, Net, Source};

const READ_BYTES: usize = 64 << 10;
/// Small, so that publications cannot pile up in the kernel ahead of a heartbeat.
const SOCKET_BUFFER_BYTES: usize = 256 << 10;
/// Links on which no member has spoken yet.
const MAX_STRANGERS: usize = 4096;
/// A peer that is turned away calls again at once, so at most one is logged in this time.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(2);

/// What a socket of the bus is, by the index in its token.
pub(super) enum Endpoint {
    Listener,
    Link(LinkId),
}

impl Endpoint {
    /// Link IDs start at 1.
    pub(super) fn of(index: usize) -> Endpoint {
        if index == 0 { Endpoint::Listener } else { Endpoint::Link(LinkId(index as u64)) }
    }
}

/// What an event of a link's socket means to the protocol.
pub(super) enum News {
    None,
    Connected,
    Closed(Closure),
}

pub(super) struct Bus {
    listeners: Vec<Socket>,
    tls: Option<Tls>,
    pub(super) secrets: Secrets,
    last_complaint: Option<Instant>,
    /// The listening addresses that are not wildcards.
    own_addresses: Vec<IpAddr>,
    links: HashMap<LinkId, BusLink>,
    pub(super) strangers: Vec<LinkId>,
    /// Connections may be waiting that no event will announce.
    pub(super) has_backlog: bool,
    to_read: Vec<LinkId>,
    to_write: Vec<LinkId>,
    scratch: Vec<u8>,
    pub(super) sent_bytes: u64,
    pub(super) received_bytes: u64,
}

impl Bus {
    pub(super) fn open(
        settings: &NodeSettings,
        port: u16,
        tls: Option<Tls>,
        net: &Net,
    ) -> Result<Bus, Error> {
        let listeners = net::listen_on_all(settings, port, "cluster-port")?;
        listeners.iter().try_for_each(|socket| net.register(socket, Source::Bus(0)))?;
        let bound = listeners.iter().filter_map(socket::local_address);
        Ok(Bus {
            own_addresses: bound.map(|it| it.ip()).filter(|ip| !ip.is_unspecified()).collect(),
            listeners,
            secrets: Secrets::of(settings),
            last_complaint: None,
            // As in Redis, `tls-auth-clients` does not open the bus.
            tls: tls.as_ref().map(Tls::for_members),
            links: HashMap::default(),
            strangers: Vec::new(),
            has_backlog: false,
            to_read: Vec::new(),
            to_write: Vec::new(),
            scratch: Vec::with_capacity(READ_BYTES),
            sent_bytes: 0,
            received_bytes: 0,
        })
    }

    pub(super) fn link(&self, id: LinkId) -> Option<&BusLink> {
        self.links.get(&id)
    }

    pub(super) fn link_mut(&mut self, id: LinkId) -> Option<&mut BusLink> {
        self.links.get_mut(&id)
    }

    pub(super) fn link_count(&self) -> usize {
        self.links.len()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.links.values().map(|link| link.allocated_bytes() + link.input.capacity()).sum()
    }

    /// Whether a link has used up its share of a turn, or has something new to write.
    pub(super) fn has_work(&self) -> bool {
        !self.to_read.is_empty() || !self.to_write.is_empty()
    }

    /// The next waiting connection, with the peer's address and our own.
    pub(super) fn accept(&mut self) -> Option<(Stream, IpAddr, IpAddr)> {
        self.has_backlog = self.strangers.len() >= MAX_STRANGERS;
        for listener in &self.listeners {
            while !self.has_backlog {
                match socket::accept(listener) {
                    Ok((socket, peer)) => {
                        let own = socket::local_address(&socket);
                        if let Some((peer, own)) = peer.zip(own)
                            && let Ok(stream) = Stream::accepted(socket, self.tls.as_ref())
                        {
                            return Some((stream, peer.ip(), own.ip()));
                        }
                    }
                    Err(cause) if cause.kind() == ErrorKind::WouldBlock => break,
                    Err(cause) if cause.kind() == ErrorKind::ConnectionAborted => {}
                    Err(cause) => {
                        tracing::warn!(%cause, "Cannot accept a connection to the cluster bus");
                        self.has_backlog = true;
                    }
                }
            }
        }
        None
    }

    pub(super) fn add(&mut self, id: LinkId, link: BusLink, net: &Net) -> io::Result<()> {
        let socket = link.socket.socket();
        socket.set_tcp_nodelay(true)?;
        socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
        net.register(&link.socket, Source::Bus(id.0 as usize))?;
        self.links.insert(id, link);
        Ok(())
    }

    /// Starts to connect. Peers learn this node's address from the link, so it leaves from an
    /// address that this node listens on.
    pub(super) fn connect(
        &mut self,
        id: LinkId,
        to: SocketAddr,
        net: &Net,
        unix_ms: u64,
    ) -> Result<(), Closure> {
        let mut open = || {
            let suits = |ip: &&IpAddr| {
                (ip.is_ipv4(), ip.is_loopback()) == (to.is_ipv4(), to.ip().is_loopback())
            };
            let socket = socket::connect(to, self.own_addresses.iter().find(suits).copied())?;
            let stream = Stream::outgoing(socket, self.tls.as_ref(), &to.ip().to_string())?;
            self.add(id, BusLink::outgoing(stream, &self.secrets, unix_ms)?, net)
        };
        open().map_err(|cause| {
            tracing::debug!(%to, %cause, "Cannot connect to the cluster bus");
            closure_of(&cause)
        })
    }

    pub(super) fn close(&mut self, id: LinkId) {
        self.links.remove(&id);
    }

    pub(super) fn on_event(&mut self, id: LinkId, event: &Event) -> News {
        let Some(link) = self.links.get_mut(&id) else { return News::None };
        let mut news = News::None;
        if link.is_connecting {
            match socket::check_connected(&link.socket) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => return News::None,
                Err(cause) => return News::Closed(closure_of(&cause)),
                // TCP lets a socket whose port happens to be the one that it calls reach itself.
                Ok(()) if link.socket.local_address() == link.socket.peer_address() => {
                    return News::Closed(Closure::Refused);
                }
                Ok(()) => (link.is_connecting, news) = (false, News::Connected),
            }
        }
        link.is_ending |= event.has_ended();
        if event.is_writable() && link.unsent_bytes() > 0 {
            note(&mut self.to_write, id);
        }
        if event.is_readable() || link.is_ending {
            note(&mut self.to_read, id);
        }
        news
    }

    /// Has every open link tried, in place of the events that nobody is polling for.
    pub(super) fn assume_ready(&mut self) {
        let open = self.links.iter().filter(|(_, link)| !link.is_connecting);
        self.to_read = open.map(|(&id, _)| id).collect();
        self.to_write.clone_from(&self.to_read);
    }

    pub(super) fn take_readable(&mut self) -> Vec<LinkId> {
        std::mem::take(&mut self.to_read)
    }

    /// Reads a link's share of this turn. Returns its unparsed input, and whether it has ended.
    pub(super) fn read(&mut self, id: LinkId) -> Option<(Vec<u8>, bool)> {
        let link = self.links.get_mut(&id)?;
        let (before, was_shut) = (link.input.len(), !link.gate.is_open());
        let progress = link.read(&mut self.scratch);
        if was_shut {
            note(&mut self.to_write, id);
        }
        self.received_bytes += (link.input.len() - before) as u64;
        if matches!(progress, Ok(Progress::More)) {
            note(&mut self.to_read, id);
        }
        let has_news = link.input.len() > before || progress.is_err();
        let news = has_news.then(|| (std::mem::take(&mut link.input), progress.is_err()));
        if let Some(cause) = progress.err().and_then(|error| link.mismatch(&error)) {
            let peer = link.socket.peer_address().map(|peer| peer.to_string());
            self.complain(&peer.unwrap_or_default(), &cause.to_string());
        }
        news
    }

    /// Logs that a peer is kept off the bus.
    pub(super) fn complain(&mut self, peer: &str, cause: &str) {
        if self.last_complaint.is_none_or(|last| time::since(last) >= COMPLAINT_INTERVAL) {
            self.last_complaint = Some(time::now());
            tracing::warn!(%peer, "Dropping a link of the cluster bus: {cause}");
        }
    }

    /// The links that were let in by a secret, or for want of one, that is no longer accepted.
    pub(super) fn outdated_links(&self) -> Vec<LinkId> {
        let outdated = self.links.iter().filter(|(_, link)| !link.gate.suits(&self.secrets));
        outdated.map(|(&id, _)| id).collect()
    }

    /// Whether another machine could join with no credentials.
    pub(super) fn is_exposed(&self) -> bool {
        let mut bound = self.listeners.iter().filter_map(socket::local_address);
        !self.is_guarded() && bound.any(|address| !address.ip().is_loopback())
    }

    /// Whether a peer needs a secret or a certificate to get in.
    pub(super) fn is_guarded(&self) -> bool {
        self.secrets.is_required() || self.tls.is_some()
    }

    pub(super) fn send(&mut self, id: LinkId, message: &Message) {
        if let Some(link) = self.links.get_mut(&id) {
            if link.unsent_bytes() == 0 || link.is_clogged() {
                self.to_write.push(id);
            }
            link.queue(message);
        }
    }

    /// Queues a publication, and returns whether there was room for it.
    pub(super) fn post(&mut self, id: LinkId, parcel: &Rc<Parcel>, limit: u64) -> bool {
        let Some(link) = self.links.get_mut(&id) else { return false };
        if link.unsent_bytes() == 0 {
            self.to_write.push(id);
        }
        link.post(parcel, limit)
    }

    /// Writes each link's share of this turn, and returns the links that have ended.
    pub(super) fn flush(&mut self, view: &slotmesh_cluster::Cluster) -> Vec<LinkId> {
        let mut ended = Vec::new();
        if self.to_write.is_empty() {
            return ended;
        }
        let header = view.header();
        for id in std::mem::take(&mut self.to_write) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            match link.write(&header, &mut self.sent_bytes) {
                Ok(_) if link.is_clogged() => ended.push(id),
                Ok(Progress::Waiting) => {}
                Ok(Progress::More) => note(&mut self.to_write, id),
                Err(_) => ended.push(id),
            }
        }
        ended
    }
}

fn note(list: &mut Vec<LinkId>, id: LinkId) {
    if !list.contains(&id) {
        list.push(id);
    }
}

fn closure_of(cause: &io::Error) -> Closure {
    if cause.kind() == ErrorKind::ConnectionRefused { Closure::Refused } else { Closure::Lost }
}
