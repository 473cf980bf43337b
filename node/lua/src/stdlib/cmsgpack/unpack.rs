//! `cmsgpack.unpack` and its two forms that read a part of their input.

use crate::vm::Lua;

/// Returns up to `limit` values from `offset`, after the offset of the next (-1 at the end).
/// If both are zero, returns all values and no offset.
pub(super) fn unpack(lua: &mut Lua, limit: i32, offset: i32) -> i32 {
    let whole = lua.check_bytes(1);
    let len = whole.len();
    if offset < 0 || limit < 0 {
        lua.fail(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        ));
    }
    let Some(mut input) = whole.get(offset as usize..) else {
        lua.fail(format_args!("Start offset {offset} greater than input length {len}."));
    };
    let reads_all = limit == 0 && offset == 0;
    let mut count = 0;
    while !input.is_empty() && (reads_all || count < limit) {
        push_value(lua, &mut input);
        count += 1;
    }
    if reads_all {
        return count;
    }
    lua.push_number(if input.is_empty() { -1.0 } else { (len - input.len()) as f64 });
    lua.insert(-1 - count);
    count + 1
}

fn take<'a>(lua: &mut Lua, input: &mut &'a [u8], len: u64) -> &'a [u8] {
    input.split_off(..len as usize).unwrap_or_else(|| lua.fail("Missing bytes in input."))
}

fn take_unsigned(lua: &mut Lua, input: &mut &[u8], width: u64) -> u64 {
    take(lua, input, width).iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
}

fn push_value(lua: &mut Lua, input: &mut &[u8]) {
    lua.work(1);
    if !lua.can_nest() {
        lua.fail(
            "stack overflow (too many return values at once; \
             use unpack_one or unpack_limit instead.)",
        );
    }
    let tag = take(lua, input, 1)[0];
    // The number that follows the tag, or is part of it: a value or a length.
    let operand = match tag {
        0x80..=0x9f => u64::from(tag & 0x0f),
        0xa0..=0xbf => u64::from(tag & 0x1f),
        0xcc | 0xd0 | 0xd9 => take_unsigned(lua, input, 1),
        0xcd | 0xd1 | 0xda | 0xdc | 0xde => take_unsigned(lua, input, 2),
        0xca | 0xce | 0xd2 | 0xdb | 0xdd | 0xdf => take_unsigned(lua, input, 4),
        0xcb | 0xcf | 0xd3 => take_unsigned(lua, input, 8),
        _ => u64::from(tag),
    };
    match tag {
        0xc0 => lua.push_nil(),
        0xc2 | 0xc3 => lua.push_boolean(tag == 0xc3),
        0xca => lua.push_number(f32::from_bits(operand as u32).into()),
        0xcb => lua.push_number(f64::from_bits(operand)),
        ..=0x7f | 0xcc..=0xcf | 0xd3 => lua.push_number(operand as i64 as f64),
        0xd0 | 0xe0.. => lua.push_number((operand as i8).into()),
        0xd1 => lua.push_number((operand as i16).into()),
        0xd2 => lua.push_number((operand as i32).into()),
        0xa0..=0xbf | 0xd9..=0xdb => {
            let bytes = take(lua, input, operand);
            lua.push_bytes(bytes);
        }
        0x90..=0x9f | 0xdc | 0xdd => {
            lua.push_table(0);
            for position in 1..=operand {
                push_value(lua, input);
                lua.set_item(-2, position as i32);
            }
        }
        0x80..=0x8f | 0xde | 0xdf => {
            lua.push_table(0);
            for _ in 0..operand {
                push_value(lua, input);
                push_value(lua, input);
                lua.set(-3);
            }
        }
        _ => lua.fail("Bad data format in input."),
    }
}
