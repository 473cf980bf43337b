//! The `struct` library: values to and from C layouts, on a 64-bit machine.

use crate::redis::until_nul;
use crate::vm::Lua;
use crate::vm::numbers::to_integer;

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub(super) fn push_table(lua: &mut Lua) {
    lua.push_table(0);
    lua.define(&[("pack", pack), ("unpack", unpack), ("size", size)]);
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A size of zero means the whole string, or for `unpack` the number just before it.
    Chars,
    Terminated,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn of(lua: &mut Lua<'a>) -> Format<'a> {
        let rest = until_nul(lua.check_bytes(1));
        Format { rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field and its size in bytes.
    fn next(&mut self, lua: &mut Lua) -> Option<(Field, usize)> {
        loop {
            lua.work(1);
            let option = *self.rest.split_off_first()?;
            let integer = if option.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
            match option {
                b'b' | b'B' => return Some((integer, 1)),
                b'h' | b'H' => return Some((integer, 2)),
                b'l' | b'L' | b'T' => return Some((integer, 8)),
                b'i' | b'I' => return Some((integer, self.integer_size(lua))),
                b'f' => return Some((Field::Float, 4)),
                b'd' => return Some((Field::Float, 8)),
                b'x' => return Some((Field::Padding, 1)),
                b'c' => return Some((Field::Chars, self.number(lua).unwrap_or(1))),
                b's' => return Some((Field::Terminated, 0)),
                b' ' => {}
                b'>' | b'<' => self.is_big_endian = option == b'>',
                b'!' => self.set_alignment(lua),
                _ => {
                    let option = option.escape_ascii();
                    lua.bad_argument(1, format_args!("invalid format option '{option}'"))
                }
            }
        }
    }

    fn number(&mut self, lua: &mut Lua) -> Option<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..len).filter(|digits| !digits.is_empty())?;
        let number = digits.iter().try_fold(0i32, |number, digit| {
            number.checked_mul(10)?.checked_add(i32::from(digit - b'0'))
        });
        Some(number.unwrap_or_else(|| lua.fail("integral size overflow")) as usize)
    }

    fn integer_size(&mut self, lua: &mut Lua) -> usize {
        let size = self.number(lua).unwrap_or(4);
        if size > MAX_INTEGER_BYTES {
            lua.fail(format_args!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            ));
        }
        size
    }

    fn set_alignment(&mut self, lua: &mut Lua) {
        let alignment = self.number(lua).unwrap_or(NATIVE_ALIGNMENT);
        if !alignment.is_power_of_two() {
            lua.fail(format_args!("alignment {alignment} is not a power of 2"));
        }
        self.alignment = alignment;
    }

    /// The bytes to skip at `offset` before this field.
    fn padding(&self, offset: usize, field: Field, size: usize) -> usize {
        if size == 0 || field == Field::Chars {
            return 0;
        }
        let size = size.min(self.alignment);
        (size - (offset & (size - 1))) & (size - 1)
    }

    fn write_bits(&self, lua: &Lua, bits: u64, size: usize) {
        let mut bytes = [0; MAX_INTEGER_BYTES];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.is_big_endian {
            bytes[..size].reverse();
        }
        lua.write(&bytes[..size]);
    }

    fn read_bits(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.is_big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rfold(0, append)
        }
    }
}

fn pack(lua: &mut Lua) -> i32 {
    let (mut format, mut n) = (Format::of(lua), 1);
    lua.begin_text();
    while let Some((field, size)) = format.next(lua) {
        format.write_bits(lua, 0, format.padding(lua.text_len(), field, size));
        n += i32::from(field != Field::Padding);
        match field {
            Field::Signed | Field::Unsigned => {
                let number = lua.check_number(n);
                let bits = if number < 0.0 { to_integer(number) as u64 } else { number as u64 };
                format.write_bits(lua, bits, size);
            }
            Field::Float => {
                let number = lua.check_number(n);
                let bits =
                    if size == 4 { (number as f32).to_bits().into() } else { number.to_bits() };
                format.write_bits(lua, bits, size);
            }
            Field::Padding => lua.write([0]),
            Field::Chars | Field::Terminated => {
                let text = lua.check_bytes(n);
                let Some(text) = text.get(..if size == 0 { text.len() } else { size }) else {
                    lua.bad_argument(n + 1, "string too short");
                };
                lua.write(text);
                lua.write(if field == Field::Terminated { "\0" } else { "" });
            }
        }
    }
    lua.push_text();
    1
}

fn unpack(lua: &mut Lua) -> i32 {
    let (mut format, data) = (Format::of(lua), lua.check_bytes(2));
    let Some(mut offset) = (lua.optional_integer(3).unwrap_or(1) as usize).checked_sub(1) else {
        lua.bad_argument(3, "offset must be 1 or greater");
    };
    let below = lua.top();
    while let Some((field, mut size)) = format.next(lua) {
        offset = offset.saturating_add(format.padding(offset, field, size));
        let bytes = slice(lua, data, offset, size);
        if !lua.reserve(2) {
            lua.fail("stack overflow (too many results)");
        }
        match field {
            Field::Signed | Field::Unsigned | Field::Float => {
                lua.push_number(to_number(field, format.read_bits(bytes), size));
            }
            Field::Padding => {}
            Field::Chars => {
                if size == 0 {
                    size = pop_size(lua, below);
                }
                let bytes = slice(lua, data, offset, size);
                lua.push_bytes(bytes);
            }
            Field::Terminated => {
                let Some(len) = memchr::memchr(0, &data[offset..]) else {
                    lua.fail("unfinished string in data");
                };
                lua.push_bytes(&data[offset..offset + len]);
                size = len + 1;
            }
        }
        offset += size;
    }
    lua.push_number(offset.wrapping_add(1) as i64 as f64);
    lua.top() - below
}

fn slice<'a>(lua: &mut Lua, data: &'a [u8], offset: usize, size: usize) -> &'a [u8] {
    let bytes = data.get(offset..).and_then(|rest| rest.get(..size));
    bytes.unwrap_or_else(|| lua.bad_argument(2, "data string too short"))
}

fn to_number(field: Field, bits: u64, size: usize) -> f64 {
    match (field, size) {
        (Field::Float, 4) => f32::from_bits(bits as u32).into(),
        (Field::Float, _) => f64::from_bits(bits),
        (Field::Signed, 1..) => {
            let unused_bits = 64 - 8 * size.min(8);
            ((bits << unused_bits) as i64 >> unused_bits) as f64
        }
        _ => bits as f64,
    }
}

/// Takes back the latest result as the length of a `c0` field.
fn pop_size(lua: &mut Lua, below: i32) -> usize {
    if lua.top() == below || !lua.is_numeric(-1) {
        lua.fail("format 'c0' needs a previous size");
    }
    let size = to_integer(lua.number(-1)) as usize;
    lua.pop(1);
    size
}

fn size(lua: &mut Lua) -> i32 {
    let (mut format, mut total) = (Format::of(lua), 0);
    while let Some((field, size)) = format.next(lua) {
        match (field, size) {
            (Field::Terminated, _) => lua.bad_argument(1, "option 's' has no fixed size"),
            (Field::Chars, 0) => lua.bad_argument(1, "option 'c0' has no fixed size"),
            _ => total += format.padding(total, field, size) + size,
        }
    }
    lua.push_count(total);
    1
}
