//! RESP2 and RESP3: reading requests, writing replies, and finding or parsing replies.

mod argv;
mod budget;
mod inline;
mod reply;
mod request;
mod scan;
#[cfg(test)]
mod tests;
mod value;

pub use argv::{Argv, ArgvIter, OwnedArgv, encode_command};
pub use budget::ReplyBudget;
pub use inline::split_words;
pub use reply::{OpenAggregate, Reply, write_bulk, write_header};
pub use request::{RequestLimits, RequestParser};
pub use scan::{Header, ReplyScanner, frame_len};
pub use value::Value;

/// The version of RESP that a connection speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// What every connection starts with.
    #[default]
    Resp2,
    /// Chosen with `HELLO 3`.
    Resp3,
}

impl Protocol {
    /// The protocol with this version number.
    pub fn from_version(version: i64) -> Option<Protocol> {
        match version {
            2 => Some(Protocol::Resp2),
            3 => Some(Protocol::Resp3),
            _ => None,
        }
    }

    /// The version number, 2 or 3.
    pub fn version(self) -> u8 {
        match self {
            Protocol::Resp2 => 2,
            Protocol::Resp3 => 3,
        }
    }
}

/// Whether an error, given without its `-`, is one by which a cluster's node turns a request away
/// without applying it.
pub fn is_refusal(error: &[u8]) -> bool {
    let code = error.split(|&byte| byte == b' ').next().unwrap_or_default();
    matches!(code, b"MOVED" | b"ASK" | b"TRYAGAIN" | b"CLUSTERDOWN" | b"LOADING")
}

/// Bytes that are not RESP. Nothing after them on the connection can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: invalid multibulk length")]
    InvalidMultibulkLength,
    #[error("Protocol error: invalid bulk length")]
    InvalidBulkLength,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedMultibulkLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("Protocol error: too big mbulk count string")]
    MultibulkCountTooLong,
    #[error("Protocol error: too big bulk count string")]
    BulkCountTooLong,
    #[error("Protocol error: too big inline request")]
    InlineTooLong,
    #[error("Protocol error: too big request")]
    RequestTooLong,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: invalid CRLF in request")]
    MissingCrlf,
    #[error("Protocol error: unknown reply type '{}'", .0.escape_ascii())]
    UnknownReplyType(u8),
    #[error("Protocol error: malformed reply")]
    MalformedReply,
    #[error("Protocol error: reply nested too deeply")]
    NestedTooDeeply,
}

impl From<ProtocolError> for std::io::Error {
    fn from(error: ProtocolError) -> std::io::Error {
        std::io::Error::new(std::io::ErrorKind::InvalidData, error)
    }
}

/// Reads the usual length line, a few digits and CRLF, from `input[at..]`.
///
/// Returns the length and where the line ends, or `None` for anything else, valid or not.
#[inline(always)]
fn short_length(input: &[u8], at: usize) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input.get(at..)? {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Some((digit(a), at + 3)),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((digit(a) * 10 + digit(b), at + 4))
        }
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((digit(a) * 100 + digit(b) * 10 + digit(c), at + 5))
        }
        _ => None,
    }
}
