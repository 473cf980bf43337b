//! Reading a native function's arguments, and raising errors in Lua's own words.

use std::fmt::Display;

use mlua_sys::lua51::{lauxlib, lua as ffi};

use super::numbers::to_integer;
use super::stack::{Kind, Lua, api};

impl<'a> Lua<'a> {
    pub(crate) fn argument_count(&self) -> i32 {
        self.argument_count
    }

    /// Nil for an argument that was not passed.
    pub(crate) fn argument_kind(&self, n: i32) -> Kind {
        if n <= self.argument_count { self.kind(n) } else { Kind::Nil }
    }

    pub(crate) fn check_any(&mut self, n: i32) {
        if n > self.argument_count {
            self.bad_argument(n, "value expected");
        }
    }

    pub(crate) fn check_kind(&mut self, n: i32, kind: Kind) {
        if self.argument_kind(n) != kind {
            self.wrong_kind(n, kind);
        }
    }

    pub(crate) fn check_bytes(&mut self, n: i32) -> &'a [u8] {
        if n > self.argument_count || !self.is_text(n) {
            self.wrong_kind(n, Kind::String);
        }
        self.pin_bytes(n)
    }

    pub(crate) fn check_number(&mut self, n: i32) -> f64 {
        if n > self.argument_count || !self.is_numeric(n) {
            self.wrong_kind(n, Kind::Number);
        }
        self.number(n)
    }

    pub(crate) fn check_integer(&mut self, n: i32) -> i64 {
        to_integer(self.check_number(n))
    }

    pub(crate) fn optional_integer(&mut self, n: i32) -> Option<i64> {
        (self.argument_kind(n) != Kind::Nil).then(|| self.check_integer(n))
    }

    /// As C's `int`, which wraps.
    pub(crate) fn optional_int(&mut self, n: i32) -> Option<i32> {
        self.optional_integer(n).map(|integer| integer as i32)
    }

    fn wrong_kind(&mut self, n: i32, expected: Kind) -> ! {
        let found = if n > self.argument_count { "no value" } else { self.kind(n).name() };
        self.bad_argument(n, format_args!("{} expected, got {found}", expected.name()))
    }

    /// Raises "bad argument #n to 'function' (message)".
    pub(crate) fn bad_argument(&mut self, n: i32, message: impl Display + Copy) -> ! {
        self.begin_text();
        write!(self, "{message}");
        self.make_room_for_error();
        let message = self.pin_text();
        // SAFETY: the message is on the stack, which has room for the few values this pushes.
        unsafe { lauxlib::luaL_argerror(self.state, n, message.as_ptr()) };
        unreachable!("luaL_argerror does not return")
    }

    /// Raises the message, after the position of the script line that made the call.
    pub(crate) fn fail(&mut self, message: impl Display + Copy) -> ! {
        self.begin_text();
        write!(self, "{message}");
        self.fail_with_text()
    }

    /// The same, with the message that was written to the text.
    pub(crate) fn fail_with_text(&mut self) -> ! {
        self.make_room_for_error();
        self.grow();
        // SAFETY: there is room for the one string this pushes.
        unsafe { lauxlib::luaL_where(self.state, 1) };
        self.push_text();
        api!(self.lua_concat(2));
        self.top -= 1;
        self.raise()
    }

    /// Drops what is above the arguments and lent values, since the error may be a full stack.
    fn make_room_for_error(&mut self) {
        self.pop((self.top - self.argument_count.max(self.pinned.get())).max(0));
    }

    /// Raises the value on top.
    pub(crate) fn raise(&mut self) -> ! {
        self.absolute(-1);
        // SAFETY: there is a value to raise, and every job runs under `lua_cpcall`.
        unsafe { ffi::lua_error(self.state) }
    }
}
