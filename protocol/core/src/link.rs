//! What both ends of a link to a slotmesh node agree on. `docs/proxy-link.md` tells how it is used.

use crate::resp::{Protocol, ProtocolError, ReplyScanner};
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

/// One thing that a node sends on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// The reply to the oldest request that has had no answer.
    Reply(&'a [u8]),
    /// That request's reply comes later.
    Deferred,
    /// The reply to the oldest deferred request of a session.
    Late { session: u64, reply: &'a [u8] },
}

/// Finds the frames in what a node sends. It remembers how far it has read into an incomplete one, so
/// the next call must start at the same byte.
#[derive(Default)]
pub struct Decoder(ReplyScanner);

impl Decoder {
    /// Whether a frame with this first byte is anything but a [`Frame::Reply`].
    #[inline]
    pub fn is_mark(byte: u8) -> bool {
        matches!(byte, DEFERRED | SessionHeader::MARK)
    }

    /// The frame at the front of `input` and its length, or `None` if it is incomplete.
    pub fn next<'a>(
        &mut self,
        input: &'a [u8],
    ) -> Result<Option<(usize, Frame<'a>)>, ProtocolError> {
        Ok(match input {
            [DEFERRED, ..] => Some((1, Frame::Deferred)),
            [SessionHeader::MARK, rest @ ..] => {
                let Some((session, rest)) = rest.split_first_chunk() else { return Ok(None) };
                let session = u64::from_le_bytes(*session);
                let late =
                    |len| (LATE_HEADER_BYTES + len, Frame::Late { session, reply: &rest[..len] });
                self.next_plain(rest)?.map(late)
            }
            _ => self.next_plain(input)?.map(|len| (len, Frame::Reply(&input[..len]))),
        })
    }

    /// The length of the reply at the front of `input`, where no mark can come.
    #[inline(always)]
    pub fn next_plain(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        self.0.scan(input)
    }

    /// How long the incomplete reply is known to be.
    pub fn wanted_len(&self) -> usize {
        self.0.wanted_len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_found_once_its_last_byte_has_come() {
        let late = Frame::Late { session: 7, reply: b":1\r\n" };
        let frames = [
            (&b"^"[..], Frame::Deferred),
            (b"+a\r\n", Frame::Reply(b"+a\r\n")),
            (b"@\x07\0\0\0\0\0\0\0:1\r\n", late),
        ];
        let mut decoder = Decoder::default();
        for (bytes, frame) in frames {
            (0..bytes.len()).for_each(|len| assert_eq!(decoder.next(&bytes[..len]), Ok(None)));
            assert_eq!(decoder.next(bytes), Ok(Some((bytes.len(), frame))));
        }
    }

    #[test]
    fn a_header_has_the_documented_bytes() {
        let header = SessionHeader { session: 0x0107, db: 2, protocol: Protocol::Resp3 };
        assert_eq!(&header.encode(), b"@\x07\x01\0\0\0\0\0\0\x02\0\x03");
        assert_eq!(SessionHeader::decode(&header.encode()), header);
    }
}
