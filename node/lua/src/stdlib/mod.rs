//! The globals that scripts see: Lua's own libraries made safe, and the four that Redis adds.

mod base;
mod bit;
mod cjson;
mod cmsgpack;
mod random;
mod read_only;
mod strings;
mod structs;
mod tables;

pub(crate) use cjson::JsonSettings;

use crate::redis;
use crate::vm::{Lua, REGISTRY};

/// `getfenv` and `setfenv` would let one script change another's globals, and `newproxy` would let
/// it leave a finalizer to run inside another (CVE-2025-46818).
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];

/// Values kept in Lua's registry, out of any script's reach.
#[derive(Clone, Copy)]
pub(crate) enum Registered {
    /// The writable table behind `_G`.
    Globals = 1,
    /// What stands behind `_G` while a library loads.
    LoadingGlobals,
    /// The table behind each read-only one.
    Contents,
    /// Scripts by ID, or a library's callbacks by name.
    Compiled,
    ErrorHandler,
}

impl Registered {
    pub(crate) fn push(self, lua: &mut Lua) {
        lua.get_item(REGISTRY, self as i32);
    }

    pub(crate) fn store(self, lua: &mut Lua) {
        lua.set_item(REGISTRY, self as i32);
    }
}

/// Fills a new interpreter.
pub(crate) fn install(lua: &mut Lua) {
    for table in [Registered::Contents, Registered::Compiled] {
        lua.push_table(0);
        table.store(lua);
    }
    lua.open_standard_libraries();
    lua.push_environment();
    for name in REMOVED {
        lua.push_nil();
        lua.set_field(-2, name);
    }
    base::amend(lua);
    add_libraries(lua);
    read_only::refuse_unknown_names(lua);
    lua.push_copy(-1);
    Registered::Globals.store(lua);

    lua.push_copy(-1);
    read_only::seal(lua);
    lua.push_copy(-1);
    lua.set_environment();
    lua.set_field(-2, "_G");
    lua.pop(1);

    redis::push_loading_table(lua);
    read_only::refuse_unknown_names(lua);
    read_only::seal(lua);
    lua.wrap_in_field("redis");
    read_only::refuse_unknown_names(lua);
    Registered::LoadingGlobals.store(lua);
}

/// Puts each library, read-only, in the table on top.
fn add_libraries(lua: &mut Lua) {
    type AddLibrary = fn(&mut Lua);
    let amended: [(&str, AddLibrary); 4] = [
        ("coroutine", |_| ()),
        ("math", random::amend),
        ("string", strings::amend),
        ("table", tables::amend),
    ];
    for (name, amend) in amended {
        lua.get_field(-1, name);
        amend(lua);
        read_only::seal(lua);
        lua.set_field(-2, name);
    }
    read_only::seal_string_metatable(lua);
    let added: [(&str, AddLibrary); 5] = [
        ("bit", bit::push_table),
        ("cjson", cjson::push_table),
        ("cmsgpack", cmsgpack::push_table),
        ("redis", redis::push_table),
        ("struct", structs::push_table),
    ];
    for (name, push_table) in added {
        push_table(lua);
        read_only::seal(lua);
        lua.set_field(-2, name);
    }
}

/// Chooses which table stands behind `_G`.
pub(crate) fn expose_globals(lua: &mut Lua, globals: Registered) {
    lua.push_environment();
    globals.push(lua);
    read_only::set_contents(lua);
    lua.pop(1);
}
