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
use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Waker};
use slotmesh_config::NodeSettings;
use slotmesh_protocol::pace::Pace;
use slotmesh_protocol::tls::Tls;
pub(crate) use source::Source;

use crate::Error;
use crate::shutdown::Signals;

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
    polled: Events,
    /// A socket is reported only once. So the rest of a poll waits here, where it can be found from
    /// inside a long script that one of its events has started.
    unhandled: VecDeque<Event>,
    /// Events for a later turn: at most a few for each link to a master or peer.
    put_off: Vec<Event>,
}

impl Net {
    pub(crate) fn open(settings: &mut NodeSettings) -> Result<Self, Error> {
        let poll = Poll::new()?;
        let net = Net {
            waker: Arc::new(Waker::new(poll.registry(), Source::Waker.token())?),
            tls: Tls::load(settings.tls())?,
            listeners: listener::Listeners::open(settings)?,
            signals: Signals::install()?,
            pace: Pace::new(Instant::now()),
            wake_time: None,
            polled: Events::with_capacity(EVENTS_PER_POLL),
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
        let interest = Interest::READABLE | Interest::WRITABLE;
        self.poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), source.token(), interest)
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
        match self.poll.poll(&mut self.polled, Some(timeout)) {
            Ok(()) => self.unhandled.extend(self.polled.iter().cloned()),
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn next_event(&mut self) -> Option<Event> {
        self.unhandled.pop_front()
    }

    pub(crate) fn put_off(&mut self, event: &Event) {
        let state = |it: &Event| (it.token(), it.is_readable(), it.is_read_closed());
        if !self.put_off.iter().any(|other| state(other) == state(event)) {
            self.put_off.push(event.clone());
        }
        self.wake_at(Instant::now());
    }

    pub(crate) fn recall_put_off(&mut self) {
        self.put_off.drain(..).rev().for_each(|event| self.unhandled.push_front(event));
    }
}
