//! Writes replies, in the form that the connection's protocol version has for each.

use super::Protocol;
use crate::number::format_f64;

/// Appends a type byte, a length and CRLF.
#[inline]
pub fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    match len {
        0..10 => out.extend_from_slice(&[kind, b'0' + len as u8, b'\r', b'\n']),
        10..100 => {
            let (tens, units) = (len as u8 / 10, len as u8 % 10);
            out.extend_from_slice(&[kind, b'0' + tens, b'0' + units, b'\r', b'\n']);
        }
        _ => write_line(out, kind, itoa::Buffer::new().format(len).as_bytes()),
    }
}

/// Appends a bulk string.
#[inline]
pub fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn write_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// The place where an aggregate of unknown length begins.
#[derive(Debug)]
#[must_use = "an open aggregate has no header until it is closed"]
pub struct OpenAggregate(usize);

/// A buffer of replies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    bytes: Vec<u8>,
    protocol: Protocol,
}

impl Reply {
    /// An empty buffer.
    pub fn new(protocol: Protocol) -> Reply {
        Reply { bytes: Vec::new(), protocol }
    }

    /// The protocol that replies are written in.
    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Changes the protocol of later replies.
    #[inline]
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Whether replies are written in RESP3.
    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// How many bytes are written.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Whether nothing is written.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Takes back everything after the first `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
    }

    /// Takes back everything.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
    }

    /// What is written.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The buffer itself.
    #[inline]
    pub fn buffer_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// What is written.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// Bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// `+OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A simple string. CR and LF become spaces.
    pub fn status(&mut self, text: &str) {
        self.one_line(b'+', text.as_bytes());
    }

    /// An error, which starts with its code, as in `ERR no such key`. CR and LF become spaces.
    pub fn error(&mut self, message: impl AsRef<[u8]>) {
        self.one_line(b'-', message.as_ref());
    }

    /// An integer.
    #[inline]
    pub fn integer(&mut self, value: i64) {
        write_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        write_header(&mut self.bytes, b':', count);
    }

    /// A bulk string.
    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        write_bulk(&mut self.bytes, bytes.as_ref());
    }

    /// A bulk string, or null.
    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An integer's digits as a bulk string.
    pub fn bulk_integer(&mut self, value: i64) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    /// A double; a bulk string in RESP2.
    pub fn double(&mut self, value: f64) {
        self.line_or_bulk(b',', &format_f64(value));
    }

    /// An integer of any size; a bulk string in RESP2.
    pub fn big_number(&mut self, digits: &[u8]) {
        self.line_or_bulk(b'(', digits);
    }

    /// A boolean; 1 or 0 in RESP2.
    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.count(usize::from(value)),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// Null in place of a string.
    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// Null in place of an array.
    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// Plain text for people to read; a bulk string in RESP2.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim_as(b"txt", text.as_ref());
    }

    /// Text in a named format; a bulk string in RESP2.
    pub fn verbatim_as(&mut self, format: &[u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(&mut self.bytes, b'=', text.len() + 4);
        self.raw(format);
        write_line(&mut self.bytes, b':', text);
    }

    /// The header of an array of `len` replies.
    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    /// The header of a map of `pairs` keys and values; a flat array in RESP2.
    #[inline]
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => write_header(&mut self.bytes, b'%', pairs),
        }
    }

    /// The header of a set; an array in RESP2.
    pub fn set(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    /// The header of a message that answers no request; an array in RESP2.
    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    /// Begins an aggregate whose length is not yet known. Close inner ones first.
    pub fn open(&mut self) -> OpenAggregate {
        OpenAggregate(self.len())
    }

    /// Makes the `len` replies written since `open` an array.
    pub fn close_array(&mut self, open: OpenAggregate, len: usize) {
        self.close(open, |reply| reply.array(len));
    }

    /// Makes the `pairs` keys and values written since `open` a map.
    pub fn close_map(&mut self, open: OpenAggregate, pairs: usize) {
        self.close(open, |reply| reply.map(pairs));
    }

    /// Makes the `len` replies written since `open` a set.
    pub fn close_set(&mut self, open: OpenAggregate, len: usize) {
        self.close(open, |reply| reply.set(len));
    }

    fn close(&mut self, open: OpenAggregate, header: impl FnOnce(&mut Reply)) {
        let end = self.len();
        header(self);
        let header_len = self.len() - end;
        self.bytes[open.0..].rotate_right(header_len);
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.one_line(kind, text),
        }
    }

    fn one_line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        let flatten = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        self.bytes.extend(text.iter().map(flatten));
        self.raw(b"\r\n");
    }
}
