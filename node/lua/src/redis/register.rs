//! `redis.register_function`, in its positional and its named form.

use super::raise_error;
use crate::Flags;
use crate::flags::{INVALID_NAME, is_valid_name};
use crate::library::Declaration;
use crate::stdlib::Registered;
use crate::vm::{Kind, Lua};

const MAX_FUNCTIONS_PER_LIBRARY: usize = 10_000;

/// Where the arguments are gathered, above the two that a caller can pass.
const NAME: i32 = 3;
const CALLBACK: i32 = 4;
const DESCRIPTION: i32 = 5;

pub(super) fn register_function(lua: &mut Lua) -> i32 {
    if !lua.session().is_loading.get() {
        raise_error(lua, "ERR redis.register_function can only be called on FUNCTION LOAD command");
    }
    let count = lua.argument_count();
    (count..DESCRIPTION).for_each(|_| lua.push_nil());
    let flags = match count {
        1 => read_named(lua),
        2 => read_positional(lua),
        _ => Err("wrong number of arguments to redis.register_function"),
    };
    if let Err(error) = flags.and_then(|flags| declare(lua, flags)) {
        lua.begin_text();
        write!(lua, "ERR {error}");
        lua.push_text();
        lua.wrap_in_field("err");
        lua.raise();
    }
    0
}

fn read_positional(lua: &mut Lua) -> Result<Flags, &'static str> {
    if !lua.is_text(1) {
        return Err("first argument to redis.register_function must be a string");
    }
    if lua.kind(2) != Kind::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    for (from, to) in [(1, NAME), (2, CALLBACK)] {
        lua.push_copy(from);
        lua.replace(to);
    }
    Ok(Flags::empty())
}

fn read_named(lua: &mut Lua) -> Result<Flags, &'static str> {
    if lua.kind(1) != Kind::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to \
                    Lua table (representing named arguments).",
        );
    }
    let mut flags = Flags::empty();
    lua.push_nil();
    while lua.next(1) {
        if !lua.is_text(-2) {
            return Err("named argument key given to redis.register_function is not a string");
        }
        let is = |name: &str| lua.bytes(-2).eq_ignore_ascii_case(name.as_bytes());
        if is("function_name") {
            lua.is_text(-1).then(|| lua.replace(NAME)).ok_or(
                "function_name argument given to redis.register_function must be a string",
            )?;
        } else if is("description") {
            lua.is_text(-1)
                .then(|| lua.replace(DESCRIPTION))
                .ok_or("description argument given to redis.register_function must be a string")?;
        } else if is("callback") {
            (lua.kind(-1) == Kind::Function)
                .then(|| lua.replace(CALLBACK))
                .ok_or("callback argument given to redis.register_function must be a function")?;
        } else if is("flags") {
            flags = pop_flags(lua)?;
        } else {
            return Err("unknown argument given to redis.register_function");
        }
    }
    if lua.kind(NAME) == Kind::Nil {
        return Err("redis.register_function must get a function name argument");
    }
    if lua.kind(CALLBACK) == Kind::Nil {
        return Err("redis.register_function must get a callback argument");
    }
    Ok(flags)
}

fn pop_flags(lua: &mut Lua) -> Result<Flags, &'static str> {
    if lua.kind(-1) != Kind::Table {
        return Err(
            "flags argument to redis.register_function must be a table representing function flags",
        );
    }
    let (mut flags, mut position) = (Flags::empty(), 1);
    while lua.get_item(-1, position) != Kind::Nil {
        flags |= Flags::named(&lua.bytes(-1).to_ascii_lowercase()).ok_or("unknown flag given")?;
        lua.pop(1);
        position += 1;
    }
    lua.pop(2);
    Ok(flags)
}

fn declare(lua: &mut Lua, flags: Flags) -> Result<(), &'static str> {
    let name = lua.pin_bytes(NAME);
    let description = lua.is_text(DESCRIPTION).then(|| lua.pin_bytes(DESCRIPTION));
    if !is_valid_name(name) {
        return Err(INVALID_NAME);
    }
    let mut declarations = lua.session().declarations.borrow_mut();
    if declarations.iter().any(|other| other.name.as_bytes() == name) {
        return Err("Function already exists in the library");
    }
    if declarations.len() == MAX_FUNCTIONS_PER_LIBRARY {
        return Err("Too many functions in the library");
    }
    let held =
        |other: &Declaration| other.name.len() + other.description.as_ref().map_or(0, Vec::len);
    lua.work(declarations.len());
    lua.allow_buffer(declarations.iter().map(held).sum());
    Registered::Compiled.push(lua);
    lua.push_bytes(name);
    lua.push_copy(CALLBACK);
    lua.set(-3);
    let name = String::from_utf8_lossy(name).into_owned();
    declarations.push(Declaration { name, description: description.map(<[u8]>::to_vec), flags });
    Ok(())
}
