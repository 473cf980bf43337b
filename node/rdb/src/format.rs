//! The numbers of the format: versions, value types and opcodes.

use crc::{CRC_64_REDIS, Crc, Table};

pub(crate) static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

pub(crate) const MAGIC_BYTES: usize = 9;
pub(crate) const NEWEST_REDIS_VERSION: u16 = 12;
pub(crate) const VALKEY_VERSION: u16 = 80;

/// An AUX field of ours, beside a stream: when each consumer was last active. Version 10 has no
/// place for that, and Redis ignores fields that it does not know.
pub(crate) const ACTIVE_TIMES_FIELD: &[u8] = b"slotmesh-active-times";

/// The versions that are written. They differ only in how hash fields carry an expiry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// Version 10, which everything since Redis 7.0 reads. Hash fields cannot expire in it.
    #[default]
    Redis70,
    /// Version 12, which Valkey refuses.
    Redis74,
    /// Version 80, which Redis refuses.
    Valkey9,
}

impl Format {
    /// The oldest Redis format that holds the data.
    pub fn lowest(fields_expire: bool) -> Format {
        if fields_expire { Format::Redis74 } else { Format::Redis70 }
    }

    pub(crate) fn version(self) -> u16 {
        match self {
            Format::Redis70 => 10,
            Format::Redis74 => NEWEST_REDIS_VERSION,
            Format::Valkey9 => VALKEY_VERSION,
        }
    }

    pub(crate) fn magic(self) -> &'static [u8; MAGIC_BYTES] {
        match self {
            Format::Redis70 => b"REDIS0010",
            Format::Redis74 => b"REDIS0012",
            Format::Valkey9 => b"VALKEY080",
        }
    }
}

/// What a file remembers of a key for eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    IdleSeconds(u64),
    Frequency(u8),
}

pub(crate) mod types {
    pub(crate) const STRING: u8 = 0;
    pub(crate) const LIST: u8 = 1;
    pub(crate) const SET: u8 = 2;
    pub(crate) const ZSET_TEXT_SCORES: u8 = 3;
    pub(crate) const HASH: u8 = 4;
    pub(crate) const ZSET: u8 = 5;
    pub(crate) const MODULE_DRAFT: u8 = 6;
    pub(crate) const MODULE: u8 = 7;
    pub(crate) const HASH_ZIPMAP: u8 = 9;
    pub(crate) const LIST_ZIPLIST: u8 = 10;
    pub(crate) const SET_INTSET: u8 = 11;
    pub(crate) const ZSET_ZIPLIST: u8 = 12;
    pub(crate) const HASH_ZIPLIST: u8 = 13;
    pub(crate) const LIST_OF_ZIPLISTS: u8 = 14;
    pub(crate) const STREAM_1: u8 = 15;
    pub(crate) const HASH_LISTPACK: u8 = 16;
    pub(crate) const ZSET_LISTPACK: u8 = 17;
    pub(crate) const LIST_OF_LISTPACKS: u8 = 18;
    pub(crate) const STREAM_2: u8 = 19;
    pub(crate) const SET_LISTPACK: u8 = 20;
    pub(crate) const STREAM_3: u8 = 21;
    /// The same number means one thing in Valkey 9 and another in Redis 7.4's release candidates.
    pub(crate) const HASH_EXPIRING_VALKEY: u8 = 22;
    pub(crate) const HASH_EXPIRING_DRAFT: u8 = 22;
    pub(crate) const HASH_LISTPACK_EXPIRING_DRAFT: u8 = 23;
    pub(crate) const HASH_EXPIRING: u8 = 24;
    pub(crate) const HASH_LISTPACK_EXPIRING: u8 = 25;
}

pub(crate) mod opcodes {
    pub(crate) const VALKEY_SLOT_IMPORT: u8 = 243;
    pub(crate) const SLOT_INFO: u8 = 244;
    pub(crate) const FUNCTION: u8 = 245;
    pub(crate) const FUNCTION_DRAFT: u8 = 246;
    pub(crate) const MODULE_AUX: u8 = 247;
    pub(crate) const IDLE: u8 = 248;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const AUX: u8 = 250;
    pub(crate) const RESIZE_DB: u8 = 251;
    pub(crate) const EXPIRY_MS: u8 = 252;
    pub(crate) const EXPIRY_SECONDS: u8 = 253;
    pub(crate) const SELECT_DB: u8 = 254;
    pub(crate) const END: u8 = 255;
}

/// First bytes of a length or string. Below these are lengths of 6 and of 14 bits.
pub(crate) mod prefixes {
    pub(crate) const LENGTH_14: u8 = 0x40;
    pub(crate) const LENGTH_32: u8 = 0x80;
    pub(crate) const LENGTH_64: u8 = 0x81;
    pub(crate) const INT_8: u8 = 0xc0;
    pub(crate) const INT_16: u8 = 0xc1;
    pub(crate) const INT_32: u8 = 0xc2;
    pub(crate) const LZF: u8 = 0xc3;
}

/// Flags of an entry in a stream's listpack.
pub(crate) mod stream_flags {
    pub(crate) const DELETED: i64 = 1;
    pub(crate) const SAME_FIELDS: i64 = 2;
}

/// A stream's node whose field names are longer than this in all keeps them, and its bounds, from
/// file to memory and back. Packed anew, each of its entries could get a copy of them.
pub(crate) const LONG_NAMES_BYTES: usize = 256;
