//! Finds where a reply ends without building it.

use super::{ProtocolError, short_length};
use crate::number::parse_i64;

/// The first element of a reply: a whole scalar, or the header of an aggregate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The type byte.
    pub kind: u8,
    /// How many replies follow as its parts. A map has two for each pair.
    pub children: usize,
    /// The element's length in bytes, without its parts. A string's may exceed what has arrived.
    pub len: usize,
}

impl Header {
    /// Reads the element at the start of `input`, once its first line is there.
    #[inline]
    pub fn parse(input: &[u8]) -> Result<Option<Header>, ProtocolError> {
        let Some(&kind) = input.first() else { return Ok(None) };
        let scalar = |len| Header { kind, children: 0, len };
        Ok(match kind {
            b'$' | b'=' | b'!' => {
                length(input)?.map(|(len, end)| scalar(len.map_or(end, |len| end + len + 2)))
            }
            b'+' | b'-' | b':' | b',' | b'(' | b'#' | b'_' => line_len(input)?.map(scalar),
            b'*' | b'~' | b'>' | b'%' | b'|' => length(input)?.map(|(count, len)| {
                let count = count.unwrap_or(0);
                let children = match kind {
                    b'%' => count * 2,
                    // Attributes come before the reply that they describe.
                    b'|' => count * 2 + 1,
                    _ => count,
                };
                Header { kind, children, len }
            }),
            _ => return Err(ProtocolError::UnknownReplyType(kind)),
        })
    }
}

/// The length of the first line, CRLF included.
#[inline]
pub(super) fn line_len(input: &[u8]) -> Result<Option<usize>, ProtocolError> {
    if input.starts_with(b"+OK\r\n") {
        return Ok(Some(5));
    }
    match memchr::memchr(b'\n', input) {
        None => Ok(None),
        Some(end) if input[..end].ends_with(b"\r") => Ok(Some(end + 1)),
        Some(_) => Err(ProtocolError::MalformedReply),
    }
}

/// The number on the first line (`None` for -1, which means null), and that line's length.
#[inline]
fn length(input: &[u8]) -> Result<Option<(Option<usize>, usize)>, ProtocolError> {
    /// No real length is near this, and sums of such lengths cannot overflow.
    const MAX_LENGTH: i64 = (usize::MAX >> 3) as i64;
    if let Some((len, end)) = short_length(input, 1) {
        return Ok(Some((Some(len), end)));
    }
    let Some(end) = line_len(input)? else { return Ok(None) };
    match parse_i64(&input[1..end - 2]) {
        Some(-1) => Ok(Some((None, end))),
        Some(len @ 0..=MAX_LENGTH) => Ok(Some((Some(len as usize), end))),
        _ => Err(ProtocolError::MalformedReply),
    }
}

/// A resumable search for the end of a reply. It counts parts, so nesting costs it nothing.
#[derive(Clone, Debug, Default)]
pub struct ReplyScanner {
    /// Where the next element starts; 0 between replies.
    position: usize,
    missing_elements: usize,
}

impl ReplyScanner {
    /// The length of the reply that starts at `input[0]`, once it is whole.
    ///
    /// After `Ok(None)`, call again with the same bytes and more.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        if self.position == 0 {
            self.missing_elements = 1;
        }
        while self.missing_elements > 0 {
            let Some(rest) = input.get(self.position..) else { return Ok(None) };
            let Some(header) = Header::parse(rest)? else { return Ok(None) };
            self.position += header.len;
            self.missing_elements = (self.missing_elements - 1).saturating_add(header.children);
        }
        Ok((self.position <= input.len()).then(|| std::mem::take(&mut self.position)))
    }

    /// How many bytes, from its start, the unfinished reply is known to need.
    pub fn wanted_len(&self) -> usize {
        self.position
    }
}

/// The length of the reply at the start of `input`, if it is whole.
#[inline]
pub fn frame_len(input: &[u8]) -> Result<Option<usize>, ProtocolError> {
    ReplyScanner::default().scan(input)
}
