//! Reads and writes the links' sockets, and deals with a link's end.

use std::time::Duration;

use slotmesh_protocol::resp::is_refusal;

use super::wire::{Heard, Progress, Request};
use super::{End, LinkKey, NodeLink, Owner, Purpose};
use crate::buffer::{self, Received};
use crate::clock::Moment;
use crate::forward::{Call, Refusal, Ticket};
use crate::session::Awaiting;
use crate::worker::Worker;

/// How many times one link is read in a turn, so that clients are written to in between.
const MAX_READS_PER_TURN: usize = 8;
/// Requests are batched only for a node that has answered this fast, as it costs a round trip.
const NEAR_ROUND_TRIP: Duration = Duration::from_micros(300);
/// A batch of this size is written without waiting for the node.
const MAX_BATCH_BYTES: usize = 16 << 10;

impl NodeLink {
    /// Writes until all is written or the socket is full.
    fn transmit(&mut self, now: Moment) -> std::io::Result<()> {
        let before = self.wire.unwritten_len();
        while self.readiness.writable && self.wire.unwritten_len() > 0 {
            let bytes = self.wire.unwritten();
            let count = buffer::transmit(&self.socket, bytes)?;
            self.readiness.writable = count == bytes.len();
            self.wire.mark_written(count);
        }
        if (1..before).contains(&self.wire.unwritten_len()) {
            // A long request is on its way; the node is not silent for want of it.
            self.heard_at = now;
        }
        Ok(())
    }
}

impl Worker {
    pub(crate) fn read_links(&mut self) {
        let mut listed = std::mem::take(&mut self.links.to_read);
        listed.retain(|&key| {
            for _ in 0..MAX_READS_PER_TURN {
                if self.links[key].end.is_some() || !self.links[key].readiness.readable {
                    self.links[key].listed_to_read = false;
                    return false;
                }
                if let Err(end) = self.read_link(key) {
                    self.links.close(key, end);
                }
            }
            true
        });
        self.links.to_read = listed;
    }

    fn read_link(&mut self, key: LinkKey) -> Result<(), End> {
        let link = &mut self.links[key];
        let mut input = std::mem::take(&mut link.input);
        input.expect(link.wire.wanted_len());
        match input.receive(&link.socket, link.wire.wanted_len(), &mut self.pools.input) {
            Ok(Received::Some) => {}
            Ok(Received::All | Received::Nothing) => {
                link.readiness.readable = link.readiness.hung_up
            }
            Ok(Received::End) => return Err(End::Failed("the node closed the connection".into())),
            Err(error) => return Err(End::Failed(error.to_string())),
        }
        if link.wire.is_busy() {
            link.is_near |= self.now.since(link.busy_since) < NEAR_ROUND_TRIP;
        }
        link.heard_at = self.now;
        let taken = self.take_answers(key, input.as_slice())?;
        input.consume(taken, &mut self.pools.input);
        let link = &mut self.links[key];
        link.input = input;
        link.wire.release(&mut self.pools);
        if link.purpose == Purpose::Retired || link.wire.unwritten_len() > 0 {
            self.links.list_to_write(key);
        }
        Ok(())
    }

    fn take_answers(&mut self, key: LinkKey, input: &[u8]) -> Result<usize, End> {
        let mut taken = 0;
        loop {
            taken += self.take_plain_replies(key, &input[taken..]);
            let heard = self.links[key].wire.hear(&input[taken..]);
            let (len, heard) = heard.map_err(|error| End::Failed(error.to_string()))?;
            taken += len;
            match heard {
                Heard::Incomplete => return Ok(taken),
                Heard::Reply { owner: Owner::Client(call), reply, request } => {
                    self.take_reply(key, call, reply, request);
                }
                Heard::Deferred { ticket, bytes } => self.note_deferred(key, ticket, bytes),
                Heard::Nothing | Heard::Reply { owner: Owner::Nobody, .. } => {}
                Heard::Reply { owner, reply, .. } => self.take_greeting(key, owner, reply)?,
                Heard::Unasked(frame) => match self.links[key].purpose {
                    Purpose::Feed(client) => self.take_feed_frame(client, key, frame),
                    Purpose::Invalidations => self.take_invalidation(key, frame),
                    Purpose::Retired => {}
                    _ => return Err(End::Failed("the node sent a reply to no request".into())),
                },
            }
        }
    }

    fn note_deferred(&mut self, key: LinkKey, ticket: Ticket, bytes: usize) {
        let context = self.context_of(ticket.client);
        let session = &mut self.sessions[ticket.client];
        if session.is_dropped() {
            return self.links[key].wire.forget_deferred_requests(context.session);
        }
        session.deferred_bytes += bytes;
        // What may span shards is deferred as a matter of course, with nothing in its way.
        let place = session.replies.place(ticket.seq);
        session.has_waited |= matches!(place.awaiting, Awaiting::Parts(_))
            || place.cmd.is_some_and(|cmd| cmd.spec().only_key().is_some());
        self.touch(ticket.client);
    }

    /// Takes replies for as long as they are of the kind that nearly all are.
    fn take_plain_replies(&mut self, key: LinkKey, input: &[u8]) -> usize {
        let mut rest = input;
        while self.links[key].purpose == Purpose::Shared
            && let Some((len, ticket)) = self.links[key].wire.peek_plain(rest)
            && self.sessions[ticket.client].recovery.is_calm()
        {
            self.links[key].wire.advance();
            self.sessions[ticket.client].calls_in_flight -= 1;
            self.deliver(ticket, &rest[..len]);
            rest = &rest[len..];
        }
        input.len() - rest.len()
    }

    fn take_reply(&mut self, key: LinkKey, call: Call, reply: &[u8], request: Request) {
        let link = &mut self.links[key];
        let preamble_error = link.wire.preamble_error.take();
        if link.purpose == Purpose::Lent {
            self.links.give_back(key, self.now);
        }
        let session = &mut self.sessions[call.ticket.client];
        session.calls_in_flight -= 1;
        if let Request::Copied(bytes) = &request {
            session.deferred_bytes = session.deferred_bytes.saturating_sub(bytes.len());
        }
        if reply[0] != b'-' && session.recovery.is_calm() {
            return self.deliver(call.ticket, reply);
        }
        if self.links[key].lane.is_mesh() && reply.strip_prefix(b"-").is_some_and(is_refusal) {
            // The node refuses all that the client has sent since, and nothing more is sent for now.
            session.order.close();
            self.ask_aside(key, self.context_of(call.ticket.client), &[b"MESH", b"RESUME"]);
        }
        // A stock node that refuses a queued command answers EXEC with a mere EXECABORT.
        let refused_earlier = preamble_error
            .filter(|error| reply[0] == b'-' && Refusal::read(error, &call.plan).is_some());
        let request = self.links[key].wire.bytes_of(request);
        let stand_in = refused_earlier.or_else(|| self.denial_of_block(call.ticket.client, reply));
        self.weigh_reply(call, request, stand_in.as_deref().unwrap_or(reply));
    }

    pub(crate) fn write_links(&mut self) {
        while let Some(key) = self.links.to_write.pop() {
            self.write_link(key);
            let link = &mut self.links[key];
            link.listed_to_write = false;
            if let Some(end) = link.end.take() {
                self.remove_link(key, end);
            }
        }
    }

    fn write_link(&mut self, key: LinkKey) {
        let link = &mut self.links[key];
        let unwritten = link.wire.unwritten_len();
        if link.purpose == Purpose::Retired && link.wire.is_idle() {
            self.links.close(key, End::Unwanted);
        } else if link.end.is_none() && link.readiness.writable && unwritten > 0 {
            if !link.wire.is_busy() {
                link.busy_since = self.now;
            } else if link.is_near && unwritten < MAX_BATCH_BYTES {
                // Its answers come in order, so these could not have theirs first. They go when
                // the node has answered, in one write with whatever has come by then.
                return;
            }
            if let Err(error) = link.transmit(self.now) {
                self.links.close(key, End::Failed(error.to_string()));
            }
        }
    }

    fn remove_link(&mut self, key: LinkKey, end: End) {
        let link = self.links.all.remove(key.0);
        self.links.to_read.retain(|other| *other != key);
        self.counters.events.links.set(self.links.all.len() as u64);
        let (backend, purpose, peer) = (link.backend, link.purpose, link.peer);
        if end != End::Unwanted && purpose != Purpose::BusyProbe {
            let reason = match &end {
                End::Failed(reason) => reason,
                End::Busy(_) => "it is busy running a script",
                _ => "no answer within request-timeout",
            };
            if link.wire.is_greeting() || purpose != Purpose::Shared {
                tracing::debug!("a link to node {peer} failed: {reason}");
            } else {
                tracing::warn!("the link to node {peer} failed: {reason}");
            }
            if link.wire.is_greeting() || purpose.is_feed() {
                self.links.delay_reconnect(backend, self.now);
            }
            self.counters.events.link_failures.add(1);
            self.doubt_routes();
        }
        match purpose {
            Purpose::Feed(client) => self.lose_feed(client, key, end != End::Unwanted),
            Purpose::Invalidations => self.lose_invalidations(key),
            Purpose::Pinned(client) => self.lose_pinned_link(client),
            _ => {}
        }
        for orphan in link.wire.into_orphans() {
            let session = &mut self.sessions[orphan.call.ticket.client];
            session.calls_in_flight -= 1;
            if orphan.progress == Progress::Deferred {
                session.deferred_bytes =
                    session.deferred_bytes.saturating_sub(orphan.request.len());
            }
            match &end {
                End::Busy(error) => self.weigh_reply(orphan.call, orphan.request, error),
                _ => self.lose_call(orphan, end == End::TimedOut),
            }
        }
    }
}
