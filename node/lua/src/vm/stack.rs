//! A safe face on Lua's value stack, as one native function sees it.
//!
//! Invariant: every index given to the C API names a value of the current frame, every push has
//! room, raw access is only to tables, and a string stays on the stack while its bytes are lent.
//! The checks that keep it panic, since only our own code can break them.

use std::cell::Cell;
use std::ffi::{CStr, c_int};

use mlua_sys::lua51::lua as ffi;

use super::{BYTES_PER_STEP, Pause, Shared};
use crate::session::Session;

pub(crate) const REGISTRY: i32 = ffi::LUA_REGISTRYINDEX;
/// Slots that one level of a recursive conversion may use.
const SLOTS_PER_LEVEL: c_int = 6;

/// The index of a native closure's `n`th value, from 1. Lua's first holds the function itself.
pub(crate) const fn upvalue(n: i32) -> i32 {
    ffi::lua_upvalueindex(n + 1)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Nil,
    Boolean,
    /// The only userdata a script can hold is `cjson.null`.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Kind::Nil => "nil",
            Kind::Boolean => "boolean",
            Kind::Null => "userdata",
            Kind::Number => "number",
            Kind::String => "string",
            Kind::Table => "table",
            Kind::Function => "function",
            Kind::Thread => "thread",
        }
    }
}

/// Indexes count from 1 at the first argument, or back from -1 at the top.
pub(crate) struct Lua<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
    pub(super) top: c_int,
    pub(super) argument_count: c_int,
    capacity: c_int,
    /// Values up to this index have bytes lent for `'a`, and cannot be removed.
    pub(super) pinned: Cell<c_int>,
}

/// Calls the C API on `$lua`'s state. The method around it has checked the module's invariant.
macro_rules! api {
    ($lua:ident.$function:ident($($argument:expr),*)) => {{
        // SAFETY: the state is live and running, and the caller keeps the invariant of `stack`.
        unsafe { ffi::$function($lua.state $(, $argument)*) }
    }};
}
pub(super) use api;

impl<'a> Lua<'a> {
    /// # Safety
    /// Lua has just called a C function on `state`, and `'a` ends before that returns.
    pub(super) unsafe fn enter(state: *mut ffi::lua_State) -> Lua<'a> {
        // SAFETY: the caller's promise.
        let (shared, top) = unsafe { (Shared::of(state), ffi::lua_gettop(state)) };
        let capacity = top + ffi::LUA_MINSTACK;
        Lua { state, shared, top, argument_count: top, capacity, pinned: Cell::new(0) }
    }

    pub(crate) fn session(&self) -> &'a Session {
        &self.shared.session
    }

    pub(crate) fn pause(&self, why: Pause) {
        self.shared.pause(why);
    }

    /// Counts work that Lua's instruction count misses, so that long loops can be killed.
    #[inline]
    pub(crate) fn work(&self, steps: usize) {
        self.shared.work(steps);
    }

    pub(crate) fn work_on_bytes(&self, bytes: usize) {
        self.work(1 + bytes / BYTES_PER_STEP);
    }

    /// Ends the run unless the memory limit allows a buffer of this size beside the heap.
    #[inline]
    pub(crate) fn allow_buffer(&self, bytes: usize) {
        self.shared.require(bytes);
        self.shared.largest_buffer.update(|largest| largest.max(bytes));
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.shared.footprint()
    }

    #[inline]
    pub(crate) fn has_native_stack(&self) -> bool {
        let marker = 0u8;
        (&raw const marker).addr() > self.shared.stack_floor
    }

    /// Whether both stacks have room for one more level of recursion.
    pub(crate) fn can_nest(&mut self) -> bool {
        self.has_native_stack() && self.reserve(SLOTS_PER_LEVEL)
    }

    /// Makes room for more values, unless that passes Lua's limit of 8000 for a native function.
    #[inline]
    pub(crate) fn reserve(&mut self, slots: i32) -> bool {
        if slots > self.capacity - self.top {
            if api!(self.lua_checkstack(slots)) == 0 {
                return false;
            }
            self.capacity = self.top + slots;
        }
        true
    }

    /// Accounts for a value about to be pushed.
    #[inline]
    pub(super) fn grow(&mut self) {
        if !self.reserve(1) {
            // Code that pushes as much as a script asks for checks first, to give a better error.
            self.shared.abandon(Pause::Broken);
        }
        self.top += 1;
    }

    /// Accounts for values about to be popped.
    #[inline]
    pub(super) fn shrink(&mut self, count: i32) {
        assert!(count >= 0 && self.top - count >= self.pinned.get(), "popped a lent value");
        self.top -= count;
    }

    pub(crate) fn top(&self) -> i32 {
        self.top
    }

    #[inline]
    pub(crate) fn absolute(&self, index: i32) -> i32 {
        if index <= REGISTRY {
            return index;
        }
        let index = if index < 0 { self.top + 1 + index } else { index };
        assert!(index >= 1 && index <= self.top, "no value at this index");
        index
    }

    #[inline]
    fn table(&self, index: i32) -> i32 {
        assert!(self.kind(index) == Kind::Table, "raw access to what is not a table");
        self.absolute(index)
    }

    #[inline]
    pub(crate) fn kind(&self, index: i32) -> Kind {
        let index = self.absolute(index);
        match api!(self.lua_type(index)) {
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TLIGHTUSERDATA | ffi::LUA_TUSERDATA => Kind::Null,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Nil,
        }
    }

    pub(crate) fn is_true(&self, index: i32) -> bool {
        let index = self.absolute(index);
        api!(self.lua_toboolean(index)) != 0
    }

    /// Whether the value is a string, or a number, which Lua turns into one on demand.
    pub(crate) fn is_text(&self, index: i32) -> bool {
        matches!(self.kind(index), Kind::String | Kind::Number)
    }

    /// Whether the value is a number, or a string that reads as one.
    pub(crate) fn is_numeric(&self, index: i32) -> bool {
        let index = self.absolute(index);
        api!(self.lua_isnumber(index)) != 0
    }

    /// Zero for what is not numeric.
    pub(crate) fn number(&self, index: i32) -> f64 {
        let index = self.absolute(index);
        api!(self.lua_tonumber(index))
    }

    /// A number becomes a string in place; anything else is empty.
    pub(crate) fn bytes(&self, index: i32) -> &[u8] {
        // SAFETY: removing the value takes `&mut self`.
        unsafe { self.lend(index, 0) }
    }

    /// Like `bytes`, but for the rest of the call: the value can no longer be popped.
    pub(crate) fn pin_bytes(&self, index: i32) -> &'a [u8] {
        self.pin(index, 0)
    }

    /// The same with the NUL that ends every Lua string.
    pub(crate) fn pin_bytes_with_nul(&self, index: i32) -> &'a [u8] {
        self.pin(index, 1)
    }

    fn pin(&self, index: i32, extra: usize) -> &'a [u8] {
        let index = self.absolute(index);
        assert!(index > 0, "only the stack can be pinned");
        self.pinned.update(|pinned| pinned.max(index));
        // SAFETY: a pinned value stays until the native function returns, which ends `'a`.
        unsafe { self.lend(index, extra) }
    }

    /// # Safety
    /// The value stays in place for `'b`, and `extra` is at most 1.
    #[inline]
    unsafe fn lend<'b>(&self, index: i32, extra: usize) -> &'b [u8] {
        let (index, mut len) = (self.absolute(index), 0);
        let start = api!(self.lua_tolstring(index, &mut len));
        if start.is_null() {
            return &[];
        }
        // SAFETY: Lua's strings never move or change, and have a NUL after `len` bytes.
        unsafe { std::slice::from_raw_parts(start.cast(), len + extra) }
    }

    /// The `#` of a table, without metamethods.
    pub(crate) fn len(&self, table: i32) -> usize {
        let table = self.table(table);
        api!(self.lua_objlen(table))
    }

    pub(crate) fn push_nil(&mut self) {
        self.grow();
        api!(self.lua_pushnil());
    }

    pub(crate) fn push_null(&mut self) {
        self.grow();
        api!(self.lua_pushlightuserdata(std::ptr::null_mut()));
    }

    pub(crate) fn push_boolean(&mut self, value: bool) {
        self.grow();
        api!(self.lua_pushboolean(value.into()));
    }

    pub(crate) fn push_number(&mut self, value: f64) {
        self.grow();
        api!(self.lua_pushnumber(value));
    }

    pub(crate) fn push_count(&mut self, count: usize) {
        self.push_number(count as f64);
    }

    pub(crate) fn push_bytes(&mut self, bytes: impl AsRef<[u8]> + Copy) {
        self.grow();
        let bytes = bytes.as_ref();
        let start = if bytes.is_empty() { c"".as_ptr() } else { bytes.as_ptr().cast() };
        api!(self.lua_pushlstring_(start, bytes.len()));
    }

    pub(crate) fn push_copy(&mut self, index: i32) {
        let index = self.absolute(index);
        self.grow();
        api!(self.lua_pushvalue(index));
    }

    /// Pushes an empty table with room for this many items in sequence.
    pub(crate) fn push_table(&mut self, items: usize) {
        let items = items.min(1 << 24) as c_int;
        self.grow();
        api!(self.lua_createtable(items, 0));
    }

    /// Pushes the table that new functions take as their globals.
    pub(crate) fn push_environment(&mut self) {
        self.push_copy(ffi::LUA_GLOBALSINDEX);
    }

    /// Pops a table and makes it that.
    pub(crate) fn set_environment(&mut self) {
        self.table(-1);
        self.shrink(1);
        api!(self.lua_replace(ffi::LUA_GLOBALSINDEX));
    }

    pub(crate) fn pop(&mut self, count: i32) {
        self.shrink(count);
        api!(self.lua_settop(self.top));
    }

    /// Pops the top value into the place of another, on the stack or in the running closure.
    pub(crate) fn replace(&mut self, index: i32) {
        let index = self.absolute(index);
        if index < 0 {
            let is_upvalue = index <= upvalue(1);
            assert!(is_upvalue && self.kind(index) == Kind::Number, "not a closure's counter");
        } else {
            assert!(index > self.pinned.get(), "replaced a lent value");
        }
        self.shrink(1);
        api!(self.lua_replace(index));
    }

    /// Moves the top value down to `index`.
    pub(crate) fn insert(&mut self, index: i32) {
        let index = self.absolute(index);
        assert!(index > self.pinned.get(), "moved a lent value");
        api!(self.lua_insert(index));
    }

    /// Replaces the key on top with its value, ignoring metamethods, as all of the following do.
    pub(crate) fn get(&mut self, table: i32) -> Kind {
        let table = self.table(table);
        self.shrink(1);
        self.grow();
        api!(self.lua_rawget_(table));
        self.kind(-1)
    }

    /// Like `get`, but honours `__index`.
    pub(crate) fn look_up(&mut self, table: i32) {
        let table = self.absolute(table);
        self.shrink(1);
        self.grow();
        api!(self.lua_gettable_(table));
    }

    pub(crate) fn get_field(&mut self, table: i32, name: &str) -> Kind {
        let table = self.absolute(table);
        self.push_bytes(name);
        self.get(table)
    }

    /// Pushes the field and returns true if it has this kind; otherwise pushes nothing.
    pub(crate) fn get_field_if(&mut self, table: i32, name: &str, kind: Kind) -> bool {
        let found = self.get_field(table, name) == kind;
        if !found {
            self.pop(1);
        }
        found
    }

    pub(crate) fn get_item(&mut self, table: i32, position: i32) -> Kind {
        let table = self.table(table);
        self.grow();
        api!(self.lua_rawgeti_(table, position));
        self.kind(-1)
    }

    /// Pops a value and the key below it into the table. A nil or NaN key is a Lua error.
    pub(crate) fn set(&mut self, table: i32) {
        let table = self.table(table);
        self.shrink(2);
        api!(self.lua_rawset(table));
    }

    pub(crate) fn set_field(&mut self, table: i32, name: &str) {
        let table = self.absolute(table);
        self.push_bytes(name);
        self.insert(-2);
        self.set(table);
    }

    pub(crate) fn set_item(&mut self, table: i32, position: i32) {
        let table = self.table(table);
        self.shrink(1);
        api!(self.lua_rawseti_(table, position));
    }

    /// Replaces the value on top with a table that holds it under `name`.
    pub(crate) fn wrap_in_field(&mut self, name: &str) {
        self.push_table(0);
        self.insert(-2);
        self.set_field(-2, name);
    }

    /// Pops a key, and pushes the next key and its value if there is one. Nil asks for the first.
    pub(crate) fn next(&mut self, table: i32) -> bool {
        let table = self.table(table);
        self.work(1);
        self.shrink(1);
        self.grow();
        self.grow();
        let found = api!(self.lua_next(table)) != 0;
        if !found {
            self.top -= 2;
        }
        found
    }

    /// Pushes the value's metatable if it has one.
    pub(crate) fn get_metatable(&mut self, index: i32) -> bool {
        let index = self.absolute(index);
        self.grow();
        let found = api!(self.lua_getmetatable(index)) != 0;
        self.top -= c_int::from(!found);
        found
    }

    /// Pops a table and makes it the value's metatable.
    pub(crate) fn set_metatable(&mut self, index: i32) {
        let index = self.absolute(index);
        self.table(-1);
        self.shrink(1);
        api!(self.lua_setmetatable(index));
    }

    pub(crate) fn is_less(&mut self, left: i32, right: i32) -> bool {
        let (left, right) = (self.absolute(left), self.absolute(right));
        api!(self.lua_lessthan(left, right)) != 0
    }

    /// Puts the collector's pace back to Lua's defaults.
    pub(crate) fn reset_collector(&mut self) {
        api!(self.lua_gc(ffi::LUA_GCSETPAUSE, 200));
        api!(self.lua_gc(ffi::LUA_GCSETSTEPMUL, 200));
        api!(self.lua_gc(ffi::LUA_GCRESTART, 0));
    }

    /// Empties the one buffer in which strings are built. Calling Lua code may overwrite it.
    pub(crate) fn begin_text(&self) {
        self.shared.text.borrow_mut().clear();
    }

    pub(crate) fn text_len(&self) -> usize {
        self.shared.text.borrow().len()
    }

    #[inline]
    pub(crate) fn write(&self, bytes: impl AsRef<[u8]> + Copy) {
        let bytes = bytes.as_ref();
        self.work_on_bytes(bytes.len());
        self.allow_buffer(self.text_len() + bytes.len());
        self.shared.text.borrow_mut().extend_from_slice(bytes);
    }

    /// Lets `write!` add to the text.
    pub(crate) fn write_fmt(&self, arguments: std::fmt::Arguments) {
        struct Text<'a, 'b>(&'a Lua<'b>);
        impl std::fmt::Write for Text<'_, '_> {
            fn write_str(&mut self, text: &str) -> std::fmt::Result {
                self.0.write(text);
                Ok(())
            }
        }
        // Writing to the text cannot fail.
        let _ = std::fmt::write(&mut Text(self), arguments);
    }

    /// Pushes the text as a string.
    pub(crate) fn push_text(&mut self) {
        let shared = self.shared;
        self.push_bytes(shared.text.borrow().as_slice());
    }

    /// Pushes the text as a string and returns it as C sees it, up to the first NUL.
    pub(super) fn pin_text(&mut self) -> &'a CStr {
        self.push_text();
        CStr::from_bytes_until_nul(self.pin_bytes_with_nul(-1)).unwrap_or_default()
    }
}
