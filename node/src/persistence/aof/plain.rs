//! Writes a base as commands, for `aof-use-rdb-preamble no`.

use std::io::{self, Write};

use slotmesh_protocol::number::format_f64;
use slotmesh_protocol::resp::OwnedArgv;
use slotmesh_store::{Entry, ValueRef};

use crate::persistence::snapshot::Keys;

/// A command is ended once it has this many words or bytes.
const MAX_WORDS: usize = 128;
const MAX_BYTES: usize = 1 << 20;

pub(super) fn write(sink: impl Write, libraries: &[Vec<u8>], keys: impl Keys) -> io::Result<()> {
    let mut out = Commands { sink, words: OwnedArgv::default(), encoded: Vec::new() };
    libraries.iter().try_for_each(|source| out.one(&[b"FUNCTION", b"LOAD", source]))?;
    let mut selected = None;
    keys.try_for_each(|db, entry| {
        if selected.replace(db) != Some(db) {
            out.one(&[b"SELECT", db.to_string().as_bytes()])?;
        }
        out.entry(entry)
    })?;
    out.sink.flush()
}

struct Commands<W> {
    sink: W,
    words: OwnedArgv,
    encoded: Vec<u8>,
}

impl<W: Write> Commands<W> {
    fn entry(&mut self, entry: &Entry) -> io::Result<()> {
        let key = entry.key();
        match entry.value() {
            ValueRef::String(string) => self.one(&[b"SET", key, string])?,
            ValueRef::List(list) => {
                list.iter().try_for_each(|item| self.add(b"RPUSH", key, &[item]))?
            }
            ValueRef::Set(set) => {
                set.iter().try_for_each(|member| self.add(b"SADD", key, &[&member]))?
            }
            ValueRef::SortedSet(sorted) => sorted.iter().try_for_each(|(member, score)| {
                self.add(b"ZADD", key, &[&format_f64(score), member])
            })?,
            ValueRef::Hash(hash) => {
                hash.iter()
                    .try_for_each(|(field, value)| self.add(b"HSET", key, &[field, value]))?;
                for (field, at_ms) in hash.expiring() {
                    let at_ms = at_ms.to_string();
                    self.one(&[b"HPEXPIREAT", key, at_ms.as_bytes(), b"FIELDS", b"1", field])?;
                }
            }
            // Commands cannot rebuild every state of a stream, such as deleted entries still pending.
            stream @ ValueRef::Stream(_) => {
                self.one(&[b"RESTORE", key, b"0", &slotmesh_rdb::dump(stream)])?
            }
        }
        match entry.expires_at_ms() {
            Some(at_ms) => self.one(&[b"PEXPIREAT", key, at_ms.to_string().as_bytes()]),
            None => self.end(),
        }
    }

    fn one(&mut self, words: &[&[u8]]) -> io::Result<()> {
        self.end()?;
        words.iter().for_each(|word| self.words.push(word));
        self.end()
    }

    /// Adds an item to the open command, or opens one for it.
    fn add(&mut self, name: &[u8], key: &[u8], item: &[&[u8]]) -> io::Result<()> {
        if self.words.argv().len() >= MAX_WORDS || self.words.byte_len() >= MAX_BYTES {
            self.end()?;
        }
        let opening = if self.words.argv().is_empty() { &[name, key][..] } else { &[] };
        opening.iter().chain(item).for_each(|word| self.words.push(word));
        Ok(())
    }

    fn end(&mut self) -> io::Result<()> {
        if self.words.argv().is_empty() {
            return Ok(());
        }
        self.encoded.clear();
        self.words.argv().encode(&mut self.encoded);
        self.words.clear();
        self.sink.write_all(&self.encoded)
    }
}
