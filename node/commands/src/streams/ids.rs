//! The ways in which a command can spell an entry's ID.

use std::ops::RangeInclusive;

use slotmesh_store::stream::StreamId;

use crate::{CommandResult, Error};

pub(super) const ALL: RangeInclusive<StreamId> = StreamId::ZERO..=StreamId::MAX;
const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;

/// `ms-seq`, or `ms` for `ms-0`.
pub(super) fn exact(text: &[u8]) -> CommandResult<StreamId> {
    with_default_sequence(text, 0)
}

/// As [`exact`], or `-` or `+` for the least or greatest ID.
pub(super) fn bound(text: &[u8], default_sequence: u64) -> CommandResult<StreamId> {
    match text {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_sequence(text, default_sequence),
    }
}

/// The first ID of a range, which `(` leaves out.
pub(super) fn start(text: &[u8]) -> CommandResult<StreamId> {
    let Some(id) = text.strip_prefix(b"(") else { return bound(text, 0) };
    exact(id)?.successor().ok_or(Error::new("ERR invalid start ID for the interval"))
}

pub(super) fn range(first: &[u8], last: &[u8]) -> CommandResult<RangeInclusive<StreamId>> {
    let start = start(first)?;
    let Some(id) = last.strip_prefix(b"(") else { return Ok(start..=bound(last, u64::MAX)?) };
    let end = with_default_sequence(id, u64::MAX)?.predecessor();
    Ok(start..=end.ok_or(Error::new("ERR invalid end ID for the interval"))?)
}

fn with_default_sequence(text: &[u8], default: u64) -> CommandResult<StreamId> {
    if text.len() > MAX_ID_BYTES {
        return Err(INVALID);
    }
    match memchr::memchr(b'-', text) {
        Some(dash) => Ok(StreamId::new(number(&text[..dash])?, number(&text[dash + 1..])?)),
        None => Ok(StreamId::new(number(text)?, default)),
    }
}

fn number(text: &[u8]) -> CommandResult<u64> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

/// The ID that `XADD` is asked to use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewId {
    /// `*`
    Now,
    /// `ms-*`
    NextIn(u64),
    Exact(StreamId),
}

impl NewId {
    pub(super) fn parse(text: &[u8]) -> CommandResult<NewId> {
        match text {
            b"*" => Ok(NewId::Now),
            [ms @ .., b'-', b'*'] => number(ms).map(NewId::NextIn),
            _ => exact(text).map(NewId::Exact),
        }
    }

    /// The ID to try, given the least that the stream would accept.
    pub(super) fn resolve(self, least: StreamId, now_ms: u64) -> StreamId {
        match self {
            NewId::Now => least.max(StreamId::new(now_ms, 0)),
            NewId::NextIn(ms) if ms == least.ms => least,
            NewId::NextIn(ms) => StreamId::new(ms, 0),
            NewId::Exact(id) => id,
        }
    }
}
