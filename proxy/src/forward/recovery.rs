//! Holds the calls that were refused or lost, and sends them again.
//!
//! Once a client has a held call, it starts nothing new. When the rest of its calls have been
//! answered or held too, the held ones go out one at a time, oldest first. So its commands on a key
//! keep their order, unless a later write was already with a node that took it: a stock node, which
//! has no fence, or one whose link failed. Then the earlier command can no longer run in its turn,
//! and fails instead.

use std::collections::VecDeque;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use slotmesh_host::simulation::is_sabotaged;
use slotmesh_protocol::command;
use slotmesh_protocol::resp::{RequestLimits, RequestParser};
use smallvec::SmallVec;

use super::{Call, Channel, Effect, Reach, Refusal, Target};
use crate::clock::Moment;
use crate::link::{Orphan, Progress};
use crate::routes::{BackendId, Routes};
use crate::session::ClientKey;
use crate::worker::Worker;

/// How many redirections of one call are followed with no pause.
const MAX_PROMPT_REDIRECTS: u8 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(50);
/// Trouble that comes sooner than this after the last counts as the same outage.
const OUTAGE_GAP: Duration = Duration::from_secs(1);

const UNKNOWN_OUTCOME: &[u8] =
    b"-UNKNOWN the node did not answer; the command may or may not have been applied\r\n";
const NO_ANSWER: &[u8] = b"-TRYAGAIN the node did not answer; the command was not applied\r\n";
const OVERTAKEN: &[u8] =
    b"-TRYAGAIN the command was not applied, and a later write to its key may have been\r\n";

struct Held {
    call: Call,
    request: Vec<u8>,
    keys: Keys,
    /// Where a redirection pointed, and whether that was `ASK`.
    redirect: Option<(BackendId, bool)>,
    due: Moment,
    overtaken: bool,
}

#[derive(Default)]
pub(crate) struct Recovery {
    /// In the order of the requests.
    held: VecDeque<Held>,
    pub(crate) held_bytes: usize,
    outage: Option<Outage>,
    /// The client was disconnected or its user is gone, so nothing more is sent in its name.
    pub(crate) is_revoked: bool,
}

#[derive(Clone, Copy)]
struct Outage {
    since: Moment,
    /// When a call was last held, sent again or given up.
    last_sign: Moment,
}

impl Recovery {
    #[inline]
    pub(crate) fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether a reply needs no second look.
    #[inline]
    pub(crate) fn is_calm(&self) -> bool {
        self.outage.is_none() && self.held.is_empty()
    }

    /// Frees the held requests, and has each fail instead of being sent again.
    pub(crate) fn revoke(&mut self) {
        (self.is_revoked, self.held_bytes) = (true, 0);
        self.held.iter_mut().for_each(|held| held.request = Vec::new());
    }

    /// Makes every held call due, because the routes have changed.
    pub(crate) fn hurry(&mut self) {
        self.held.iter_mut().for_each(|held| held.due = Moment::default());
    }
}

/// Hashes of a request's keys; `None` if they are not all known.
#[derive(Default)]
struct Keys(Option<SmallVec<[u64; 2]>>);

impl Keys {
    fn of(request: &[u8], routes: &Routes) -> Keys {
        let mut parser = RequestParser::default();
        let Ok(Some(_)) = parser.parse(request, &RequestLimits::default()) else {
            return Keys(None);
        };
        let argv = parser.argv(request);
        let spec = command::lookup(argv).ok();
        let spec = spec.filter(|spec| spec.has_keys() && !Reach::of(spec, argv, routes).open_ended);
        let hash = |(at, _)| BuildHasherDefault::<DefaultHasher>::default().hash_one(&argv[at]);
        let mut hashes: Option<SmallVec<_>> =
            spec.map(|spec| spec.key_positions(argv).map(hash).collect());
        hashes.iter_mut().for_each(|hashes| hashes.sort_unstable());
        Keys(hashes)
    }
}

impl Held {
    /// Whether it matters which of this call and another runs first.
    fn conflicts_with(&self, other: &Call, keys: &Keys) -> bool {
        let both_read = self.call.plan.effect == Effect::Read && other.plan.effect == Effect::Read;
        !both_read
            && match (&self.keys.0, &keys.0) {
                (Some(ours), Some(theirs)) => {
                    ours.iter().any(|key| theirs.binary_search(key).is_ok())
                }
                // Such requests overlap with others only within their slot.
                _ => self.call.plan.target == other.plan.target,
            }
    }
}

impl Worker {
    /// Looks at a reply that is an error, or that comes while its client is in trouble.
    #[cold]
    pub(crate) fn weigh_reply(&mut self, call: Call, request: Vec<u8>, reply: &[u8]) {
        let has_slot = matches!(call.plan.target, Target::Slot(_));
        if let Some(refusal) = Refusal::read(reply, &call.plan).filter(|_| has_slot) {
            return self.take_refusal(call, request, refusal);
        }
        if self.check_overtaking(call, &request) && call.plan.effect == Effect::Read && has_slot {
            return self.hold(call, request, None);
        }
        let recovery = &mut self.sessions[call.ticket.client].recovery;
        // Another shard's reply says nothing of the outage, unless that is long past.
        let is_over = |outage: &mut Outage| {
            call.plan.attempts > 0 || self.now.since(outage.last_sign) > OUTAGE_GAP
        };
        recovery.outage.take_if(is_over);
        if reply.starts_with(b"-UNKNOWN ") {
            self.counters.events.unknown_outcomes.add(1);
        }
        self.deliver(call.ticket, reply);
    }

    fn take_refusal(&mut self, call: Call, request: Vec<u8>, refusal: Refusal) {
        let redirect = match &refusal {
            Refusal::Moved(address) => {
                self.counters.events.moved.add(1);
                address.as_ref().and_then(|address| self.routes.find(address)).map(|to| (to, false))
            }
            // A watch must be where the slot is, so it waits for the move to end.
            Refusal::Ask(address) if call.plan.channel != Channel::Pinned => {
                self.counters.events.asked.add(1);
                address.as_ref().and_then(|address| self.routes.find(address)).map(|to| (to, true))
            }
            // As a redirection to the same node, it is neither paused nor taken for an outage.
            Refusal::BackedUp => match call.plan.target {
                Target::Slot(slot) => self.routes.owner(slot).map(|to| (to, false)),
                Target::Node(_) => None,
            },
            _ => None,
        };
        if !matches!(redirect, Some((_, true))) && refusal != Refusal::BackedUp {
            self.doubt_routes();
        }
        if refusal == Refusal::KeysApart
            && let Some(singles) = self.split_further(call, &request)
        {
            return singles.into_iter().for_each(|(call, request)| self.hold(call, request, None));
        }
        self.hold(call, request, redirect);
    }

    /// Deals with a call that its link will not answer.
    #[cold]
    pub(crate) fn lose_call(&mut self, orphan: Orphan, timed_out: bool) {
        let Orphan { call, request, progress } = orphan;
        let may_have_effect = match call.plan.effect {
            Effect::Read => false,
            Effect::Write => progress != Progress::Unsent && !is_sabotaged("proxy-retry"),
            // A master that is only slow will yet pop for it, so it must not be sent again.
            Effect::Blocking => timed_out && progress == Progress::Sent,
        };
        if may_have_effect {
            self.check_overtaking(call, &request);
            self.counters.events.unknown_outcomes.add(1);
            self.deliver(call.ticket, UNKNOWN_OUTCOME);
        } else if matches!(call.plan.target, Target::Node(_))
            || (timed_out && call.plan.effect != Effect::Blocking)
        {
            self.deliver(call.ticket, NO_ANSWER);
        } else {
            self.doubt_routes();
            self.hold(call, request, None);
        }
    }

    /// Whether a call has run ahead of a held one that it should have followed. If it is a write
    /// that cannot be undone, so the held one is marked to fail.
    fn check_overtaking(&mut self, call: Call, request: &[u8]) -> bool {
        let session = &mut self.sessions[call.ticket.client];
        if !session.recovery.is_holding() {
            return false;
        }
        let position = |call: &Call| session.replies.position(call.ticket.seq);
        let earlier = session.recovery.held.iter_mut();
        let earlier = earlier.take_while(|held| position(&held.call) < position(&call));
        let keys = Keys::of(request, &self.routes);
        let overtaken = earlier.filter(|held| held.conflicts_with(&call, &keys));
        overtaken.map(|held| held.overtaken |= call.plan.effect != Effect::Read).count() > 0
    }

    fn hold(&mut self, mut call: Call, request: Vec<u8>, redirect: Option<(BackendId, bool)>) {
        let (client, now) = (call.ticket.client, self.now);
        let session = &mut self.sessions[client];
        let is_repeat = call.plan.attempts > 0 && call.plan.effect != Effect::Blocking;
        let ongoing = |outage: &Outage| is_repeat || now.since(outage.last_sign) <= OUTAGE_GAP;
        let since = session.recovery.outage.filter(ongoing).map_or(now, |outage| outage.since);
        session.recovery.outage = Some(Outage { since, last_sign: now });

        let due = match call.plan.attempts {
            attempts if redirect.is_some() && attempts < MAX_PROMPT_REDIRECTS => now,
            attempts => now + (FIRST_PAUSE * (1 << attempts.min(8))).min(MAX_PAUSE),
        };
        self.counters.events.held.add(u64::from(call.plan.attempts == 0));
        self.counters.events.holding.add(1);
        call.plan.attempts = call.plan.attempts.saturating_add(1);
        if call.plan.channel == Channel::Replica {
            call.plan.channel = Channel::Shared;
        }
        if let Some(block) = &mut session.block {
            block.link = None;
        }
        let rank = |call: &Call| (session.replies.position(call.ticket.seq), call.ticket.part);
        let index = session.recovery.held.partition_point(|held| rank(&held.call) < rank(&call));
        let keys = Keys::of(&request, &self.routes);
        let request = if session.recovery.is_revoked { Vec::new() } else { request };
        session.recovery.held_bytes += request.len();
        session.has_waited = true;
        let held = Held { call, request, keys, redirect, due, overtaken: false };
        session.recovery.held.insert(index, held);
        session.order.close();
        self.wake_at(client, now);
    }

    /// Sends the oldest held call if its time has come, and fails those that cannot be sent.
    pub(crate) fn resend_held(&mut self, client: ClientKey) {
        loop {
            let session = &mut self.sessions[client];
            if session.calls_in_flight > 0 {
                return;
            }
            let Some(due) = session.recovery.held.front().map(|held| held.due) else { return };
            if session.is_slow_to_read() {
                // The wait is the client's own doing, and does not count towards `failover-hold`.
                session.recovery.outage = None;
                return;
            }
            let verdict = self.verdict_on_oldest(client);
            if verdict.is_none() && due > self.now {
                return self.wake_at(client, due);
            }
            let recovery = &mut self.sessions[client].recovery;
            let Some(held) = recovery.held.pop_front() else { return };
            recovery.held_bytes -= held.request.len();
            recovery
                .outage
                .get_or_insert(Outage { since: self.now, last_sign: self.now })
                .last_sign = self.now;
            self.counters.events.holding.set(self.counters.events.holding.get() - 1);
            match verdict {
                Some(reply) => self.deliver(held.call.ticket, &reply),
                None => self.resend(held),
            }
        }
    }

    /// The reply that ends the oldest held call, unless it is to be sent again.
    fn verdict_on_oldest(&self, client: ClientKey) -> Option<Vec<u8>> {
        if let Some(reply) = self.end_of_block(client) {
            return Some(reply);
        }
        let session = &self.sessions[client];
        let held = session.recovery.held.front()?;
        let hold = self.settings.failover_hold;
        let expired =
            session.recovery.outage.is_some_and(|outage| self.now.since(outage.since) >= hold);
        let is_prompt = held.redirect.is_some() && held.call.plan.attempts <= MAX_PROMPT_REDIRECTS;
        let is_unwanted = session.replies.is_discarding() && held.call.plan.effect == Effect::Read;
        let reply = match held.call.plan.target {
            _ if session.recovery.is_revoked => {
                b"-NOPERM the client or its user is gone\r\n".to_vec()
            }
            _ if held.overtaken => OVERTAKEN.to_vec(),
            Target::Slot(slot) if (expired && !is_prompt) || is_unwanted => format!(
                "-CLUSTERDOWN no master served slot {slot} within {hold:?}; \
                 the command was not applied\r\n"
            )
            .into_bytes(),
            _ => return None,
        };
        self.counters.events.given_up.add(1);
        Some(reply)
    }

    fn resend(&mut self, held: Held) {
        let Held { call, request, redirect, .. } = held;
        let request = self.with_time_left(call.ticket.client, request);
        match redirect {
            Some((backend, asking)) => self.send_to(Some(backend), asking, call, &request),
            None => self.send(call, &request),
        }
    }
}
