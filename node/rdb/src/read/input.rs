//! Lengths and strings, read from a source whose offset and checksum are kept.

use std::io::{BufRead, ErrorKind};

use crc::{Digest, Table};

use crate::error::{Cause, Error, Parsed};
use crate::format::{CRC, prefixes};
use crate::lzf;

/// Takes from its source exactly the bytes that it parses.
pub(crate) struct Input<R> {
    source: R,
    offset: u64,
    checksum: Digest<'static, u64, Table<16>>,
}

impl<R: BufRead> Input<R> {
    pub(crate) fn new(source: R) -> Self {
        Input { source, offset: 0, checksum: CRC.digest() }
    }

    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    pub(crate) fn locate(&self, cause: Cause) -> Error {
        Error { offset: self.offset, cause }
    }

    pub(crate) fn checksum(&self) -> u64 {
        self.checksum.clone().finalize()
    }

    /// Passes on the next `len` bytes as they arrive.
    #[inline]
    fn pieces(&mut self, mut len: u64, mut accept: impl FnMut(&[u8])) -> Parsed<()> {
        while len > 0 {
            let available = match self.source.fill_buf() {
                Ok([]) => return Err(Cause::Truncated),
                Ok(available) => available,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            let taken = len.min(available.len() as u64);
            let piece = &available[..taken as usize];
            self.checksum.update(piece);
            accept(piece);
            self.source.consume(taken as usize);
            self.offset += taken;
            len -= taken;
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let (mut array, mut filled) = ([0; N], 0);
        self.pieces(N as u64, |piece| {
            array[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Parsed<u8> {
        self.array().map(|[byte]| byte)
    }

    pub(crate) fn time_ms(&mut self) -> Parsed<i64> {
        self.array().map(i64::from_le_bytes)
    }

    pub(crate) fn raw(&mut self, len: u64, out: &mut Vec<u8>) -> Parsed<()> {
        self.pieces(len, |piece| out.extend_from_slice(piece))
    }

    pub(crate) fn length(&mut self) -> Parsed<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    fn length_after(&mut self, first: u8) -> Parsed<u64> {
        match first {
            ..prefixes::LENGTH_14 => Ok(first.into()),
            prefixes::LENGTH_14..prefixes::LENGTH_32 => {
                Ok(u16::from_be_bytes([first - prefixes::LENGTH_14, self.byte()?]).into())
            }
            prefixes::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefixes::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Cause::Damaged("a length has an unknown encoding")),
        }
    }

    /// Reads a string into `buffer`, in place of what that held.
    pub(crate) fn string_in<'a>(&mut self, buffer: &'a mut Vec<u8>) -> Parsed<&'a [u8]> {
        buffer.clear();
        let mut spell = |number: i32| buffer.extend(itoa::Buffer::new().format(number).bytes());
        match self.byte()? {
            prefixes::INT_8 => spell(i8::from_le_bytes(self.array()?).into()),
            prefixes::INT_16 => spell(i16::from_le_bytes(self.array()?).into()),
            prefixes::INT_32 => spell(i32::from_le_bytes(self.array()?)),
            prefixes::LZF => {
                let (packed_len, len, mut packed) = (self.length()?, self.length()?, Vec::new());
                self.raw(packed_len, &mut packed)?;
                lzf::decompress(&packed, len, buffer)?;
            }
            first => {
                let len = self.length_after(first)?;
                self.raw(len, buffer)?;
            }
        }
        Ok(buffer)
    }

    pub(crate) fn string(&mut self) -> Parsed<Vec<u8>> {
        let mut string = Vec::new();
        self.string_in(&mut string)?;
        Ok(string)
    }
}
