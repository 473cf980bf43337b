//! Why a file or payload cannot be read.

use std::io;

/// A cause, and the offset that the reader had reached.
#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {cause}")]
pub struct Error {
    pub offset: u64,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too soon")]
    Truncated,
    #[error("this is not an RDB file")]
    NotRdb,
    #[error("format {0} is not one that slotmesh reads (REDIS0001 to REDIS0012, and VALKEY080)")]
    Version(String),
    #[error("it holds module data, and slotmesh has no modules")]
    Module,
    #[error("it holds {0}, which slotmesh does not read")]
    Unsupported(&'static str),
    #[error("unknown type or opcode {0}")]
    UnknownType(u8),
    #[error("the checksum is {stored:016x}, but the data sums to {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("{0}")]
    Damaged(&'static str),
}

pub(crate) type Parsed<T> = Result<T, Cause>;

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Parsed<()> {
    if holds { Ok(()) } else { Err(Cause::Damaged(otherwise)) }
}
