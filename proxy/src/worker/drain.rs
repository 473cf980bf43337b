//! Closes each client at a moment that costs it nothing, once the proxy has left service.
//!
//! A client that is between requests is closed when it has been quiet for a second, or the drain
//! has lasted that long: so one that connects, sends a few commands and leaves never notices. One
//! that is never between requests is served for half of `drain-timeout`. Then it starts nothing but
//! the rest of a transaction, and has the other half to finish.

use std::net::Shutdown;
use std::time::Duration;

use slotmesh_net::socket::shutdown;
use slotmesh_protocol::stream::Stream;

use super::Worker;
use crate::clock::Moment;
use crate::host::send_queue::is_delivering;
use crate::session::{ClientKey, Life};

const QUIET_TIME: Duration = Duration::from_secs(1);
const LINGER_CHECK_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Drain {
    began: Moment,
    last_call: Moment,
    deadline: Moment,
    /// Sockets whose last replies may yet be on their way, and until when they stay open at least.
    lingering: Vec<Stream>,
    linger_until: Moment,
}

impl Drain {
    /// The next moment at which the worker may end without anything having happened.
    pub(super) fn next_timer(&self, now: Moment) -> Moment {
        if self.lingering.is_empty() { self.deadline } else { now + LINGER_CHECK_INTERVAL }
    }
}

impl Worker {
    pub(crate) fn begin_drain(&mut self) {
        let (now, timeout) = (self.now, self.settings.drain_timeout);
        self.drain = Some(Drain {
            began: now,
            last_call: now + timeout / 2,
            deadline: now + timeout,
            lingering: Vec::new(),
            linger_until: now,
        });
        let clients: Vec<ClientKey> = self.sessions.iter().map(|(client, _)| client).collect();
        clients.into_iter().for_each(|client| self.touch(client));
    }

    /// Lets a client start no further request, if its time has come.
    #[cold]
    pub(super) fn usher_out(&mut self, client: ClientKey) {
        let (Some(drain), session) = (&self.drain, &mut self.sessions[client]) else { return };
        let is_in_transaction = session.transaction.is_some() || session.watches.is_some();
        if session.life != Life::Open || (is_in_transaction && session.block.is_none()) {
            return;
        }
        let is_between_requests = session.last_command.is_some()
            && session.is_settled()
            && session.input.is_empty()
            && session.agenda.is_empty()
            && !session.readiness.readable;
        let quiet_at = session.last_active.min(drain.began) + QUIET_TIME;
        let due = if is_between_requests { quiet_at.min(drain.last_call) } else { drain.last_call };
        if self.now < due {
            return self.wake_at(client, due);
        }
        session.life = Life::Closing;
        self.wake_at(client, self.now);
    }

    /// Keeps the socket of a client that is still sending, or has replies on their way. A closed one
    /// answers a request with a reset, which throws away what the kernel has not delivered yet.
    pub(super) fn linger(&mut self, client: ClientKey) {
        let (Some(drain), session) = (&mut self.drain, &self.sessions[client]) else { return };
        let is_sending =
            !session.readiness.hung_up && (session.readiness.readable || !session.input.is_empty());
        let Some(socket) = session.socket.as_ref().filter(|it| is_sending || is_delivering(it))
        else {
            return;
        };
        if let Ok(socket) = socket.try_clone()
            && shutdown(&socket, Shutdown::Write).is_ok()
        {
            drain.lingering.push(socket);
            if is_sending {
                drain.linger_until = self.now + QUIET_TIME;
            }
        }
    }

    pub(super) fn has_drained(&self) -> bool {
        let Some(drain) = &self.drain else { return false };
        if self.now < drain.deadline {
            let is_idle = self.sessions.is_empty() && !self.links.have_work();
            return is_idle
                && self.now >= drain.linger_until
                && !drain.lingering.iter().any(is_delivering);
        }
        if !self.sessions.is_empty() {
            tracing::warn!("cut off {} clients at drain-timeout", self.sessions.len());
        }
        true
    }
}
