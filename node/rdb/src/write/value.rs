//! Writes values in the plain encodings, which every reader packs again by its own settings.

use std::io::{self, Write};

use slotmesh_store::{HashRef, ValueRef};

use super::{Output, stream};
use crate::format::{Format, types};

pub(crate) fn fields_expire(value: ValueRef) -> bool {
    matches!(value, ValueRef::Hash(hash) if hash.expiring_len() > 0)
}

pub(crate) fn type_of(value: ValueRef, format: Format) -> io::Result<u8> {
    Ok(match value {
        ValueRef::String(_) => types::STRING,
        ValueRef::List(_) => types::LIST,
        ValueRef::Set(_) => types::SET,
        ValueRef::SortedSet(_) => types::ZSET,
        ValueRef::Stream(_) => types::STREAM_2,
        ValueRef::Hash(_) if !fields_expire(value) => types::HASH,
        ValueRef::Hash(_) => match format {
            Format::Redis70 => {
                return Err(io::Error::other("RDB version 10 cannot hold hash fields that expire"));
            }
            Format::Redis74 => types::HASH_EXPIRING,
            Format::Valkey9 => types::HASH_EXPIRING_VALKEY,
        },
    })
}

pub(crate) fn write(
    out: &mut Output<impl Write>,
    value_type: u8,
    value: ValueRef,
) -> io::Result<()> {
    match value {
        ValueRef::String(string) => out.string(string),
        ValueRef::List(list) => {
            out.count(list.len())?;
            list.iter().try_for_each(|item| out.string(item))
        }
        ValueRef::Set(set) => {
            out.count(set.len())?;
            set.iter().try_for_each(|member| out.string(&member))
        }
        ValueRef::SortedSet(sorted) => {
            out.count(sorted.len())?;
            sorted.iter().try_for_each(|(member, score)| {
                out.string(member)?;
                out.raw(&score.to_le_bytes())
            })
        }
        ValueRef::Hash(hash) => write_hash(out, value_type, hash),
        ValueRef::Stream(entries) => stream::write(out, entries),
    }
}

fn write_hash(out: &mut Output<impl Write>, value_type: u8, hash: HashRef) -> io::Result<()> {
    let base_ms = hash.expiring().next().map_or(0, |(_, ms)| ms);
    if value_type == types::HASH_EXPIRING {
        out.raw(&base_ms.to_le_bytes())?;
    }
    out.count(hash.len())?;
    for (field, value) in hash.iter() {
        if value_type == types::HASH_EXPIRING {
            let at_ms = hash.expires_at_ms(field);
            out.length(at_ms.map_or(0, |ms| ms - base_ms + 1))?;
        }
        out.string(field)?;
        out.string(value)?;
        if value_type == types::HASH_EXPIRING_VALKEY {
            out.raw(&hash.expires_at_ms(field).unwrap_or(u64::MAX).to_le_bytes())?;
        }
    }
    Ok(())
}
