//! Waits for many sockets at once. A socket is reported when it changes, and not again until the
//! next change.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::Interest;
use mio::unix::SourceFd;
use slotmesh_host::simulation::{Machine, PollId, Readiness, machine, wait_for};

/// The number that a socket is registered under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(pub usize);

#[derive(Clone, Copy, Debug)]
pub struct Event {
    token: Token,
    readiness: Readiness,
}

impl Event {
    #[inline]
    fn of(event: &mio::event::Event) -> Event {
        let readiness = Readiness {
            readable: event.is_readable(),
            writable: event.is_writable() || event.is_error(),
            ended: event.is_read_closed() || event.is_error(),
        };
        Event { token: Token(event.token().0), readiness }
    }

    #[inline]
    pub fn token(&self) -> Token {
        self.token
    }

    #[inline]
    pub fn is_readable(&self) -> bool {
        self.readiness.readable
    }

    /// Whether a write would not block, which is also so if it would fail.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.readiness.writable
    }

    /// Whether the peer has closed its side, or the connection has failed.
    #[inline]
    pub fn has_ended(&self) -> bool {
        self.readiness.ended
    }
}

pub struct Poll(Poller);

enum Poller {
    Real(mio::Poll, mio::Events),
    Simulated(PollId),
}

fn network() -> &'static dyn Machine {
    machine().expect("only a simulated thread has a simulated poll")
}

impl Poll {
    /// One wait gives at most `max_events`.
    pub fn new(max_events: usize) -> io::Result<Poll> {
        Ok(Poll(match machine() {
            Some(machine) => Poller::Simulated(machine.new_poll()),
            None => Poller::Real(mio::Poll::new()?, mio::Events::with_capacity(max_events)),
        }))
    }

    /// Reports a non-blocking socket whenever it becomes readable or writable, until it is closed.
    pub fn register(&self, socket: &impl AsRawFd, token: Token) -> io::Result<()> {
        self.register_for(Interest::READABLE | Interest::WRITABLE, socket, token)
    }

    /// As [`Poll::register`], for a socket that another thread reads.
    pub fn register_writer(&self, socket: &impl AsRawFd, token: Token) -> io::Result<()> {
        self.register_for(Interest::WRITABLE, socket, token)
    }

    fn register_for(
        &self,
        interest: Interest,
        socket: &impl AsRawFd,
        token: Token,
    ) -> io::Result<()> {
        let socket = socket.as_raw_fd();
        match &self.0 {
            Poller::Real(poll, _) => {
                poll.registry().register(&mut SourceFd(&socket), mio::Token(token.0), interest)?;
            }
            Poller::Simulated(poll) => network().register(*poll, socket, token.0),
        }
        Ok(())
    }

    /// Lets other threads end a wait, with an event for `token`. A poll can have only one.
    pub fn waker(&self, token: Token) -> io::Result<Waker> {
        Ok(Waker(match &self.0 {
            Poller::Real(poll, _) => {
                Bell::Real(mio::Waker::new(poll.registry(), mio::Token(token.0))?)
            }
            Poller::Simulated(poll) => Bell::Simulated(*poll, token),
        }))
    }

    /// Adds to `events` what has happened, or happens within `timeout`. A signal ends it early.
    #[inline]
    pub fn wait(&mut self, timeout: Duration, events: &mut impl Extend<Event>) -> io::Result<()> {
        match &mut self.0 {
            Poller::Real(poll, polled) => match poll.poll(polled, Some(timeout)) {
                Ok(()) => events.extend(polled.iter().map(Event::of)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            },
            Poller::Simulated(poll) => events.extend(wait_simulated(*poll, timeout)),
        }
        Ok(())
    }
}

#[cold]
fn wait_simulated(poll: PollId, timeout: Duration) -> impl Iterator<Item = Event> {
    /// What a turn of a loop takes. Without it, a loop that never waits would let nobody else run.
    const TURN: Duration = Duration::from_micros(20);
    slotmesh_host::thread::sleep(TURN);
    let next = move || network().next_event(poll);
    let all = wait_for(network(), Some(timeout), next).into_iter().chain(std::iter::from_fn(next));
    all.map(|(token, readiness)| Event { token: Token(token), readiness })
}

pub struct Waker(Bell);

enum Bell {
    Real(mio::Waker),
    Simulated(PollId, Token),
}

impl Waker {
    pub fn wake(&self) -> io::Result<()> {
        match &self.0 {
            Bell::Real(waker) => waker.wake()?,
            Bell::Simulated(poll, token) => network().wake(*poll, token.0),
        }
        Ok(())
    }
}
