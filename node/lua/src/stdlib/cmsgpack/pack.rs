//! `cmsgpack.pack`.

use crate::vm::numbers::to_integer;
use crate::vm::{Kind, Lua};

/// A table nested deeper is packed as nil, which is also what ends a cycle.
const MAX_DEPTH: u32 = 16;

pub(super) fn pack(lua: &mut Lua) -> i32 {
    if lua.argument_count() == 0 {
        lua.bad_argument(0, "MessagePack pack needs input.");
    }
    lua.begin_text();
    for n in 1..=lua.argument_count() {
        lua.push_copy(n);
        write_value(lua, 0);
    }
    lua.push_text();
    1
}

/// Pops the value on top and writes it.
fn write_value(lua: &mut Lua, depth: u32) {
    match lua.kind(-1) {
        Kind::Boolean => lua.write([if lua.is_true(-1) { 0xc3 } else { 0xc2 }]),
        Kind::Number => write_number(lua, lua.number(-1)),
        Kind::String => {
            let bytes = lua.bytes(-1);
            match bytes.len() {
                len @ ..32 => lua.write([0xa0 | len as u8]),
                len @ ..0x100 => write_tagged(lua, 0xd9, len as u64, 1),
                len @ ..0x1_0000 => write_tagged(lua, 0xda, len as u64, 2),
                len => write_tagged(lua, 0xdb, len as u64, 4),
            }
            lua.write(bytes);
        }
        Kind::Table if depth < MAX_DEPTH => write_table(lua, depth + 1),
        _ => lua.write([0xc0]),
    }
    lua.pop(1);
}

/// A type byte, then the low `width` bytes of `bits`.
fn write_tagged(lua: &Lua, tag: u8, bits: u64, width: usize) {
    lua.write([tag]);
    lua.write(&bits.to_be_bytes()[8 - width..]);
}

fn write_number(lua: &Lua, number: f64) {
    let integer = to_integer(number);
    if integer as f64 != number {
        return match number as f32 {
            single if f64::from(single) == number => {
                write_tagged(lua, 0xca, single.to_bits().into(), 4);
            }
            _ => write_tagged(lua, 0xcb, number.to_bits(), 8),
        };
    }
    let (tag, width) = match integer {
        -32..0x80 => return lua.write([integer as u8]),
        0x80..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    write_tagged(lua, tag, integer as u64, width);
}

fn write_table(lua: &mut Lua, depth: u32) {
    if !lua.can_nest() {
        lua.fail("stack overflow (in function mp_encode_lua_table_as_map)");
    }
    let (len, is_array) = measure(lua);
    let (short_tag, long_tag) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    match len {
        ..16 => lua.write([short_tag | len as u8]),
        16..0x1_0000 => write_tagged(lua, long_tag, len as u64, 2),
        _ => write_tagged(lua, long_tag + 1, len as u64, 4),
    }
    if is_array {
        for position in 1..=len {
            lua.get_item(-1, position);
            write_value(lua, depth);
        }
        return;
    }
    lua.push_nil();
    while lua.next(-2) {
        lua.push_copy(-2);
        write_value(lua, depth);
        write_value(lua, depth);
    }
}

/// The number of entries, and whether the keys are exactly 1 to that number.
fn measure(lua: &mut Lua) -> (i32, bool) {
    let (mut len, mut highest) = (0, 0f64);
    lua.push_nil();
    while lua.next(-2) {
        let key = if lua.kind(-2) == Kind::Number { lua.number(-2) } else { 0.0 };
        highest = highest.max(if key >= 1.0 && key.fract() == 0.0 { key } else { f64::INFINITY });
        len += 1;
        lua.pop(1);
    }
    (len, highest == f64::from(len))
}
