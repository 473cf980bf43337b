//! Reads an RDB file, an item at a time.

mod compact;
mod input;
mod stream;
mod value;

use std::io::BufRead;
use std::mem;

use slotmesh_store::{Entry, Packing};

use crate::error::{Cause, Error, Parsed};
use crate::format::{
    ACTIVE_TIMES_FIELD, MAGIC_BYTES, NEWEST_REDIS_VERSION, Usage, VALKEY_VERSION, opcodes,
};
pub(crate) use input::Input;
pub(crate) use stream::set_active_times;
pub(crate) use value::Decoder;

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

#[derive(Debug)]
pub enum Item {
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    /// The source of a function library.
    Function(Vec<u8>),
    Key {
        db: u64,
        entry: Entry,
        usage: Option<Usage>,
    },
}

/// Takes nothing from its source beyond the file's last byte, so something else may follow.
pub struct Reader<R> {
    decoder: Decoder<R>,
    db: u64,
    key: Vec<u8>,
}

impl<R: BufRead> Reader<R> {
    /// Reads the file's header. Collections will be packed as `packing` says.
    pub fn new(source: R, packing: &Packing) -> Result<Self, Error> {
        let mut input = Input::new(source);
        let version =
            input.array().and_then(version).map_err(|cause| Error { offset: 0, cause })?;
        Ok(Reader { decoder: Decoder::new(input, version, packing), db: 0, key: Vec::new() })
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.decoder.input.offset()
    }

    /// The next item, or `None` at the end of a file whose checksum holds. Like Redis, it passes
    /// over empty collections.
    pub fn next_item(&mut self) -> Result<Option<Item>, Error> {
        self.item().map_err(|cause| self.decoder.input.locate(cause))
    }

    fn item(&mut self) -> Parsed<Option<Item>> {
        let (mut expires_at_ms, mut usage, mut active_times) = (None, None, Vec::new());
        loop {
            let input = &mut self.decoder.input;
            match input.byte()? {
                opcodes::END => return self.end().map(|()| None),
                opcodes::SELECT_DB => self.db = input.length()?,
                opcodes::EXPIRY_MS => expires_at_ms = Some(input.time_ms()?.max(0) as u64),
                opcodes::EXPIRY_SECONDS => {
                    expires_at_ms = Some(u64::from(u32::from_le_bytes(input.array()?)) * 1000);
                }
                opcodes::IDLE => usage = Some(Usage::IdleSeconds(input.length()?)),
                opcodes::FREQUENCY => usage = Some(Usage::Frequency(input.byte()?)),
                opcodes::RESIZE_DB => drop((input.length()?, input.length()?)),
                opcodes::SLOT_INFO => drop((input.length()?, input.length()?, input.length()?)),
                opcodes::AUX => match (input.string()?, input.string()?) {
                    (name, value) if name == ACTIVE_TIMES_FIELD => active_times = value,
                    (name, value) => return Ok(Some(Item::Aux { name, value })),
                },
                opcodes::FUNCTION => return Ok(Some(Item::Function(input.string()?))),
                opcodes::FUNCTION_DRAFT => {
                    return Err(Cause::Unsupported("a function from a release candidate of 7.0"));
                }
                opcodes::MODULE_AUX => return Err(Cause::Module),
                opcodes::VALKEY_SLOT_IMPORT if self.decoder.version == VALKEY_VERSION => {
                    return Err(Cause::Unsupported("an unfinished slot import"));
                }
                value_type => {
                    let key = input.string_in(&mut self.key)?;
                    let mut value = self.decoder.value(value_type)?;
                    set_active_times(&mut value, &mem::take(&mut active_times));
                    let (expires_at_ms, usage) = (expires_at_ms.take(), usage.take());
                    if !value.is_spent() {
                        let entry = Entry::new(key, value, expires_at_ms);
                        return Ok(Some(Item::Key { db: self.db, entry, usage }));
                    }
                }
            }
        }
    }

    fn end(&mut self) -> Parsed<()> {
        if self.decoder.version < FIRST_VERSION_WITH_CHECKSUM {
            return Ok(());
        }
        let computed = self.decoder.input.checksum();
        match u64::from_le_bytes(self.decoder.input.array()?) {
            // Zero is what `rdbchecksum no` writes.
            stored if stored == computed || stored == 0 => Ok(()),
            stored => Err(Cause::Checksum { stored, computed }),
        }
    }
}

fn version(magic: [u8; MAGIC_BYTES]) -> Parsed<u16> {
    let number = |prefix: &[u8]| str::from_utf8(magic.strip_prefix(prefix)?).ok()?.parse().ok();
    match (number(b"REDIS"), number(b"VALKEY")) {
        (Some(version @ 1..=NEWEST_REDIS_VERSION), _) | (_, Some(version @ VALKEY_VERSION)) => {
            Ok(version)
        }
        (None, None) => Err(Cause::NotRdb),
        _ => Err(Cause::Version(String::from_utf8_lossy(&magic).into_owned())),
    }
}
