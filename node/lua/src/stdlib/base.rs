//! The global functions that differ from stock Lua's.

use super::read_only::{guard_read, guard_write};
use crate::vm::{Kind, Lua, upvalue};

/// Changes the globals, which are on top.
pub(super) fn amend(lua: &mut Lua) {
    lua.guard(&[
        ("rawset", guard_write),
        ("setmetatable", guard_write),
        ("rawget", guard_read),
        ("next", guard_read),
        ("collectgarbage", guard_collector),
    ]);
    lua.define(&[("pcall", pcall), ("unpack", unpack), ("loadstring", loadstring), ("load", load)]);
    lua.get_field(-1, "next");
    lua.push_closure(pairs, 1);
    lua.set_field(-2, "pairs");
}

/// Hands out the guarded `next`, so that read-only tables can be walked.
fn pairs(lua: &mut Lua) -> i32 {
    lua.check_kind(1, Kind::Table);
    lua.push_copy(upvalue(1));
    lua.push_copy(1);
    lua.push_nil();
    3
}

fn guard_collector(lua: &mut Lua) {
    if lua.argument_kind(1) != Kind::String || lua.bytes(1) != b"count" {
        lua.session().collector_was_tuned.set(true);
        lua.work_on_bytes(lua.heap_bytes());
    }
}

/// As in Redis, an error table is caught as its message, which scripts older than 7.0 expect.
fn pcall(lua: &mut Lua) -> i32 {
    lua.check_any(1);
    lua.push_boolean(true);
    lua.insert(1);
    if lua.try_call(lua.top() - 2, None) {
        return lua.top();
    }
    if lua.session().is_cancelled.get() {
        lua.raise();
    }
    // Redis also returns an `err` field that is no message, as a third value.
    if lua.kind(2) == Kind::Table && matches!(lua.get_field(2, "err"), Kind::String | Kind::Number)
    {
        lua.replace(2);
    }
    lua.push_boolean(false);
    lua.replace(1);
    lua.top()
}

/// Stock `unpack` computes its count in an `int` that can overflow (CVE-2025-46817).
fn unpack(lua: &mut Lua) -> i32 {
    lua.check_kind(1, Kind::Table);
    let first = lua.optional_int(2).unwrap_or(1);
    let last = lua.optional_int(3).unwrap_or_else(|| lua.len(1) as i32);
    let count = (i64::from(last) - i64::from(first) + 1).max(0);
    let Some(count) = i32::try_from(count).ok().filter(|&count| lua.reserve(count)) else {
        lua.fail("too many results to unpack");
    };
    for position in first..=last {
        lua.get_item(1, position);
    }
    count
}

fn loadstring(lua: &mut Lua) -> i32 {
    let source = lua.check_bytes(1);
    let name = chunk_name(lua).unwrap_or(source);
    return_compiled(lua, source, name)
}

/// Reads the whole source first, so that no script code runs in the middle of the parser.
fn load(lua: &mut Lua) -> i32 {
    let name = chunk_name(lua).unwrap_or(b"=(load)");
    lua.check_kind(1, Kind::Function);
    lua.push_table(0);
    let (pieces, mut count) = (lua.top(), 0);
    loop {
        lua.work(1);
        lua.push_copy(1);
        if !lua.try_call(0, None) {
            return return_failure(lua);
        }
        lua.pop((lua.top() - pieces - 1).max(0));
        if lua.top() == pieces || lua.kind(-1) == Kind::Nil {
            break;
        }
        if !lua.is_text(-1) {
            lua.push_bytes("reader function must return a string");
            return return_failure(lua);
        }
        if lua.bytes(-1).is_empty() {
            break;
        }
        count += 1;
        lua.set_item(pieces, count);
    }
    push_joined(lua, pieces, count);
    return_compiled(lua, lua.pin_bytes(-1), name)
}

/// Pushes the first `count` strings of a table as one.
pub(super) fn push_joined(lua: &mut Lua, pieces: i32, count: i32) {
    lua.begin_text();
    for position in 1..=count {
        lua.get_item(pieces, position);
        lua.write(lua.bytes(-1));
        lua.pop(1);
    }
    lua.push_text();
}

fn chunk_name<'a>(lua: &mut Lua<'a>) -> Option<&'a [u8]> {
    (lua.argument_kind(2) != Kind::Nil).then(|| lua.check_bytes(2))
}

fn return_compiled(lua: &mut Lua, source: &[u8], name: &[u8]) -> i32 {
    if lua.compile(source, name) { 1 } else { return_failure(lua) }
}

/// Returns nil and the message on top.
fn return_failure(lua: &mut Lua) -> i32 {
    lua.push_nil();
    lua.insert(-2);
    2
}
