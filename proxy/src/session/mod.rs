//! All that the proxy knows of one client.

mod answer;
mod endpoint;
mod input;
mod order;
mod output;
mod replies;

use std::collections::VecDeque;
use std::io;

pub(crate) use endpoint::Endpoint;
pub(crate) use input::Input;
pub(crate) use order::{Footprint, Order, Ordering};
pub(crate) use replies::{Awaiting, Replies, Seq};
use slotmesh_config::ProxySettings;
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::pace::Counted;
use slotmesh_protocol::resp::{OwnedArgv, Protocol, RequestParser};
use slotmesh_protocol::stream::Stream;

use crate::access::Login;
use crate::clock::Moment;
use crate::commands::{Transaction, Watches, Written};
use crate::feeds::{Listener, Tracking};
use crate::forward::{Block, Recovery};
use crate::link::Lane;
use crate::task::Task;
use crate::worker::Readiness;

/// No new request is taken up while a client has this many bytes of replies to read.
const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// Or this part of its waiting requests, if that is more: most writes are far larger than their replies.
const BACKLOG_DIVISOR: usize = 4;

/// Up to this much of a disconnected client's waiting requests is kept, so that they all run.
const MAX_ORPHANED_BYTES: usize = 1 << 20;

/// A client's place among its worker's sessions.
pub(crate) type ClientKey = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Life {
    Open,
    /// The client has sent its last byte. What it sent still runs.
    Finishing,
    /// No further request runs.
    Closing,
}

/// The state of `CLIENT REPLY`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReplyMode {
    On,
    Off,
    SkipNext,
}

/// Something to do before the client's next request is read.
pub(crate) enum FollowUp {
    /// Send these bytes.
    Emit(Vec<u8>),
    /// Run this as if the client had sent it.
    Run(OwnedArgv),
    /// The last step of an `EXEC`: send the messages that have come since it began.
    Release(Vec<u8>),
}

/// What `CLIENT LIST` shows, and nothing on the request path needs.
pub(crate) struct Identity {
    pub(crate) peer: Endpoint,
    pub(crate) local: Endpoint,
    pub(crate) connected_at: Moment,
    pub(crate) name: String,
    pub(crate) library_name: String,
    pub(crate) library_version: String,
    pub(crate) no_evict: bool,
}

impl Identity {
    /// Whether the client is on this machine.
    pub(crate) fn is_local(&self) -> bool {
        match self.peer {
            Endpoint::Tcp(peer) => peer.ip().to_canonical().is_loopback(),
            Endpoint::Unix(_) => true,
        }
    }
}

pub(crate) struct Session {
    pub(crate) id: u64,
    /// `None` once the client is disconnected.
    pub(crate) socket: Option<Stream>,
    pub(crate) readiness: Readiness,
    pub(crate) life: Life,
    /// Whether it is listed to be served, or being served.
    pub(crate) touched: bool,
    /// Whether anything has happened to it since it was last served.
    pub(crate) has_news: bool,
    pub(crate) input: Input,
    /// False when `input` is known to hold no whole request.
    pub(crate) input_has_request: bool,
    pub(crate) parser: RequestParser,
    pub(crate) agenda: VecDeque<FollowUp>,
    pub(crate) replies: Replies,
    /// How many bytes of those may be unread before its requests wait.
    backlog_bytes: usize,
    pub(crate) order: Ordering,
    /// How many of its calls the links have yet to answer.
    pub(crate) calls_in_flight: usize,
    /// The size of those that a node has deferred, of which a link keeps a copy.
    pub(crate) deferred_bytes: usize,
    /// Whether one of the requests that it sent last was held, or waited for a pause or a lock.
    pub(crate) has_waited: bool,
    pub(crate) recovery: Recovery,
    /// Its [buffers](Self::buffered_bytes), as they last counted towards `max-total-buffer`.
    pub(crate) counted_bytes: usize,

    pub(crate) login: Login,
    pub(crate) db: u16,
    pub(crate) protocol: Protocol,
    pub(crate) reply_mode: ReplyMode,
    /// False after `CLIENT NO-TOUCH ON`.
    pub(crate) touches_keys: bool,
    pub(crate) written: Written,
    pub(crate) last_active: Moment,
    /// When it was last sent anything, or seen waiting for something.
    pub(crate) last_served: Moment,
    pub(crate) over_soft_limit_since: Option<Moment>,
    pub(crate) counted: Counted,
    pub(crate) last_command: Option<Cmd>,
    pub(crate) identity: Box<Identity>,

    pub(crate) task: Option<Box<Task>>,
    pub(crate) block: Option<Box<Block>>,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) watches: Option<Box<Watches>>,
    pub(crate) listener: Option<Box<Listener>>,
    pub(crate) tracking: Option<Box<Tracking>>,
}

impl Session {
    pub(crate) fn new(
        id: u64,
        socket: Stream,
        settings: &ProxySettings,
        now: Moment,
    ) -> io::Result<Session> {
        let (peer, local) = Endpoint::of(&socket)?;
        let identity = Box::new(Identity {
            peer,
            local,
            connected_at: now,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            no_evict: false,
        });
        Ok(Session {
            id,
            socket: Some(socket),
            readiness: Readiness::default(),
            life: Life::Open,
            touched: false,
            has_news: false,
            input: Input::default(),
            input_has_request: false,
            parser: RequestParser::default(),
            agenda: VecDeque::new(),
            replies: Replies::default(),
            backlog_bytes: MAX_BACKLOG_BYTES,
            order: Ordering::new(settings.max_pipeline),
            calls_in_flight: 0,
            deferred_bytes: 0,
            has_waited: false,
            recovery: Recovery::default(),
            counted_bytes: 0,
            login: Login::default(),
            db: 0,
            protocol: Protocol::Resp2,
            reply_mode: ReplyMode::On,
            touches_keys: true,
            written: Written::default(),
            last_active: now,
            last_served: now,
            over_soft_limit_since: None,
            counted: Counted::default(),
            last_command: None,
            identity,
            task: None,
            block: None,
            transaction: None,
            watches: None,
            listener: None,
            tracking: None,
        })
    }

    /// The kind of link that its requests to our nodes take.
    #[inline]
    pub(crate) fn mesh_lane(&self) -> Lane {
        Lane::Mesh { touches_keys: self.touches_keys }
    }

    /// The kind that they take where a link carries no sessions.
    #[inline]
    pub(crate) fn plain_lane(&self, to_replica: bool) -> Lane {
        let Session { protocol, db, touches_keys, .. } = *self;
        Lane::Plain { protocol, db, to_replica, touches_keys }
    }

    /// Whether every request taken up has its reply.
    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        self.replies.is_settled()
    }

    /// Call it as a turn begins, so that all that the turn decides rests on one figure.
    #[inline]
    pub(crate) fn review_backlog(&mut self) {
        self.backlog_bytes = MAX_BACKLOG_BYTES.max(self.input.len() / BACKLOG_DIVISOR);
    }

    #[inline]
    pub(crate) fn is_backed_up(&self) -> bool {
        self.replies.buffered_bytes() >= self.backlog_bytes
    }

    /// Whether it is backed up with replies that it could be reading.
    pub(crate) fn is_slow_to_read(&self) -> bool {
        self.replies.output.len() >= self.backlog_bytes
    }

    #[inline]
    pub(crate) fn buffered_bytes(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.bytes());
        let watched = self.watches.as_ref().map_or(0, |watches| watches.bytes);
        let subscribed = self.listener.as_ref().map_or(0, |listener| listener.wanted_bytes);
        let parked = self.deferred_bytes + self.recovery.held_bytes;
        self.input.len() + queued + watched + subscribed + parked + self.replies.buffered_bytes()
    }

    /// Whether another request may be taken up, if its own kind allows it.
    #[inline]
    pub(crate) fn takes_requests(&self) -> bool {
        self.life != Life::Closing
            && !self.is_backed_up()
            && (self.is_settled() || self.order.has_room(self.replies.len()))
    }

    /// Whether to read from the socket.
    ///
    /// While requests wait for nodes the rest stay in the socket, which slows the client. But one
    /// that reads nothing until it has written everything must be read from, or neither side would
    /// move; and so must a blocked one, to see it leave.
    #[inline]
    pub(crate) fn wants_input(&self) -> bool {
        self.readiness.readable
            && (self.life == Life::Open || self.is_handshaking())
            && (!self.input_has_request
                || self.block.is_some()
                || (self.is_backed_up() && !self.readiness.writable))
    }

    /// Only reading drives a handshake, and a client that is turned away is told why after it.
    #[cold]
    fn is_handshaking(&self) -> bool {
        self.life == Life::Closing && self.socket.as_ref().is_some_and(Stream::is_handshaking)
    }

    /// For a connection that has failed. As in Redis, what the client has sent still runs.
    #[cold]
    pub(crate) fn stop_replying(&mut self) {
        self.replies.discard_all();
        (self.readiness.hung_up, self.readiness.readable, self.has_news) = (true, true, true);
    }

    /// Whether anything but plain forwarding is under way.
    #[inline]
    pub(crate) fn has_slow_work(&self) -> bool {
        self.task.is_some()
            || self.block.is_some()
            || self.listener.is_some()
            || self.recovery.is_holding()
    }

    /// Whether nobody is left to wait for a blocking command.
    pub(crate) fn has_left(&self) -> bool {
        self.life != Life::Open || self.readiness.hung_up
    }

    /// Whether to give up the waiting requests of a client that is being disconnected.
    ///
    /// Other shards may have run the rest of a split command or of a pipeline. So unless a single
    /// request waits, that is done only to free much memory.
    pub(crate) fn may_give_up_requests(&self) -> bool {
        // Any other task changes several nodes, which must not be left to differ.
        let may_stop = self.task.is_none() || self.last_command == Some(Cmd::Exec);
        let is_alone = self.replies.len() == 1 && !self.replies.awaits_parts();
        may_stop
            && (is_alone || self.deferred_bytes + self.recovery.held_bytes > MAX_ORPHANED_BYTES)
    }

    /// Whether the client was disconnected, and its waiting requests are given up.
    pub(crate) fn is_dropped(&self) -> bool {
        self.socket.is_none() && self.recovery.is_revoked
    }

    /// Whether the session has nothing left to do, ever.
    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        let has_requests = match self.life {
            Life::Open => return false,
            Life::Finishing => self.input_has_request || !self.agenda.is_empty(),
            Life::Closing => false,
        };
        !has_requests && self.is_settled() && self.replies.output.is_empty()
    }

    /// Frees the room that past pipelines and long requests needed.
    pub(crate) fn shrink(&mut self) {
        self.replies.shrink();
        self.agenda.shrink_to_fit();
        if self.input.is_empty() {
            self.parser = RequestParser::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_session_is_small() {
        assert!(size_of::<Session>() + size_of::<Identity>() <= 1024);
    }
}
