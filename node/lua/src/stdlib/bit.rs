//! The `bit` library: operations on numbers taken modulo 2^32, with signed results.

use crate::vm::Lua;

pub(super) fn push_table(lua: &mut Lua) {
    lua.push_table(0);
    lua.define(&[
        ("tobit", |lua| unary(lua, |bits| bits)),
        ("bnot", |lua| unary(lua, |bits| !bits)),
        ("bswap", |lua| unary(lua, u32::swap_bytes)),
        ("band", |lua| fold(lua, |left, right| left & right)),
        ("bor", |lua| fold(lua, |left, right| left | right)),
        ("bxor", |lua| fold(lua, |left, right| left ^ right)),
        ("lshift", |lua| binary(lua, u32::wrapping_shl)),
        ("rshift", |lua| binary(lua, u32::wrapping_shr)),
        ("arshift", |lua| binary(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
        ("rol", |lua| binary(lua, u32::rotate_left)),
        ("ror", |lua| binary(lua, u32::rotate_right)),
        ("tohex", to_hex),
    ]);
}

/// Adding 2^52 + 2^51 rounds a number to an integer, and leaves that in the low bits.
fn argument(lua: &mut Lua, n: i32) -> u32 {
    (lua.check_number(n) + (3u64 << 51) as f64).to_bits() as u32
}

fn return_bits(lua: &mut Lua, bits: u32) -> i32 {
    lua.push_number((bits as i32).into());
    1
}

fn unary(lua: &mut Lua, operation: fn(u32) -> u32) -> i32 {
    let bits = operation(argument(lua, 1));
    return_bits(lua, bits)
}

fn binary(lua: &mut Lua, operation: fn(u32, u32) -> u32) -> i32 {
    let bits = operation(argument(lua, 1), argument(lua, 2));
    return_bits(lua, bits)
}

fn fold(lua: &mut Lua, operation: fn(u32, u32) -> u32) -> i32 {
    let first = argument(lua, 1);
    let bits = (2..=lua.argument_count()).fold(first, |bits, n| operation(bits, argument(lua, n)));
    return_bits(lua, bits)
}

/// A negative number of digits asks for upper case.
fn to_hex(lua: &mut Lua) -> i32 {
    let bits = argument(lua, 1);
    let width = if lua.argument_count() < 2 { 8 } else { argument(lua, 2) as i32 };
    let digits = if width < 0 { b"0123456789ABCDEF" } else { b"0123456789abcdef" };
    let text: [u8; 8] =
        std::array::from_fn(|index| digits[(bits >> (28 - 4 * index) & 15) as usize]);
    lua.push_bytes(&text[8 - width.unsigned_abs().min(8) as usize..]);
    1
}
