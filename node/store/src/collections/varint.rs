//! Integers of seven bits a byte, low bits first. Only for bytes that this crate wrote.

use std::ops::Deref;

/// An encoded integer.
pub(crate) struct Varint {
    bytes: [u8; 10],
    len: u8,
}

impl Varint {
    #[inline]
    pub fn new(mut value: u64) -> Self {
        let (mut bytes, mut last) = ([0; 10], 0);
        while value >= 0x80 {
            bytes[last] = value as u8 | 0x80;
            value >>= 7;
            last += 1;
        }
        bytes[last] = value as u8;
        Varint { bytes, len: last as u8 + 1 }
    }

    /// The prefix that gives the length of `text`.
    #[inline]
    pub fn length_of(text: &[u8]) -> Self {
        Varint::new(text.len() as u64)
    }
}

impl Deref for Varint {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

#[inline]
pub fn push(out: &mut Vec<u8>, value: u64) {
    out.extend_from_slice(&Varint::new(value));
}

/// Reads an integer off the front of `input`.
#[inline]
pub fn take(input: &mut &[u8]) -> u64 {
    if let [byte @ ..0x80, rest @ ..] = *input {
        *input = rest;
        return u64::from(*byte);
    }
    let (mut value, mut shift) = (0, 0);
    while let [byte, rest @ ..] = *input {
        *input = rest;
        value |= u64::from(byte & 0x7f) << shift;
        if *byte < 0x80 {
            break;
        }
        shift += 7;
    }
    value
}

/// Reads a length, and then that many bytes, off the front of `input`.
#[inline]
pub fn take_text<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let len = take(input) as usize;
    let (text, rest) = input.split_at(len);
    *input = rest;
    text
}
