//! A request's arguments, borrowed or owned.

use std::fmt;
use std::ops::Index;

use super::{write_bulk, write_header};

/// Where one argument lies in a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) start: usize,
    pub(super) end: usize,
}

/// A view of a request's arguments. The command's name is argument 0.
#[derive(Clone, Copy, Default)]
pub struct Argv<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Argv<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8], spans: &'a [Span]) -> Argv<'a> {
        Argv { bytes, spans }
    }

    /// How many arguments there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Whether there is no argument.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.start..span.end])
    }

    /// The arguments in order.
    #[inline]
    pub fn iter(&self) -> ArgvIter<'a> {
        ArgvIter { bytes: self.bytes, spans: self.spans.iter() }
    }

    /// All but the first `count` arguments.
    #[inline]
    pub fn skip(self, count: usize) -> Argv<'a> {
        Argv { spans: &self.spans[count.min(self.len())..], ..self }
    }

    /// At most the first `count` arguments.
    #[inline]
    pub fn take(self, count: usize) -> Argv<'a> {
        Argv { spans: &self.spans[..count.min(self.len())], ..self }
    }

    /// A copy that outlives the buffer.
    pub fn to_owned(self) -> OwnedArgv {
        let mut owned = OwnedArgv {
            bytes: Vec::with_capacity(self.iter().map(<[u8]>::len).sum()),
            spans: Vec::with_capacity(self.len()),
        };
        owned.extend(self);
        owned
    }

    /// Appends the arguments to `out` as a RESP request.
    pub fn encode(&self, out: &mut Vec<u8>) {
        write_header(out, b'*', self.len());
        self.iter().for_each(|argument| write_bulk(out, argument));
    }
}

impl Index<usize> for Argv<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        let span = self.spans[index];
        &self.bytes[span.start..span.end]
    }
}

impl<'a> IntoIterator for Argv<'a> {
    type Item = &'a [u8];
    type IntoIter = ArgvIter<'a>;

    #[inline]
    fn into_iter(self) -> ArgvIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for Argv<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(String::from_utf8_lossy)).finish()
    }
}

/// The iterator over an [`Argv`].
#[derive(Clone, Debug)]
pub struct ArgvIter<'a> {
    bytes: &'a [u8],
    spans: std::slice::Iter<'a, Span>,
}

impl<'a> Iterator for ArgvIter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.spans.next().map(|span| &self.bytes[span.start..span.end])
    }

    #[inline]
    fn nth(&mut self, n: usize) -> Option<&'a [u8]> {
        self.spans.nth(n).map(|span| &self.bytes[span.start..span.end])
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.spans.size_hint()
    }
}

impl DoubleEndedIterator for ArgvIter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.spans.next_back().map(|span| &self.bytes[span.start..span.end])
    }
}

impl ExactSizeIterator for ArgvIter<'_> {}

/// Arguments that own their bytes, in two allocations however many there are.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct OwnedArgv {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgv {
    /// Appends an argument.
    pub fn push(&mut self, argument: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(argument);
        self.spans.push(Span { start, end: self.bytes.len() });
    }

    /// Removes every argument and keeps the memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    /// A view of the arguments.
    #[inline]
    pub fn argv(&self) -> Argv<'_> {
        Argv::new(&self.bytes, &self.spans)
    }

    /// The total length of the arguments.
    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }
}

impl<A: AsRef<[u8]>> Extend<A> for OwnedArgv {
    fn extend<I: IntoIterator<Item = A>>(&mut self, arguments: I) {
        arguments.into_iter().for_each(|argument| self.push(argument.as_ref()));
    }
}

impl<A: AsRef<[u8]>> FromIterator<A> for OwnedArgv {
    fn from_iter<I: IntoIterator<Item = A>>(arguments: I) -> OwnedArgv {
        let mut owned = OwnedArgv::default();
        owned.extend(arguments);
        owned
    }
}

impl fmt::Debug for OwnedArgv {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.argv().fmt(f)
    }
}

/// Appends a request to `out`.
pub fn encode_command(out: &mut Vec<u8>, args: &[&[u8]]) {
    write_header(out, b'*', args.len());
    args.iter().for_each(|argument| write_bulk(out, argument));
}
