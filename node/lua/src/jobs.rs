//! The four things an interpreter is asked to do, and how a script's error becomes a reply.

use crate::flags::without_shebang;
use crate::redis;
use crate::stdlib::{self, Registered};
use crate::vm::{Kind, Lua};

pub(crate) fn compile_script(lua: &mut Lua) {
    prepare(lua);
    push_script(lua);
}

pub(crate) fn run_script(lua: &mut Lua) {
    prepare(lua);
    if !push_script(lua) {
        return;
    }
    Registered::Globals.push(lua);
    push_input(lua);
    lua.set_field(-3, "ARGV");
    lua.set_field(-2, "KEYS");
    lua.pop(1);
    execute(lua, 0);
}

pub(crate) fn load_library(lua: &mut Lua) {
    prepare(lua);
    register_functions(lua);
}

pub(crate) fn run_function(lua: &mut Lua) {
    prepare(lua);
    let session = lua.session();
    if session.compiled_count.get() == 0 && !register_functions(lua) {
        return;
    }
    Registered::Compiled.push(lua);
    lua.push_bytes(session.name.borrow().as_slice());
    lua.get(-2);
    push_input(lua);
    execute(lua, 2);
}

fn prepare(lua: &mut Lua) {
    let session = lua.session();
    if !session.is_installed.replace(true) {
        stdlib::install(lua);
        lua.push_closure(handle_error, 0);
        Registered::ErrorHandler.store(lua);
    }
    if session.collector_was_tuned.take() {
        lua.reset_collector();
    }
}

/// Pushes the session's code as a function, or replies with why it does not compile.
fn compile(lua: &mut Lua, error_prefix: &str) -> bool {
    let code = lua.session().code.borrow();
    let code = code.as_ref().expect("a run has code");
    let is_compiled = lua.compile(without_shebang(&code.text), code.chunk_name.as_bytes());
    if !is_compiled {
        reply_error(lua, &[error_prefix.as_bytes(), lua.bytes(-1)]);
    }
    is_compiled
}

/// Pushes the session's script, compiling it if this interpreter has not seen it.
fn push_script(lua: &mut Lua) -> bool {
    let session = lua.session();
    let id = session.code.borrow().as_ref().map_or(0, |code| code.id) as f64;
    Registered::Compiled.push(lua);
    lua.push_number(id);
    if lua.get(-2) == Kind::Function {
        return true;
    }
    let heap_before = lua.heap_bytes();
    if !compile(lua, "ERR Error compiling script (new function): ") {
        return false;
    }
    lua.push_number(id);
    lua.push_copy(-2);
    lua.set(-5);
    count_compiled(lua, heap_before);
    true
}

fn count_compiled(lua: &Lua, heap_before: usize) {
    let session = lua.session();
    session.compiled_count.update(|count| count + 1);
    session.compiled_bytes.update(|bytes| bytes + lua.heap_bytes().saturating_sub(heap_before));
}

/// Runs a library's code, which sees only the few globals meant for that.
fn register_functions(lua: &mut Lua) -> bool {
    let (session, heap_before) = (lua.session(), lua.heap_bytes());
    session.declarations.borrow_mut().clear();
    if !compile(lua, "ERR Error compiling function: ") {
        return false;
    }
    stdlib::expose_globals(lua, Registered::LoadingGlobals);
    session.is_loading.set(true);
    let is_loaded = lua.try_call(0, None);
    session.is_loading.set(false);
    stdlib::expose_globals(lua, Registered::Globals);
    if is_loaded {
        count_compiled(lua, heap_before);
    } else {
        let prefix = b"ERR Error registering functions: ";
        if lua.kind(-1) == Kind::Table {
            push_error_field(lua);
            reply_error(lua, &[prefix, lua.bytes(-1)]);
        } else {
            reply_error(lua, &[prefix, b"ERR ", lua.bytes(-1)]);
        }
    }
    is_loaded
}

/// Pushes a table of the keys, and one of the other arguments.
fn push_input(lua: &mut Lua) {
    let session = lua.session();
    let (input, key_count) = (session.input.borrow(), session.key_count.get());
    lua.allow_buffer(input.byte_len());
    for part in [input.argv().take(key_count), input.argv().skip(key_count)] {
        lua.push_table(part.len());
        for (position, bytes) in (1..).zip(part) {
            lua.push_bytes(bytes);
            lua.set_item(-2, position);
        }
    }
}

/// Calls the function below `arguments` values, and writes the reply.
fn execute(lua: &mut Lua, arguments: i32) {
    let handler = lua.top() - arguments;
    Registered::ErrorHandler.push(lua);
    lua.insert(handler);
    if !lua.try_call(arguments, Some(handler)) {
        return reply_with_failure(lua);
    }
    if lua.top() == handler {
        lua.push_nil();
    }
    lua.pop(lua.top() - handler - 1);
    redis::write_reply(lua);
}

/// Runs where an error was raised: notes the place, and gives every error the form `{err = ...}`.
fn handle_error(lua: &mut Lua) -> i32 {
    lua.begin_text();
    if lua.write_error_position() {
        lua.push_text();
        lua.bytes(-1).clone_into(&mut lua.session().error_position.borrow_mut());
        lua.pop(1);
    }
    if lua.kind(1) != Kind::Table {
        Registered::Globals.push(lua);
        lua.get_field(-1, "tostring");
        lua.push_copy(1);
        lua.call(1, 1);
        lua.begin_text();
        lua.write("ERR ");
        lua.write(lua.bytes(-1));
        lua.push_text();
        lua.wrap_in_field("err");
    }
    1
}

fn reply_with_failure(lua: &mut Lua) {
    let session = lua.session();
    let (name, position) = (session.name.borrow(), session.error_position.borrow());
    if lua.kind(-1) != Kind::Table {
        return reply_error(lua, &[b"ERR Error running script ", &name, b", ", lua.bytes(-1)]);
    }
    session.relays_error.set(redis::is_relayed_error(lua));
    push_error_field(lua);
    let message = redis::until_nul(lua.bytes(-1));
    if position.is_empty() {
        reply_error(lua, &[message]);
    } else {
        reply_error(lua, &[message, b" script: ", &name, b", on ", &position, b"."]);
    }
}

fn push_error_field(lua: &mut Lua) {
    lua.get_field(-1, "err");
    if !lua.is_text(-1) {
        lua.push_bytes("ERR unknown error");
    }
}

fn reply_error(lua: &Lua, parts: &[&[u8]]) {
    lua.allow_buffer(parts.iter().map(|part| part.len()).sum());
    lua.session().reply.borrow_mut().error(parts.concat());
}
