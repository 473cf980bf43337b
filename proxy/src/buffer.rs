//! Byte queues for sockets, and the pools that lend them memory while they hold anything.

use std::io;

pub(crate) use slotmesh_protocol::stream::Received;
use slotmesh_protocol::stream::Stream;

/// The least room offered to a read.
pub(crate) const MIN_READ_BYTES: usize = 16 << 10;
/// The most room made at once on the word of a length that a peer has announced.
const MAX_READ_BYTES: usize = 4 << 20;
/// From this size on, a request or reply is worth some trouble not to copy.
pub(crate) const LARGE_BYTES: usize = 64 << 10;
/// How much memory one pool keeps for reuse.
const MAX_POOLED_BYTES: usize = 16 << 20;

/// Spare allocations. The one returned last, and so still in cache, is lent first.
#[derive(Default)]
pub(crate) struct Pool {
    spare: Vec<Vec<u8>>,
    spare_bytes: usize,
}

impl Pool {
    #[inline]
    pub(crate) fn take(&mut self) -> Vec<u8> {
        let bytes = self.spare.pop().unwrap_or_default();
        self.spare_bytes -= bytes.capacity();
        bytes
    }

    #[inline]
    pub(crate) fn give(&mut self, mut bytes: Vec<u8>) {
        if bytes.capacity() > 0 && self.spare_bytes + bytes.capacity() <= MAX_POOLED_BYTES {
            bytes.clear();
            self.spare_bytes += bytes.capacity();
            self.spare.push(bytes);
        }
    }

    /// Frees the colder half, so that memory goes back after a burst.
    pub(crate) fn trim(&mut self) {
        let cold = self.spare.drain(..self.spare.len().div_ceil(2));
        self.spare_bytes -= cold.map(|bytes| bytes.capacity()).sum::<usize>();
    }
}

/// Bytes that are appended at the back and consumed from the front.
#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Buffer {
        Buffer { bytes, start: 0 }
    }
}

impl Buffer {
    #[inline]
    pub(crate) fn as_slice(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether `len` of its bytes are a large value, and a fair part of the memory that it holds.
    #[inline]
    pub(crate) fn is_worth_keeping_for(&self, len: usize) -> bool {
        len >= LARGE_BYTES && len >= self.bytes.capacity() / 4
    }

    /// Moves the bytes to a buffer of just their size, and keeps the memory.
    pub(crate) fn take_copy(&mut self) -> Buffer {
        let copy = self.as_slice().to_vec();
        self.bytes.clear();
        self.start = 0;
        copy.into()
    }

    /// The storage, to be appended to and not otherwise changed.
    #[inline]
    pub(crate) fn back(&mut self, pool: &mut Pool) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            self.bytes = pool.take();
        }
        &mut self.bytes
    }

    /// Keeps only the first `len` bytes.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.bytes.truncate(self.start + len);
    }

    /// Drops `count` bytes from the front. An emptied buffer returns its memory.
    #[inline]
    pub(crate) fn consume(&mut self, count: usize, pool: &mut Pool) {
        self.start += count;
        if self.is_empty() {
            pool.give(std::mem::take(self).bytes);
        } else if self.start >= self.len().max(MIN_READ_BYTES) {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
    }

    /// Makes room in one step for a long frame from a peer that is trusted to send it.
    #[inline]
    pub(crate) fn expect(&mut self, wanted_len: usize) {
        let missing = wanted_len.saturating_sub(self.len());
        if missing > MAX_READ_BYTES {
            // If the memory cannot be had at once, reading grows the buffer as the bytes come.
            let _ = self.bytes.try_reserve(missing + 2 * MIN_READ_BYTES);
        }
    }

    /// Reads once. `wanted_len` is how long the frame at the front is known to be.
    pub(crate) fn receive(
        &mut self,
        socket: &Stream,
        wanted_len: usize,
        pool: &mut Pool,
    ) -> io::Result<Received> {
        let missing = wanted_len.saturating_sub(self.len()).min(MAX_READ_BYTES);
        let bytes = self.back(pool);
        bytes.reserve(missing + MIN_READ_BYTES);
        socket.receive(bytes)
    }
}

/// Writes once, and returns how much was taken. Anything less than all means the socket is full.
pub(crate) fn transmit(socket: &Stream, bytes: &[u8]) -> io::Result<usize> {
    match socket.send(bytes) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
        outcome => outcome,
    }
}

/// Sets up a socket for requests and replies, and to notice a peer that vanishes.
pub(crate) fn tune(socket: &Stream, idle_secs: u64) -> io::Result<()> {
    let idle = std::time::Duration::from_secs(idle_secs);
    let keepalive = socket2::TcpKeepalive::new().with_time(idle).with_interval(idle / 3);
    socket.socket().set_tcp_nodelay(true)?;
    socket.socket().set_tcp_keepalive(&keepalive.with_retries(3))
}
