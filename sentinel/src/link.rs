//! One persistent connection, and the requests on it that await a reply.

use std::collections::VecDeque;
use std::net::IpAddr;

use slotmesh_protocol::topology::Address;

use crate::context::Context;
use crate::effect::{Effect, GroupId, LinkId, Millis};

/// A link with this many unanswered requests is closed.
const MAX_PENDING: usize = 100;
/// The least time between attempts to connect.
const RECONNECT_PERIOD_MS: Millis = 250;

/// The request that a pending reply belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Question {
    Ping,
    Info,
    Hello,
    /// Whether the master at this address is down, and perhaps for a vote.
    Opinion(Address),
    /// `FAILOVER TO`.
    Handover,
    /// The `EXEC` of a transaction that holds `SLAVEOF NO ONE`.
    Promotion,
    /// The named command, whose failure is logged.
    Order(&'static str),
    /// A command whose outcome does not matter.
    Courtesy,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Closed,
    Connecting(LinkId),
    Open(LinkId, IpAddr),
}

#[derive(Default)]
pub(crate) struct MemberLink {
    state: State,
    attempted_at: Option<Millis>,
    heard_at: Millis,
    pending: VecDeque<(Question, Millis)>,
}

impl MemberLink {
    pub fn id(&self) -> Option<LinkId> {
        match self.state {
            State::Closed => None,
            State::Connecting(id) | State::Open(id, _) => Some(id),
        }
    }

    /// The address of this end, while the link is open.
    pub fn local_ip(&self) -> Option<IpAddr> {
        if let State::Open(_, ip) = self.state { Some(ip) } else { None }
    }

    pub fn is_open(&self) -> bool {
        self.local_ip().is_some()
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    /// Whether the link is open and has no unanswered request of this kind.
    pub fn can_ask(&self, question: &Question) -> bool {
        self.is_open() && self.pending.iter().all(|(pending, _)| pending != question)
    }

    pub fn heard_at(&self) -> Millis {
        self.heard_at
    }

    /// Connects if it is closed, and closes it if it has been kept waiting beyond `patience`.
    pub fn maintain(&mut self, cx: &mut Context, group: GroupId, to: &Address, patience: Millis) {
        let waiting_since = match self.state {
            State::Closed => return self.connect(cx, group, to),
            State::Connecting(_) => self.attempted_at,
            State::Open(..) => self.pending.front().map(|(_, asked_at)| *asked_at),
        };
        let is_late = waiting_since.is_some_and(|since| cx.since(since) > patience);
        if is_late || self.pending.len() >= MAX_PENDING {
            self.close(cx);
        }
    }

    fn connect(&mut self, cx: &mut Context, group: GroupId, to: &Address) {
        if cx.is_due(self.attempted_at, RECONNECT_PERIOD_MS)
            && let Some(socket) = cx.locate(to)
        {
            let id = LinkId { group, serial: cx.serial() };
            (self.state, self.attempted_at) = (State::Connecting(id), Some(cx.now));
            cx.effects.push(Effect::Connect(id, socket));
        }
    }

    pub fn opened(&mut self, id: LinkId, local_ip: IpAddr, now: Millis) {
        (self.state, self.heard_at) = (State::Open(id, local_ip), now);
    }

    pub fn close(&mut self, cx: &mut Context) {
        cx.effects.extend(self.id().map(Effect::Close));
        self.state = State::Closed;
        self.pending.clear();
    }

    /// Sends a command if the link is open.
    pub fn ask(&mut self, cx: &mut Context, question: Question, words: &[&str]) {
        if let State::Open(id, _) = self.state {
            self.pending.push_back((question, cx.now));
            cx.effects.push(Effect::Send(id, words.iter().map(|word| (*word).into()).collect()));
        }
    }

    /// The question that a reply answers, and when it was asked. `None` for a pub/sub message.
    pub fn answered(&mut self, now: Millis) -> Option<(Question, Millis)> {
        self.heard_at = now;
        self.pending.pop_front()
    }
}
