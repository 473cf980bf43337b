//! The poll that all of the node's sockets share.

mod listener;
mod source;
pub(crate) mod tls;

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use listener::{accept, check_settings, listen_on_all, room_for_clients, tick};
use slotmesh_config::NodeSettings;
use slotmesh_host::time;
use slotmesh_net::poll::{Event, Poll, Waker};
use slotmesh_protocol::pace::Pace;
use slotmesh_protocol::tls::Tls;
pub(crate) use source::Source;

use crate::Error;
use crate::host::Signals;

const EVENTS_PER_POLL: usize = 1024;

pub(crate) struct Net {
    poll: Poll,
    waker: Arc<Waker>,
    listeners: listener::Listeners,
    /// `None` while no setting asks for TLS.
    tls: Option<Tls>,
    pub(crate) signals: Signals,
    pub(crate) pace: Pace,
    wake_time: Option<Instant>,
    /// A socket is reported only once. So the rest of a poll waits here, where it can be found from
    /// inside a long script that one of its events has started.
    unhandled: VecDeque<Event>,
    /// Events for a later turn: at most a few for each link to a master or peer.
    put_off: Vec<Event>,
}

impl Net {
    pub(crate) fn open(settings: &mut NodeSettings) -> Result<Self, Error> {
        let poll = Poll::new(EVENTS_PER_POLL)?;
        let net = Net {
            waker: Arc::new(poll.waker(Source::Waker.token())?),
            tls: Tls::load_among(settings.tls(), settings.tls_peers())?,
            listeners: listener::Listeners::open(settings)?,
            signals: Signals::install()?,
            pace: Pace::new(time::now()),
            wake_time: None,
            unhandled: VecDeque::new(),
            put_off: Vec::new(),
            poll,
        };
        net.register(&net.signals, Source::Signals)?;
        for (index, socket) in net.listeners.sockets().enumerate() {
            net.register(socket, Source::Listener(index))?;
        }
        Ok(net)
    }

    /// Reports a non-blocking socket whenever it becomes readable or writable, until it is closed.
    pub(crate) fn register(&self, socket: &impl AsRawFd, source: Source) -> io::Result<()> {
        self.poll.register(socket, source.token())
    }

    /// Lets another thread make the loop take a turn.
    pub(crate) fn waker(&self) -> Arc<Waker> {
        Arc::clone(&self.waker)
    }

    /// Has the next turn come no later than `deadline`.
    #[inline]
    pub(crate) fn wake_at(&mut self, deadline: Instant) {
        self.wake_time = Some(self.wake_time.map_or(deadline, |other| other.min(deadline)));
    }

    pub(crate) fn take_wake_time(&mut self) -> Option<Instant> {
        self.wake_time.take()
    }

    pub(crate) fn poll(&mut self, timeout: Duration) -> io::Result<()> {
        if !timeout.is_zero() {
            self.pace.rest();
        }
        self.poll.wait(timeout, &mut self.unhandled)
    }

    #[inline]
    pub(crate) fn next_event(&mut self) -> Option<Event> {
        self.unhandled.pop_front()
    }

    pub(crate) fn put_off(&mut self, event: &Event) {
        let state = |it: &Event| (it.token(), it.is_readable(), it.has_ended());
        if !self.put_off.iter().any(|other| state(other) == state(event)) {
            self.put_off.push(*event);
        }
        self.wake_at(time::now());
    }

    pub(crate) fn recall_put_off(&mut self) {
        self.put_off.drain(..).rev().for_each(|event| self.unhandled.push_front(event));
    }
}
