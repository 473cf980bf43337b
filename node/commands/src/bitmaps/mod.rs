//! The commands on strings as rows of bits, in which bit 0 is the top bit of the first byte.

mod bits;
mod fields;
#[cfg(test)]
mod tests;

use slotmesh_core::command::Cmd;

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Bitcount, bits::bitcount),
    (Cmd::Bitfield, fields::bitfield),
    (Cmd::BitfieldRo, fields::bitfield),
    (Cmd::Bitop, bits::bitop),
    (Cmd::Bitpos, bits::bitpos),
    (Cmd::Getbit, bits::getbit),
    (Cmd::Setbit, bits::setbit),
];
