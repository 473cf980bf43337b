//! Splits an AOF into commands, and tells a torn tail (a last write that was cut short)
//! from other damage.

use std::io::{self, Read};

use slotmesh_core::resp::{Argv, RequestLimits, RequestParser};

const READ_BYTES: u64 = 256 * 1024;
/// How many possible starts of a command [`ends_with_commands`] tries, from the end of the file.
const MAX_TAIL_GUESSES: usize = 64;
/// This many whole commands before a torn one are taken as real commands, not as part of a value.
const SEVERAL_COMMANDS: usize = 2;
const TRANSACTION_ENDS: [&[u8]; 3] = [b"EXEC", b"DISCARD", b"RESET"];

#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {cause}")]
pub struct Damage {
    offset: u64,
    cause: String,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    Clean,
    /// The file ends inside the command or transaction that starts at this offset.
    Torn(u64),
}

/// Passes each command of `source`, which starts at `offset` in its file, to `run` with its offset.
/// A torn transaction is passed on as far as it goes, without its `EXEC`. Annotations go to
/// `annotate`, except those inside a transaction.
pub fn scan(
    mut source: impl Read,
    mut offset: u64,
    mut annotate: impl FnMut(&[u8]),
    mut run: impl FnMut(Argv, u64) -> Result<(), String>,
) -> Result<Ending, Damage> {
    let (mut parser, mut buffer, mut start) = (RequestParser::default(), Vec::new(), 0);
    let mut transaction = None;
    loop {
        let damage = |cause: String| Damage { offset, cause };
        let rest = &buffer[start..];
        let len = match rest.first() {
            // After a power cut, some file systems fill what was not written with zeros.
            None | Some(0) => None,
            Some(b'#') => memchr::memchr(b'\n', rest).map(|end| end + 1),
            Some(b'*') => parser.parse(rest, &limits()).or_else(|cause| {
                let is_padding = rest.ends_with(&[0]) && is_unfinished(without_zeros(rest));
                parser = RequestParser::default();
                if is_padding { Ok(None) } else { Err(damage(cause.to_string())) }
            })?,
            Some(_) => return Err(damage("a command should start here".into())),
        };
        let Some(len) = len else {
            if rest.first() == Some(&0) && !without_zeros(rest).is_empty() {
                return Err(damage("a command should start here".into()));
            }
            buffer.drain(..std::mem::take(&mut start));
            if read_more(&mut source, &mut buffer).map_err(|cause| damage(cause.to_string()))? {
                continue;
            }
            return match transaction {
                _ if ends_with_commands(&buffer) => {
                    Err(damage("a length runs past the end, over whole commands".into()))
                }
                None if buffer.is_empty() => Ok(Ending::Clean),
                _ => Ok(Ending::Torn(transaction.unwrap_or(offset))),
            };
        };
        if rest[0] == b'*' {
            let argv = parser.argv(rest);
            let name = argv.get(0).ok_or_else(|| damage("a command is empty".into()))?;
            if name.eq_ignore_ascii_case(b"MULTI") {
                // A second one is refused, and the transaction that the first began goes on.
                transaction.get_or_insert(offset);
            } else if TRANSACTION_ENDS.iter().any(|end| name.eq_ignore_ascii_case(end)) {
                transaction = None;
            }
            run(argv, offset).map_err(damage)?;
        } else if transaction.is_none() {
            annotate(&rest[..len]);
        }
        (start, offset) = (start + len, offset + len as u64);
    }
}

/// Only the file's size limits a command, so that one which was accepted under earlier settings
/// still loads.
#[inline]
fn limits() -> RequestLimits {
    let most = isize::MAX as usize / 2;
    RequestLimits { max_bulk_bytes: most, max_request_bytes: most, ..RequestLimits::default() }
}

fn read_more(source: &mut impl Read, buffer: &mut Vec<u8>) -> io::Result<bool> {
    let wanted = READ_BYTES.max(buffer.len() as u64);
    Ok(source.take(wanted).read_to_end(buffer)? > 0)
}

fn without_zeros(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}

fn is_unfinished(bytes: &[u8]) -> bool {
    matches!(RequestParser::default().parse(bytes, &limits()), Ok(None))
}

/// A damaged length makes the rest of a file look like one torn command, and cutting it off would
/// lose good data. It shows as commands that follow one another right to the end: one or more if
/// the last is whole, and several if the file is torn as well. Commands that other bytes follow
/// are just part of a value.
fn ends_with_commands(tail: &[u8]) -> bool {
    let tail = without_zeros(tail);
    memchr::memmem::rfind_iter(tail, b"\r\n*").take(MAX_TAIL_GUESSES).any(|at| {
        let (mut rest, mut commands) = (&tail[at + 2..], 0);
        loop {
            let len = match rest.first() {
                None => return commands > 0,
                Some(b'#') if commands > 0 => memchr::memchr(b'\n', rest).map(|end| end + 1),
                Some(b'*') => match RequestParser::default().parse(rest, &limits()) {
                    Ok(len) => len.inspect(|_| commands += 1),
                    Err(_) => return false,
                },
                Some(_) => return false,
            };
            let Some(len) = len else { return commands >= SEVERAL_COMMANDS };
            rest = &rest[len..];
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEL: &str = "*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n";
    const MULTI: &str = "*1\r\n$5\r\nMULTI\r\n";
    const EXEC: &str = "*1\r\n$4\r\nEXEC\r\n";

    fn ending(text: &str) -> Result<Ending, String> {
        scan(text.as_bytes(), 0, |_| {}, |_, _| Ok(())).map_err(|damage| damage.to_string())
    }

    #[test]
    fn every_cut_goes_back_to_the_last_whole_unit() {
        let units = ["#TS:1\r\n", DEL, &[MULTI, DEL, DEL, EXEC].concat(), DEL];
        let (text, mut start) = (units.concat(), 0);
        for unit in units {
            for cut in start + 1..start + unit.len() {
                assert_eq!(ending(&text[..cut]), Ok(Ending::Torn(start as u64)), "{cut}");
                let padded = [&text[..cut], &"\0".repeat(50)].concat();
                assert_eq!(ending(&padded), Ok(Ending::Torn(start as u64)), "{cut}");
            }
            start += unit.len();
            assert_eq!(ending(&text[..start]), Ok(Ending::Clean));
        }
    }

    #[test]
    fn a_transaction_begins_and_ends_where_it_does_for_a_client() {
        assert_eq!(ending(&[DEL, MULTI, DEL, MULTI, DEL].concat()), Ok(Ending::Torn(20)));
        let discarded = [MULTI, DEL, "*1\r\n$7\r\nDISCARD\r\n", DEL].concat();
        assert_eq!(ending(&discarded), Ok(Ending::Clean));
    }

    #[test]
    fn a_damaged_length_is_found_whatever_the_end_of_the_file() {
        let long = "*1\r\n$9000\r\nDEL\r\n";
        for end in ["", "#REPL:5\r\n", "#RE", &DEL[..9], "*2\0\0\0"] {
            let error = ending(&[DEL, long, DEL, "#REPL:4\r\n", DEL, end].concat()).unwrap_err();
            assert!(error.starts_with("at offset 20: a length"), "{error}");
        }
        let value = [DEL, long, DEL, DEL, DEL, "and more of the value"].concat();
        assert_eq!(ending(&value), Ok(Ending::Torn(20)));
    }

    #[test]
    fn damage_in_the_middle_is_not_taken_for_a_tear() {
        for middle in ["junk", "\0\0\0", "*0\r\n", "*1\r\n$9000\r\nDEL\r\n", "*1\r\n$2\r\nDEL\r\n"]
        {
            let error = ending(&[DEL, middle, DEL].concat()).unwrap_err();
            assert!(error.starts_with("at offset 20: "), "{error}");
        }
    }
}
