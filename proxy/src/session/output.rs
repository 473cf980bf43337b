//! The bytes that a client is to be sent next.
//!
//! They lie in chunks, so that a long queue is never copied to grow, and shrinks as it is read.

use std::collections::VecDeque;

use crate::buffer::{Buffer, Pool};

const CHUNK_BYTES: usize = 1 << 20;

/// `front` is empty only if `rest` is.
#[derive(Default)]
pub(crate) struct Output {
    front: Buffer,
    rest: VecDeque<Vec<u8>>,
    rest_bytes: usize,
}

impl Output {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.front.len() + self.rest_bytes
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.front.is_empty()
    }

    /// The first bytes, as far as they lie together.
    #[inline]
    pub(crate) fn front(&self) -> &[u8] {
        self.front.as_slice()
    }

    #[inline]
    pub(super) fn append(&mut self, bytes: &[u8], pool: &mut Pool) {
        if self.len() + bytes.len() <= CHUNK_BYTES && self.rest.is_empty() {
            self.front.back(pool).extend_from_slice(bytes);
        } else {
            self.append_in_chunks(bytes, pool);
        }
    }

    #[inline(never)]
    fn append_in_chunks(&mut self, mut bytes: &[u8], pool: &mut Pool) {
        while !bytes.is_empty() {
            if self.rest.back().is_none_or(|chunk| chunk.len() >= CHUNK_BYTES) {
                self.rest.push_back(pool.take());
            }
            let Some(chunk) = self.rest.back_mut() else { break };
            let (part, after) = bytes.split_at(bytes.len().min(CHUNK_BYTES - chunk.len()));
            chunk.reserve_exact(CHUNK_BYTES - chunk.len());
            chunk.extend_from_slice(part);
            self.rest_bytes += part.len();
            bytes = after;
        }
        self.refill();
    }

    /// Adds bytes that are no longer needed where they lie, without copying them if they are many.
    #[inline]
    pub(super) fn adopt(&mut self, bytes: &mut Vec<u8>, pool: &mut Pool) {
        if bytes.len() < CHUNK_BYTES {
            return self.append(bytes, pool);
        }
        self.rest_bytes += bytes.len();
        self.rest.push_back(std::mem::take(bytes));
        self.refill();
    }

    /// Drops `count` bytes of the [front](Self::front).
    #[inline]
    pub(crate) fn consume(&mut self, count: usize, pool: &mut Pool) {
        self.front.consume(count, pool);
        self.refill();
    }

    #[inline]
    fn refill(&mut self) {
        if let Some(chunk) = self.rest.pop_front_if(|_| self.front.is_empty()) {
            self.rest_bytes -= chunk.len();
            self.front = chunk.into();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_leave_as_they_came_whatever_their_sizes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut output, mut pool, mut model) = (Output::default(), Pool::default(), Vec::new());
        for number in 0..100 {
            let len = rng.choice([1, 9, 400_000, CHUNK_BYTES, CHUNK_BYTES + 1]).unwrap();
            let mut bytes = vec![number; len];
            model.extend_from_slice(&bytes);
            if rng.bool() {
                output.append(&bytes, &mut pool);
            } else {
                output.adopt(&mut bytes, &mut pool);
            }
            for _ in 0..rng.u8(..4) {
                let count = output.front().len().min(rng.usize(..2 * CHUNK_BYTES));
                assert!(model.starts_with(output.front()));
                output.consume(count, &mut pool);
                model.drain(..count);
            }
            assert_eq!((output.len(), output.is_empty()), (model.len(), model.is_empty()));
        }
    }
}
