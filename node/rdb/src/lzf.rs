//! LZF, the compression of RDB strings.
//!
//! A control byte below 32 is followed by that many literal bytes, plus one. Any other copies from
//! the output: three bits of length (seven means that another byte adds to it), and thirteen of
//! distance. The `lzf` crate clears a 512 KiB table for each string, too slow for small values.

use crate::error::{Cause, Parsed, ensure};

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MIN_MATCH: usize = 3;
const MAX_MATCH: usize = 264;
const TABLE_BITS: u32 = 12;

/// Keeps its buffers from one string to the next.
#[derive(Default)]
pub(crate) struct Compressor {
    /// Where three bytes with this hash were last seen. A stale guess is harmless, as each is checked.
    seen: Vec<u32>,
    out: Vec<u8>,
}

impl Compressor {
    pub(crate) fn compress(&mut self, input: &[u8]) -> &[u8] {
        self.seen.resize(1 << TABLE_BITS, 0);
        self.out.clear();
        let (mut at, mut literals_from) = (0, 0);
        while let Some(next) = input[at..].first_chunk::<MIN_MATCH>() {
            let word = u32::from_le_bytes([next[0], next[1], next[2], 0]);
            let hash = word.wrapping_mul(0x9e37_79b1) >> (u32::BITS - TABLE_BITS);
            let guess = std::mem::replace(&mut self.seen[hash as usize], at as u32) as usize;
            if guess >= at || at - guess > MAX_DISTANCE || !input[guess..].starts_with(next) {
                at += 1;
                continue;
            }
            let pairs = input[guess..].iter().zip(&input[at..]).take(MAX_MATCH);
            let len = pairs.take_while(|(a, b)| a == b).count();
            self.literals(&input[literals_from..at]);
            self.copy(at - guess - 1, len - 2);
            at += len;
            literals_from = at;
        }
        self.literals(&input[literals_from..]);
        &self.out
    }

    fn literals(&mut self, bytes: &[u8]) {
        for run in bytes.chunks(MAX_LITERALS) {
            self.out.push(run.len() as u8 - 1);
            self.out.extend_from_slice(run);
        }
    }

    fn copy(&mut self, distance: usize, len: usize) {
        self.out.push((len.min(7) << 5 | distance >> 8) as u8);
        if len >= 7 {
            self.out.push((len - 7) as u8);
        }
        self.out.push(distance as u8);
    }
}

/// Expands `input`, which claims to make `len` bytes, into the empty `out`.
pub(crate) fn decompress(mut input: &[u8], len: u64, out: &mut Vec<u8>) -> Parsed<()> {
    const BAD: &str = "a compressed string is damaged";
    let byte = |input: &mut &[u8]| {
        input.split_off_first().map(|byte| usize::from(*byte)).ok_or(Cause::Damaged(BAD))
    };
    while !input.is_empty() {
        let control = byte(&mut input)?;
        if control < MAX_LITERALS {
            out.extend_from_slice(input.split_off(..=control).ok_or(Cause::Damaged(BAD))?);
        } else {
            let mut left =
                2 + (control >> 5) + if control >> 5 == 7 { byte(&mut input)? } else { 0 };
            let distance = ((control & 0x1f) << 8 | byte(&mut input)?) + 1;
            let from = out.len().checked_sub(distance).ok_or(Cause::Damaged(BAD))?;
            // A copy may overlap its own output, and so repeat.
            while left > 0 {
                let step = left.min(out.len() - from);
                out.extend_from_within(from..from + step);
                left -= step;
            }
        }
        ensure(out.len() as u64 <= len, BAD)?;
    }
    ensure(out.len() as u64 == len, BAD)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_comes_back() {
        let (mut rng, mut compressor) = (fastrand::Rng::with_seed(1), Compressor::default());
        for _ in 0..200 {
            let (len, alphabet) = ([5, 300, 20_000][rng.usize(..3)], [0, 2, 255][rng.usize(..3)]);
            let input: Vec<u8> = (0..rng.usize(..len)).map(|_| rng.u8(..=alphabet)).collect();
            let (packed, mut out) = (compressor.compress(&input), Vec::new());
            decompress(packed, input.len() as u64, &mut out).unwrap();
            assert_eq!(out, input);
            assert!(alphabet > 0 || packed.len() < 8 + input.len() / 80);
        }
    }
}
