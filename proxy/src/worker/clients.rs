//! A client's socket from accept to close: reading requests, writing replies, and back-pressure.

use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use slotmesh_protocol::resp::RequestLimits;
use slotmesh_protocol::stream::Stream;

use super::{Worker, client_token};
use crate::buffer::{self, Buffer, Received};
use crate::commands::Flow;
use crate::session::{ClientKey, Input, Life, Session};

/// The kernel takes no longer time, and probes are a third of it apart.
const KEEPALIVE_SECS: (u64, u64) = (3, 32_767);

impl Worker {
    pub(crate) fn admit_client(&mut self, id: u64, stream: Stream) {
        if let Err(error) = self.open_session(id, stream) {
            tracing::debug!("cannot take on a client: {error}");
            self.shared.clients.fetch_sub(1, Relaxed);
        }
    }

    fn open_session(&mut self, id: u64, socket: Stream) -> io::Result<()> {
        let entry = self.sessions.vacant_entry();
        self.poll.register(&socket, client_token(entry.key()))?;
        if socket.local_address().is_some() {
            match (self.settings.tcp_keepalive, KEEPALIVE_SECS) {
                (idle, _) if idle.is_zero() => socket.socket().set_tcp_nodelay(true)?,
                (idle, (least, most)) => buffer::tune(&socket, idle.as_secs().clamp(least, most))?,
            }
        }
        let session = Session::new(id, socket, &self.settings, self.now)?;
        let client = entry.key();
        entry.insert(session);
        self.clients_by_id.insert(id, client);
        self.publish_address(client);
        self.begin_login(client);
        Ok(())
    }

    /// Moves a client's work on as far as it goes, with at most one read.
    pub(super) fn serve(&mut self, client: ClientKey) {
        let session = &mut self.sessions[client];
        session.review_backlog();
        if session.has_slow_work() {
            self.resume(client);
        }
        let mut has_more = self.take_requests(client);
        if self.sessions[client].wants_input() {
            self.read_client(client);
            has_more = self.take_requests(client);
        }
        if self.drain.is_some() {
            self.usher_out(client);
        }
        self.sessions[client].has_news = has_more;
    }

    fn resume(&mut self, client: ClientKey) {
        self.tend_block(client);
        self.resend_held(client);
        self.tend_feeds(client);
        self.run_task(client);
    }

    fn read_client(&mut self, client: ClientKey) {
        let session = &mut self.sessions[client];
        let Some(socket) = &session.socket else { return };
        let before = session.input.len();
        // A stranger is given no room to pile up requests in.
        let room = if session.login.is_guest() { 0 } else { self.settings.max_client_buffer };
        if session.input_has_request && before > room {
            return self.drop_client(client, "its waiting requests exceed max-client-buffer");
        }
        let was_idle = before == 0 && session.is_settled();
        session.has_waited &= !was_idle;
        let pool = &mut self.pools.input;
        let received = match session.input_has_request {
            false => session.input.receive(socket, session.parser.wanted_len(), pool),
            true => session.input.receive_behind(socket, pool),
        };
        match received {
            Ok(Received::Some) => {}
            Ok(Received::All | Received::Nothing) => {
                session.readiness.readable = session.readiness.hung_up
            }
            _ if session.life == Life::Closing => return self.disconnect(client),
            Ok(Received::End) => session.life = Life::Finishing,
            Err(_) => {
                session.stop_replying();
                session.life = Life::Finishing;
            }
        }
        self.counters.events.bytes_received.add((session.input.len() - before) as u64);
        session.input_has_request = !session.input.is_empty();
        session.last_active = self.now;
    }

    /// Takes up buffered requests until one must wait, and says whether it stopped only to give
    /// others a turn.
    fn take_requests(&mut self, client: ClientKey) -> bool {
        if !self.sessions[client].agenda.is_empty() && !self.follow_agenda(client) {
            return false;
        }
        let session = &mut self.sessions[client];
        if !session.input_has_request || !session.takes_requests() {
            return false;
        }
        let mut input = std::mem::take(&mut session.input.front);
        if input.is_worth_keeping_for(input.len()) {
            input = self.take_from_large(client, input);
        } else {
            let taken = self.take_from(client, input.as_slice());
            input.consume(taken, &mut self.pools.input);
        }
        let session = &mut self.sessions[client];
        session.input_has_request &= !input.is_empty();
        session.input.front = input;
        let has_more = !session.input_has_request && session.input.advance(&mut self.pools.input);
        session.input_has_request |= has_more;
        has_more
    }

    /// Lets the links keep `input` for its large requests, and returns what is left of it.
    #[inline(never)]
    fn take_from_large(&mut self, client: ClientKey, input: Buffer) -> Buffer {
        let input = Rc::new(input);
        self.large_input = Some(input.clone());
        let taken = self.take_from(client, input.as_slice());
        self.large_input = None;
        match Rc::try_unwrap(input) {
            Ok(mut input) => {
                input.consume(taken, &mut self.pools.input);
                input
            }
            Err(kept) => kept.as_slice()[taken..].to_vec().into(),
        }
    }

    /// Says how many bytes were taken up.
    fn take_from(&mut self, client: ClientKey, input: &[u8]) -> usize {
        let mut parser = std::mem::take(&mut self.sessions[client].parser);
        let (mut taken, mut requests) = (0, 0);
        while self.sessions[client].takes_requests() {
            let rest = &input[taken..];
            let unauthenticated = self.sessions[client].login.is_guest();
            match parser.parse(rest, &RequestLimits { unauthenticated, ..self.limits }) {
                Ok(Some(len)) => match self.dispatch(client, parser.argv(rest), &rest[..len]) {
                    Flow::Taken => (taken, requests) = (taken + len, requests + 1),
                    Flow::Later => break,
                },
                Ok(None) => {
                    self.sessions[client].input_has_request = false;
                    break;
                }
                Err(error) => self.reject_stream(client, error),
            }
            if !self.sessions[client].agenda.is_empty() && !self.follow_agenda(client) {
                break;
            }
        }
        let session = &mut self.sessions[client];
        session.parser = parser;
        self.pace.count(&mut session.counted, requests);
        taken
    }

    /// Writes what is ready, and then removes the client if it is done.
    pub(super) fn write_client(&mut self, client: ClientKey) {
        self.check_output_class(client);
        let session = &mut self.sessions[client];
        let was_backed_up = session.is_backed_up();
        while let Some(socket) = &session.socket
            && session.readiness.writable
            && !session.replies.output.is_empty()
        {
            let output = &mut session.replies.output;
            let Ok(count) = buffer::transmit(socket, output.front()) else {
                session.stop_replying();
                break;
            };
            session.readiness.writable = count == output.front().len();
            output.consume(count, &mut self.pools.output);
            self.counters.events.bytes_sent.add(count as u64);
            if count > 0 {
                session.last_served = self.now;
            }
            // Held requests may have waited for it to read.
            session.has_news |= count > 0 && session.recovery.is_holding();
        }
        let session = &mut self.sessions[client];
        if session.is_done() {
            return self.remove_session(client);
        }
        self.total.recount(session);
        session.touched =
            session.has_news || session.wants_input() || (was_backed_up && !session.is_backed_up());
        if session.touched {
            self.touched.push(client);
        }
    }

    /// Disconnects a client that has exceeded a limit.
    pub(crate) fn drop_client(&mut self, client: ClientKey, reason: &str) {
        if self.sessions[client].socket.is_some() {
            tracing::warn!("dropped client {}: {reason}", self.sessions[client].identity.peer);
            self.counters.events.clients_dropped.add(1);
            self.disconnect(client);
        }
    }

    /// Closes the socket now, and may give up the requests that wait. The session stays until the
    /// nodes have answered what they were sent.
    pub(crate) fn disconnect(&mut self, client: ClientKey) {
        let session = &mut self.sessions[client];
        if session.socket.take().is_some() {
            self.clients_by_id.remove(&session.id);
            self.shared.clients.fetch_sub(1, Relaxed);
            session.life = Life::Closing;
            session.input = Input::default();
            session.transaction = None;
            session.agenda.clear();
            session.replies.discard_all();
            if session.may_give_up_requests() {
                session.recovery.revoke();
                self.drop_deferred(client);
            }
            self.wake_at(client, self.now);
        }
    }

    fn remove_session(&mut self, client: ClientKey) {
        self.linger(client);
        self.disconnect(client);
        self.release_all(client);
        self.timers.forget(client);
        self.total.forget(&self.sessions.remove(client));
    }

    /// Gives up all that a client holds outside its session.
    pub(crate) fn release_all(&mut self, client: ClientKey) {
        self.unwatch(client);
        self.stop_listening(client);
        self.stop_tracking(client);
    }
}
