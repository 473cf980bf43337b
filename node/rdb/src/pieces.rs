//! Turns a key into commands that rebuild it, none of which takes long to apply.
//!
//! The exception is a stream's groups, which come in one `RESTORE` with all their pending entries.

use std::convert::Infallible;

use slotmesh_core::number::format_f64;
use slotmesh_core::resp::OwnedArgv;
use slotmesh_store::stream::StreamRef;
use slotmesh_store::{Entry, Packing, Stream, Typed, ValueRef};

use crate::payload::is_portable;
use crate::write::value::fields_expire;
use crate::{dump, restore};

/// A value that takes more memory than this travels in pieces of about this size.
pub const PIECE_BYTES: usize = 32 * 1024;
const PIECE_WORDS: usize = 1024;

/// Gives `emit` the commands that create `entry` where there is no such key.
pub fn rebuild<E>(
    entry: &Entry,
    emit: &mut impl FnMut(&[&[u8]]) -> Result<(), E>,
) -> Result<(), E> {
    let (key, mut digits) = (entry.key(), itoa::Buffer::new());
    let at_ms = entry.expires_at_ms().map(|at_ms| digits.format(at_ms).as_bytes());
    match (entry.value(), at_ms) {
        // No payload with a field's expiry is taken by both Redis and Valkey.
        (value, _) if entry.memory_bytes() > PIECE_BYTES || fields_expire(value) => {
            in_pieces(key, value, emit)?;
            at_ms.map_or(Ok(()), |at_ms| emit(&[b"PEXPIREAT", key, at_ms]))
        }
        (ValueRef::String(text), None) => emit(&[b"SET", key, text]),
        (ValueRef::String(text), Some(at_ms)) => emit(&[b"SET", key, text, b"PXAT", at_ms]),
        (value, _) => emit(&[b"RESTORE", key, at_ms.unwrap_or(b"0"), &dump(value), b"ABSTTL"]),
    }
}

/// If some replica would refuse a RESTORE of this payload, gives `emit` commands that do the same,
/// and says so.
pub fn respell(
    (key, expires_at_ms): (&[u8], Option<u64>),
    payload: &[u8],
    mut emit: impl FnMut(&[&[u8]]),
) -> bool {
    let value = (!is_portable(payload)).then(|| restore(payload, &Packing::default()));
    let Some(Ok(value)) = value else { return false };
    emit(&[b"DEL", key]);
    let Ok(()) = rebuild::<Infallible>(&Entry::new(key, value, expires_at_ms), &mut |words| {
        emit(words);
        Ok(())
    });
    true
}

fn in_pieces<E>(
    key: &[u8],
    value: ValueRef,
    emit: &mut impl FnMut(&[&[u8]]) -> Result<(), E>,
) -> Result<(), E> {
    let mut piece = Piece { key, words: OwnedArgv::default(), emit };
    match value {
        ValueRef::String(text) => {
            piece.one(&[b"SET", key, b""])?;
            text.chunks(PIECE_BYTES).try_for_each(|part| piece.one(&[b"APPEND", key, part]))?;
        }
        ValueRef::List(list) => list.iter().try_for_each(|item| piece.add(b"RPUSH", &[item]))?,
        ValueRef::Set(set) => set.iter().try_for_each(|member| piece.add(b"SADD", &[&member]))?,
        ValueRef::SortedSet(sorted) => sorted
            .iter()
            .try_for_each(|(member, score)| piece.add(b"ZADD", &[&format_f64(score), member]))?,
        ValueRef::Hash(hash) => {
            hash.iter().try_for_each(|(field, value)| piece.add(b"HSET", &[field, value]))?;
            for (field, at_ms) in hash.expiring() {
                let at_ms = at_ms.to_string();
                piece.one(&[b"HPEXPIREAT", key, at_ms.as_bytes(), b"FIELDS", b"1", field])?;
            }
        }
        ValueRef::Stream(stream) => piece.stream(stream)?,
    }
    piece.end()
}

/// The command that items are being added to.
struct Piece<'a, F> {
    key: &'a [u8],
    words: OwnedArgv,
    emit: &'a mut F,
}

impl<E, F: FnMut(&[&[u8]]) -> Result<(), E>> Piece<'_, F> {
    fn add(&mut self, name: &[u8], item: &[&[u8]]) -> Result<(), E> {
        let opening = if self.words.argv().is_empty() { &[name, self.key][..] } else { &[] };
        opening.iter().chain(item).for_each(|word| self.words.push(word));
        let is_full =
            self.words.argv().len() >= PIECE_WORDS || self.words.byte_len() >= PIECE_BYTES;
        if is_full { self.end() } else { Ok(()) }
    }

    fn end(&mut self) -> Result<(), E> {
        if !self.words.argv().is_empty() {
            (self.emit)(&Vec::from_iter(self.words.argv().iter()))?;
            self.words.clear();
        }
        Ok(())
    }

    fn one(&mut self, words: &[&[u8]]) -> Result<(), E> {
        self.end()?;
        (self.emit)(words)
    }

    /// The groups go first, on an empty stream: no command makes a deleted entry pending.
    fn stream(&mut self, stream: StreamRef) -> Result<(), E> {
        let (key, mut shell) = (self.key, Stream::default());
        for (name, group) in stream.groups() {
            shell.add_group(name, group.clone());
        }
        self.one(&[b"RESTORE", key, b"0", &dump(ValueRef::Stream(shell.view()))])?;
        for entry in stream.iter() {
            let id = entry.id.text();
            let mut words = vec![&b"XADD"[..], key, id.as_ref()];
            words.extend(entry.fields().flat_map(|(name, value)| [name, value]));
            self.one(&words)?;
        }
        let history = stream.history();
        let (last, deleted) = (history.last_id.text(), history.max_deleted_id.text());
        let added = history.entries_added.to_string();
        self.one(&[
            b"XSETID",
            key,
            last.as_ref(),
            b"ENTRIESADDED",
            added.as_bytes(),
            b"MAXDELETEDID",
            deleted.as_ref(),
        ])
    }
}
