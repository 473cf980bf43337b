//! An error that is a reply to the client.

use std::borrow::Cow;
use std::fmt;

use slotmesh_core::resp::ReplyBudget;

pub type CommandResult<T = ()> = Result<T, Error>;

/// The text of an error reply, starting with its code: `ERR syntax error`.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Error = Error::new("ERR syntax error");
    pub const WRONG_TYPE: Error =
        Error::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Error = Error::new("ERR value is not an integer or out of range");
    pub const NOT_POSITIVE: Error = Error::new("ERR value is out of range, must be positive");
    pub const NOT_FLOAT: Error = Error::new("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Error = Error::new("ERR no such key");
    pub const NO_SUCH_DB: Error = Error::new("ERR DB index is out of range");
    pub const OVERFLOW: Error = Error::new("ERR increment or decrement would overflow");
    pub const REPLY_TOO_LONG: Error = Error::new(ReplyBudget::EXCEEDED);

    pub const fn new(text: &'static str) -> Self {
        Error(Cow::Borrowed(text.as_bytes()))
    }

    /// An error whose text is put together at run time.
    pub fn text(text: impl Into<Vec<u8>>) -> Self {
        Error(Cow::Owned(text.into()))
    }

    /// An error that quotes the client's bytes, which need not be UTF-8.
    pub fn joined(parts: &[&[u8]]) -> Self {
        Error::text(parts.concat())
    }

    pub fn arity(command: &str) -> Self {
        Error::text(format!("ERR wrong number of arguments for '{command}' command"))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
