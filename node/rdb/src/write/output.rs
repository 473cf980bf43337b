//! Lengths and strings, written to a sink through a buffer, with their checksum.

use std::io::{self, Write};

use crc::{Digest, Table};
use slotmesh_core::number::parse_i64;

use crate::format::{CRC, prefixes};
use crate::lzf::Compressor;

const BUFFER_BYTES: usize = 64 * 1024;
/// Shorter strings gain nothing from compression. Longer ones would need a large second copy.
const COMPRESSED_LENGTHS: std::ops::RangeInclusive<usize> = 21..=16 << 20;
/// What compression must save to pay for its own header.
const MIN_SAVING_BYTES: usize = 5;

pub(crate) struct Output<W> {
    sink: W,
    buffer: Vec<u8>,
    checksum: Digest<'static, u64, Table<16>>,
    compressor: Option<Compressor>,
}

impl<W: Write> Output<W> {
    pub(crate) fn new(sink: W, compress: bool) -> Self {
        let compressor = compress.then(Compressor::default);
        Output { sink, buffer: Vec::new(), checksum: CRC.digest(), compressor }
    }

    #[inline]
    pub(crate) fn raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BUFFER_BYTES {
            self.drain()?;
            if bytes.len() > BUFFER_BYTES {
                self.checksum.update(bytes);
                return self.sink.write_all(bytes);
            }
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    fn drain(&mut self) -> io::Result<()> {
        self.checksum.update(&self.buffer);
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    pub(crate) fn count(&mut self, count: usize) -> io::Result<()> {
        self.length(count as u64)
    }

    pub(crate) fn length(&mut self, length: u64) -> io::Result<()> {
        let [.., a, b, c, d] = length.to_be_bytes();
        match length {
            0..0x40 => self.raw(&[d]),
            0x40..0x4000 => self.raw(&[prefixes::LENGTH_14 | c, d]),
            0x4000..0x1_0000_0000 => self.raw(&[prefixes::LENGTH_32, a, b, c, d]),
            _ => self.raw(&[prefixes::LENGTH_64]).and_then(|()| self.raw(&length.to_be_bytes())),
        }
    }

    pub(crate) fn string(&mut self, string: &[u8]) -> io::Result<()> {
        if let Some(number) = parse_i64(string).and_then(|number| i32::try_from(number).ok()) {
            let [a, b, c, d] = number.to_le_bytes();
            return match number {
                -0x80..0x80 => self.raw(&[prefixes::INT_8, a]),
                -0x8000..0x8000 => self.raw(&[prefixes::INT_16, a, b]),
                _ => self.raw(&[prefixes::INT_32, a, b, c, d]),
            };
        }
        let is_worth_trying = COMPRESSED_LENGTHS.contains(&string.len());
        let Some(mut compressor) = self.compressor.take_if(|_| is_worth_trying) else {
            return self.plain(string);
        };
        let packed = compressor.compress(string);
        if packed.len() + MIN_SAVING_BYTES > string.len() {
            self.plain(string)?;
        } else {
            self.raw(&[prefixes::LZF])?;
            self.count(packed.len())?;
            self.count(string.len())?;
            self.raw(packed)?;
        }
        self.compressor = Some(compressor);
        Ok(())
    }

    fn plain(&mut self, string: &[u8]) -> io::Result<()> {
        self.count(string.len())?;
        self.raw(string)
    }

    /// Ends with the checksum of all that came before, or with zero in its place.
    pub(crate) fn finish(mut self, with_checksum: bool) -> io::Result<W> {
        self.drain()?;
        let checksum = if with_checksum { self.checksum.finalize() } else { 0 };
        self.sink.write_all(&checksum.to_le_bytes())?;
        self.sink.flush()?;
        Ok(self.sink)
    }
}
