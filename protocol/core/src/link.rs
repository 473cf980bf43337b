//! What both ends of a link to a slotmesh node agree on. `docs/proxy-link.md` tells how it is used.

use crate::resp::Protocol;
use crate::slot::Slot;

/// The version that [`OPEN`] asks for.
pub const VERSION: &str = "1";
/// The request that makes a connection a link.
pub const OPEN: [&[u8]; 3] = [b"MESH", b"LINK", VERSION.as_bytes()];
/// The same, for a link on which a refusal also stops the requests behind it.
pub const OPEN_FENCED: [&[u8]; 4] = [OPEN[0], OPEN[1], OPEN[2], b"FENCE"];

/// A placeholder in a link's replies for a reply that is sent later, out of order.
pub const DEFERRED: u8 = b'^';
/// The size of the header of such a late reply: [`SessionHeader::MARK`] and the session's ID.
pub const LATE_HEADER_BYTES: usize = 9;

/// Starts every error which means that nothing was applied, and the request can be sent again.
pub const TRY_AGAIN: &str = "TRYAGAIN mesh: ";
/// Follows [`TRY_AGAIN`] if the node is well, but the session's replies must be read first.
pub const BACKED_UP: &str = "this session has too many replies unsent";

/// The slot whose master takes pub/sub, and whatever else has no key. All agree on it, so that node
/// sees every subscriber and puts all messages in one order.
pub const HUB: Slot = Slot::new(0).unwrap();

/// Says on whose behalf, and in what state, the requests after it run. The default is for those of
/// the link itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SessionHeader {
    /// Unique across proxies.
    pub session: u64,
    pub db: u16,
    pub protocol: Protocol,
}

impl SessionHeader {
    /// Starts a header, and a deferred reply.
    pub const MARK: u8 = b'@';
    pub const LEN: usize = 12;

    #[inline]
    pub fn decode(bytes: &[u8; Self::LEN]) -> Self {
        let [_, session @ .., db_low, db_high, protocol] = *bytes;
        SessionHeader {
            session: u64::from_le_bytes(session),
            db: u16::from_le_bytes([db_low, db_high]),
            protocol: if protocol == 3 { Protocol::Resp3 } else { Protocol::Resp2 },
        }
    }

    #[inline]
    pub fn encode(self) -> [u8; Self::LEN] {
        let mut bytes = [Self::MARK; Self::LEN];
        bytes[1..9].copy_from_slice(&self.session.to_le_bytes());
        bytes[9..11].copy_from_slice(&self.db.to_le_bytes());
        bytes[11] = self.protocol.version();
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_has_the_documented_bytes() {
        let header = SessionHeader { session: 0x0107, db: 2, protocol: Protocol::Resp3 };
        assert_eq!(&header.encode(), b"@\x07\x01\0\0\0\0\0\0\x02\0\x03");
        assert_eq!(SessionHeader::decode(&header.encode()), header);
    }
}
