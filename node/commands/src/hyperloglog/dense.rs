//! The dense encoding: six bits for each register, low bits first, so four to every three bytes.

use super::estimate::{REGISTER_COUNT, Registers};

pub(super) const BODY_BYTES: usize = REGISTER_COUNT / 4 * 3;

fn unpack([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 0x3f)
}

fn pack(values: [u8; 4]) -> [u8; 3] {
    let bits = values.iter().rfold(0, |bits, value| bits << 6 | u32::from(*value));
    let [low, middle, high, _] = bits.to_le_bytes();
    [low, middle, high]
}

pub(super) fn encode(registers: &Registers) -> impl Iterator<Item = u8> {
    registers.as_chunks().0.iter().flat_map(|values| pack(*values))
}

pub(super) fn merge_into(body: &[u8], registers: &mut Registers) {
    for (bytes, four) in body.as_chunks().0.iter().zip(registers.as_chunks_mut::<4>().0) {
        for (register, value) in four.iter_mut().zip(unpack(*bytes)) {
            *register = value.max(*register);
        }
    }
}

/// Raises a register to `value`, and says whether it was lower.
pub(super) fn raise(body: &mut [u8], index: usize, value: u8) -> bool {
    let bytes = &mut body.as_chunks_mut().0[index / 4];
    let mut values = unpack(*bytes);
    let is_lower = values[index % 4] < value;
    if is_lower {
        values[index % 4] = value;
        *bytes = pack(values);
    }
    is_lower
}
