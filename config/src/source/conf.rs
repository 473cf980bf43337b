//! The syntax of redis.conf: a directive a line, with quoted words and `include`.

use std::iter::Peekable;
use std::path::Path;
use std::str::Bytes;

use super::{Directive, text};
use crate::error::{Error, Origin};

const MAX_INCLUDE_DEPTH: usize = 8;
const UNBALANCED: &str = "unbalanced quotes";

pub(crate) fn parse(path: &Path, text: &str) -> Result<Vec<Directive>, Error> {
    let mut directives = Vec::new();
    parse_into(&mut directives, path, text, 0)?;
    Ok(directives)
}

fn parse_into(
    out: &mut Vec<Directive>,
    path: &Path,
    text: &str,
    depth: usize,
) -> Result<(), Error> {
    for (index, line) in text.lines().enumerate() {
        let Some(key) = key_of(line) else { continue };
        let origin = Origin::Line(path.into(), index + 1);
        let fail = |problem: &str| Error::at_key(&origin, key, problem);
        let mut values = split(line).map_err(fail)?;
        let name = values.remove(0);
        if !name.eq_ignore_ascii_case("include") {
            out.push(Directive::new(name, values, origin));
            continue;
        }
        let [included] = &values[..] else { return Err(fail("takes one file name")) };
        if depth == MAX_INCLUDE_DEPTH {
            return Err(fail("files include each other, or are nested too deeply"));
        }
        let included = path.parent().unwrap_or(path).join(included);
        let text = text::read(&included)
            .map_err(|error| fail(&format!("{}: {error}", included.display())))?;
        parse_into(out, &included, &text, depth + 1)?;
    }
    Ok(())
}

/// The directive that a line sets, unless it is blank or a comment.
pub(crate) fn key_of(line: &str) -> Option<&str> {
    line.split_ascii_whitespace().next().filter(|word| !word.starts_with('#'))
}

pub(crate) fn split(line: &str) -> Result<Vec<String>, &'static str> {
    if text::is_damaged(line) {
        return Err(text::NOT_TEXT);
    }
    let mut bytes = line.bytes().peekable();
    let mut words = Vec::new();
    loop {
        while bytes.next_if(u8::is_ascii_whitespace).is_some() {}
        if bytes.peek().is_none() {
            return Ok(words);
        }
        words.push(String::from_utf8(word(&mut bytes)?).map_err(|_| text::NOT_TEXT)?);
    }
}

fn word(bytes: &mut Peekable<Bytes>) -> Result<Vec<u8>, &'static str> {
    let mut word = Vec::new();
    while let Some(byte) = bytes.next_if(|byte| !byte.is_ascii_whitespace()) {
        if byte != b'"' && byte != b'\'' {
            word.push(byte);
            continue;
        }
        quoted(bytes, byte, &mut word).ok_or(UNBALANCED)?;
        if bytes.peek().is_some_and(|next| !next.is_ascii_whitespace()) {
            return Err(UNBALANCED);
        }
    }
    Ok(word)
}

fn quoted(bytes: &mut Peekable<Bytes>, quote: u8, word: &mut Vec<u8>) -> Option<()> {
    loop {
        match bytes.next()? {
            byte if byte == quote => return Some(()),
            b'\\' if quote == b'"' => word.push(escaped(bytes)?),
            b'\\' => word.push(bytes.next_if_eq(&b'\'').unwrap_or(b'\\')),
            byte => word.push(byte),
        }
    }
}

fn escaped(bytes: &mut Peekable<Bytes>) -> Option<u8> {
    Some(match bytes.next()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        b'x' => hex_pair(bytes).unwrap_or(b'x'),
        other => other,
    })
}

fn hex_pair(bytes: &mut Peekable<Bytes>) -> Option<u8> {
    let mut ahead = bytes.clone();
    let mut digit = || char::from(ahead.next()?).to_digit(16);
    let value = digit()? * 16 + digit()?;
    *bytes = ahead;
    u8::try_from(value).ok()
}

/// Writes a word so that it reads back the same.
pub(crate) fn quote(word: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte);
    if !word.is_empty() && word.bytes().all(is_plain) {
        return word.into();
    }
    format!("\"{}\"", word.as_bytes().escape_ascii())
}
