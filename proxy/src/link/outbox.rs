//! The bytes that a link has queued, and keeps until they are answered.
//!
//! Small requests are copied in, one after another. A large one stays in the buffer that it was
//! read into, as a piece of its own. Places are offsets in all that was ever queued.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use crate::buffer::{Buffer, Pool};

/// Part of a buffer that is no longer appended to.
pub(crate) struct Piece {
    buffer: Rc<Buffer>,
    range: Range<usize>,
}

impl Piece {
    /// The piece that `bytes` are, if they lie in `buffer` and are worth keeping all of it for.
    pub(super) fn of(buffer: &Rc<Buffer>, bytes: &[u8]) -> Option<Piece> {
        let start = buffer.as_slice().element_offset(bytes.first()?)?;
        let piece = || Piece { buffer: buffer.clone(), range: start..start + bytes.len() };
        buffer.is_worth_keeping_for(bytes.len()).then(piece)
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    /// Each with its place. They come before `tail`.
    pieces: VecDeque<(u64, Piece)>,
    tail: Buffer,
    tail_start: u64,
}

impl Outbox {
    /// The place of the next byte.
    #[inline]
    pub(super) fn end(&self) -> u64 {
        self.tail_start + self.tail.len() as u64
    }

    /// How many bytes it holds.
    #[inline]
    pub(super) fn len(&self) -> usize {
        (self.end() - self.pieces.front().map_or(self.tail_start, |(start, _)| *start)) as usize
    }

    #[inline]
    pub(super) fn copy_in(&mut self, bytes: &[u8], pool: &mut Pool) {
        self.tail.back(pool).extend_from_slice(bytes);
    }

    pub(super) fn keep(&mut self, piece: Piece) {
        if !self.tail.is_empty() {
            // Only as much memory as it needs, since a piece lasts as long as the node is silent.
            let buffer = Rc::new(self.tail.take_copy());
            self.add(Piece { range: 0..buffer.len(), buffer });
        }
        self.add(piece);
    }

    fn add(&mut self, piece: Piece) {
        let start = self.tail_start;
        self.tail_start += piece.range.len() as u64;
        self.pieces.push_back((start, piece));
    }

    /// As many of these bytes as lie together, which a whole request always does.
    pub(super) fn run(&self, places: Range<u64>) -> &[u8] {
        let (start, bytes) = if places.start >= self.tail_start {
            (self.tail_start, self.tail.as_slice())
        } else {
            let after = self.pieces.partition_point(|(start, _)| *start <= places.start);
            let (start, piece) = &self.pieces[after - 1];
            (*start, &piece.buffer.as_slice()[piece.range.clone()])
        };
        &bytes[(places.start - start) as usize..bytes.len().min((places.end - start) as usize)]
    }

    /// Drops what lies at and after the place `end`.
    pub(super) fn truncate(&mut self, end: u64) {
        self.tail.truncate(end.saturating_sub(self.tail_start) as usize);
        self.tail_start = self.tail_start.min(end);
        self.pieces.retain(|(start, _)| *start < end);
        if let Some((start, Piece { range, .. })) = self.pieces.back_mut() {
            range.end = range.end.min(range.start + (end - *start) as usize);
        }
    }

    /// Lets go of what lies before `needed`. A piece returns to `input_pool`.
    pub(super) fn release(&mut self, needed: u64, input_pool: &mut Pool, tail_pool: &mut Pool) {
        let is_done =
            |(start, piece): &mut (u64, Piece)| *start + piece.range.len() as u64 <= needed;
        while let Some((_, piece)) = self.pieces.pop_front_if(is_done) {
            if let Some(mut buffer) = Rc::into_inner(piece.buffer)
                && buffer.is_worth_keeping_for(buffer.len())
            {
                buffer.consume(buffer.len(), input_pool);
            }
        }
        if let Some(count) = needed.checked_sub(self.tail_start) {
            self.tail.consume(count as usize, tail_pool);
            self.tail_start = needed;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copied_and_kept_requests_read_back_alike_until_released() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut outbox, mut pool) = (Outbox::default(), Pool::default());
        let (mut queued, mut kept) = (VecDeque::new(), 0);
        for _ in 0..300 {
            let request = vec![rng.u8(..); rng.choice([5, 70, 100_000]).unwrap()];
            let input = Rc::new(Buffer::from([b"before", &request[..], b"after"].concat()));
            let (start, bytes) = (outbox.end(), &input.as_slice()[6..][..request.len()]);
            assert!(Piece::of(&input, &request).is_none(), "it lies elsewhere");
            match Piece::of(&input, bytes).inspect(|_| kept += 1) {
                Some(piece) => outbox.keep(piece),
                None => outbox.copy_in(bytes, &mut pool),
            }
            queued.push_back((start..outbox.end(), request));
            queued.drain(..rng.usize(..3).min(queued.len()));
            let needed = queued.front().map_or(outbox.end(), |(places, _)| places.start);
            outbox.release(needed, &mut Pool::default(), &mut pool);
            assert!(queued.iter().all(|(places, request)| outbox.run(places.clone()) == request));
            assert!(!queued.is_empty() || outbox.len() == 0);
        }
        assert!(kept > 50);
    }
}
