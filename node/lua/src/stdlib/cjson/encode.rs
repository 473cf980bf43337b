//! `cjson.encode`.

use super::{Settings, Switch, check_one_argument, settings};
use crate::vm::numbers::format_general;
use crate::vm::{Kind, Lua};

pub(super) fn encode(lua: &mut Lua) -> i32 {
    check_one_argument(lua);
    let settings = settings(lua);
    lua.begin_text();
    write_value(lua, &settings, 0);
    lua.push_text();
    1
}

fn refuse(lua: &mut Lua, kind: Kind, reason: &str) -> ! {
    lua.fail(format_args!("Cannot serialise {}: {reason}", kind.name()))
}

/// Writes the value on top, which stays.
fn write_value(lua: &mut Lua, settings: &Settings, depth: i32) {
    match lua.kind(-1) {
        Kind::String => write_string(lua, lua.bytes(-1)),
        Kind::Number => write_number(lua, settings, lua.number(-1)),
        Kind::Boolean => lua.write(if lua.is_true(-1) { "true" } else { "false" }),
        Kind::Nil | Kind::Null => lua.write("null"),
        Kind::Table => {
            let depth = depth + 1;
            if depth > settings.encode_max_depth || !lua.can_nest() {
                lua.fail(format_args!("Cannot serialise, excessive nesting ({depth})"));
            }
            match array_len(lua, settings) {
                Some(len) => write_array(lua, settings, depth, len),
                None => write_object(lua, settings, depth),
            }
        }
        kind => refuse(lua, kind, "type not supported"),
    }
}

fn write_string(lua: &Lua, mut text: &[u8]) {
    let is_escaped = |byte: &u8| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f);
    lua.write("\"");
    while let Some(offset) = text.iter().position(is_escaped) {
        lua.write(&text[..offset]);
        match text[offset] {
            byte @ (b'"' | b'\\' | b'/') => lua.write([b'\\', byte]),
            0x08 => lua.write("\\b"),
            b'\t' => lua.write("\\t"),
            b'\n' => lua.write("\\n"),
            0x0c => lua.write("\\f"),
            b'\r' => lua.write("\\r"),
            byte => write!(lua, "\\u{byte:04x}"),
        }
        text = &text[offset + 1..];
    }
    lua.write(text);
    lua.write("\"");
}

fn write_number(lua: &mut Lua, settings: &Settings, number: f64) {
    match settings.encode_invalid_numbers {
        Switch::Off if !number.is_finite() => refuse(lua, Kind::Number, "must not be NaN or Inf"),
        Switch::Null if !number.is_finite() => lua.write("null"),
        _ if number.is_nan() => lua.write("nan"),
        _ => lua.write(&*format_general(number, settings.precision as u8)),
    }
}

/// A table is an array if it has keys and all are positive integers, with few enough holes.
fn array_len(lua: &mut Lua, settings: &Settings) -> Option<i32> {
    let (mut len, mut items) = (0, 0i64);
    lua.push_nil();
    while lua.next(-2) {
        let key = if lua.kind(-2) == Kind::Number { lua.number(-2) } else { 0.0 };
        if key < 1.0 || key.fract() != 0.0 {
            lua.pop(2);
            return None;
        }
        lua.pop(1);
        (len, items) = (len.max(key as i64), items + 1);
    }
    let is_sparse = settings.sparse_ratio > 0
        && len > items * i64::from(settings.sparse_ratio)
        && len > i64::from(settings.sparse_safe_len);
    // cjson's count is an `int`, so a key beyond that makes an object of any table.
    let len = i32::try_from(len).ok()?;
    if is_sparse && settings.sparse_as_object == Switch::Off {
        refuse(lua, Kind::Table, "excessively sparse array");
    }
    (len > 0 && !is_sparse).then_some(len)
}

fn write_array(lua: &mut Lua, settings: &Settings, depth: i32, len: i32) {
    for position in 1..=len {
        lua.write(if position == 1 { "[" } else { "," });
        lua.get_item(-1, position);
        write_value(lua, settings, depth);
        lua.pop(1);
    }
    lua.write("]");
}

fn write_object(lua: &mut Lua, settings: &Settings, depth: i32) {
    let mut separator = "";
    lua.write("{");
    lua.push_nil();
    while lua.next(-2) {
        lua.write(std::mem::replace(&mut separator, ","));
        match lua.kind(-2) {
            Kind::String => write_string(lua, lua.bytes(-2)),
            Kind::Number => {
                lua.write("\"");
                write_number(lua, settings, lua.number(-2));
                lua.write("\"");
            }
            kind => refuse(lua, kind, "table key must be a number or string"),
        }
        lua.write(":");
        write_value(lua, settings, depth);
        lua.pop(1);
    }
    lua.write("}");
}
