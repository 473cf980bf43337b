//! The `FUNCTION` commands. Those that change the libraries are replicated as they came.

use std::time::Duration;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_lua::{Function, Library};
use slotmesh_protocol::glob;
use slotmesh_protocol::resp::Reply;

use super::registry::Registry;
use super::{accept_flush_mode, busy, refusal};
use crate::dispatch::{Call, Caller};
use crate::node::Node;

/// Nobody can kill a library while it loads.
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

/// What the master or the AOF accepted has to load here too, however long it takes.
fn load_library(node: &Node, caller: &Caller, code: &[u8]) -> CommandResult<Library> {
    let library = match caller.is_replay() {
        true => Library::load(code, usize::MAX, None),
        false => Library::load(code, node.settings.lua_memory_limit as usize, Some(LOAD_TIMEOUT)),
    };
    library.map_err(refusal)
}

fn log_change(node: &mut Node, call: &Call) {
    node.data.count_change();
    node.data.log(call.caller.db, call.args.argv());
}

pub(super) fn load(node: &mut Node, call: &mut Call) -> CommandResult {
    let mut replaces = false;
    while call.args.len() > 1 {
        if !call.args.accept("REPLACE") {
            return Err(Error::joined(&[b"ERR Unknown option given: ", call.args.bytes()?]));
        }
        replaces = true;
    }
    let code = call.args.bytes()?;
    let name = Library::name_in(code).map_err(refusal)?;
    if !replaces && node.scripting.registry.has_library(&name) {
        return Err(Error::text(format!("ERR Library '{name}' already exists")));
    }
    let library = load_library(node, call.caller, code)?;
    node.scripting.registry.insert(library)?;
    log_change(node, call);
    call.reply.bulk(name);
    Ok(())
}

pub(super) fn delete(node: &mut Node, call: &mut Call) -> CommandResult {
    if !node.scripting.registry.remove(&String::from_utf8_lossy(call.args.bytes()?)) {
        return Err(Error::new("ERR Library not found"));
    }
    log_change(node, call);
    call.reply.ok();
    Ok(())
}

pub(super) fn flush(node: &mut Node, call: &mut Call) -> CommandResult {
    if call.args.len() > 1 {
        return Err(call.args.subcommand_error());
    }
    let error = Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option");
    accept_flush_mode(&mut call.args, error)?;
    node.scripting.registry = Registry::default();
    log_change(node, call);
    call.reply.ok();
    Ok(())
}

pub(super) fn dump(node: &mut Node, call: &mut Call) -> CommandResult {
    let sources = node.scripting.registry.libraries().map(Library::code);
    call.reply.bulk(slotmesh_rdb::dump_functions(sources));
    Ok(())
}

pub(super) fn restore(node: &mut Node, call: &mut Call) -> CommandResult {
    if call.args.len() > 2 {
        return Err(call.args.subcommand_error());
    }
    let payload = call.args.bytes()?;
    let (keeps_others, replaces) = match call.args.keyword().as_ref().map(|word| word.upper()) {
        None | Some(b"APPEND") => (true, false),
        Some(b"REPLACE") => (true, true),
        Some(b"FLUSH") => (false, false),
        Some(_) => {
            return Err(Error::new(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = slotmesh_rdb::restore_functions(payload)
        .map_err(|cause| Error::text(format!("ERR {cause}")))?;
    let restored = sources.iter().map(|code| load_library(node, call.caller, code));
    let restored = restored.collect::<CommandResult<Vec<Library>>>()?;

    let mut registry =
        if keeps_others { node.scripting.registry.clone() } else { Registry::default() };
    // All that is replaced goes first, since a function may have moved between libraries.
    for name in restored.iter().map(Library::name) {
        if registry.remove(name) && !replaces {
            return Err(Error::text(format!("ERR Library {name} already exists")));
        }
    }
    restored.into_iter().try_for_each(|library| registry.insert(library))?;
    node.scripting.registry = registry;
    log_change(node, call);
    call.reply.ok();
    Ok(())
}

pub(super) fn list(node: &mut Node, call: &mut Call) -> CommandResult {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(word) = call.args.keyword() {
        match word.upper() {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                let missing = Error::new("ERR library name argument was not given");
                pattern = Some(call.args.optional().ok_or(missing)?);
            }
            _ => return Err(Error::joined(&[b"ERR Unknown argument ", word.original()])),
        }
    }
    let is_listed = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches(pattern, library.name().as_bytes(), true))
    };
    let listed: Vec<&Library> = node.scripting.registry.libraries().filter(is_listed).collect();
    call.reply.array(listed.len());
    listed.into_iter().for_each(|library| describe_library(library, with_code, call.reply));
    Ok(())
}

fn describe_library(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    for word in ["library_name", library.name(), "engine", "LUA", "functions"] {
        reply.bulk(word);
    }
    reply.array(library.functions().len());
    library.functions().iter().for_each(|function| describe_function(function, reply));
    if with_code {
        reply.bulk("library_code");
        reply.bulk(library.code());
    }
}

fn describe_function(function: &Function, reply: &mut Reply) {
    reply.map(3);
    reply.bulk("name");
    reply.bulk(function.name());
    reply.bulk("description");
    reply.bulk_or_null(function.description());
    reply.bulk("flags");
    reply.set(function.flags().names().count());
    function.flags().names().for_each(|name| reply.status(name));
}

pub(super) fn stats(node: &mut Node, call: &mut Call) -> CommandResult {
    let (registry, reply) = (&node.scripting.registry, &mut *call.reply);
    reply.map(2);
    reply.bulk("running_script");
    busy::describe_function(node, reply)?;
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(registry.libraries().len());
    reply.bulk("functions_count");
    reply.count(registry.function_count());
    Ok(())
}
