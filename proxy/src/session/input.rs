//! The bytes that a client has sent, and that have yet to be taken up.
//!
//! What arrives behind a long queue of requests lies in chunks, so that the queue is never copied
//! to grow, and shrinks as it is taken up.

use std::collections::VecDeque;
use std::io;

use slotmesh_protocol::stream::Stream;

use crate::buffer::{Buffer, MIN_READ_BYTES, Pool, Received};

const CHUNK_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Input {
    /// Where requests are parsed.
    pub(crate) front: Buffer,
    rest: VecDeque<Vec<u8>>,
    rest_bytes: usize,
}

impl Input {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.front.len() + self.rest_bytes
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Reads once for the request at the front, which is known to be `wanted_len` long.
    #[inline]
    pub(crate) fn receive(
        &mut self,
        socket: &Stream,
        wanted_len: usize,
        pool: &mut Pool,
    ) -> io::Result<Received> {
        let received = self.front.receive(socket, wanted_len, pool);
        self.front.consume(0, pool);
        received
    }

    /// Reads once, behind requests that wait.
    #[cold]
    pub(crate) fn receive_behind(
        &mut self,
        socket: &Stream,
        pool: &mut Pool,
    ) -> io::Result<Received> {
        if self.rest.is_empty() && self.front.len() < CHUNK_BYTES {
            return self.receive(socket, 0, pool);
        }
        let has_room = |chunk: &mut Vec<u8>| chunk.len() + 2 * MIN_READ_BYTES <= CHUNK_BYTES;
        let mut chunk =
            self.rest.pop_back_if(has_room).unwrap_or_else(|| Vec::with_capacity(CHUNK_BYTES));
        let before = chunk.len();
        let received = socket.receive(&mut chunk);
        self.rest_bytes += chunk.len() - before;
        self.rest.extend((!chunk.is_empty()).then_some(chunk));
        received
    }

    /// Moves the next chunk to the front, and says whether there was one.
    #[inline]
    pub(crate) fn advance(&mut self, pool: &mut Pool) -> bool {
        let Some(chunk) = self.rest.pop_front() else { return false };
        self.rest_bytes -= chunk.len();
        self.front.back(pool).extend_from_slice(&chunk);
        true
    }
}
