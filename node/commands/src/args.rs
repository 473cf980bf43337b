//! A typed cursor over a command's arguments.

use std::ops::RangeInclusive;

use slotmesh_core::command::Spec;
use slotmesh_core::number::{parse_f64, parse_i64};
use slotmesh_core::resp::Argv;

use crate::{CommandResult, Error};

/// Longer than any option word of any command.
const MAX_KEYWORD_BYTES: usize = 31;

/// The arguments of a command that are still to be read. Running out of them is a syntax error.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    argv: Argv<'a>,
    spec: &'static Spec,
    next: usize,
}

impl<'a> Args<'a> {
    /// Starts after the command's name, and its subcommand if it has one.
    #[inline]
    pub fn new(spec: &'static Spec, argv: Argv<'a>) -> Self {
        Args { argv, spec, next: 1 + usize::from(spec.is_subcommand()) }
    }

    /// The whole request, name included.
    pub fn argv(&self) -> Argv<'a> {
        self.argv
    }

    pub fn spec(&self) -> &'static Spec {
        self.spec
    }

    /// The index in [`Args::argv`] of the next argument.
    pub fn position(&self) -> usize {
        self.next
    }

    /// How many arguments are left.
    #[inline]
    pub fn len(&self) -> usize {
        self.argv.len().saturating_sub(self.next)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn peek(&self) -> Option<&'a [u8]> {
        self.argv.get(self.next)
    }

    #[inline]
    pub fn optional(&mut self) -> Option<&'a [u8]> {
        let argument = self.peek()?;
        self.next += 1;
        Some(argument)
    }

    #[inline]
    pub fn bytes(&mut self) -> CommandResult<&'a [u8]> {
        self.optional().ok_or(Error::SYNTAX)
    }

    #[inline]
    pub fn key(&mut self) -> CommandResult<&'a [u8]> {
        self.bytes()
    }

    #[inline]
    pub fn integer(&mut self) -> CommandResult<i64> {
        parse_i64(self.bytes()?).ok_or(Error::NOT_INTEGER)
    }

    /// An integer in `range`, with one error for both a malformed and an outlying one.
    pub fn integer_or(&mut self, range: RangeInclusive<i64>, error: Error) -> CommandResult<i64> {
        parse_i64(self.bytes()?).filter(|value| range.contains(value)).ok_or(error)
    }

    /// An integer in `range`, with Redis's error that names the range.
    pub fn integer_in(&mut self, range: RangeInclusive<i64>) -> CommandResult<i64> {
        let value = self.integer()?;
        if range.contains(&value) {
            return Ok(value);
        }
        let (min, max) = range.into_inner();
        Err(Error::text(format!("ERR value is out of range, value must between {min} and {max}")))
    }

    /// A count of zero or more.
    pub fn count(&mut self) -> CommandResult<usize> {
        self.integer_or(0..=i64::MAX, Error::NOT_POSITIVE).map(|count| count as usize)
    }

    pub fn float(&mut self) -> CommandResult<f64> {
        parse_f64(self.bytes()?).ok_or(Error::NOT_FLOAT)
    }

    /// A timeout in seconds, as the milliseconds to wait. `None` is for ever.
    pub fn timeout_seconds(&mut self, now_ms: u64) -> CommandResult<Option<u64>> {
        let not_float = Error::new("ERR timeout is not a float or out of range");
        let seconds = parse_f64(self.bytes()?).ok_or(not_float)?;
        timeout((seconds * 1000.0).ceil() as i64, now_ms)
    }

    /// A timeout in milliseconds. `None` is for ever.
    pub fn timeout_ms(&mut self, now_ms: u64) -> CommandResult<Option<u64>> {
        let not_integer = Error::new("ERR timeout is not an integer or out of range");
        timeout(parse_i64(self.bytes()?).ok_or(not_integer)?, now_ms)
    }

    /// The next argument as an option word, or `None` at the end.
    pub fn keyword(&mut self) -> Option<Keyword<'a>> {
        self.optional().map(Keyword::new)
    }

    /// Takes the next argument if it is `word`, in either case.
    pub fn accept(&mut self, word: &str) -> bool {
        let found = self.peek().is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()));
        self.next += usize::from(found);
        found
    }

    /// Takes the next `count` arguments.
    pub fn take(&mut self, count: usize) -> CommandResult<Argv<'a>> {
        if count > self.len() {
            return Err(Error::SYNTAX);
        }
        let taken = self.argv.skip(self.next).take(count);
        self.next += count;
        Ok(taken)
    }

    /// Takes all that is left.
    pub fn rest(&mut self) -> Argv<'a> {
        let rest = self.argv.skip(self.next.min(self.argv.len()));
        self.next = self.argv.len();
        rest
    }

    /// Takes all that is left, two by two. An odd number is an arity error.
    pub fn pairs(
        &mut self,
    ) -> CommandResult<impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a>> {
        if !self.len().is_multiple_of(2) {
            return Err(self.arity_error());
        }
        let rest = self.rest();
        let at = move |index| rest.get(index).unwrap_or_default();
        Ok((0..rest.len() / 2).map(move |pair| (at(2 * pair), at(2 * pair + 1))))
    }

    /// Checks that nothing is left.
    pub fn end(&self) -> CommandResult {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }

    pub fn arity_error(&self) -> Error {
        Error::arity(self.spec.name)
    }

    /// Redis's error for a subcommand with the wrong options.
    pub fn subcommand_error(&self) -> Error {
        let command = self.argv[0].to_ascii_uppercase();
        let subcommand = self.argv.get(1).unwrap_or_default();
        let start = b"ERR unknown subcommand or wrong number of arguments for '";
        Error::joined(&[start, subcommand, b"'. Try ", &command, b" HELP."])
    }
}

fn timeout(wait_ms: i64, now_ms: u64) -> CommandResult<Option<u64>> {
    match u64::try_from(wait_ms) {
        Err(_) => Err(Error::new("ERR timeout is negative")),
        Ok(0) => Ok(None),
        Ok(ms) if ms + now_ms > i64::MAX as u64 => Err(Error::new("ERR timeout is out of range")),
        Ok(ms) => Ok(Some(ms)),
    }
}

/// An option word, to be matched in upper case: `match word.upper() { b"NX" => .. }`.
#[derive(Clone, Copy)]
pub struct Keyword<'a> {
    original: &'a [u8],
    upper: [u8; MAX_KEYWORD_BYTES],
}

impl<'a> Keyword<'a> {
    pub fn new(original: &'a [u8]) -> Self {
        let mut upper = [0; MAX_KEYWORD_BYTES];
        for (to, from) in upper.iter_mut().zip(original) {
            *to = from.to_ascii_uppercase();
        }
        Keyword { original, upper }
    }

    /// The word in upper case. One too long to be an option is empty.
    pub fn upper(&self) -> &[u8] {
        self.upper.get(..self.original.len()).unwrap_or_default()
    }

    /// The word as the client wrote it.
    pub fn original(&self) -> &'a [u8] {
        self.original
    }
}
