//! Splits `MGET`, `MSET`, `DEL` and their like into a request per node (per slot, for stock
//! nodes), and merges the replies.

use slotmesh_config::Consistency;
use slotmesh_protocol::command::{self, LookupError, Merge, Spec};
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{
    Argv, Header, ReplyBudget, RequestLimits, RequestParser, frame_len, write_bulk, write_header,
};
use slotmesh_protocol::slot::Slot;

use super::{Call, Effect, Plan, Ticket};
use crate::buffer::LARGE_BYTES;
use crate::commands::Flow;
use crate::routes::Dialect;
use crate::session::{Awaiting, ClientKey, Footprint, Order};
use crate::worker::Worker;

/// A gather that grew past this many keys is not kept for reuse.
const MAX_REUSED_KEYS: usize = 1024;
/// The group of keys whose slot has no master. No node or slot has this number.
const UNSERVED: u32 = 1 << 16;

/// The shard's own error follows it.
const PARTLY_APPLIED: &[u8] = b"-UNKNOWN the command was applied to some keys only: ";
const BAD_REPLY: &[u8] = b"-ERR a node gave a malformed reply\r\n";

/// One key of the request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Member {
    /// Keys of one group go in one part.
    group: u32,
    /// Which of the request's keys it is.
    index: u32,
    slot: Slot,
}

/// A split request's state. A part's number is the position of its first member.
#[derive(Default)]
pub(crate) struct Gather {
    members: Vec<Member>,
    unanswered: usize,
    /// Where each key's value lies in `bytes`.
    values: Vec<(usize, usize)>,
    bytes: Vec<u8>,
    budget: ReplyBudget,
    sum: i64,
    any_succeeded: bool,
    error: Option<Vec<u8>>,
}

impl Gather {
    fn part(&self, start: usize) -> &[Member] {
        let rest = &self.members[start..];
        &rest[..rest.iter().take_while(|member| member.group == rest[0].group).count()]
    }

    /// Takes in the reply to a part; `None` if it is malformed.
    fn absorb(&mut self, start: usize, merge: Merge, reply: &[u8]) -> Option<()> {
        let count = self.part(start).len();
        self.unanswered -= count;
        match (merge, reply) {
            (_, [b'-', ..]) => {
                self.error.get_or_insert_with(|| reply.to_vec());
                return Some(());
            }
            (Merge::Sum, [b':', digits @ .., b'\r', b'\n']) => {
                self.sum = self.sum.checked_add(parse_i64(digits)?)?;
            }
            (Merge::ByKey, [b'*', ..]) => {
                let header = Header::parse(reply).ok()?.filter(|array| array.children == count)?;
                let (items, base, mut at) = (&reply[header.len..], self.bytes.len(), 0);
                for member in &self.members[start..start + count] {
                    let len = frame_len(&items[at..]).ok()??;
                    self.values[member.index as usize] = (base + at, base + at + len);
                    self.budget.spend(len);
                    at += len;
                }
                if self.budget.is_exceeded() {
                    self.error = Some(format!("-{}\r\n", ReplyBudget::EXCEEDED).into_bytes());
                } else {
                    self.bytes.extend_from_slice(items);
                }
            }
            (Merge::AllOk, _) => {}
            _ => return None,
        }
        self.any_succeeded = true;
        Some(())
    }

    fn merge_into(&self, spec: &Spec, out: &mut Vec<u8>) {
        let is_partial = Effect::of(spec) == Effect::Write && self.any_succeeded;
        match (&self.error, spec.merge) {
            // Any other error promises that nothing was applied.
            (Some(error), _) if is_partial && !error.starts_with(b"-UNKNOWN ") => {
                out.extend_from_slice(PARTLY_APPLIED);
                out.extend_from_slice(&error[1..]);
            }
            (Some(error), _) => out.extend_from_slice(error),
            (None, Merge::Sum) => write_header(out, b':', self.sum as usize),
            (None, Merge::ByKey) => {
                write_header(out, b'*', self.values.len());
                out.reserve(self.bytes.len());
                self.values
                    .iter()
                    .for_each(|&(at, end)| out.extend_from_slice(&self.bytes[at..end]));
            }
            (None, _) => out.extend_from_slice(b"+OK\r\n"),
        }
    }
}

/// Writes the request for some of `argv`'s keys, each of which has `step` arguments.
fn encode_part(
    argv: Argv<'_>,
    step: usize,
    keys: impl ExactSizeIterator<Item = usize>,
    out: &mut Vec<u8>,
) {
    write_header(out, b'*', 1 + keys.len() * step);
    write_bulk(out, &argv[0]);
    for key in keys {
        (0..step).for_each(|offset| write_bulk(out, &argv[1 + key * step + offset]));
    }
}

impl Worker {
    pub(crate) fn forward_split(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        request: &[u8],
    ) -> Flow {
        let step = spec.key_step();
        if !(argv.len() - 1).is_multiple_of(step) {
            self.refuse(client, Some(spec.id), LookupError::Arity(spec.id).message(argv));
            return Flow::Taken;
        }
        if argv.len() == 1 + step || self.settings.consistency == Consistency::Strict {
            return self.forward(client, spec, argv, request);
        }
        let mut gather = self.pools.gathers.pop().unwrap_or_default();
        self.group_keys(&mut gather, argv, step);
        let effect = Effect::of(spec);
        let has_shared_slot = || !gather.members.is_sorted_by(|a, b| a.group < b.group);
        let unsteady = self.routes.dialect == Dialect::Cluster && has_shared_slot();
        let order = if unsteady { Order::Unsteady } else { Order::Free };
        let footprint =
            Footprint { order, slot: None, writes: effect != Effect::Read, bytes: request.len() };
        if self.must_wait_for_room(client, gather.members.iter().map(|member| member.slot))
            || !self.admit(client, footprint)
        {
            self.pools.gathers.push(gather);
            return Flow::Later;
        }

        // Parts are answered in a later turn at the soonest, so the gather is in place by then.
        let seq = self.begin(client, Some(spec.id), Awaiting::Reply);
        let (mut bytes, mut start) = (self.pools.replies.take(), 0);
        for part in gather.members.chunk_by(|a, b| a.group == b.group) {
            bytes.clear();
            encode_part(argv, step, part.iter().map(|member| member.index as usize), &mut bytes);
            let ticket = Ticket { client, seq, part: start };
            self.send(Call { ticket, plan: Plan::to_slot(part[0].slot, effect) }, &bytes);
            start += part.len() as u32;
        }
        self.pools.replies.give(bytes);
        gather.bytes = self.pools.replies.take();
        self.sessions[client].replies.place(seq).awaiting = Awaiting::Parts(gather);
        Flow::Taken
    }

    fn group_keys(&self, gather: &mut Gather, argv: Argv<'_>, step: usize) {
        let routes = &*self.routes;
        gather.members.clear();
        gather.members.extend(argv.skip(1).iter().step_by(step).zip(0..).map(|(key, index)| {
            let slot = routes.slot_of(key);
            let group = match (routes.dialect, routes.owner(slot)) {
                (Dialect::Mesh, Some(owner)) => u32::from(owner.0),
                (Dialect::Mesh, None) => UNSERVED,
                _ => u32::from(slot.get()),
            };
            Member { group, index, slot }
        }));
        gather
            .members
            .sort_unstable_by_key(|member| u64::from(member.group) << 32 | u64::from(member.index));
        gather.unanswered = gather.members.len();
        gather.values.resize(gather.members.len(), (0, 0));
        gather.budget = ReplyBudget::new(self.settings.max_combined_reply);
        (gather.sum, gather.any_succeeded, gather.error) = (0, false, None);
    }

    pub(super) fn deliver_part(&mut self, ticket: Ticket, reply: &[u8]) {
        let Ticket { client, seq, part } = ticket;
        let replies = &mut self.sessions[client].replies;
        let place = replies.place(seq);
        let (Awaiting::Parts(gather), Some(cmd)) = (&mut place.awaiting, place.cmd) else { return };
        if reply.len() >= LARGE_BYTES && gather.part(part as usize).len() == gather.members.len() {
            // The only part is the whole reply, and need not be copied twice to become it.
            place.awaiting = Awaiting::Reply;
            return self.finish(client, seq, reply);
        }
        let before = gather.bytes.len();
        if gather.absorb(part as usize, cmd.spec().merge, reply).is_none() {
            gather.error = Some(BAD_REPLY.to_vec());
        }
        if gather.unanswered > 0 {
            let added = gather.bytes.len() - before;
            replies.waiting_bytes += added;
            if added >= LARGE_BYTES || !self.sessions[client].recovery.is_calm() {
                self.touch(client);
            }
            return;
        }
        if let Awaiting::Parts(mut gather) = std::mem::replace(&mut place.awaiting, Awaiting::Reply)
        {
            replies.waiting_bytes -= before;
            let mut merged = self.pools.replies.take();
            gather.merge_into(cmd.spec(), &mut merged);
            self.pools.replies.give(std::mem::take(&mut gather.bytes));
            self.finish(client, seq, &merged);
            self.pools.replies.give(merged);
            if gather.members.capacity() <= MAX_REUSED_KEYS {
                self.pools.gathers.push(gather);
            }
        }
    }

    /// Makes a call per key of a part whose keys are on both sides of a slot move.
    pub(super) fn split_further(
        &mut self,
        call: Call,
        request: &[u8],
    ) -> Option<Vec<(Call, Vec<u8>)>> {
        let Ticket { client, seq, part } = call.ticket;
        let Awaiting::Parts(gather) = &mut self.sessions[client].replies.place(seq).awaiting else {
            return None;
        };
        let mut parser = RequestParser::default();
        parser.parse(request, &RequestLimits::default()).ok()??;
        let argv = parser.argv(request);
        let step = command::lookup(argv).ok()?.key_step();
        let singles = (0..gather.part(part as usize).len()).map(|key| {
            let part = part + key as u32;
            gather.members[part as usize].group = u32::MAX - part;
            let mut request = Vec::new();
            encode_part(argv, step, [key].into_iter(), &mut request);
            (Call { ticket: Ticket { part, ..call.ticket }, ..call }, request)
        });
        Some(singles.collect())
    }
}
