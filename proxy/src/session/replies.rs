//! Puts a client's replies in the order of its requests, however the nodes' answers arrive.

use std::collections::VecDeque;

use slotmesh_protocol::command::Cmd;

use super::output::Output;
use crate::clock::Moment;
use crate::forward::Gather;
use crate::worker::Pools;

/// A request's number within its session. It wraps.
pub(crate) type Seq = u32;

/// What a request's place in the queue waits for.
pub(crate) enum Awaiting {
    /// The reply of one node.
    Reply,
    /// The replies to the parts of a split command.
    Parts(Box<Gather>),
    /// The end of the session's task.
    Task,
    /// Only the replies ahead of it.
    Turn(Vec<u8>),
}

pub(crate) struct PendingReply {
    pub(crate) awaiting: Awaiting,
    /// The command to count it under.
    pub(crate) cmd: Option<Cmd>,
    pub(crate) started: Moment,
    /// Whether `CLIENT REPLY` has turned its reply off.
    pub(crate) muted: bool,
}

/// The place at the front, if there is one, always lacks its reply.
#[derive(Default)]
pub(crate) struct Replies {
    places: VecDeque<PendingReply>,
    first: Seq,
    /// The bytes that wait their turn, the other parts of their reply, or the end of an `EXEC`.
    pub(crate) waiting_bytes: usize,
    discarding: bool,
    /// The commands inside each `EXEC` under way, to be counted when its reply shows that they ran.
    transactions: VecDeque<(Seq, Vec<Cmd>)>,
    /// The bytes to write next.
    pub(crate) output: Output,
}

impl Replies {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.places.len()
    }

    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        self.places.is_empty()
    }

    #[inline]
    pub(crate) fn buffered_bytes(&self) -> usize {
        self.output.len() + self.waiting_bytes
    }

    /// Whether the oldest request without a reply is a split command.
    pub(crate) fn awaits_parts(&self) -> bool {
        matches!(self.places.front(), Some(PendingReply { awaiting: Awaiting::Parts(_), .. }))
    }

    /// Gives a request the next place.
    #[inline]
    pub(crate) fn reserve(&mut self, place: PendingReply) -> Seq {
        self.places.push_back(place);
        self.first.wrapping_add(self.places.len() as Seq - 1)
    }

    /// Notes the commands inside the `EXEC` that is to take the next place.
    pub(crate) fn expect_transaction(&mut self, commands: Vec<Cmd>) {
        self.transactions.push_back((self.first.wrapping_add(self.places.len() as Seq), commands));
    }

    /// That `EXEC` has not taken a place after all.
    pub(crate) fn forget_expected_transaction(&mut self) {
        self.transactions.pop_back();
    }

    pub(super) fn take_transaction(&mut self, seq: Seq) -> Vec<Cmd> {
        let index = self.transactions.iter().position(|(other, _)| *other == seq);
        index.and_then(|index| self.transactions.remove(index)).unwrap_or_default().1
    }

    /// How many places are ahead of this one.
    #[inline]
    pub(crate) fn position(&self, seq: Seq) -> usize {
        seq.wrapping_sub(self.first) as usize
    }

    #[inline]
    pub(crate) fn place(&mut self, seq: Seq) -> &mut PendingReply {
        let position = self.position(seq);
        &mut self.places[position]
    }

    /// Whether this request's reply is the next thing that the client gets.
    pub(crate) fn is_next(&mut self, seq: Seq) -> bool {
        seq == self.first && self.output.is_empty() && !self.discarding && !self.place(seq).muted
    }

    /// Puts a reply in its place, and passes on all whose turn has come.
    #[inline]
    pub(crate) fn fill(&mut self, seq: Seq, reply: &[u8], pools: &mut Pools) {
        let reply = if self.discarding || self.place(seq).muted { &[] } else { reply };
        if seq != self.first {
            let mut kept = pools.replies.take();
            kept.extend_from_slice(reply);
            self.waiting_bytes += reply.len();
            self.place(seq).awaiting = Awaiting::Turn(kept);
            return;
        }
        self.write_ahead(reply, pools);
        loop {
            self.places.pop_front();
            self.first = self.first.wrapping_add(1);
            let Some(PendingReply { awaiting: Awaiting::Turn(kept), .. }) = self.places.front_mut()
            else {
                return;
            };
            let mut kept = std::mem::take(kept);
            self.waiting_bytes -= kept.len();
            if !self.discarding && !kept.is_empty() {
                self.output.adopt(&mut kept, &mut pools.output);
            }
            pools.replies.give(kept);
        }
    }

    /// Sends bytes before every reply that is still to come.
    #[inline]
    pub(crate) fn write_ahead(&mut self, bytes: &[u8], pools: &mut Pools) {
        if !self.discarding && !bytes.is_empty() {
            self.output.append(bytes, &mut pools.output);
        }
    }

    /// From now on replies are thrown away.
    pub(crate) fn discard_all(&mut self) {
        self.discarding = true;
        self.output = Output::default();
    }

    #[inline]
    pub(crate) fn is_discarding(&self) -> bool {
        self.discarding
    }

    pub(crate) fn shrink(&mut self) {
        self.places.shrink_to_fit();
        self.transactions.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_leave_in_request_order_across_a_wrap() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut replies, mut pools) = (Replies::default(), Pools::default());
        replies.first = Seq::MAX - 20;
        let place = |muted| PendingReply {
            awaiting: Awaiting::Reply,
            cmd: None,
            started: Moment::default(),
            muted,
        };
        let mut tickets: Vec<(u8, Seq)> =
            (0..50).map(|n| (n, replies.reserve(place(n == 7)))).collect();
        rng.shuffle(&mut tickets);
        tickets.into_iter().for_each(|(n, seq)| replies.fill(seq, &[n], &mut pools));
        assert_eq!(replies.output.front(), (0..50).filter(|&n| n != 7).collect::<Vec<u8>>());
        assert!(replies.is_settled() && replies.buffered_bytes() == 49);
    }
}
