//! The links on which this node coordinates: one to each master, opened when first needed.
//!
//! They speak the protocol of a proxy's link. The link to this node itself is in memory, so a
//! coordinator treats its own keys like any others.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::mem::take;
use std::time::Instant;

use slotmesh_host::hash::HashMap;
use slotmesh_protocol::link::{Decoder, Frame, OPEN, SessionHeader};
use slotmesh_protocol::resp::{Argv, encode_command};
use slotmesh_protocol::stream::Stream;
use slotmesh_protocol::topology::{NodeId, WHO_ARE_YOU};

use super::lease;
use super::port::Resolver;
use crate::clients::{self, Client, ClientId, Role};
use crate::cluster;
use crate::net::{Source, tls};
use crate::node::Node;

const READ_BYTES: usize = 16 * 1024;
/// A link's buffers are given back when they are empty and larger than this.
const KEPT_BYTES: usize = 256 * 1024;
/// How many signs of life are sent in one lease.
const PINGS_PER_LEASE: u32 = 8;

/// Names one connection to a master. Locks end with it, so a later one is no substitute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct PeerId(usize);

/// A reply, or why there will be none.
pub(super) type Answer = Result<Vec<u8>, Loss>;

/// Why a link has closed.
#[derive(Clone)]
pub(super) enum Loss {
    /// A later link may work.
    Broken(String),
    /// The master turned it down with this error: it is not one of ours, or does not accept our login.
    Refused(String),
}

impl Loss {
    fn broken(cause: impl ToString) -> Loss {
        Loss::Broken(cause.to_string())
    }

    fn with_master(&self, master: NodeId) -> Loss {
        match self {
            Loss::Broken(cause) => Loss::Broken(format!("lost {master}: {cause}")),
            Loss::Refused(error) => {
                Loss::Refused(format!("lost {master}: it refused the link: {error}"))
            }
        }
    }
}

enum Channel {
    Socket(Stream),
    Loopback(ClientId),
}

enum Recipient {
    Task(Resolver<Answer>),
    /// Part of the handshake, which must succeed.
    Handshake,
    /// The part of it that must give the master's ID.
    Identity,
    Nobody,
}

/// The buffers hold at most one step and its reply for each running operation.
struct Peer {
    master: NodeId,
    channel: Channel,
    output: Vec<u8>,
    sent: usize,
    /// Where the handshake ends in `output`. Nothing past it is sent until the ID is confirmed.
    unconfirmed_after: Option<usize>,
    input: Vec<u8>,
    decoder: Decoder,
    /// Who gets each answer that is to come, and the session that asked.
    pending: VecDeque<(u64, Recipient)>,
    deferred: HashMap<u64, VecDeque<Recipient>>,
    /// Since when an answer has been owed and nothing heard.
    silent_since: Instant,
    last_sent: Instant,
}

#[derive(Default)]
pub(super) struct Peers {
    all: HashMap<PeerId, Peer>,
    by_master: HashMap<NodeId, PeerId>,
    /// The link to this node itself, and its other end.
    own: Option<(PeerId, ClientId)>,
    last_id: usize,
    has_output: bool,
}

impl Peers {
    pub(super) fn is_open(&self, id: PeerId) -> bool {
        self.all.contains_key(&id)
    }

    #[inline]
    pub(super) fn has_output(&self) -> bool {
        self.has_output
    }
}

pub(super) fn connect(node: &mut Node, master: NodeId) -> Result<PeerId, String> {
    if let Some(id) = node.mesh.peers.by_master.get(&master) {
        return Ok(*id);
    }
    node.mesh.peers.last_id += 1;
    let (id, now) = (PeerId(node.mesh.peers.last_id), node.clock.now());
    let channel = open_channel(node, master, id)
        .map_err(|cause| format!("cannot reach {master}: {cause}"))?;
    let mut peer = Peer {
        master,
        channel,
        output: Vec::new(),
        sent: 0,
        unconfirmed_after: None,
        input: Vec::new(),
        decoder: Decoder::default(),
        pending: VecDeque::new(),
        deferred: HashMap::default(),
        silent_since: now,
        last_sent: now,
    };
    if matches!(peer.channel, Channel::Socket(_)) {
        peer.shake_hands(&node.settings);
    }
    node.mesh.peers.all.insert(id, peer);
    node.mesh.peers.by_master.insert(master, id);
    Ok(id)
}

fn open_channel(node: &mut Node, master: NodeId, id: PeerId) -> io::Result<Channel> {
    if cluster::my_id(node) == Some(master) {
        let client = Client::internal(Role::Link(Box::default()), node.clock.now());
        let client = node.clients.add(client);
        node.mesh.peers.own = Some((id, client));
        return Ok(Channel::Loopback(client));
    }
    let address = cluster::address(node, master).ok_or(ErrorKind::NotFound)?;
    let socket =
        Stream::connect(address, tls::for_cluster(node).as_ref(), &address.ip().to_string())?;
    node.net.register(&socket, Source::Peer(id.0))?;
    Ok(Channel::Socket(socket))
}

pub(super) fn send(
    node: &mut Node,
    id: PeerId,
    header: SessionHeader,
    argv: Argv,
    resolver: Option<Resolver<Answer>>,
) {
    let Some(peer) = node.mesh.peers.all.get_mut(&id) else {
        let task =
            resolver.map(|it| it.resolve(Err(Loss::broken("the link to a shard has closed"))));
        return task.into_iter().for_each(|task| node.mesh.tasks.wake(task));
    };
    peer.output.extend(header.encode());
    argv.encode(&mut peer.output);
    peer.expect(
        header.session,
        resolver.map_or(Recipient::Nobody, Recipient::Task),
        node.clock.now(),
    );
    node.mesh.peers.has_output = true;
}

pub(super) fn flush(node: &mut Node) {
    node.mesh.peers.has_output = false;
    let waiting = node.mesh.peers.all.iter().filter(|(_, peer)| !peer.output.is_empty());
    for id in Vec::from_iter(waiting.map(|(id, _)| *id)) {
        let Some(peer) = node.mesh.peers.all.get_mut(&id) else { continue };
        if let Channel::Loopback(client) = peer.channel {
            let bytes = take(&mut peer.output);
            node.clients.get_mut(client).into_iter().for_each(|it| it.input.feed(&bytes));
            clients::serve(node, client);
        } else if let Err(cause) = peer.write() {
            close(node, id, Loss::broken(cause));
        }
    }
}

pub(super) fn has_own_answers(node: &Node) -> bool {
    let has_answers =
        |client| node.clients.get(client).is_none_or(|it| !it.output.sendable().is_empty());
    node.mesh.peers.own.is_some_and(|(_, client)| has_answers(client))
}

/// Takes what this node has answered to itself.
pub(super) fn collect_own(node: &mut Node) {
    let Some((id, client)) = node.mesh.peers.own else { return };
    let (Some(peer), Some(link)) = (node.mesh.peers.all.get_mut(&id), node.clients.get_mut(client))
    else {
        node.mesh.peers.own = None;
        clients::close(node, client);
        return close(node, id, Loss::broken("the link was closed"));
    };
    peer.input.extend_from_slice(link.output.sendable());
    link.output.advance(link.output.sendable().len());
    if link.input.len() > 0 {
        node.clients.make_ready(client);
    }
    deliver(node, id);
}

pub(crate) fn on_event(node: &mut Node, index: usize) {
    let id = PeerId(index);
    let Some(peer) = node.mesh.peers.all.get_mut(&id) else { return };
    let outcome = peer.read(node.clock.now());
    deliver(node, id);
    // After the answers, since one of them may have confirmed the ID.
    let write = |()| node.mesh.peers.all.get_mut(&id).map_or(Ok(()), Peer::write);
    if let Err(cause) = outcome.and_then(write) {
        close(node, id, Loss::broken(cause));
    }
}

fn deliver(node: &mut Node, id: PeerId) {
    let Some(peer) = node.mesh.peers.all.get_mut(&id) else { return };
    let tasks = &mut node.mesh.tasks;
    if let Err(cause) = peer.parse(|resolver, reply| tasks.wake(resolver.resolve(Ok(reply)))) {
        close(node, id, cause);
    }
}

fn close(node: &mut Node, id: PeerId, loss: Loss) {
    let Some(peer) = node.mesh.peers.all.remove(&id) else { return };
    node.mesh.peers.by_master.remove(&peer.master);
    let loss = loss.with_master(peer.master);
    let (Loss::Broken(cause) | Loss::Refused(cause)) = &loss;
    tracing::debug!(cause, "Closed a coordinator's link");
    let pending = peer.pending.into_iter().map(|(_, recipient)| recipient);
    for recipient in pending.chain(peer.deferred.into_values().flatten()) {
        if let Recipient::Task(resolver) = recipient {
            node.mesh.tasks.wake(resolver.resolve(Err(loss.clone())));
        }
    }
}

/// Gives up on masters that have failed, are silent or have stepped down,
/// and shows the others that this node lives.
pub(super) fn tick(node: &mut Node) {
    let (lease, now) = (lease(node), node.clock.now());
    for id in Vec::from_iter(node.mesh.peers.all.keys().copied()) {
        let peer = &node.mesh.peers.all[&id];
        if matches!(peer.channel, Channel::Loopback(_)) {
            continue;
        }
        if cluster::is_failed(node, peer.master) {
            close(node, id, Loss::broken("it has failed"));
        } else if !peer.pending.is_empty() && now - peer.silent_since > lease {
            close(node, id, Loss::broken("it does not answer"));
        } else if node.mesh.tasks.len() == 0
            && peer.pending.is_empty()
            && !cluster::are_masters(node, peer.master)
        {
            close(node, id, Loss::broken("only masters need one"));
        } else if node.mesh.tasks.len() > 0 && now - peer.last_sent > lease / PINGS_PER_LEASE {
            let ping = super::wire::Message::new(&[b"MESH", b"WAIT", b"PING"]);
            send(node, id, SessionHeader::default(), ping.0.argv(), None);
        }
    }
}

impl Peer {
    fn shake_hands(&mut self, settings: &slotmesh_config::NodeSettings) {
        if let Some((user, password)) = settings.peer_login() {
            encode_command(&mut self.output, &[b"AUTH", user.as_bytes(), password.as_bytes()]);
            self.pending.push_back((0, Recipient::Handshake));
        }
        encode_command(&mut self.output, &WHO_ARE_YOU);
        encode_command(&mut self.output, &OPEN);
        self.pending.extend([(0, Recipient::Identity), (0, Recipient::Handshake)]);
        self.unconfirmed_after = Some(self.output.len());
    }

    fn expect(&mut self, session: u64, recipient: Recipient, now: Instant) {
        if self.pending.is_empty() {
            self.silent_since = now;
        }
        self.pending.push_back((session, recipient));
        self.last_sent = now;
    }

    fn write(&mut self) -> io::Result<()> {
        let Channel::Socket(socket) = &self.channel else { return Ok(()) };
        let end = self.unconfirmed_after.unwrap_or(self.output.len());
        while self.sent < end {
            match socket.send(&self.output[self.sent..end]) {
                Ok(count) => self.sent += count,
                Err(cause) if is_not_ready(&cause) => return Ok(()),
                Err(cause) => return Err(cause),
            }
        }
        if self.unconfirmed_after.is_none() {
            self.sent = 0;
            self.output.clear();
            self.output.shrink_to(KEPT_BYTES);
        }
        Ok(())
    }

    fn read(&mut self, now: Instant) -> io::Result<()> {
        let Channel::Socket(socket) = &self.channel else { return Ok(()) };
        let mut chunk = [0; READ_BYTES];
        loop {
            match (&*socket).read(&mut chunk) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => self.input.extend_from_slice(&chunk[..count]),
                Err(cause) if is_not_ready(&cause) => return Ok(()),
                Err(cause) => return Err(cause),
            }
            self.silent_since = now;
        }
    }

    /// Hands out every whole answer.
    fn parse(&mut self, mut give: impl FnMut(Resolver<Answer>, Vec<u8>)) -> Result<(), Loss> {
        let unasked = || Loss::broken("it sent a reply that nothing asked for");
        let mut position = 0;
        while let Some((len, frame)) =
            self.decoder.next(&self.input[position..]).map_err(Loss::broken)?
        {
            position += len;
            let (session, reply) = match frame {
                Frame::Reply(reply) => (None, reply.to_vec()),
                Frame::Late { session, reply } => (Some(session), reply.to_vec()),
                Frame::Deferred => {
                    let (session, recipient) = self.pending.pop_front().ok_or_else(unasked)?;
                    self.deferred.entry(session).or_default().push_back(recipient);
                    continue;
                }
            };
            match self.next_recipient(session).ok_or_else(unasked)? {
                Recipient::Task(resolver) => give(resolver, reply),
                Recipient::Identity => self.confirm(&reply)?,
                Recipient::Handshake if reply.starts_with(b"-") => return Err(refusal(&reply)),
                Recipient::Handshake | Recipient::Nobody => {}
            }
        }
        self.input.drain(..position);
        self.input.shrink_to(KEPT_BYTES.max(2 * self.input.len()));
        Ok(())
    }

    fn confirm(&mut self, reply: &[u8]) -> Result<(), Loss> {
        match self.master.confirm_encoded(reply) {
            Ok(()) => self.unconfirmed_after = None,
            Err(cause) if cause.has_code("NOAUTH") || cause.has_code("NOPERM") => {
                return Err(refusal(reply));
            }
            Err(cause) => return Err(Loss::broken(cause)),
        }
        Ok(())
    }

    fn next_recipient(&mut self, deferred_session: Option<u64>) -> Option<Recipient> {
        let Some(session) = deferred_session else { return Some(self.pending.pop_front()?.1) };
        let line = self.deferred.get_mut(&session)?;
        let recipient = line.pop_front();
        if line.is_empty() {
            self.deferred.remove(&session);
        }
        recipient
    }
}

fn refusal(error_reply: &[u8]) -> Loss {
    Loss::Refused(error_reply[1..].trim_ascii().escape_ascii().to_string())
}

fn is_not_ready(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected)
}
