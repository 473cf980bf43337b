//! The conversation on one link, without its socket: what was asked, and which bytes answer what.
//!
//! A request stays in the outbox until it is answered, so it can be sent elsewhere after a refusal
//! although it was copied at most once. docs/proxy-link.md describes the `@` and `^` marks.

use std::collections::VecDeque;

use slotmesh_host::hash::{HashMap, HashSet};
use slotmesh_protocol::link::{Decoder, Frame, SessionHeader};
use slotmesh_protocol::resp::ProtocolError;

use super::outbox::{Outbox, Piece};
use crate::buffer::Pool;
use crate::forward::{Call, Effect, Plan, Ticket};
use crate::session::ClientKey;
use crate::worker::Pools;

/// Who wants a request's reply.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Owner {
    Client(Call),
    Nobody,
    /// Part of the greeting, which must succeed.
    Setup,
    /// The part of the greeting that asks for the node's ID.
    Identity,
    /// The last request of the greeting. Nothing else is written until it is answered.
    Greeting,
}

impl Owner {
    fn call(&self) -> Option<&Call> {
        if let Owner::Client(call) = self { Some(call) } else { None }
    }
}

struct Asked {
    owner: Owner,
    session: u64,
    /// Where its bytes lie in all that the link has ever queued.
    start: u64,
    end: u64,
}

/// Where the bytes of an answered request are. Valid until the next [`Wire::release`].
pub(crate) enum Request {
    Queued { start: u64, end: u64 },
    Copied(Vec<u8>),
}

/// What the front of the input holds.
pub(crate) enum Heard<'a> {
    Incomplete,
    /// Something that concerns only the wire.
    Nothing,
    /// A client's request of this size will be answered out of turn.
    Deferred {
        ticket: Ticket,
        bytes: usize,
    },
    Reply {
        owner: Owner,
        reply: &'a [u8],
        request: Request,
    },
    /// A frame that answers no request.
    Unasked(&'a [u8]),
}

/// A call that a closed link leaves without a reply.
pub(crate) struct Orphan {
    pub(crate) call: Call,
    pub(crate) request: Vec<u8>,
    pub(crate) progress: Progress,
}

/// How far a call had got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Unsent,
    /// The node may have received all of it.
    Sent,
    /// The node has said that it must wait.
    Deferred,
}

#[derive(Default)]
pub(crate) struct Wire {
    multiplexed: bool,
    context: Option<SessionHeader>,
    outbox: Outbox,
    /// Offsets in all that the link has ever queued.
    written: u64,
    greeting_end: Option<u64>,
    asked: VecDeque<Asked>,
    deferred: HashMap<u64, VecDeque<(Owner, Vec<u8>)>>,
    decoder: Decoder,
    /// How many of the replies before the front request's own have come.
    preamble_seen: u32,
    /// The first error among them.
    pub(super) preamble_error: Option<Vec<u8>>,
    /// The ID that the node knows a private link by.
    pub(crate) remote_id: Option<i64>,
}

impl Wire {
    /// Ends the greeting, whose requests are queued. With `multiplexed`, sessions follow it.
    pub(super) fn await_greeting(&mut self, multiplexed: bool) {
        (self.greeting_end, self.multiplexed) = (Some(self.end()), multiplexed);
    }

    pub(crate) fn is_greeting(&self) -> bool {
        self.greeting_end.is_some()
    }

    /// Whether the node owes an answer now, as it does not for a deferred request.
    #[inline]
    pub(super) fn owes_answer(&self) -> bool {
        !self.asked.is_empty()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.asked.is_empty() && self.deferred.is_empty()
    }

    /// Whether the node has a whole request that it has yet to answer.
    pub(super) fn is_busy(&self) -> bool {
        self.asked.front().is_some_and(|asked| asked.end <= self.written)
    }

    /// Who waits for the next answer.
    pub(super) fn next_owner(&self) -> Option<Owner> {
        self.asked.front().map(|asked| asked.owner)
    }

    /// The calls that are owed an answer, in order.
    pub(super) fn calls(&self) -> impl Iterator<Item = &Call> {
        self.asked.iter().filter_map(|asked| asked.owner.call())
    }

    /// The client of each call that has yet to get its reply, deferred ones included.
    pub(super) fn clients(&self) -> impl Iterator<Item = ClientKey> {
        let deferred = self.deferred.values().flatten().filter_map(|(owner, _)| owner.call());
        self.calls().chain(deferred).map(|call| call.ticket.client)
    }

    /// Whether any request of this session has yet to get its reply.
    pub(super) fn has_session(&self, session: u64) -> bool {
        self.deferred.contains_key(&session) || self.asked.iter().any(|it| it.session == session)
    }

    /// Frees the copies of a session's deferred requests, which will never be sent again.
    pub(super) fn forget_deferred_requests(&mut self, session: u64) {
        let waiting = self.deferred.get_mut(&session).into_iter().flatten();
        waiting.for_each(|(_, request)| *request = Vec::new());
    }

    /// Takes back the calls that can be answered without the node: those of which nothing is
    /// written, and reads that no earlier call of their client holds up. Each comes with whether
    /// its client still has an earlier call here.
    pub(super) fn recall(&mut self) -> Vec<(Orphan, bool)> {
        // A request's session header lies between it and the end of the request before it.
        let begun = 1 + self.asked.iter().take_while(|asked| asked.end < self.written).count();
        let (mut recalled, mut waiting) = (Vec::new(), HashSet::default());
        for (index, asked) in self.asked.iter_mut().enumerate() {
            let Owner::Client(call) = asked.owner else { continue };
            let is_behind =
                waiting.contains(&call.ticket.client) || self.deferred.contains_key(&asked.session);
            let Plan { effect, runs_script, preamble, .. } = call.plan;
            let is_plain_read = effect == Effect::Read && !runs_script && preamble == 0;
            if index < begun && (is_behind || !is_plain_read) {
                waiting.insert(call.ticket.client);
                continue;
            }
            asked.owner = Owner::Nobody;
            let request = self.outbox.run(asked.start..asked.end).to_vec();
            let progress = if index < begun { Progress::Sent } else { Progress::Unsent };
            recalled.push((Orphan { call, request, progress }, is_behind));
        }
        self.asked.truncate(begun);
        if let Some(last) = self.asked.back() {
            self.outbox.truncate(last.end);
            self.context = None;
        }
        recalled
    }

    /// The size of the requests that are not yet answered.
    #[inline]
    pub(crate) fn queued_bytes(&self) -> usize {
        self.outbox.len()
    }

    pub(super) fn wanted_len(&self) -> usize {
        self.decoder.wanted_len()
    }

    #[inline]
    fn end(&self) -> u64 {
        self.outbox.end()
    }

    /// Queues a request.
    #[inline(always)]
    pub(super) fn ask(
        &mut self,
        owner: Owner,
        context: SessionHeader,
        request: &[u8],
        pool: &mut Pool,
    ) {
        let start = self.switch_to(context, pool);
        self.tell(request, pool);
        self.asked.push_back(Asked { owner, session: context.session, start, end: self.end() });
    }

    /// Queues a request without copying it.
    pub(super) fn ask_large(
        &mut self,
        owner: Owner,
        context: SessionHeader,
        request: Piece,
        pool: &mut Pool,
    ) {
        let start = self.switch_to(context, pool);
        self.outbox.keep(request);
        self.asked.push_back(Asked { owner, session: context.session, start, end: self.end() });
    }

    /// Says whose the next request is, if the node must be told, and gives that request's place.
    #[inline(always)]
    fn switch_to(&mut self, context: SessionHeader, pool: &mut Pool) -> u64 {
        if self.multiplexed && self.context != Some(context) {
            self.context = Some(context);
            self.tell(&context.encode(), pool);
        }
        self.end()
    }

    /// Queues bytes whose answers will count as unasked.
    #[inline]
    pub(super) fn tell(&mut self, bytes: &[u8], pool: &mut Pool) {
        self.outbox.copy_in(bytes, pool);
    }

    /// How many bytes may be written now.
    pub(super) fn unwritten_len(&self) -> usize {
        (self.greeting_end.unwrap_or(self.end()) - self.written) as usize
    }

    /// The first of them, as far as they lie together.
    pub(super) fn unwritten(&self) -> &[u8] {
        self.slice(self.written, self.written + self.unwritten_len() as u64)
    }

    pub(super) fn mark_written(&mut self, count: usize) {
        self.written += count as u64;
    }

    /// Frees the bytes of the requests that are answered.
    pub(super) fn release(&mut self, pools: &mut Pools) {
        let needed = self.asked.front().map_or(self.written, |asked| asked.start.min(self.written));
        self.outbox.release(needed, &mut pools.input, &mut pools.output);
    }

    pub(super) fn bytes_of(&self, request: Request) -> Vec<u8> {
        match request {
            Request::Queued { start, end } => self.slice(start, end).to_vec(),
            Request::Copied(bytes) => bytes,
        }
    }

    fn slice(&self, start: u64, end: u64) -> &[u8] {
        self.outbox.run(start..end)
    }

    /// If the front of `input` is an ordinary reply to an ordinary call, its length and ticket.
    /// [`Wire::advance`] then passes over it; [`Wire::hear`] is for all other cases.
    #[inline(always)]
    pub(super) fn peek_plain(&mut self, input: &[u8]) -> Option<(usize, Ticket)> {
        let Owner::Client(call) = &self.asked.front()?.owner else { return None };
        let first = *input.first()?;
        if call.plan.preamble > 0 || first == b'-' || Decoder::is_mark(first) {
            return None;
        }
        Some((self.decoder.next_plain(input).ok()??, call.ticket))
    }

    #[inline(always)]
    pub(super) fn advance(&mut self) {
        self.asked.pop_front();
    }

    /// Reads the front of `input`, and says how long that is.
    #[inline(never)]
    pub(super) fn hear<'a>(
        &mut self,
        input: &'a [u8],
    ) -> Result<(usize, Heard<'a>), ProtocolError> {
        let frame = match self.multiplexed {
            true => self.decoder.next(input)?,
            false => self.decoder.next_plain(input)?.map(|len| (len, Frame::Reply(&input[..len]))),
        };
        let (len, reply) = match frame {
            None => return Ok((0, Heard::Incomplete)),
            Some((len, Frame::Deferred)) => return Ok((len, self.defer()?)),
            Some((len, Frame::Late { session, reply })) => {
                return Ok((len, self.hear_late(session, reply)?));
            }
            Some((len, Frame::Reply(reply))) => (len, reply),
        };
        let Some(&Asked { owner, start, end, .. }) = self.asked.front() else {
            return Ok((len, Heard::Unasked(reply)));
        };
        match owner {
            Owner::Client(call) if self.preamble_seen < call.plan.preamble => {
                self.preamble_seen += 1;
                if reply[0] == b'-' {
                    self.preamble_error.get_or_insert_with(|| reply.to_vec());
                }
                return Ok((len, Heard::Nothing));
            }
            Owner::Greeting => self.greeting_end = None,
            _ => {}
        }
        self.preamble_seen = 0;
        self.asked.pop_front();
        Ok((len, Heard::Reply { owner, reply, request: Request::Queued { start, end } }))
    }

    fn defer(&mut self) -> Result<Heard<'static>, ProtocolError> {
        let asked = self.asked.pop_front().ok_or(ProtocolError::MalformedReply)?;
        let request = self.slice(asked.start, asked.end).to_vec();
        let heard = match asked.owner {
            Owner::Client(call) => Heard::Deferred { ticket: call.ticket, bytes: request.len() },
            _ => Heard::Nothing,
        };
        self.deferred.entry(asked.session).or_default().push_back((asked.owner, request));
        Ok(heard)
    }

    fn hear_late<'a>(&mut self, session: u64, reply: &'a [u8]) -> Result<Heard<'a>, ProtocolError> {
        let waiting = self.deferred.get_mut(&session).ok_or(ProtocolError::MalformedReply)?;
        let (owner, request) = waiting.pop_front().ok_or(ProtocolError::MalformedReply)?;
        if waiting.is_empty() {
            self.deferred.remove(&session);
        }
        Ok(Heard::Reply { owner, reply, request: Request::Copied(request) })
    }

    /// Stops waiting for a client's calls, which have no preamble, and says how many there were.
    pub(super) fn abandon(&mut self, client: ClientKey) -> usize {
        let asked = self.asked.iter_mut().map(|asked| &mut asked.owner);
        let deferred = self.deferred.values_mut().flatten().map(|(owner, _)| owner);
        asked
            .chain(deferred)
            .filter(|owner| matches!(owner, Owner::Client(call) if call.ticket.client == client))
            .map(|owner| *owner = Owner::Nobody)
            .count()
    }

    /// The calls without a reply, each client's in order.
    pub(super) fn into_orphans(mut self) -> Vec<Orphan> {
        let deferred = std::mem::take(&mut self.deferred).into_values().flatten();
        let deferred = deferred.map(|(owner, request)| (owner, request, Progress::Deferred));
        let asked = self.asked.iter().map(|asked| {
            let request = self.slice(asked.start, asked.end).to_vec();
            let is_sent = asked.end <= self.written;
            (asked.owner, request, if is_sent { Progress::Sent } else { Progress::Unsent })
        });
        let orphans = deferred.chain(asked).filter_map(|(owner, request, progress)| match owner {
            Owner::Client(call) => Some(Orphan { call, request, progress }),
            _ => None,
        });
        orphans.collect()
    }
}

#[cfg(test)]
mod tests {
    use slotmesh_protocol::resp::Protocol;

    use super::*;
    use crate::routes::HUB;

    /// A multiplexed wire on which sessions 1, 2 and 3 have each asked one thing.
    fn wire() -> Wire {
        let mut wire = Wire { multiplexed: true, ..Wire::default() };
        for (session, request) in [(1, b"one"), (2, b"two"), (3, b"tri")] {
            let ticket = Ticket { client: session as usize, seq: 0, part: 0 };
            let call = Call { ticket, plan: Plan::to_slot(HUB, Effect::Write) };
            let context = SessionHeader { session, db: 5, protocol: Protocol::Resp3 };
            wire.ask(Owner::Client(call), context, request, &mut Pool::default());
        }
        wire
    }

    #[test]
    fn a_deferred_reply_finds_its_request_however_the_bytes_are_split() {
        let stream = b"^+b\r\n@\x01\0\0\0\0\0\0\0*1\r\n+a\r\n+c\r\n";
        for step in 1..stream.len() {
            let (mut wire, mut taken, mut pairs) = (wire(), 0, Vec::new());
            assert!(wire.unwritten().starts_with(b"@\x01\0\0\0\0\0\0\0\x05\0\x03one@\x02"));
            for arrived in (0..stream.len() + step).step_by(step) {
                let input = &stream[..arrived.min(stream.len())];
                while let (len @ 1.., heard) = wire.hear(&input[taken..]).unwrap() {
                    taken += len;
                    if let Heard::Reply { reply, request, .. } = heard {
                        pairs.extend([&wire.bytes_of(request), reply].concat());
                    }
                }
            }
            assert_eq!(pairs, b"two+b\r\none*1\r\n+a\r\ntri+c\r\n");
            assert!(wire.is_idle());
        }
    }

    #[test]
    fn a_request_that_is_written_in_part_was_not_sent() {
        let mut wire = wire();
        wire.mark_written(wire.unwritten().len() - 1);
        let progress = Vec::from_iter(wire.into_orphans().iter().map(|orphan| orphan.progress));
        assert_eq!(progress, [Progress::Sent, Progress::Sent, Progress::Unsent]);
    }

    #[test]
    fn a_write_is_recalled_only_if_not_even_its_header_is_written() {
        let request_len = SessionHeader::LEN + 3;
        for (written, left) in [(request_len, 1), (request_len + 1, 2), (3 * request_len, 3)] {
            let mut wire = wire();
            wire.mark_written(written);
            let recalled = Vec::from_iter(wire.recall().into_iter().map(|(it, _)| it.request));
            assert_eq!(recalled, [b"one", b"two", b"tri"][left..]);
            assert_eq!(wire.unwritten_len(), left * request_len - written);
        }
    }

    #[test]
    fn a_late_reply_for_no_request_is_an_error() {
        assert!(wire().hear(b"@\x01\0\0\0\0\0\0\0+a\r\n").is_err());
    }
}
