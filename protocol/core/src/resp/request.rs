//! Finds a request's bounds and arguments in place, however its bytes arrive.

use super::argv::Span;
use super::{Argv, OwnedArgv, ProtocolError, short_length, split_words};
use crate::number::parse_i64;

/// The most arguments, and the longest one, that a client may send before it has authenticated.
const UNAUTHENTICATED_MAX_ARGUMENTS: usize = 10;
const UNAUTHENTICATED_MAX_BULK_BYTES: usize = 16 * 1024;

/// Room for more arguments than this is given back after the request that needed it.
const KEPT_SPANS: usize = 1024;

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestLimits {
    /// The longest argument (`proto-max-bulk-len`).
    pub max_bulk_bytes: usize,
    /// The most arguments.
    pub max_arguments: usize,
    /// The longest inline request or length line.
    pub max_inline_bytes: usize,
    /// The longest whole request (`client-query-buffer-limit`).
    pub max_request_bytes: usize,
    /// Whether the far tighter limits for a client that has yet to authenticate apply too.
    pub unauthenticated: bool,
}

impl Default for RequestLimits {
    fn default() -> RequestLimits {
        RequestLimits {
            max_bulk_bytes: 512 << 20,
            max_arguments: i32::MAX as usize,
            max_inline_bytes: 64 << 10,
            max_request_bytes: 1 << 30,
            unauthenticated: false,
        }
    }
}

/// A resumable reader of requests. It copies nothing but inline commands.
#[derive(Debug, Default)]
pub struct RequestParser {
    spans: Vec<Span>,
    inline: Option<Box<OwnedArgv>>,
    /// Where the unfinished frame's next element starts; 0 between frames.
    position: usize,
    missing_arguments: usize,
    /// How far the unfinished line has been searched for its end.
    searched: usize,
    wanted_len: usize,
}

impl RequestParser {
    /// Reads the request that starts at `input[0]`, and returns its length once it is whole.
    ///
    /// After `Ok(None)`, call again with the same bytes and more. After `Ok(Some(_))`,
    /// [`argv`](Self::argv) has the arguments and the next call starts a new request.
    #[inline]
    pub fn parse(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
    ) -> Result<Option<usize>, ProtocolError> {
        let outcome = match input.first() {
            None => return Ok(None),
            Some(b'*') => self.parse_multibulk(input, limits),
            Some(_) => self.parse_inline(input, limits),
        };
        if !matches!(outcome, Ok(None)) {
            (self.position, self.searched, self.wanted_len) = (0, 0, 0);
        }
        outcome
    }

    /// The arguments of the request just parsed from `input`; none for a blank line or `*0`.
    #[inline]
    pub fn argv<'a>(&'a self, input: &'a [u8]) -> Argv<'a> {
        match &self.inline {
            None => Argv::new(input, &self.spans),
            Some(words) => words.argv(),
        }
    }

    /// How many bytes, from its start, the unfinished request is known to need; 0 if unknown.
    pub fn wanted_len(&self) -> usize {
        self.wanted_len
    }

    #[inline]
    fn parse_multibulk(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
    ) -> Result<Option<usize>, ProtocolError> {
        if self.position == 0 {
            let Some((count, end)) = self.argument_count(input, limits)? else { return Ok(None) };
            self.spans.clear();
            self.spans.shrink_to(KEPT_SPANS);
            self.inline = None;
            (self.missing_arguments, self.position) = (count, end);
        }
        while self.missing_arguments > 0 {
            let Some((len, start)) = self.bulk_length(input, limits)? else { return Ok(None) };
            let end = start + len;
            if end + 2 > limits.max_request_bytes {
                return Err(ProtocolError::RequestTooLong);
            }
            match input.get(end..end + 2) {
                Some(b"\r\n") => self.spans.push(Span { start, end }),
                Some(_) => return Err(ProtocolError::MissingCrlf),
                None => {
                    self.wanted_len = end + 2;
                    return Ok(None);
                }
            }
            self.position = end + 2;
            self.missing_arguments -= 1;
        }
        Ok(Some(self.position))
    }

    #[inline]
    fn argument_count(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
    ) -> Result<Option<(usize, usize)>, ProtocolError> {
        let (count, end) = match short_length(input, 1) {
            Some(found) => found,
            None => {
                let line = self.line(input, limits, ProtocolError::MultibulkCountTooLong)?;
                let Some((text, end)) = line else { return Ok(None) };
                let count = parse_i64(text).ok_or(ProtocolError::InvalidMultibulkLength)?;
                (usize::try_from(count).unwrap_or(0), end)
            }
        };
        if count > limits.max_arguments {
            Err(ProtocolError::InvalidMultibulkLength)
        } else if limits.unauthenticated && count > UNAUTHENTICATED_MAX_ARGUMENTS {
            Err(ProtocolError::UnauthenticatedMultibulkLength)
        } else {
            Ok(Some((count, end)))
        }
    }

    #[inline]
    fn bulk_length(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
    ) -> Result<Option<(usize, usize)>, ProtocolError> {
        match input.get(self.position) {
            None => return Ok(None),
            Some(b'$') => {}
            Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
        }
        let (len, end) = match short_length(input, self.position + 1) {
            Some(found) => found,
            None => {
                let line = self.line(input, limits, ProtocolError::BulkCountTooLong)?;
                let Some((text, end)) = line else { return Ok(None) };
                let len = parse_i64(text).and_then(|len| usize::try_from(len).ok());
                (len.ok_or(ProtocolError::InvalidBulkLength)?, end)
            }
        };
        if len > limits.max_bulk_bytes {
            Err(ProtocolError::InvalidBulkLength)
        } else if limits.unauthenticated && len > UNAUTHENTICATED_MAX_BULK_BYTES {
            Err(ProtocolError::UnauthenticatedBulkLength)
        } else {
            Ok(Some((len, end)))
        }
    }

    /// The text of the length line at `position`, without its type byte, and where the line ends.
    #[inline(never)]
    fn line<'a>(
        &mut self,
        input: &'a [u8],
        limits: &RequestLimits,
        too_long: ProtocolError,
    ) -> Result<Option<(&'a [u8], usize)>, ProtocolError> {
        let Some(end) = self.find(b'\r', input, limits, too_long)? else { return Ok(None) };
        match input.get(end + 1) {
            None => Ok(None),
            Some(b'\n') => Ok(Some((&input[self.position + 1..end], end + 2))),
            Some(_) => Err(ProtocolError::MissingCrlf),
        }
    }

    /// Looks for the byte that ends the line at `position`, never through the same bytes twice.
    fn find(
        &mut self,
        terminator: u8,
        input: &[u8],
        limits: &RequestLimits,
        too_long: ProtocolError,
    ) -> Result<Option<usize>, ProtocolError> {
        let bound = self.position.saturating_add(limits.max_inline_bytes);
        let window = &input[..input.len().min(bound.saturating_add(1))];
        let from = self.searched.max(self.position).min(window.len());
        let found = memchr::memchr(terminator, &window[from..]).map(|offset| from + offset);
        self.searched = found.unwrap_or(window.len());
        if self.searched > bound { Err(too_long) } else { Ok(found) }
    }

    #[inline(never)]
    fn parse_inline(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
    ) -> Result<Option<usize>, ProtocolError> {
        let Some(end) = self.find(b'\n', input, limits, ProtocolError::InlineTooLong)? else {
            return Ok(None);
        };
        let line = &input[..end];
        self.inline = Some(Box::new(split_words(line.strip_suffix(b"\r").unwrap_or(line))?));
        Ok(Some(end + 1))
    }
}
