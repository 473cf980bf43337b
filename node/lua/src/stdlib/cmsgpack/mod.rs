//! The `cmsgpack` library: MessagePack as Redis speaks it, without the bin and ext types.

mod pack;
mod unpack;

use crate::vm::Lua;

pub(super) fn push_table(lua: &mut Lua) {
    lua.push_table(0);
    lua.define(&[
        ("pack", pack::pack),
        ("unpack", |lua| unpack::unpack(lua, 0, 0)),
        ("unpack_one", |lua| {
            let offset = lua.optional_int(2).unwrap_or(0);
            unpack::unpack(lua, 1, offset)
        }),
        ("unpack_limit", |lua| {
            let (limit, offset) = (lua.check_integer(2) as i32, lua.optional_int(3).unwrap_or(0));
            unpack::unpack(lua, limit, offset)
        }),
    ]);
    for (name, value) in [("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")] {
        lua.push_bytes(value);
        lua.set_field(-2, name);
    }
}
