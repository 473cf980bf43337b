//! From elements to registers, and from registers to a count.
//!
//! An element's hash picks a register, which keeps the longest run of zero bits seen in the rest of
//! such hashes, plus one. The count is Otmar Ertl's improved estimator, which needs no bias tables.

const INDEX_BITS: u32 = 14;
pub(super) const REGISTER_COUNT: usize = 1 << INDEX_BITS;
const RUN_BITS: usize = 64 - INDEX_BITS as usize;
const HASH_SEED: u64 = 0xadc8_3b19;

/// A byte for each register. Each is below 64.
pub(super) type Registers = [u8; REGISTER_COUNT];

pub(super) fn no_registers() -> Box<Registers> {
    Box::new([0; REGISTER_COUNT])
}

/// An element's register, and the value that it offers it.
pub(super) fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur_64a(element);
    let run = (hash >> INDEX_BITS | 1 << RUN_BITS).trailing_zeros();
    (hash as usize % REGISTER_COUNT, run as u8 + 1)
}

fn murmur_64a(bytes: &[u8]) -> u64 {
    let multiply = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks::<8>();
    let mut hash = HASH_SEED ^ multiply(bytes.len() as u64);
    for word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))));
    }
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)));
    }
    fold(multiply(fold(hash)))
}

pub(super) fn estimate(registers: &Registers) -> i64 {
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    let mut histogram = [0u32; 64];
    registers.iter().for_each(|value| histogram[usize::from(*value)] += 1);
    let (total, share) =
        (REGISTER_COUNT as f64, |count: u32| f64::from(count) / REGISTER_COUNT as f64);
    let saturated = total * tau(1.0 - share(histogram[RUN_BITS + 1]));
    let middle = histogram[1..=RUN_BITS].iter();
    let sum = middle.rfold(saturated, |sum, count| (sum + f64::from(*count)) * 0.5);
    (ALPHA * total * total / (sum + total * sigma(share(histogram[0])))).round() as i64
}

/// The correction for empty registers.
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut weight, mut sum) = (1.0, x);
    loop {
        x *= x;
        let next = sum + x * weight;
        if next == sum {
            return sum;
        }
        (sum, weight) = (next, 2.0 * weight);
    }
}

/// The correction for full registers.
fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut weight, mut sum) = (0.5, 1.0 - x);
    loop {
        x = x.sqrt();
        let next = sum - (1.0 - x).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, weight) = (next, 0.5 * weight);
    }
}
