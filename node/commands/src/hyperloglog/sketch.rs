//! A HyperLogLog string: `HYLL`, its encoding, three spare bytes, a cached count, then registers.
//!
//! Any client can `SET` such a string, so none is trusted until it has been checked.

use std::ops::Range;

use super::estimate::{REGISTER_COUNT, Registers, no_registers, observe};
use super::{dense, sparse};
use crate::{CommandResult, Error};

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
/// Little-endian. Its top bit marks it as out of date.
const COUNT_AT: Range<usize> = 8..16;
const HEADER_BYTES: usize = 16;

const NOT_A_SKETCH: Error = Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Error = Error::new("INVALIDOBJ Corrupted HLL object detected");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Dense = 0,
    Sparse = 1,
}

pub(super) fn empty() -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    bytes.resize(HEADER_BYTES, 0);
    bytes[ENCODING_AT] = Encoding::Sparse as u8;
    sparse::push_run(&mut bytes, 0, REGISTER_COUNT);
    bytes
}

/// Records a count in a string that [`Sketch::new`] has accepted.
pub(super) fn cache_count(bytes: &mut [u8], count: i64) {
    bytes[COUNT_AT].copy_from_slice(&count.to_le_bytes());
}

/// A string with a sound header.
#[derive(Clone, Copy)]
pub(super) struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> CommandResult<Self> {
        let body_len = bytes.len().checked_sub(HEADER_BYTES).filter(|_| bytes.starts_with(MAGIC));
        match (bytes.get(ENCODING_AT), body_len) {
            (Some(0), Some(dense::BODY_BYTES)) | (Some(1), Some(_)) => Ok(Sketch(bytes)),
            _ => Err(NOT_A_SKETCH),
        }
    }

    pub(super) fn encoding(self) -> Encoding {
        if self.0[ENCODING_AT] == Encoding::Dense as u8 {
            Encoding::Dense
        } else {
            Encoding::Sparse
        }
    }

    pub(super) fn body(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..]
    }

    pub(super) fn cached_count(self) -> Option<i64> {
        Some(i64::from_le_bytes(self.0[COUNT_AT].try_into().ok()?)).filter(|count| *count >= 0)
    }

    pub(super) fn registers(self) -> CommandResult<Box<Registers>> {
        let mut registers = no_registers();
        self.merge_into(&mut registers).map(|()| registers)
    }

    /// Raises each of `registers` to this sketch's.
    pub(super) fn merge_into(self, registers: &mut Registers) -> CommandResult {
        self.check_body()?;
        match self.encoding() {
            Encoding::Dense => dense::merge_into(self.body(), registers),
            Encoding::Sparse => sparse::merge_into(self.body(), registers),
        }
        Ok(())
    }

    fn check_body(self) -> CommandResult {
        let is_sound = self.encoding() == Encoding::Dense || sparse::is_sound(self.body());
        if is_sound { Ok(()) } else { Err(CORRUPT) }
    }
}

/// A string that is sound throughout, so that no write to it can fail half-way.
pub(super) struct SketchMut<'a> {
    bytes: &'a mut Vec<u8>,
    max_sparse_bytes: usize,
}

impl<'a> SketchMut<'a> {
    pub(super) fn new(bytes: &'a mut Vec<u8>, max_sparse_bytes: usize) -> CommandResult<Self> {
        Sketch::new(bytes)?.check_body()?;
        Ok(SketchMut { bytes, max_sparse_bytes })
    }

    pub(super) fn view(&self) -> Sketch<'_> {
        Sketch(self.bytes)
    }

    /// Says whether a register changed.
    pub(super) fn add(&mut self, element: &[u8]) -> bool {
        let (index, value) = observe(element);
        self.raise(index, value)
    }

    /// Raises a register to `value`, and says whether it was lower.
    pub(super) fn raise(&mut self, index: usize, value: u8) -> bool {
        if self.view().encoding() == Encoding::Sparse {
            match sparse::raise(self.bytes, HEADER_BYTES, (index, value), self.max_sparse_bytes) {
                Some(was_lower) => return was_lower,
                None => self.make_dense(),
            };
        }
        dense::raise(&mut self.bytes[HEADER_BYTES..], index, value)
    }

    /// Says whether it was sparse.
    pub(super) fn make_dense(&mut self) -> bool {
        let is_sparse = self.view().encoding() == Encoding::Sparse;
        if is_sparse {
            let mut registers = no_registers();
            sparse::merge_into(self.view().body(), &mut registers);
            self.bytes.truncate(HEADER_BYTES);
            self.bytes.reserve_exact(dense::BODY_BYTES);
            self.bytes.extend(dense::encode(&registers));
            self.bytes[ENCODING_AT] = Encoding::Dense as u8;
        }
        is_sparse
    }

    pub(super) fn forget_count(&mut self) {
        self.bytes[COUNT_AT.end - 1] |= 0x80;
    }
}
