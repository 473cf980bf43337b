//! What a client has sent that has not run yet.

use std::collections::VecDeque;

use slotmesh_protocol::pace::Counted;
use slotmesh_protocol::resp::{OwnedArgv, Protocol, RequestParser};

/// What is known of the socket's unread bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Unread {
    /// None, until the next event.
    #[default]
    Nothing,
    Some,
    /// The end of the stream is there too, so a short read does not mean that all is read.
    UpToEnd,
    Ended,
}

/// A request that waits its turn, with the circumstances in which it was sent.
pub(super) struct Queued {
    pub(super) argv: OwnedArgv,
    pub(super) db: usize,
    pub(super) protocol: Protocol,
}

/// All of it together is bounded by `client-query-buffer-limit`. A client that keeps up holds no
/// buffer at all: its requests run straight from the one that all clients share.
#[derive(Default)]
pub(crate) struct Input {
    pub(super) bytes: Vec<u8>,
    /// How much of `bytes` has run.
    pub(super) consumed: usize,
    pub(super) parser: RequestParser,
    pub(super) unread: Unread,
    pub(super) counted: Counted,
    /// These run before `bytes`.
    queue: VecDeque<Queued>,
    queued_bytes: usize,
}

impl Input {
    /// The bytes that wait to be run.
    pub(crate) fn len(&self) -> usize {
        self.bytes.len() - self.consumed + self.queued_bytes
    }

    /// Adds bytes for a client without a socket.
    pub(crate) fn feed(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(super) fn push_back(&mut self, request: Queued) {
        self.queued_bytes += request.size();
        self.queue.push_back(request);
    }

    pub(super) fn push_front(&mut self, request: Queued) {
        self.queued_bytes += request.size();
        self.queue.push_front(request);
    }

    pub(super) fn pop(&mut self) -> Option<Queued> {
        self.queue.pop_front().inspect(|request| self.queued_bytes -= request.size())
    }

    /// Frees the arguments of the queued requests, which are only to be counted and refused.
    pub(crate) fn blank_queue(&mut self) {
        self.queue.iter_mut().for_each(|request| request.argv = OwnedArgv::default());
        self.queued_bytes = self.queue.iter().map(Queued::size).sum();
    }

    /// Keeps what is left of `bytes`, and gives the buffer back if it is not needed for that.
    pub(super) fn keep_rest(&mut self, mut bytes: Vec<u8>, consumed: usize) -> Option<Vec<u8>> {
        let rest = bytes.len() - consumed;
        if rest > consumed.max(SMALL_REST_BYTES) {
            (self.bytes, self.consumed) = (bytes, consumed);
            return None;
        }
        (self.bytes, self.consumed) = (bytes[consumed..].to_vec(), 0);
        bytes.clear();
        Some(bytes)
    }
}

/// A rest up to this size is copied out rather than left in a large buffer.
const SMALL_REST_BYTES: usize = 4096;

impl Queued {
    fn size(&self) -> usize {
        size_of::<Self>() + self.argv.byte_len() + self.argv.argv().len() * size_of::<[usize; 2]>()
    }
}
