//! Finds a request's entry, through a hash table built when the crate is compiled.

use super::table::TABLE;
use super::{Cmd, Spec};
use crate::resp::Argv;

/// The hash table is sparse enough that most lookups probe only one bucket.
const BUCKET_BITS: u32 = 12;
const BUCKET_COUNT: usize = 1 << BUCKET_BITS;
/// No name is longer, so nothing longer is hashed.
const MAX_WORD_BYTES: usize = 32;
/// How much of a client's text an error repeats.
const MAX_QUOTED_BYTES: usize = 128;

static BUCKETS: [Option<Cmd>; BUCKET_COUNT] = {
    let mut buckets = [None; BUCKET_COUNT];
    let mut row = 0;
    while row < Cmd::COUNT {
        let spec = &TABLE[row];
        assert!(spec.word.len() <= MAX_WORD_BYTES);
        let mut bucket = first_bucket(spec.parent, spec.word.as_bytes());
        while buckets[bucket].is_some() {
            bucket = (bucket + 1) % BUCKET_COUNT;
        }
        buckets[bucket] = Some(spec.id);
        row += 1;
    }
    buckets
};

#[inline]
const fn first_bucket(parent: Option<Cmd>, word: &[u8]) -> usize {
    let mut hash = match parent {
        Some(parent) => parent.index() as u32,
        None => 0,
    };
    let mut at = 0;
    while at < word.len() {
        hash = hash.rotate_left(5) ^ (word[at] | 0x20) as u32;
        at += 1;
    }
    (hash.wrapping_mul(0x9e37_79b1) >> (u32::BITS - BUCKET_BITS)) as usize
}

#[inline]
fn find_word(parent: Option<Cmd>, word: &[u8]) -> Option<&'static Spec> {
    if word.len() > MAX_WORD_BYTES {
        return None;
    }
    let mut bucket = first_bucket(parent, word);
    loop {
        let spec = BUCKETS[bucket]?.spec();
        let known = spec.word.as_bytes();
        if spec.parent == parent
            && known.len() == word.len()
            && known.iter().zip(word).all(|(known, given)| *known == given.to_ascii_lowercase())
        {
            return Some(spec);
        }
        bucket = (bucket + 1) % BUCKET_COUNT;
    }
}

/// The entry of a full name, such as `get` or `CLIENT|LIST`.
pub fn find(name: &[u8]) -> Option<&'static Spec> {
    match memchr::memchr(b'|', name) {
        None => find_word(None, name),
        Some(bar) => find_word(Some(find_word(None, &name[..bar])?.id), &name[bar + 1..]),
    }
}

/// The entry for a request, whose number of arguments is checked too.
#[inline]
pub fn lookup(argv: Argv<'_>) -> Result<&'static Spec, LookupError> {
    let name = argv.get(0).unwrap_or_default();
    let mut spec = find_word(None, name).ok_or(LookupError::UnknownCommand)?;
    if spec.subcommand_count > 0
        && let Some(word) = argv.get(1)
    {
        spec = find_word(Some(spec.id), word).ok_or(LookupError::UnknownSubcommand(spec.id))?;
    }
    if spec.accepts(argv.len()) { Ok(spec) } else { Err(LookupError::Arity(spec.id)) }
}

/// Why a request has no entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LookupError {
    UnknownCommand,
    /// The command is known, but has no such subcommand.
    UnknownSubcommand(Cmd),
    /// Too many or too few arguments.
    Arity(Cmd),
}

impl LookupError {
    /// The command that was meant, if only its arity is wrong.
    pub fn spec(&self) -> Option<&'static Spec> {
        match self {
            LookupError::Arity(cmd) => Some(cmd.spec()),
            LookupError::UnknownCommand | LookupError::UnknownSubcommand(_) => None,
        }
    }

    /// Redis's error for it, beginning with `ERR`.
    pub fn message(&self, argv: Argv<'_>) -> Vec<u8> {
        let argument = |index| quotable(argv.get(index).unwrap_or_default(), MAX_QUOTED_BYTES);
        match self {
            LookupError::UnknownCommand => {
                let tail = b"', with args beginning with: ";
                [b"ERR unknown command '", argument(0), tail, &first_arguments(argv)].concat()
            }
            LookupError::UnknownSubcommand(cmd) => {
                let tail = format!("'. Try {} HELP.", cmd.spec().name.to_ascii_uppercase());
                [b"ERR unknown subcommand '", argument(1), tail.as_bytes()].concat()
            }
            LookupError::Arity(cmd) => {
                format!("ERR wrong number of arguments for '{}' command", cmd.spec().name).into()
            }
        }
    }
}

fn first_arguments(argv: Argv<'_>) -> Vec<u8> {
    let mut quoted = Vec::new();
    for argument in argv.iter().skip(1) {
        if quoted.len() >= MAX_QUOTED_BYTES {
            break;
        }
        let text = quotable(argument, MAX_QUOTED_BYTES - quoted.len());
        quoted.extend([b"'", text, b"' "].concat());
    }
    quoted
}

/// Like Redis, quotes text up to its first zero byte.
fn quotable(text: &[u8], max_bytes: usize) -> &[u8] {
    let text = &text[..text.len().min(max_bytes)];
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}
