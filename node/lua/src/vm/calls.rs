//! Calls across the border: Rust functions for Lua, Lua functions for Rust, and the compiler.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::transmute;

use mlua_sys::lua51::{lua as ffi, lualib};

use super::Shared;
use super::stack::{Kind, Lua, api, upvalue};

/// Lua 5.1's lexer counts the `=` of a long bracket in an `int` and doubles it (CVE-2025-46819).
/// No source of this size can make that overflow.
const MAX_SOURCE_BYTES: usize = 64 << 20;
/// The compiler is fed in pieces so that it can be paused and killed between them.
const SOURCE_PIECE_BYTES: usize = 1024;

/// A function for scripts. It returns how many values on top of the stack are its results.
pub(crate) type Native = fn(&mut Lua) -> i32;

/// Checks, and may change, the arguments of one of Lua's own functions just before that runs.
pub(crate) type Guard = fn(&mut Lua);

unsafe extern "C-unwind" fn enter_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: only `push_closure` makes these closures, and scripts cannot reach an upvalue.
    let (native, mut lua) = unsafe {
        let native = ffi::lua_touserdata(state, upvalue(0));
        (transmute::<*mut c_void, Native>(native), Lua::enter(state))
    };
    let results = native(&mut lua);
    assert!((0..=lua.top).contains(&results), "more results than values");
    results
}

unsafe extern "C-unwind" fn enter_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: only `guard` makes these closures. The original runs in this same frame, so that its
    // errors name the right function and line; it has no upvalues of its own to miss.
    unsafe {
        let guard = transmute::<*mut c_void, Guard>(ffi::lua_touserdata(state, upvalue(0)));
        guard(&mut Lua::enter(state));
        ffi::lua_tocfunction(state, upvalue(1)).map_or(0, |original| original(state))
    }
}

struct Source<'a> {
    started: bool,
    rest: &'a [u8],
}

unsafe extern "C-unwind" fn read_source(
    state: *mut ffi::lua_State,
    source: *mut c_void,
    size: *mut usize,
) -> *const c_char {
    // SAFETY: `compile` passes its `Source`, and Lua a place for the size.
    let (shared, source, size) =
        unsafe { (Shared::of(state), &mut *source.cast::<Source>(), &mut *size) };
    // Lua takes a chunk for bytecode by its first byte, so it always gets a space first.
    let mut piece = b" ".as_slice();
    if std::mem::replace(&mut source.started, true) {
        (piece, source.rest) = source.rest.split_at(source.rest.len().min(SOURCE_PIECE_BYTES));
    }
    shared.work(piece.len());
    *size = piece.len();
    piece.as_ptr().cast()
}

impl Lua<'_> {
    /// Opens the base, coroutine, table, string and math libraries. No other is ever opened.
    pub(crate) fn open_standard_libraries(&mut self) {
        use lualib::{luaopen_base, luaopen_math, luaopen_string, luaopen_table};
        for open in [luaopen_base, luaopen_table, luaopen_string, luaopen_math] {
            self.grow();
            api!(self.lua_pushcclosure(open, 0));
            self.call(0, 0);
        }
    }

    /// Pops `values` values into a new function, which reads them with [`upvalue`].
    pub(crate) fn push_closure(&mut self, native: Native, values: i32) {
        self.close_over(enter_native, native as *mut c_void, values);
    }

    fn close_over(&mut self, entry: ffi::lua_CFunction, function: *mut c_void, values: i32) {
        self.grow();
        api!(self.lua_pushlightuserdata(function));
        self.insert(-1 - values);
        self.shrink(values);
        api!(self.lua_pushcclosure(entry, values + 1));
    }

    /// Adds functions to the table on top.
    pub(crate) fn define(&mut self, functions: &[(&str, Native)]) {
        for &(name, native) in functions {
            self.push_closure(native, 0);
            self.set_field(-2, name);
        }
    }

    /// Puts guards before some of Lua's own functions, in the table on top.
    pub(crate) fn guard(&mut self, guards: &[(&str, Guard)]) {
        for &(name, guard) in guards {
            self.get_field(-1, name);
            let is_plain = api!(self.lua_iscfunction(-1)) != 0
                && self.reserve(1)
                && api!(self.lua_getupvalue(-1, 1)).is_null();
            assert!(is_plain, "{name} is not a C function without upvalues");
            self.close_over(enter_guarded, guard as *mut c_void, 1);
            self.set_field(-2, name);
        }
    }

    /// Whether the value is a function whose instructions Lua counts.
    pub(crate) fn is_script_function(&self, index: i32) -> bool {
        self.kind(index) == Kind::Function && api!(self.lua_iscfunction(index)) == 0
    }

    /// Calls the function below `arguments` values, and leaves `results` values in their place.
    pub(crate) fn call(&mut self, arguments: i32, results: i32) {
        self.shrink(arguments + 1);
        (0..results).for_each(|_| self.grow());
        api!(self.lua_call(arguments, results));
    }

    /// Calls with all results kept. On an error, returns false and leaves only the error value,
    /// which the function at index `handler` has seen first.
    pub(crate) fn try_call(&mut self, arguments: i32, handler: Option<i32>) -> bool {
        let handler = handler.map_or(0, |index| self.absolute(index));
        self.shrink(arguments + 1);
        assert!((0..=self.top).contains(&handler), "the handler is not below the call");
        let status = api!(self.lua_pcall(arguments, ffi::LUA_MULTRET, handler));
        self.top = api!(self.lua_gettop());
        status == ffi::LUA_OK
    }

    /// Compiles source text, never bytecode. Pushes the function, or returns false and the message.
    pub(crate) fn compile(&mut self, source: &[u8], name: &[u8]) -> bool {
        if source.len() > MAX_SOURCE_BYTES {
            self.begin_text();
            write!(self, "source is longer than the limit of {MAX_SOURCE_BYTES} bytes");
            self.push_text();
            return false;
        }
        // The parser keeps the chunk's name without telling the collector (CVE-2025-49844).
        // Strings are interned, so our copy on the stack is that same object, and keeps it alive.
        self.push_bytes(name.split(|&byte| byte == 0).next().unwrap_or_default());
        let name = self.bytes(-1).as_ptr().cast();
        let mut source = Source { started: false, rest: source };
        self.grow();
        let status = api!(self.lua_load(read_source, (&raw mut source).cast(), name));
        self.replace(-2);
        status == ffi::LUA_OK
    }

    /// From an error handler, writes "source:line" of the function that failed, or of a near
    /// caller if that is a native one.
    pub(crate) fn write_error_position(&self) -> bool {
        // SAFETY: all zeros is a valid record, Lua fills in the fields that are read, and their
        // strings live as long as the functions on the call stack.
        unsafe {
            let mut frame: ffi::lua_Debug = std::mem::zeroed();
            for level in 1..=3 {
                if ffi::lua_getstack(self.state, level, &mut frame) == 0 {
                    return false;
                }
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut frame);
                if CStr::from_ptr(frame.what) != c"C" {
                    break;
                }
            }
            self.write(CStr::from_ptr(frame.source).to_bytes());
            write!(self, ":{}", frame.currentline);
        }
        true
    }
}
