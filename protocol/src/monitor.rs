//! The lines of `MONITOR`, such as `+1700000000.000001 [0 10.0.0.1:5000] "get" "a"`.

use std::io::Write;
use std::ops::Range;

use crate::clock::unix_time;

/// Stands in place of a client's address for what a script calls.
pub const SCRIPT: &str = "lua";
/// Stands in place of a secret.
pub const REDACTED: &[u8] = b"(redacted)";
/// Lines sort by time when so many of their first bytes are compared.
pub const STAMP_BYTES: usize = "+1700000000.000001".len();

/// A command's words as a line has them, each behind a space.
pub fn quoted<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut text = Vec::new();
    for word in words {
        text.extend(b" \"");
        for &byte in word {
            match byte {
                b'"' | b'\\' => text.extend([b'\\', byte]),
                b' '..=b'~' => text.push(byte),
                0x07 => text.extend(b"\\a"),
                0x08 => text.extend(b"\\b"),
                _ => drop(write!(text, "{}", byte.escape_ascii())),
            }
        }
        text.push(b'"');
    }
    text
}

/// A whole line for [`quoted`] words, with the present time.
pub fn line(db: usize, source: &str, words: &[u8]) -> Vec<u8> {
    let now = unix_time();
    let (seconds, micros) = (now.as_secs(), now.subsec_micros());
    [format!("+{seconds}.{micros:06} [{db} {source}]").as_bytes(), words, b"\r\n"].concat()
}

fn source_of(line: &[u8]) -> Option<Range<usize>> {
    let start = memchr::memchr_iter(b' ', line).nth(1)? + 1;
    Some(start..start + memchr::memmem::find(&line[start..], b"] \"")?)
}

pub fn is_from_script(line: &[u8]) -> bool {
    source_of(line).is_some_and(|source| &line[source] == SCRIPT.as_bytes())
}

/// The line with another client's address. `None` if it is no line.
pub fn with_source(line: &[u8], source: &str) -> Option<Vec<u8>> {
    let old = source_of(line)?;
    Some([&line[..old.start], source.as_bytes(), &line[old.end..]].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_source_is_found_whatever_the_address_and_the_words_hold() {
        let text = line(3, "[::1]:5", &quoted([&b"set"[..], b"[0 lua] \"\x07\xff"]));
        assert!(!is_from_script(&text));
        let changed = with_source(&text, SCRIPT).unwrap();
        assert!(is_from_script(&changed));
        assert_eq!(&changed[STAMP_BYTES..], b" [3 lua] \"set\" \"[0 lua] \\\"\\a\\xff\"\r\n");
    }
}
