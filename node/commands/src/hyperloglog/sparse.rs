//! The sparse encoding: runs of equal registers.
//!
//! ```text
//! 00llllll            1 to 64 zeros
//! 01llllll llllllll   1 to 16384 zeros
//! 1vvvvvll            1 to 4 registers of value 1 to 32
//! ```
//!
//! The same registers can be cut into runs in many ways. A write cuts and joins runs just where
//! Redis does, so that a replica of either kind ends up with the same string.

use smallvec::SmallVec;

use super::estimate::{REGISTER_COUNT, Registers};

const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;
/// How many steps a write spends on joining runs, starting one run before its own.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
    /// Where its code lies in the body.
    at: usize,
    size: usize,
}

fn run_at(body: &[u8], at: usize) -> Option<Run> {
    let code = *body.get(at)?;
    let low_bits = usize::from(code & 0x3f);
    let (value, len, size) = match code >> 6 {
        0 => (0, low_bits, 1),
        1 => (0, low_bits << 8 | usize::from(*body.get(at + 1)?), 2),
        _ => ((code >> 2 & 0x1f) + 1, low_bits & 3, 1),
    };
    Some(Run { value, len: len + 1, at, size })
}

fn runs(body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::successors(run_at(body, 0), |run| run_at(body, run.at + run.size))
}

fn value_code(value: u8, len: usize) -> u8 {
    0x80 | (value - 1) << 2 | (len - 1) as u8
}

pub(super) fn push_run(out: &mut impl Extend<u8>, value: u8, len: usize) {
    match (value, len) {
        (_, 0) => {}
        (1.., _) => out.extend([value_code(value, len)]),
        (0, ..=MAX_SHORT_ZERO_RUN) => out.extend([(len - 1) as u8]),
        (0, _) => out.extend((0x4000 | (len - 1) as u16).to_be_bytes()),
    }
}

/// Whether the runs cover every register and no more. The functions below rely on it.
pub(super) fn is_sound(body: &[u8]) -> bool {
    let totals = runs(body).fold((0, 0), |(len, size), run| (len + run.len, size + run.size));
    totals == (REGISTER_COUNT, body.len())
}

pub(super) fn merge_into(body: &[u8], registers: &mut Registers) {
    let mut first = 0;
    for run in runs(body) {
        if run.value > 0 {
            registers[first..first + run.len].iter_mut().for_each(|it| *it = run.value.max(*it));
        }
        first += run.len;
    }
}

/// Raises a register of the body that starts at `bytes[start]`, and says whether it was lower.
/// `None` means that only the dense encoding can hold the result.
pub(super) fn raise(
    bytes: &mut Vec<u8>,
    start: usize,
    (index, value): (usize, u8),
    max_bytes: usize,
) -> Option<bool> {
    if value > MAX_VALUE {
        return None;
    }
    let (mut run, mut first, mut previous_at) = (run_at(bytes, start)?, 0, start);
    while first + run.len <= index {
        (first, previous_at) = (first + run.len, run.at);
        run = run_at(bytes, run.at + run.size)?;
    }
    if run.value >= value {
        return Some(false);
    }
    let mut codes = SmallVec::<[u8; 5]>::new();
    push_run(&mut codes, run.value, index - first);
    push_run(&mut codes, value, 1);
    push_run(&mut codes, run.value, first + run.len - index - 1);
    if codes.len() > run.size && bytes.len() + codes.len() - run.size > max_bytes {
        return None;
    }
    bytes.splice(run.at..run.at + run.size, codes);
    join_runs(bytes, previous_at);
    Some(true)
}

fn join_runs(bytes: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = run_at(bytes, at) else { return };
        let joins = |next: &Run| next.value == run.value && run.len + next.len <= MAX_VALUE_RUN;
        match run_at(bytes, at + run.size).filter(|next| run.value > 0 && joins(next)) {
            Some(next) => {
                bytes[at] = value_code(run.value, run.len + next.len);
                bytes.remove(next.at);
            }
            None => at += run.size,
        }
    }
}

/// The runs as `PFDEBUG DECODE` shows them.
pub(super) fn describe(body: &[u8]) -> String {
    let describe = |run: Run| match (run.value, run.size) {
        (0, 1) => format!("z:{}", run.len),
        (0, _) => format!("Z:{}", run.len),
        (value, _) => format!("v:{value},{}", run.len),
    };
    runs(body).map(describe).collect::<Vec<_>>().join(" ")
}
