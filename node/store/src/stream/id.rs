//! The ID of a stream entry.

use std::fmt;
use std::ops::Deref;

/// A time in milliseconds and a sequence number within it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    /// No entry has this ID.
    pub const ZERO: StreamId = StreamId::new(0, 0);
    pub const MAX: StreamId = StreamId::new(u64::MAX, u64::MAX);

    pub const fn new(ms: u64, seq: u64) -> Self {
        StreamId { ms, seq }
    }

    pub fn successor(self) -> Option<StreamId> {
        self.number().checked_add(1).map(StreamId::from_number)
    }

    pub fn predecessor(self) -> Option<StreamId> {
        self.number().checked_sub(1).map(StreamId::from_number)
    }

    /// The form that RDB files use.
    pub fn to_be_bytes(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    pub fn from_be_bytes(bytes: [u8; 16]) -> Self {
        StreamId::from_number(u128::from_be_bytes(bytes))
    }

    /// The form that clients see, such as `1700000000000-3`.
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [0; MAX_TEXT_BYTES], len: 0 };
        text.push(itoa::Buffer::new().format(self.ms));
        text.push("-");
        text.push(itoa::Buffer::new().format(self.seq));
        text
    }

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    fn from_number(number: u128) -> Self {
        StreamId::new((number >> 64) as u64, number as u64)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.ms, self.seq)
    }
}

const MAX_TEXT_BYTES: usize = 41;

/// An ID as text, without an allocation.
#[derive(Clone, Copy)]
pub struct IdText {
    bytes: [u8; MAX_TEXT_BYTES],
    len: usize,
}

impl IdText {
    fn push(&mut self, part: &str) {
        self.bytes[self.len..][..part.len()].copy_from_slice(part.as_bytes());
        self.len += part.len();
    }
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
