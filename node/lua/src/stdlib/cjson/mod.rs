//! The `cjson` library: its table and its settings.

mod decode;
mod encode;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use crate::vm::{Kind, Lua, Native, upvalue};

/// How many results of `cjson.new()` one run may give settings of their own.
const MAX_CONFIGURED_MODULES: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
enum Switch {
    Off,
    On,
    /// Only for `encode_invalid_numbers`.
    Null,
}

#[derive(Clone, Copy)]
struct Settings {
    sparse_as_object: Switch,
    sparse_ratio: i32,
    sparse_safe_len: i32,
    encode_max_depth: i32,
    decode_max_depth: i32,
    precision: i32,
    /// Reported back, but it only ever chose how cjson manages memory.
    keep_buffer: Switch,
    encode_invalid_numbers: Switch,
    decode_invalid_numbers: Switch,
}

const DEFAULTS: Settings = Settings {
    sparse_as_object: Switch::Off,
    sparse_ratio: 2,
    sparse_safe_len: 10,
    encode_max_depth: 1000,
    decode_max_depth: 1000,
    precision: 14,
    keep_buffer: Switch::On,
    encode_invalid_numbers: Switch::Off,
    decode_invalid_numbers: Switch::On,
};

/// The settings changed in this run, by the number that each module's functions hold.
#[derive(Default)]
pub(crate) struct JsonSettings {
    changed: RefCell<BTreeMap<usize, Settings>>,
    module_count: Cell<usize>,
}

impl JsonSettings {
    pub(crate) fn reset(&self) {
        self.changed.borrow_mut().clear();
    }
}

pub(super) fn push_table(lua: &mut Lua) {
    let functions: [(&str, Native); _] = [
        ("encode", encode::encode),
        ("decode", decode::decode),
        ("encode_sparse_array", |lua| {
            configure(lua, 3, |lua, settings| {
                switch(lua, 1, &mut settings.sparse_as_object, false);
                integer(lua, 2, &mut settings.sparse_ratio, 0, i32::MAX);
                integer(lua, 3, &mut settings.sparse_safe_len, 0, i32::MAX);
            })
        }),
        ("encode_max_depth", |lua| {
            configure(lua, 1, |lua, it| integer(lua, 1, &mut it.encode_max_depth, 1, i32::MAX))
        }),
        ("decode_max_depth", |lua| {
            configure(lua, 1, |lua, it| integer(lua, 1, &mut it.decode_max_depth, 1, i32::MAX))
        }),
        ("encode_number_precision", |lua| {
            configure(lua, 1, |lua, it| integer(lua, 1, &mut it.precision, 1, 14))
        }),
        ("encode_keep_buffer", |lua| {
            configure(lua, 1, |lua, it| switch(lua, 1, &mut it.keep_buffer, false))
        }),
        ("encode_invalid_numbers", |lua| {
            configure(lua, 1, |lua, it| switch(lua, 1, &mut it.encode_invalid_numbers, true))
        }),
        ("decode_invalid_numbers", |lua| {
            configure(lua, 1, |lua, it| switch(lua, 1, &mut it.decode_invalid_numbers, false))
        }),
        ("new", |lua| {
            push_table(lua);
            1
        }),
    ];
    let module_count = &lua.session().json.module_count;
    module_count.update(|count| count + 1);
    lua.push_table(0);
    for (name, native) in functions {
        lua.push_count(module_count.get());
        lua.push_closure(native, 1);
        lua.set_field(-2, name);
    }
    lua.push_null();
    lua.set_field(-2, "null");
    for (name, value) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        lua.push_bytes(value);
        lua.set_field(-2, name);
    }
}

fn module(lua: &Lua) -> usize {
    lua.number(upvalue(1)) as usize
}

fn settings(lua: &Lua) -> Settings {
    *lua.session().json.changed.borrow().get(&module(lua)).unwrap_or(&DEFAULTS)
}

/// Each of `count` arguments changes a setting unless it is nil. Returns those settings.
fn configure(lua: &mut Lua, count: i32, change: fn(&mut Lua, &mut Settings)) -> i32 {
    if lua.argument_count() > count {
        lua.bad_argument(count + 1, "found too many arguments");
    }
    let changed = &lua.session().json.changed;
    if changed.borrow().len() >= MAX_CONFIGURED_MODULES {
        lua.fail("too many cjson modules have settings of their own");
    }
    let mut settings = settings(lua);
    change(lua, &mut settings);
    changed.borrow_mut().insert(module(lua), settings);
    count
}

fn integer(lua: &mut Lua, n: i32, setting: &mut i32, min: i32, max: i32) {
    *setting = lua.optional_int(n).unwrap_or(*setting);
    if !(min..=max).contains(setting) {
        lua.bad_argument(1, format_args!("expected integer between {min} and {max}"));
    }
    lua.push_number((*setting).into());
}

fn switch(lua: &mut Lua, n: i32, setting: &mut Switch, allows_null: bool) {
    *setting = match lua.argument_kind(n) {
        Kind::Nil => *setting,
        Kind::Boolean if lua.is_true(n) => Switch::On,
        Kind::Boolean => Switch::Off,
        _ => match lua.check_bytes(n) {
            b"off" => Switch::Off,
            b"on" => Switch::On,
            b"null" if allows_null => Switch::Null,
            other => lua.bad_argument(n, format_args!("invalid option '{}'", other.escape_ascii())),
        },
    };
    match setting {
        Switch::Null => lua.push_bytes("null"),
        _ => lua.push_boolean(*setting == Switch::On),
    }
}

fn check_one_argument(lua: &mut Lua) {
    if lua.argument_count() != 1 {
        lua.bad_argument(1, "expected 1 argument");
    }
}
