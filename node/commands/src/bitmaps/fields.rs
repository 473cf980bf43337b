//! `BITFIELD`: integers of any width, at any bit.

use slotmesh_core::command::Cmd;
use slotmesh_core::number::parse_i64;
use slotmesh_store::Text;

use super::bits::{SETBIT, parse_offset};
use crate::strings::pad;
use crate::{Args, CommandResult, Context, Edit, Error};

const INVALID_TYPE: Error = Error::new(
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
);

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: usize,
    offset: usize,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Operation {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

impl Field {
    fn parse(args: &mut Args, max_bytes: usize) -> CommandResult<Field> {
        let (letter, digits) = args.bytes()?.split_first().ok_or(INVALID_TYPE)?;
        let (is_signed, width) = match (letter, parse_i64(digits)) {
            (b'i', Some(width @ 1..=64)) => (true, width as usize),
            (b'u', Some(width @ 1..=63)) => (false, width as usize),
            _ => return Err(INVALID_TYPE),
        };
        let offset = match args.bytes()? {
            [b'#', index @ ..] => parse_offset(index, width, max_bytes)?,
            offset => parse_offset(offset, 1, max_bytes)?,
        };
        Ok(Field { is_signed, width, offset })
    }

    /// The bytes that hold a part of the field: nine at most.
    fn bytes(self) -> std::ops::Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    /// Those bytes as one number, and how many of its bits lie below the field.
    fn window(self, bytes: &[u8]) -> (i128, usize) {
        let byte = |index| i128::from(bytes.get(index).copied().unwrap_or(0u8));
        let window = self.bytes().fold(0, |window, index| window << 8 | byte(index));
        (window, self.bytes().end * 8 - self.offset - self.width)
    }

    fn read(self, bytes: &[u8]) -> i64 {
        let (window, below) = self.window(bytes);
        self.wrap(window >> below)
    }

    fn write(self, bytes: &mut [u8], value: i64) {
        let (window, below) = self.window(bytes);
        let window = window & !(self.mask() << below) | (i128::from(value) & self.mask()) << below;
        bytes[self.bytes()].copy_from_slice(&window.to_be_bytes()[16 - self.bytes().len()..]);
    }

    fn words_to_set(self, value: i64) -> [String; 4] {
        let kind = format!("{}{}", if self.is_signed { 'i' } else { 'u' }, self.width);
        ["SET".into(), kind, self.offset.to_string(), value.to_string()]
    }

    fn mask(self) -> i128 {
        (1 << self.width) - 1
    }

    fn least(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(self, value: i128) -> i64 {
        (((value - self.least()) & self.mask()) + self.least()) as i64
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let clamped = value.clamp(self.least(), self.least() + self.mask());
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(clamped as i64),
            Overflow::Fail => (clamped == value).then_some(clamped as i64),
        }
    }

    /// The value to store and the one to reply, unless the operation fails.
    fn apply(self, operation: Operation, old: i64) -> Option<(i64, i64)> {
        match operation {
            Operation::Get => Some((old, old)),
            Operation::Set(value, overflow) => {
                // To an unsigned field, a negative value is a very large one.
                let value = if self.is_signed { value.into() } else { (value as u64).into() };
                Some((self.fit(value, overflow)?, old))
            }
            Operation::Add(step, overflow) => {
                self.fit(i128::from(old) + i128::from(step), overflow).map(|new| (new, new))
            }
        }
    }
}

fn parse(args: &mut Args, max_bytes: usize) -> CommandResult<Vec<(Field, Operation)>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(word) = args.keyword() {
        let field = |args: &mut Args| Field::parse(args, max_bytes);
        match (word.upper(), args.len()) {
            (b"GET", 2..) => steps.push((field(args)?, Operation::Get)),
            (b"SET", 3..) => steps.push((field(args)?, Operation::Set(args.integer()?, overflow))),
            (b"INCRBY", 3..) => {
                steps.push((field(args)?, Operation::Add(args.integer()?, overflow)))
            }
            (b"OVERFLOW", _) => {
                overflow = match args.keyword().ok_or(Error::SYNTAX)?.upper() {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Error::new("ERR Invalid OVERFLOW type specified")),
                };
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(steps)
}

pub(super) fn bitfield(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, steps) = (args.key()?, parse(args, cx.max_string_bytes)?);
    cx.reply.array(steps.len());
    let writes = steps.iter().filter(|(_, operation)| !matches!(operation, Operation::Get));
    let Some(needed_len) = writes.clone().map(|(field, _)| field.bytes().end).max() else {
        let bytes = cx.db.read::<Text>(key)?.unwrap_or_default();
        steps.iter().for_each(|(field, _)| cx.reply.integer(field.read(bytes)));
        return Ok(());
    };
    if args.spec().id == Cmd::BitfieldRo {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let saturates = steps.iter().any(|(_, it)| matches!(it, Operation::Set(_, Overflow::Saturate)));
    let mut results = Vec::new();
    let written = cx.db.write(key, SETBIT, |text: &mut Text| {
        let (grows, mut written) = (needed_len > text.len(), 0);
        let bytes = pad(text, needed_len)?;
        for &(field, operation) in &steps {
            let old = field.read(bytes);
            let Some((new, answer)) = field.apply(operation, old) else {
                cx.reply.null();
                continue;
            };
            cx.reply.integer(answer);
            if new != old || (grows && !matches!(operation, Operation::Get)) {
                field.write(bytes, new);
                written += 1;
            }
        }
        let changed = grows || written > 0;
        if changed && saturates {
            results.extend(writes.flat_map(|(field, _)| field.words_to_set(field.read(bytes))));
        }
        Ok(Edit::changed_if(changed, written.max(usize::from(grows))))
    })?;
    cx.db.count_changed(written);
    // Redis and Valkey saturate a value near the lowest integer upwards.
    if !results.is_empty() {
        let results = results.iter().map(String::as_bytes);
        cx.db.replicate_as(&Vec::from_iter([b"BITFIELD", key].into_iter().chain(results)));
    }
    Ok(())
}
