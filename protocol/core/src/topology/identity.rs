//! Node IDs and epochs.

use std::fmt;

/// A node's permanent name: 40 lower-case hexadecimal characters.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u8; NodeId::LEN]);

impl NodeId {
    /// The length of an ID's text.
    pub const LEN: usize = 40;

    /// Reads an ID.
    pub fn parse(text: &[u8]) -> Option<NodeId> {
        let text: [u8; Self::LEN] = text.try_into().ok()?;
        text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')).then_some(NodeId(text))
    }

    /// The ID that spells out these random bytes.
    pub fn from_random(bytes: [u8; 20]) -> NodeId {
        NodeId(std::array::from_fn(|index| {
            let byte = bytes[index / 2];
            let nibble = if index % 2 == 0 { byte >> 4 } else { byte & 0xf };
            b"0123456789abcdef"[usize::from(nibble)]
        }))
    }

    /// The ID's text as bytes.
    pub const fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }

    /// The ID's text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("an ID is hexadecimal")
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// The cluster's logical clock. Of two claims to a slot, the one with the higher epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Redis reads epochs as signed numbers.
    pub const MAX: Epoch = Epoch(i64::MAX as u64);
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
