//! A command's RESP reply as a Lua value.

use slotmesh_core::number::{parse_f64, parse_i64};

use super::{RELAYED, push_error};
use crate::vm::{Kind, Lua};

/// Pushes the value at the start of `input`, and moves past it. Raises no Lua error. On `None` the
/// reply was malformed or too deep, and the stack holds leftovers.
pub(super) fn push_value(lua: &mut Lua, input: &mut &[u8]) -> Option<()> {
    let end = memchr::memchr(b'\r', input)?;
    let (&kind, line) = input[..end].split_first()?;
    *input = input.get(end + 2..)?;
    let length = || usize::try_from(parse_i64(line)?).ok();
    match kind {
        b'$' | b'*' if line == b"-1" => lua.push_boolean(false),
        b'$' => lua.push_bytes(take_bulk(input, length()?)?),
        b':' => lua.push_number(parse_i64(line)? as f64),
        b'_' => lua.push_nil(),
        b'#' => lua.push_boolean(line == b"t"),
        b'+' | b'(' => {
            lua.push_bytes(line);
            lua.wrap_in_field(if kind == b'+' { "ok" } else { "big_number" });
        }
        b'-' => {
            push_error(lua, line);
            lua.push_boolean(true);
            lua.set_field(-2, RELAYED);
        }
        b',' => {
            lua.push_number(parse_f64(line).unwrap_or(f64::NAN));
            lua.wrap_in_field("double");
        }
        b'=' => {
            let (format, text) = take_bulk(input, length()?)?.split_at_checked(4)?;
            lua.push_bytes(text);
            lua.wrap_in_field("string");
            lua.push_bytes(&format[..3]);
            lua.set_field(-2, "format");
            lua.wrap_in_field("verbatim_string");
        }
        b'*' | b'>' => push_array(lua, input, length()?)?,
        b'%' => push_keyed(lua, input, length()?, "map", push_value)?,
        b'~' => push_keyed(lua, input, length()?, "set", |lua, _| {
            lua.push_boolean(true);
            Some(())
        })?,
        _ => return None,
    }
    Some(())
}

fn take_bulk<'a>(input: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    let (bytes, rest) = input.split_at_checked(len)?;
    *input = rest.get(2..)?;
    Some(bytes)
}

fn push_array(lua: &mut Lua, input: &mut &[u8], len: usize) -> Option<()> {
    lua.can_nest().then_some(())?;
    lua.push_table(len.min(input.len()));
    for position in 1..=i32::try_from(len).ok()? {
        push_value(lua, input)?;
        lua.set_item(-2, position);
    }
    Some(())
}

fn push_keyed(
    lua: &mut Lua,
    input: &mut &[u8],
    len: usize,
    field: &str,
    push_entry: fn(&mut Lua, &mut &[u8]) -> Option<()>,
) -> Option<()> {
    lua.can_nest().then_some(())?;
    lua.push_table(0);
    for _ in 0..len {
        push_value(lua, input)?;
        (lua.kind(-1) != Kind::Nil).then_some(())?;
        push_entry(lua, input)?;
        lua.set(-3);
    }
    lua.wrap_in_field(field);
    Some(())
}
