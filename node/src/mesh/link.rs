//! One connection that carries many sessions, from a proxy or a coordinator.
//!
//! A session's request runs on the link's own client, at no extra cost. Only when it has to wait
//! does the session get a client of its own, which holds its later requests too and goes away when
//! it has answered them all. `docs/proxy-link.md` has the bytes.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::hash::HashMap;
use slotmesh_protocol::command::Flags;
use slotmesh_protocol::link::{DEFERRED, SessionHeader, VERSION};
use slotmesh_protocol::resp::{Argv, Reply};

use crate::clients::{self, Client, ClientId, Interruption, Role, Transport};
use crate::dispatch::{Call, Origin, Request};
use crate::node::Node;
use crate::replication;
use crate::transaction::{self, Watcher};

/// Whether a client has left while one of its requests was waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Presence {
    Here,
    /// Its requests run up to the first that blocks, which must not take an element for nobody.
    Left,
    /// As in Redis, what it sent after that one never runs. Nor do the requests of a client that the
    /// proxy has disconnected.
    Abandoned,
}

#[derive(Default)]
pub(crate) struct SessionLink {
    session: u64,
    /// The clients of the sessions that have deferred requests.
    deferred: HashMap<u64, ClientId>,
    /// The running request has been deferred.
    owes_mark: bool,
    /// `None` unless the link has asked for fences.
    pub(super) fenced: Option<super::fence::Fenced>,
    pub(super) backlog: super::backlog::Backlog,
}

impl SessionLink {
    #[inline]
    pub(crate) fn session(&self) -> u64 {
        self.session
    }
}

#[inline]
pub(super) fn link_of(client: &mut Client) -> Option<&mut SessionLink> {
    match &mut client.role {
        Role::Link(link) => Some(link),
        _ => None,
    }
}

/// `MESH LINK version [FENCE]`
pub(super) fn open(node: &mut Node, call: &mut Call) -> CommandResult {
    if call.args.bytes()? != VERSION.as_bytes() {
        return Err(Error::text(format!("ERR this node speaks version {VERSION} of the link")));
    }
    let client = &mut node.clients[call.caller.client];
    if call.caller.origin != Origin::Client || !matches!(client.role, Role::Normal) {
        return Err(Error::new("ERR this connection cannot become a link"));
    }
    let fenced = call.args.accept("FENCE").then(Default::default);
    client.role = Role::Link(Box::new(SessionLink { fenced, ..SessionLink::default() }));
    call.reply.ok();
    Ok(())
}

/// `MESH CANCEL session TIMEOUT|ERROR|GONE|DROP`
pub(super) fn cancel(node: &mut Node, call: &mut Call) -> CommandResult {
    let session = super::wire::session(&mut call.args)?;
    let (how, drops_all) = match call.args.keyword().ok_or(Error::SYNTAX)?.upper() {
        b"TIMEOUT" => (Interruption::Timeout, false),
        b"ERROR" => (Interruption::Unblocked, false),
        b"GONE" => (Interruption::Gone, false),
        b"DROP" => (Interruption::Gone, true),
        _ => return Err(Error::SYNTAX),
    };
    let mut link = link_of(&mut node.clients[call.caller.client]);
    if drops_all && let Some(fenced) = link.as_mut().and_then(|link| link.fenced.as_mut()) {
        // The `MESH RESUME` that would lift the fence may be among the dropped requests.
        fenced.remove(&session);
    }
    let id = link.and_then(|link| link.deferred.get(&session).copied());
    let was_waiting = id.is_some_and(|id| clients::interrupt(node, id, how));
    if how == Interruption::Gone {
        super::participant::withdraw(node, (call.caller.client, session));
        transaction::unwatch(node, Watcher::Session(session));
        if let Some(client) = id.and_then(|id| node.clients.get_mut(id)) {
            let is_abandoned = was_waiting || drops_all || client.presence == Presence::Abandoned;
            client.presence = if is_abandoned { Presence::Abandoned } else { Presence::Left };
            if is_abandoned {
                client.input.blank_queue();
            }
        }
    }
    call.reply.integer(was_waiting.into());
    Ok(())
}

pub(super) fn has_left(client: &Client) -> bool {
    client.presence != Presence::Here
}

fn is_abandoned(client: &mut Client, next: Argv) -> bool {
    // A socket is seen to be closed when its request blocks, so only a pop must be stopped before.
    let stops_it = match client.socket() {
        Some(_) => Flags::BLOCKING | Flags::WRITE,
        None => Flags::BLOCKING,
    };
    if Request::parse(next).is_ok_and(|request| request.spec.flags.contains(stops_it)) {
        client.presence = Presence::Abandoned;
    }
    client.presence == Presence::Abandoned
}

#[inline]
pub(crate) fn switch_session(node: &mut Node, id: ClientId, header: SessionHeader) {
    let db = usize::from(header.db);
    if db >= node.settings.databases {
        tracing::warn!(db, "Closing a link that names a database which this node lacks");
        return clients::close(node, id);
    }
    let client = &mut node.clients[id];
    client.db = db;
    client.output.reply.set_protocol(header.protocol);
    link_of(client).into_iter().for_each(|link| link.session = header.session);
}

/// Takes a request that must not run now: its session has earlier ones waiting, or has left.
#[inline]
pub(crate) fn queue_behind_deferred(node: &mut Node, id: ClientId, argv: Argv) -> bool {
    let client = &mut node.clients[id];
    if has_left(client) && is_abandoned(client, argv) {
        client.output.reply.error("ERR the client has left");
        return true;
    }
    let link = link_of(client).filter(|link| !link.deferred.is_empty());
    let Some(session) = link.and_then(|link| link.deferred.get(&link.session).copied()) else {
        return false;
    };
    client.output.reply.buffer_mut().push(DEFERRED);
    let (db, protocol) = (client.db, client.output.protocol());
    clients::enqueue(node, session, argv, db, protocol);
    if node.clients[session].input.len() > node.settings.client_query_buffer_limit {
        tracing::warn!("Closing a link with a session at client-query-buffer-limit");
        clients::close(node, id);
    }
    true
}

/// The client to suspend for a request of `id`: a new one if `id` is a link.
pub(crate) fn defer_if_link(node: &mut Node, id: ClientId) -> ClientId {
    let parent = &mut node.clients[id];
    let Some(session) = link_of(parent).map(|link| link.session) else { return id };
    let transport = Transport::Session { link: id, session };
    let mut client = Client::new(transport, node.clock.now());
    (client.peer, client.local, client.db) = (parent.peer, parent.local, parent.db);
    (client.login, client.routing) = (parent.login.lasting(), parent.routing.clone());
    (client.last_command, client.touches_keys) = (parent.last_command, parent.touches_keys);
    client.output.reply.set_protocol(parent.output.protocol());
    let client = node.clients.add(client);
    if let Some(link) = link_of(&mut node.clients[id]) {
        link.deferred.insert(session, client);
        link.owes_mark = true;
    }
    client
}

#[inline]
pub(crate) fn mark_if_deferred(client: &mut Client, reply: &mut Reply) {
    if link_of(client).is_some_and(|link| std::mem::take(&mut link.owes_mark)) {
        reply.buffer_mut().push(DEFERRED);
    }
}

/// Sends the reply that a session's client holds down its link.
pub(crate) fn deliver_if_session(node: &mut Node, id: ClientId) {
    let client = &mut node.clients[id];
    let Transport::Session { link, session } = client.transport else { return };
    let (bytes, is_held) = client.output.take_reply();
    if bytes.is_empty() {
        return;
    }
    if let Some(error) = bytes.strip_prefix(b"-") {
        super::fence_after(node, Origin::Session { link, session }, error);
    }
    let mut range = 0..0;
    clients::push(node, link, |reply| {
        reply.buffer_mut().push(SessionHeader::MARK);
        reply.raw(&session.to_le_bytes());
        range = reply.len()..reply.len() + bytes.len();
        reply.raw(&bytes);
    });
    if let Some(link) = node.clients.get_mut(link) {
        super::note_reply(link, session, bytes.len());
    }
    if is_held {
        replication::hold_reply(node, link, range);
    }
}

/// Lets a session that has nothing left waiting run on its link again.
#[inline]
pub(crate) fn release_if_session(node: &mut Node, id: ClientId) {
    if let Transport::Session { link, session } = node.clients[id].transport {
        if let Some(link) = node.clients.get_mut(link).and_then(link_of) {
            link.deferred.remove(&session);
        }
        clients::close(node, id);
    }
}

/// The clients of a link's sessions, which close with it.
pub(crate) fn sessions_of(client: &mut Client) -> Vec<ClientId> {
    link_of(client).map_or_else(Vec::new, |link| link.deferred.values().copied().collect())
}

/// The link that is still owed a reply by this session's client, and cannot go on without it.
pub(crate) fn link_awaiting(node: &mut Node, id: ClientId) -> Option<ClientId> {
    let Transport::Session { link, session } = node.clients[id].transport else { return None };
    let deferred = &link_of(node.clients.get_mut(link)?)?.deferred;
    (deferred.get(&session) == Some(&id)).then_some(link)
}
