//! The `redis` table.

mod from_resp;
mod register;
mod to_resp;

use slotmesh_core::number::format_f64;
use slotmesh_core::resp::Protocol;

pub(crate) use to_resp::write_reply;

use crate::run::Targets;
use crate::script::Sha;
use crate::vm::numbers::to_integer;
use crate::vm::{Kind, Lua, Pause};

const VERSION_NUMBER: usize = 0x00_07_02_04;
/// Marks an error table that came from a command, under the name Redis uses.
const RELAYED: &str = "ignore_error_stats_update";
/// The rest of a longer `redis.log` message is dropped.
const MAX_LOG_BYTES: usize = 1024;
/// The buffer of a larger answer is freed as soon as the script has the value.
const KEPT_ANSWER_BYTES: usize = 4 << 20;

/// Pushes the table as a running script sees it.
pub(crate) fn push_table(lua: &mut Lua) {
    push_common_table(lua);
    lua.define(&[
        ("call", call),
        ("pcall", protected_call),
        ("sha1hex", sha1hex),
        ("error_reply", error_reply),
        ("status_reply", status_reply),
        ("setresp", set_protocol),
        ("set_repl", set_targets),
        ("acl_check_cmd", check_access),
        // Effects are always what is replicated, and no debugger is ever attached.
        ("replicate_commands", |lua| return_boolean(lua, true)),
        ("breakpoint", |lua| return_boolean(lua, false)),
        ("debug", |_| 0),
    ]);
    let (aof, replicas) = (Targets::AOF, Targets::REPLICAS);
    for (name, targets) in [
        ("REPL_NONE", Targets::empty()),
        ("REPL_AOF", aof),
        ("REPL_SLAVE", replicas),
        ("REPL_REPLICA", replicas),
        ("REPL_ALL", aof | replicas),
    ] {
        lua.push_count(targets.bits().into());
        lua.set_field(-2, name);
    }
}

/// Pushes the table as a library sees it while it loads.
pub(crate) fn push_loading_table(lua: &mut Lua) {
    push_common_table(lua);
    lua.define(&[("register_function", register::register_function)]);
}

fn push_common_table(lua: &mut Lua) {
    lua.push_table(0);
    lua.define(&[("log", log)]);
    for (level, name) in (0..).zip(["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"]) {
        lua.push_count(level);
        lua.set_field(-2, name);
    }
    lua.push_bytes(slotmesh_core::REDIS_VERSION);
    lua.set_field(-2, "REDIS_VERSION");
    lua.push_count(VERSION_NUMBER);
    lua.set_field(-2, "REDIS_VERSION_NUM");
}

fn return_boolean(lua: &mut Lua, value: bool) -> i32 {
    lua.push_boolean(value);
    1
}

/// Redis reads some of a script's strings as C strings.
pub(crate) fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

fn trim_newlines(mut bytes: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = bytes {
        bytes = rest;
    }
    bytes
}

/// Pushes `{err = "CODE message"}`. A text of one word gets the code ERR.
fn push_error(lua: &mut Lua, text: &[u8]) {
    let (code, message) = match memchr::memchr(b' ', text) {
        Some(space) => text.split_at(space + 1),
        None => (b"ERR ".as_slice(), text),
    };
    lua.begin_text();
    lua.write(code);
    lua.write(trim_newlines(message));
    lua.push_text();
    lua.wrap_in_field("err");
}

fn raise_error(lua: &mut Lua, text: &str) -> ! {
    push_error(lua, text.as_bytes());
    lua.raise()
}

/// Whether the error table on top came from a command.
pub(crate) fn is_relayed_error(lua: &mut Lua) -> bool {
    let is_relayed = lua.get_field(-1, RELAYED) == Kind::Boolean && lua.is_true(-1);
    lua.pop(1);
    is_relayed
}

/// Moves the arguments from the stack into the session's request.
fn take_request(lua: &mut Lua) -> Result<(), &'static str> {
    if lua.top() == 0 {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    let mut request = lua.session().request.borrow_mut();
    request.clear();
    for index in 1..=lua.top() {
        match lua.kind(index) {
            Kind::Number => request.push(&format_f64(lua.number(index))),
            Kind::String => {
                let bytes = lua.bytes(index);
                lua.allow_buffer(request.byte_len() + bytes.len());
                request.push(bytes);
            }
            _ => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
    }
    lua.pop(lua.top());
    Ok(())
}

/// Puts the arguments to the host and pushes its answer. False if that is an error.
fn ask(lua: &mut Lua, question: Pause) -> bool {
    if let Err(error) = take_request(lua) {
        push_error(lua, error.as_bytes());
        return false;
    }
    let answer = &lua.session().answer;
    answer.borrow_mut().clear();
    lua.pause(question);
    if lua.session().is_cancelled.get() {
        lua.push_nil();
        lua.raise();
    }
    let mut answer = answer.borrow_mut();
    lua.allow_buffer(answer.len());
    if from_resp::push_value(lua, &mut answer.as_slice()).is_none() {
        lua.pop(lua.top());
        push_error(lua, b"ERR The command's reply cannot be represented in Lua");
        return false;
    }
    let is_error = answer.starts_with(b"-");
    if answer.capacity() > KEPT_ANSWER_BYTES {
        *answer = Vec::new();
    }
    !is_error
}

fn call(lua: &mut Lua) -> i32 {
    if !ask(lua, Pause::Call) {
        lua.raise();
    }
    1
}

fn protected_call(lua: &mut Lua) -> i32 {
    ask(lua, Pause::Call);
    1
}

fn check_access(lua: &mut Lua) -> i32 {
    if !ask(lua, Pause::CheckAccess) {
        lua.push_nil();
        lua.set_field(-2, RELAYED);
        lua.raise();
    }
    return_boolean(lua, lua.number(-1) != 0.0)
}

fn sha1hex(lua: &mut Lua) -> i32 {
    if lua.argument_count() != 1 {
        raise_error(lua, "ERR wrong number of arguments");
    }
    lua.work(lua.bytes(1).len());
    lua.push_bytes(Sha::of(lua.bytes(1)).as_bytes());
    1
}

/// Whether the only argument is a string. If not, pushes an error table to be returned.
fn has_one_string(lua: &mut Lua) -> bool {
    let is_valid = lua.argument_count() == 1 && lua.kind(1) == Kind::String;
    if !is_valid {
        push_error(lua, b"ERR wrong number or type of arguments");
    }
    is_valid
}

fn error_reply(lua: &mut Lua) -> i32 {
    if has_one_string(lua) {
        let text = until_nul(lua.pin_bytes(1));
        push_error(lua, text.strip_prefix(b"-").unwrap_or(text));
    }
    1
}

fn status_reply(lua: &mut Lua) -> i32 {
    if has_one_string(lua) {
        lua.wrap_in_field("ok");
    }
    1
}

fn set_protocol(lua: &mut Lua) -> i32 {
    if lua.argument_count() != 1 {
        raise_error(lua, "ERR redis.setresp() requires one argument.");
    }
    lua.session().protocol.set(match to_integer(lua.number(1)) {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => raise_error(lua, "ERR RESP version must be 2 or 3."),
    });
    0
}

fn set_targets(lua: &mut Lua) -> i32 {
    if lua.argument_count() != 1 {
        raise_error(lua, "ERR redis.set_repl() requires one argument.");
    }
    let Some(targets) = u8::try_from(to_integer(lua.number(1))).ok().and_then(Targets::from_bits)
    else {
        raise_error(
            lua,
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        );
    };
    lua.session().targets.set(targets);
    0
}

fn log(lua: &mut Lua) -> i32 {
    if lua.argument_count() < 2 {
        raise_error(lua, "ERR redis.log() requires two arguments or more.");
    }
    if !lua.is_numeric(1) {
        raise_error(lua, "ERR First argument must be a number (log level).");
    }
    let level = to_integer(lua.number(1));
    if !(0..=3).contains(&level) {
        raise_error(lua, "ERR Invalid debug level.");
    }
    lua.begin_text();
    for index in 2..=lua.argument_count() {
        if lua.is_text(index) {
            lua.write(if index > 2 { " " } else { "" });
            lua.write(lua.bytes(index));
        }
    }
    lua.push_text();
    let message = lua.bytes(-1);
    // Quoted, so that a script cannot forge lines of the log.
    let message = String::from_utf8_lossy(&message[..message.len().min(MAX_LOG_BYTES)]);
    match level {
        0 => tracing::trace!("script: {message:?}"),
        1 => tracing::debug!("script: {message:?}"),
        2 => tracing::info!("script: {message:?}"),
        _ => tracing::warn!("script: {message:?}"),
    }
    0
}
