//! The recent part of the replication stream. All replicas are sent from this one copy.

use std::collections::VecDeque;

const BLOCK_BYTES: usize = 64 * 1024;

/// It holds `repl-backlog-size` bytes, and more while a replica has yet to be sent them.
pub(super) struct Backlog {
    /// Every block but the last is full.
    blocks: VecDeque<Vec<u8>>,
    /// The stream's offset before the first byte.
    start: u64,
}

impl Backlog {
    pub(super) fn starting_at(offset: u64) -> Self {
        Backlog { blocks: VecDeque::new(), start: offset }
    }

    pub(super) fn start(&self) -> u64 {
        self.start
    }

    pub(super) fn allocated_bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }

    #[inline]
    pub(super) fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.blocks.back_mut().filter(|last| last.len() < BLOCK_BYTES) {
                Some(last) => {
                    let (head, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - last.len()));
                    last.extend_from_slice(head);
                    bytes = rest;
                }
                None => self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES)),
            }
        }
    }

    /// Some of the bytes that follow `offset`; none only if there are none.
    pub(super) fn after(&self, offset: u64) -> &[u8] {
        let Some(place) = offset.checked_sub(self.start).map(|place| place as usize) else {
            return &[];
        };
        let block = self.blocks.get(place / BLOCK_BYTES);
        block.and_then(|block| block.get(place % BLOCK_BYTES..)).unwrap_or_default()
    }

    /// Lets go of the whole blocks that end at or before `offset`.
    pub(super) fn trim_to(&mut self, offset: u64) {
        while self.blocks.len() > 1 && self.start + BLOCK_BYTES as u64 <= offset {
            self.blocks.pop_front();
            self.start += BLOCK_BYTES as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_kept_reads_back_from_any_offset() {
        let mut rng = fastrand::Rng::with_seed(1);
        let stream = Vec::from_iter(std::iter::repeat_with(|| rng.u8(..)).take(5 * BLOCK_BYTES));
        let mut backlog = Backlog::starting_at(7);
        stream.chunks(40_000).for_each(|chunk| backlog.append(chunk));
        backlog.trim_to(7 + 2 * BLOCK_BYTES as u64 + 5);
        assert_eq!(backlog.start(), 7 + 2 * BLOCK_BYTES as u64);

        let mut read = stream[..2 * BLOCK_BYTES + 5].to_vec();
        while let more @ [_, ..] = backlog.after(7 + read.len() as u64) {
            read.extend_from_slice(more);
        }
        assert!(read == stream && backlog.after(6).is_empty());
    }
}
