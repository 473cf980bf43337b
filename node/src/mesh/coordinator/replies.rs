//! Looks into replies that stay encoded.

use slotmesh_protocol::resp::{Protocol, Reply};

use super::Encoded;

pub(super) fn encode(protocol: Protocol, write: impl FnOnce(&mut Reply)) -> Encoded {
    let mut reply = Reply::new(protocol);
    write(&mut reply);
    reply.into_bytes()
}

pub(super) fn is_null(reply: &[u8]) -> bool {
    matches!(reply, b"_\r\n" | b"$-1\r\n" | b"*-1\r\n")
}

pub(super) fn is_error(reply: &[u8]) -> bool {
    reply.starts_with(b"-")
}

pub(super) fn integer(reply: &[u8]) -> Option<i64> {
    slotmesh_protocol::number::parse_i64(reply.strip_prefix(b":")?.trim_ascii_end())
}

/// The items of an aggregate reply, still encoded.
pub(super) fn items(reply: &[u8]) -> Vec<&[u8]> {
    let mut rest = memchr::memchr(b'\n', reply).map_or(&[][..], |end| &reply[end + 1..]);
    std::iter::from_fn(|| rest.split_off(..slotmesh_protocol::resp::frame_len(rest).ok()??))
        .collect()
}

/// The bytes of a bulk string.
pub(super) fn bulk(reply: &[u8]) -> Option<&[u8]> {
    let start = memchr::memchr(b'\n', reply.strip_prefix(b"$")?)? + 2;
    reply.get(start..)?.strip_suffix(b"\r\n")
}
