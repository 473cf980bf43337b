//! The payloads of `DUMP` and `FUNCTION DUMP`: a body, two bytes of version and a checksum.
//!
//! Redis reads one value from a body and ignores the rest, so a stream can be followed by the AUX
//! field that comes before it in a file.

use std::io;

use slotmesh_store::{Packing, Value, ValueRef};

use crate::error::{Cause, Error, Parsed, ensure};
use crate::format::{
    ACTIVE_TIMES_FIELD, CRC, Format, NEWEST_REDIS_VERSION, VALKEY_VERSION, opcodes,
};
use crate::read::{Decoder, Input, set_active_times};
use crate::write::{Output, stream, value};

#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Body(#[source] Error),
}

/// Stamped with the lowest version that holds the value.
pub fn dump(value: ValueRef) -> Vec<u8> {
    let format = Format::lowest(value::fields_expire(value));
    sealed(format, |out| {
        let value_type = value::type_of(value, format)?;
        out.raw(&[value_type])?;
        value::write(out, value_type, value)?;
        if let ValueRef::Stream(entries) = value
            && let Some(times) = stream::active_times(entries)
        {
            out.raw(&[opcodes::AUX])?;
            out.string(ACTIVE_TIMES_FIELD)?;
            out.string(&times)?;
        }
        Ok(())
    })
}

/// The value is never an empty collection.
pub fn restore(payload: &[u8], packing: &Packing) -> Result<Value, PayloadError> {
    let (body, version) = unsealed(payload)?;
    let mut decoder = Decoder::new(Input::new(body), version, packing);
    let mut decode = || -> Parsed<Value> {
        let value_type = decoder.input.byte()?;
        let mut value = decoder.value(value_type)?;
        if body.get(decoder.input.offset() as usize) == Some(&opcodes::AUX) {
            let (_, name) = (decoder.input.byte()?, decoder.input.string()?);
            if name == ACTIVE_TIMES_FIELD {
                set_active_times(&mut value, &decoder.input.string()?);
            }
        }
        ensure(!value.is_spent(), "a collection is empty").map(|()| value)
    };
    decode().map_err(|cause| PayloadError::Body(decoder.input.locate(cause)))
}

/// A payload with the sources of function libraries.
pub fn dump_functions<'a>(sources: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    sealed(Format::Redis70, |out| {
        sources.into_iter().try_for_each(|source| {
            out.raw(&[opcodes::FUNCTION])?;
            out.string(source)
        })
    })
}

pub fn restore_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (body, _) = unsealed(payload)?;
    let (mut input, mut sources) = (Input::new(body), Vec::new());
    while input.offset() < body.len() as u64 {
        let source = input.byte().and_then(|opcode| match opcode {
            opcodes::FUNCTION => input.string(),
            other => Err(Cause::UnknownType(other)),
        });
        sources.push(source.map_err(|cause| PayloadError::Body(input.locate(cause)))?);
    }
    Ok(sources)
}

/// Whether Redis 7.0, and so every server that can be a replica, takes the payload's version.
pub(crate) fn is_portable(payload: &[u8]) -> bool {
    let version = payload.split_last_chunk::<8>().and_then(|(summed, _)| summed.last_chunk());
    version.is_none_or(|version| u16::from_le_bytes(*version) <= Format::Redis70.version())
}

fn sealed(format: Format, body: impl FnOnce(&mut Output<Vec<u8>>) -> io::Result<()>) -> Vec<u8> {
    let mut out = Output::new(Vec::new(), true);
    body(&mut out)
        .and_then(|()| out.raw(&format.version().to_le_bytes()))
        .and_then(|()| out.finish(true))
        .expect("a vector takes any bytes, and the format fits the value")
}

fn unsealed(payload: &[u8]) -> Result<(&[u8], u16), PayloadError> {
    let (summed, checksum) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (body, version) = summed.split_last_chunk().ok_or(PayloadError::Footer)?;
    let version = u16::from_le_bytes(*version);
    let is_known = version <= NEWEST_REDIS_VERSION || version == VALKEY_VERSION;
    let is_whole = u64::from_le_bytes(*checksum) == CRC.checksum(summed);
    if is_known && is_whole { Ok((body, version)) } else { Err(PayloadError::Footer) }
}
