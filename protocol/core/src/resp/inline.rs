//! The quoting rules of inline commands, which an AOF's manifest shares.

use super::{OwnedArgv, ProtocolError};

/// Splits a line into words. Double quotes allow C escapes, single quotes only `\'`.
pub fn split_words(line: &[u8]) -> Result<OwnedArgv, ProtocolError> {
    let mut words = OwnedArgv::default();
    let mut word = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        word.clear();
        rest = read_word(&rest[start..], &mut word)?;
        words.push(&word);
    }
    Ok(words)
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

fn read_word<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], ProtocolError> {
    loop {
        match text {
            [] | [b' ' | b'\t' | b'\r' | b'\n', ..] => return Ok(text),
            [quote @ (b'"' | b'\''), rest @ ..] => return read_quoted(rest, *quote, word),
            [byte, rest @ ..] => {
                word.push(*byte);
                text = rest;
            }
        }
    }
}

fn read_quoted<'a>(
    mut text: &'a [u8],
    quote: u8,
    word: &mut Vec<u8>,
) -> Result<&'a [u8], ProtocolError> {
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return Err(ProtocolError::UnbalancedQuotes),
            (b'"', [b'\\', escape, rest @ ..]) => unescape(*escape, rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                let ends_word = rest.first().is_none_or(|&next| is_space(next));
                return if ends_word { Ok(rest) } else { Err(ProtocolError::UnbalancedQuotes) };
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(escape: u8, rest: &[u8]) -> (u8, &[u8]) {
    let hex = |index: usize| char::from(*rest.get(index)?).to_digit(16);
    match (escape, hex(0), hex(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, &rest[2..]),
        (b'n', ..) => (b'\n', rest),
        (b'r', ..) => (b'\r', rest),
        (b't', ..) => (b'\t', rest),
        (b'b', ..) => (0x08, rest),
        (b'a', ..) => (0x07, rest),
        _ => (escape, rest),
    }
}
