//! The state of one client.

use std::net::SocketAddr;
use std::time::Instant;

use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::stream::Stream;

use super::ClientId;
use super::input::Input;
use super::output::Output;
use super::suspension::Suspended;
use crate::{access, admin, cluster, mesh, pubsub, tracking, transaction};

/// How requests and replies travel.
pub(crate) enum Transport {
    Socket(Stream),
    /// A proxy's client, which shares `link`. It exists only while it has deferred requests.
    Session {
        link: ClientId,
        session: u64,
    },
    /// Another part of the node feeds it requests and takes its replies.
    Internal,
}

pub(crate) enum Role {
    Normal,
    /// A proxy or coordinator, carrying many sessions.
    Link(Box<mesh::SessionLink>),
    /// It has asked for the replication stream. Its requests get no replies.
    Replica,
    /// It replays the master's stream.
    Master,
    /// It replays the AOF.
    Loader,
}

/// `CLIENT REPLY`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReplyMode {
    On,
    Off,
    /// Neither the running command nor the next is answered.
    SkipNext,
    /// The running command is not answered.
    Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Closing {
    No,
    /// No more requests run, and the socket closes when the replies are sent.
    AfterReply,
    Now,
}

pub(crate) struct Client {
    pub(crate) id: ClientId,
    pub(crate) transport: Transport,
    pub(crate) role: Role,
    /// `None` for a Unix socket, or no socket.
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) local: Option<SocketAddr>,
    pub(crate) created: Instant,
    pub(crate) last_active: Instant,
    pub(crate) last_command: Option<Cmd>,
    pub(crate) db: usize,
    pub(crate) reply_mode: ReplyMode,
    /// Off after `CLIENT NO-TOUCH ON`.
    pub(crate) touches_keys: bool,
    /// The replication offset after its last write.
    pub(crate) write_offset: u64,
    pub(crate) input: Input,
    pub(crate) output: Output,
    pub(crate) closing: Closing,
    pub(crate) suspended: Option<Suspended>,
    pub(crate) presence: mesh::Presence,
    /// What it has queued since `MULTI`.
    pub(crate) transaction: Option<Box<transaction::Queue>>,
    /// For the master or the AOF: what has failed so far in the running request.
    pub(crate) replay_failure: Option<Box<crate::dispatch::ReplayFailure>>,
    pub(crate) login: access::Login,
    pub(crate) profile: admin::Profile,
    pub(crate) routing: cluster::ClientRouting,
    pub(crate) subscriptions: pubsub::Subscriptions,
    pub(crate) tracking: tracking::ClientTracking,
    /// Its requests are running further up the stack.
    pub(super) is_running: bool,
    pub(super) is_listed_ready: bool,
    pub(super) is_listed_unflushed: bool,
}

impl Client {
    pub(crate) fn new(transport: Transport, now: Instant) -> Self {
        Client {
            id: ClientId::default(),
            transport,
            role: Role::Normal,
            peer: None,
            local: None,
            created: now,
            last_active: now,
            last_command: None,
            db: 0,
            reply_mode: ReplyMode::On,
            touches_keys: true,
            write_offset: 0,
            input: Input::default(),
            output: Output::default(),
            closing: Closing::No,
            suspended: None,
            presence: mesh::Presence::Here,
            transaction: None,
            replay_failure: None,
            login: Default::default(),
            profile: Default::default(),
            routing: Default::default(),
            subscriptions: Default::default(),
            tracking: Default::default(),
            is_running: false,
            is_listed_ready: false,
            is_listed_unflushed: false,
        }
    }

    /// A client through which the node itself runs commands, with every right.
    pub(crate) fn internal(role: Role, now: Instant) -> Self {
        Client { role, login: access::Login::internal(), ..Client::new(Transport::Internal, now) }
    }

    #[inline]
    pub(crate) fn socket(&self) -> Option<&Stream> {
        match &self.transport {
            Transport::Socket(socket) => Some(socket),
            _ => None,
        }
    }

    /// Whether it is one application's connection, and not a link, a replica or the node's own.
    pub(crate) fn is_plain(&self) -> bool {
        matches!(self.role, Role::Normal) && self.socket().is_some()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closing == Closing::Now
    }

    /// Whether it connects from this machine.
    pub(crate) fn is_local(&self) -> bool {
        self.peer.is_none_or(|peer| peer.ip().to_canonical().is_loopback())
    }

    /// Whether its next request may run now.
    #[inline]
    pub(super) fn may_run(&self) -> bool {
        self.closing == Closing::No && self.suspended.is_none() && !self.output.is_full()
    }
}

impl ReplyMode {
    #[inline]
    pub(crate) fn after_command(self) -> Self {
        match self {
            ReplyMode::SkipNext => ReplyMode::Skip,
            ReplyMode::Skip => ReplyMode::On,
            lasting => lasting,
        }
    }
}
