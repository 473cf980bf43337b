//! Read-only tables, which Lua 5.1 lacks.
//!
//! Each is an empty table whose metatable reads from a hidden one and refuses writes. The few
//! functions that go around metatables are guarded: those that write refuse such a table, and those
//! that read are given the hidden one, which none of them returns.

use super::Registered;
use crate::vm::{Kind, Lua};

const REFUSAL: &str = "Attempt to modify a readonly table";

/// Replaces the table on top with a read-only face of it.
pub(super) fn seal(lua: &mut Lua) {
    lua.push_table(0);
    lua.push_table(0);
    lua.define(&[("__newindex", |lua| lua.fail(REFUSAL))]);
    // What `getmetatable` returns in place of the real one: something just as unchangeable.
    lua.push_copy(-2);
    lua.set_field(-2, "__metatable");
    lua.set_metatable(-2);
    lua.insert(-2);
    set_contents(lua);
}

/// Pops a table and makes it the contents of the read-only table below it.
pub(super) fn set_contents(lua: &mut Lua) {
    let (face, contents) = (lua.top() - 1, lua.top());
    lua.get_metatable(face);
    lua.push_copy(contents);
    lua.set_field(-2, "__index");
    Registered::Contents.push(lua);
    lua.push_copy(face);
    lua.push_copy(contents);
    lua.set(-3);
    lua.pop(3);
}

/// Hides the metatable that all strings share. The globals are on top.
pub(super) fn seal_string_metatable(lua: &mut Lua) {
    lua.push_bytes("");
    lua.get_metatable(-1);
    lua.get_field(-3, "string");
    lua.wrap_in_field("__index");
    seal(lua);
    lua.set_field(-2, "__metatable");
    lua.pop(2);
}

/// Makes reading a missing name from the table on top an error.
pub(super) fn refuse_unknown_names(lua: &mut Lua) {
    lua.push_table(0);
    lua.define(&[("__index", |lua| {
        if !lua.is_text(2) {
            lua.fail("Second argument to luaProtectedTableError must be a string or number");
        }
        lua.begin_text();
        lua.write("Script attempted to access nonexistent global variable '");
        lua.write(lua.bytes(2));
        lua.write("'");
        lua.fail_with_text()
    })]);
    lua.set_metatable(-2);
}

/// Pushes the contents of the first argument, if that is a read-only table.
fn get_contents(lua: &mut Lua) -> bool {
    if lua.argument_count() == 0 || !lua.get_metatable(1) {
        return false;
    }
    lua.pop(1);
    Registered::Contents.push(lua);
    lua.push_copy(1);
    let found = lua.get(-2) == Kind::Table;
    lua.replace(-2);
    if !found {
        lua.pop(1);
    }
    found
}

/// Guards a function that writes to its first argument.
pub(super) fn guard_write(lua: &mut Lua) {
    if get_contents(lua) {
        lua.push_bytes(REFUSAL);
        lua.raise();
    }
}

/// Guards a function that reads from its first argument.
pub(super) fn guard_read(lua: &mut Lua) {
    if get_contents(lua) {
        lua.replace(1);
    }
}
