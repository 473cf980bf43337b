//! The sandboxed Lua 5.1 engine of a slotmesh node.
