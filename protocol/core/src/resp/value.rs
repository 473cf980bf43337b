//! A reply as a tree, for code that inspects replies and is not on a hot path.

use super::scan::line_len;
use super::{Header, ProtocolError, Reply, frame_len};
use crate::number::{parse_f64, parse_i64};

/// How deeply aggregates may nest in a [`Value`].
const MAX_DEPTH: usize = 128;

/// One reply. Attributes are dropped.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Null,
    NullArray,
    Array(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    Double(f64),
    Boolean(bool),
    /// The digits.
    BigNumber(Vec<u8>),
    /// The text, without its format.
    Verbatim(Vec<u8>),
}

impl Value {
    /// The reply at the start of `input` and its length, if it is whole.
    pub fn parse(input: &[u8]) -> Result<Option<(Value, usize)>, ProtocolError> {
        let Some(len) = frame_len(input)? else { return Ok(None) };
        Ok(Some((read(&mut &input[..len], 0)?, len)))
    }

    /// Writes the value in the buffer's protocol.
    pub fn write(&self, reply: &mut Reply) {
        match self {
            Value::Status(text) => reply.status(text),
            Value::Error(message) => reply.error(message),
            Value::Integer(value) => reply.integer(*value),
            Value::Bulk(bytes) => reply.bulk(bytes),
            Value::Null => reply.null(),
            Value::NullArray => reply.null_array(),
            Value::Array(items) => reply.array(items.len()),
            Value::Set(items) => reply.set(items.len()),
            Value::Push(items) => reply.push(items.len()),
            Value::Map(pairs) => {
                reply.map(pairs.len());
                for (key, value) in pairs {
                    key.write(reply);
                    value.write(reply);
                }
            }
            Value::Double(value) => reply.double(*value),
            Value::Boolean(value) => reply.boolean(*value),
            Value::BigNumber(digits) => reply.big_number(digits),
            Value::Verbatim(text) => reply.verbatim(text),
        }
        self.as_array().into_iter().flatten().for_each(|item| item.write(reply));
    }

    /// The bytes of a string of any kind. An error is not a string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Value::Status(text) => Some(text.as_bytes()),
            Value::Bulk(bytes) | Value::Verbatim(bytes) | Value::BigNumber(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The text of a string of any kind, if it is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    /// The value of an integer.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Value::Integer(value) => Some(*value),
            _ => None,
        }
    }

    /// The items of an array, set or push.
    pub fn as_array(&self) -> Option<&[Value]> {
        match self {
            Value::Array(items) | Value::Set(items) | Value::Push(items) => Some(items),
            _ => None,
        }
    }
}

/// Takes one value off the front of `input`, which holds all of it.
fn read(input: &mut &[u8], depth: usize) -> Result<Value, ProtocolError> {
    if depth > MAX_DEPTH {
        return Err(ProtocolError::NestedTooDeeply);
    }
    let header = Header::parse(input)?.ok_or(ProtocolError::MalformedReply)?;
    let element = input.split_off(..header.len).ok_or(ProtocolError::MalformedReply)?;
    let children = (0..header.children).map(|_| read(input, depth + 1));
    let mut children = children.collect::<Result<Vec<_>, _>>()?;
    Ok(match header.kind {
        b'*' if element[1] == b'-' => Value::NullArray,
        b'*' => Value::Array(children),
        b'~' => Value::Set(children),
        b'>' => Value::Push(children),
        b'%' => {
            let mut children = children.into_iter();
            Value::Map(std::iter::from_fn(|| children.next().zip(children.next())).collect())
        }
        b'|' => children.pop().ok_or(ProtocolError::MalformedReply)?,
        _ => scalar(element).ok_or(ProtocolError::MalformedReply)?,
    })
}

fn scalar(element: &[u8]) -> Option<Value> {
    let (line, body) = element.split_at(line_len(element).ok()??);
    let (line, body) = (&line[1..line.len() - 2], body.strip_suffix(b"\r\n"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Some(match (element[0], line) {
        (b'$', b"-1") | (b'_', b"") => Value::Null,
        (b'$', _) => Value::Bulk(body?.to_vec()),
        (b'=', _) => Value::Verbatim(body?.get(4..)?.to_vec()),
        (b'!', _) => Value::Error(text(body?)),
        (b'+', _) => Value::Status(text(line)),
        (b'-', _) => Value::Error(text(line)),
        (b':', _) => Value::Integer(parse_i64(line)?),
        (b',', b"nan" | b"-nan") => Value::Double(f64::NAN),
        (b',', _) => Value::Double(parse_f64(line)?),
        (b'(', _) => Value::BigNumber(line.to_vec()),
        (b'#', b"t") => Value::Boolean(true),
        (b'#', b"f") => Value::Boolean(false),
        _ => return None,
    })
}
