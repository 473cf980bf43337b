//! A client's replies, on their way to its socket.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::mem::take;
use std::ops::Range;
use std::time::{Duration, Instant};

use slotmesh_config::OutputBufferLimit;
use slotmesh_protocol::resp::{Protocol, Reply};

use super::{ClientId, Closing, Role, Transport, close};
use crate::node::Node;

/// With this much unsent, a client's requests wait until it has read some. They are still
/// buffered, so a client that writes a long pipeline before it reads anything does finish.
const FULL_BYTES: usize = 16 << 20;
/// The largest buffer that an idle client keeps.
const KEPT_BYTES: usize = 1024;
/// The largest buffer that a busy client keeps while it is mostly empty.
const KEPT_BUSY_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(crate) struct Output {
    /// While a command of this client runs, its replies are lent to it, and this collects what
    /// others send to the client meanwhile.
    pub(crate) reply: Reply,
    sent: usize,
    /// `sent`, while the replies that it counts are lent.
    lent_sent: usize,
    /// The socket took less than it was given, and will say when it has room.
    is_blocked: bool,
    overflow: Overflow,
    /// For a replica, whose stream is not kept here.
    pub(crate) lag: Overflow,
    /// Replies that must not be sent yet, nor anything after them. The ranges count from the first
    /// byte that the client was ever sent.
    holds: VecDeque<(Range<usize>, HeldReply)>,
    /// How many bytes have been sent and dropped from `reply`.
    dropped: usize,
    /// The bytes of notices since the socket last took anything.
    notice_bytes: usize,
}

/// A reply waits until the replication stream is confirmed up to `offset`.
#[derive(Clone, Copy)]
pub(crate) struct HeldReply {
    pub(crate) offset: u64,
    pub(crate) since: Instant,
}

/// Judges a buffer by one class of `client-output-buffer-limit`.
#[derive(Default)]
pub(crate) struct Overflow {
    over_soft_limit_since: Option<Instant>,
}

impl Overflow {
    pub(crate) fn is_past(&mut self, limit: OutputBufferLimit, bytes: u64, now: Instant) -> bool {
        let exceeds = |limit_bytes| limit_bytes > 0 && bytes >= limit_bytes;
        let since = &mut self.over_soft_limit_since;
        *since = exceeds(limit.soft_bytes).then(|| since.unwrap_or(now));
        let soft_time = Duration::from_secs(limit.soft_seconds);
        exceeds(limit.hard_bytes) || since.is_some_and(|since| now - since > soft_time)
    }
}

impl Output {
    /// The bytes not yet sent.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.reply.len() - self.sent
    }

    /// The bytes ever sent. It holds while the replies are lent, too.
    #[inline]
    pub(crate) fn total_sent(&self) -> u64 {
        (self.dropped + self.sent + self.lent_sent) as u64
    }

    #[inline]
    pub(crate) fn protocol(&self) -> Protocol {
        self.reply.protocol()
    }

    /// Takes the replies, for a command to add its own while it has the whole node borrowed.
    #[inline]
    pub(crate) fn lend(&mut self) -> Reply {
        self.lent_sent = take(&mut self.sent);
        let stand_in = Reply::new(self.protocol());
        std::mem::replace(&mut self.reply, stand_in)
    }

    #[inline]
    pub(crate) fn give_back(&mut self, reply: Reply) {
        let meanwhile = std::mem::replace(&mut self.reply, reply);
        self.sent = take(&mut self.lent_sent);
        if !meanwhile.is_empty() {
            self.reply.raw(meanwhile.as_bytes());
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.len() >= FULL_BYTES
    }

    /// Notes that the socket has room, and says whether there is something to put in it.
    pub(super) fn unblock(&mut self) -> bool {
        self.is_blocked = false;
        self.len() > 0
    }

    pub(super) fn shrink(&mut self, is_idle: bool) {
        let buffer = self.reply.buffer_mut();
        let kept_bytes = if is_idle { KEPT_BYTES } else { KEPT_BUSY_BYTES };
        if buffer.capacity() > kept_bytes.max(4 * buffer.len()) {
            buffer.shrink_to_fit();
        }
    }

    /// What may be sent now.
    #[inline]
    pub(crate) fn sendable(&self) -> &[u8] {
        let end =
            self.holds.front().map_or(self.reply.len(), |(held, _)| held.start - self.dropped);
        &self.reply.as_bytes()[self.sent..end]
    }

    /// Notes that `count` of the sendable bytes are sent.
    pub(crate) fn advance(&mut self, count: usize) {
        self.sent += count;
        if count > 0 {
            self.notice_bytes = 0;
        }
        // Moving the rest only once most is sent keeps the copying linear.
        if self.sent >= self.len() {
            self.dropped += self.sent;
            self.reply.buffer_mut().drain(..take(&mut self.sent));
        }
    }

    /// Holds back the reply at `range` of `reply`.
    pub(crate) fn hold(&mut self, range: Range<usize>, offset: u64, since: Instant) {
        let hold = HeldReply { offset, since };
        self.holds.push_back((self.dropped + range.start..self.dropped + range.end, hold));
    }

    pub(crate) fn oldest_hold(&self) -> Option<HeldReply> {
        self.holds.front().map(|(_, hold)| *hold)
    }

    /// Lets the oldest held replies go, for as long as they are `done`.
    pub(crate) fn release(&mut self, done: impl Fn(HeldReply) -> bool) {
        while self.holds.pop_front_if(|(_, hold)| done(*hold)).is_some() {}
    }

    /// Lets `error` go in place of each of the oldest held replies, for as long as they have
    /// `failed`, and returns those.
    pub(crate) fn replace_held(
        &mut self,
        failed: impl Fn(HeldReply) -> bool,
        error: &[u8],
    ) -> Vec<HeldReply> {
        let mut replaced = Vec::new();
        if !self.oldest_hold().is_some_and(&failed) {
            return replaced;
        }
        let (old, mut copied) = (take(self.reply.buffer_mut()), 0);
        while let Some((held, hold)) = self.holds.pop_front_if(|(_, hold)| failed(*hold)) {
            self.reply.raw(&old[copied..held.start - self.dropped]);
            self.reply.raw(error);
            copied = held.end - self.dropped;
            replaced.push(hold);
        }
        let moved = |position: usize| position + self.reply.len() - copied;
        self.holds.iter_mut().for_each(|(held, _)| *held = moved(held.start)..moved(held.end));
        self.reply.raw(&old[copied..]);
        replaced
    }

    /// Takes the one reply that a session's client has, and says whether it was held.
    pub(crate) fn take_reply(&mut self) -> (Vec<u8>, bool) {
        (take(self.reply.buffer_mut()), !take(&mut self.holds).is_empty())
    }
}

/// Sends a client something that is not the reply to a running command, if it is still there.
pub(crate) fn push(node: &mut Node, id: ClientId, write: impl FnOnce(&mut Reply)) {
    let Some(client) = node.clients.get_mut(id).filter(|client| !client.is_closed()) else {
        return;
    };
    write(&mut client.output.reply);
    node.clients.make_unflushed(id);
    enforce_limit(node, id);
}

/// Pushes an invalidation. Its client may have large replies of its own asking unsent, so only
/// what it is sent while it reads nothing counts, against the limit of a subscriber.
pub(crate) fn notify(node: &mut Node, id: ClientId, write: impl FnOnce(&mut Reply)) {
    let Some(before) = node.clients.get(id).map(|client| client.output.len()) else { return };
    push(node, id, write);
    let output = &mut node.clients[id].output;
    output.notice_bytes += output.len() - before;
    let limit = node.settings.client_output_buffer_limit.pubsub.hard_bytes;
    if limit > 0 && output.notice_bytes as u64 >= limit {
        close_at_limit(node, id);
    }
}

/// Writes to every socket that has output, once.
pub(crate) fn flush(node: &mut Node) {
    let mut unflushed = take(&mut node.clients.unflushed);
    for id in unflushed.drain(..) {
        if let Some(client) = node.clients.get_mut(id) {
            client.is_listed_unflushed = false;
            flush_one(node, id);
        }
    }
    unflushed.append(&mut node.clients.unflushed);
    node.clients.unflushed = unflushed;
}

pub(crate) fn flush_one(node: &mut Node, id: ClientId) {
    let client = &mut node.clients[id];
    let Transport::Socket(socket) = &client.transport else { return };
    if client.is_running || client.closing == Closing::Now {
        return;
    }
    let output = &mut client.output;
    let was_full = output.is_full();
    if !output.sendable().is_empty() && !output.is_blocked {
        let count = match socket.send(output.sendable()) {
            Ok(count) => count,
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => 0,
            Err(_) => return close(node, id),
        };
        output.advance(count);
        output.is_blocked = !output.sendable().is_empty();
        node.stats.bytes_out += count as u64;
        node.stats.writes += 1;
    }
    if output.len() == 0 && client.closing == Closing::AfterReply {
        return close(node, id);
    }
    if was_full && !output.is_full() {
        node.clients.make_ready(id);
    }
    enforce_limit(node, id);
}

/// Closes a client whose unsent replies are past `client-output-buffer-limit`.
pub(super) fn enforce_limit(node: &mut Node, id: ClientId) {
    let (limits, now) = (&node.settings.client_output_buffer_limit, node.clock.now());
    let client = &mut node.clients[id];
    let limit = match client.role {
        // A session's reply goes straight on to its link.
        _ if matches!(client.transport, Transport::Session { .. }) => return,
        // What a monitor is sent does not wait for it to read, so it is held to the same.
        Role::Normal if client.subscriptions.is_active() || client.profile.is_monitor() => {
            limits.pubsub
        }
        Role::Normal => limits.normal,
        Role::Replica => limits.replica,
        Role::Link(_) | Role::Master | Role::Loader => return,
    };
    let unsent = client.output.len() as u64;
    if client.output.overflow.is_past(limit, unsent, now) {
        close_at_limit(node, id);
    }
}

fn close_at_limit(node: &mut Node, id: ClientId) {
    let client = &node.clients[id];
    if !client.is_closed() {
        let unsent = client.output.len();
        tracing::warn!(id = id.number(), unsent, "Closing a client at client-output-buffer-limit");
        node.stats.output_limit_disconnections += 1;
        close(node, id);
    }
}
