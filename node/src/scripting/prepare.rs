//! From an `EVAL`, `EVALSHA` or `FCALL` request to a run that is ready for its first step.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_lua::{Flags as ScriptFlags, Input, Run, Sha};
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, Protocol, ReplyBudget};

use super::{Policy, refusal};
use crate::dispatch::{Caller, Request};
use crate::node::Node;

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

/// The flags of a scripting command, with those that its script declares.
pub(crate) fn declared_flags(node: &mut Node, request: Request) -> Flags {
    let (scripting, name) = (&node.scripting, request.argv.get(1).unwrap_or_default());
    let declared = match request.spec.id {
        Cmd::Eval | Cmd::EvalRo => ScriptFlags::of_script(name).ok().flatten(),
        Cmd::Evalsha | Cmd::EvalshaRo => {
            Sha::parse(name).and_then(|sha| scripting.cache.get(&sha)?.flags())
        }
        Cmd::Fcall | Cmd::FcallRo => scripting.registry.function(name).map(|it| it.flags()),
        _ => None,
    };
    declared.map_or(request.spec.flags, |declared| with_declared(request.spec.flags, declared))
}

/// A script that declares its flags is admitted like a command that has them.
pub(super) fn with_declared(mut flags: Flags, declared: ScriptFlags) -> Flags {
    let writes = !declared.contains(ScriptFlags::NO_WRITES);
    flags.remove(Flags::MAY_REPLICATE);
    flags.set(Flags::WRITE, writes);
    flags.set(Flags::DENYOOM, writes && !declared.contains(ScriptFlags::ALLOW_OOM));
    flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
    flags
}

/// Finds or compiles the request's code, and checks that it may start. No Lua code of the script
/// has run yet. The run replies in `protocol`.
pub(crate) fn prepare(
    node: &mut Node,
    caller: &Caller,
    request: Request,
    protocol: Protocol,
) -> CommandResult<(Run, Policy)> {
    let (name, memory_limit_bytes) = (&request.argv[1], node.settings.lua_memory_limit as usize);
    let input = |(keys, arguments)| Input { keys, arguments, protocol, memory_limit_bytes };
    let (run, declared) = match request.spec.id {
        Cmd::Fcall | Cmd::FcallRo => {
            let function = node.scripting.registry.function(name);
            let function = function.ok_or(Error::new("ERR Function not found"))?;
            let words = split_keys(request.argv, Error::new("ERR Bad number of keys provided"))?;
            (function.start(input(words)), Some(function.flags()))
        }
        Cmd::Evalsha | Cmd::EvalshaRo => {
            let sha = Sha::parse(name).ok_or(NO_SCRIPT)?;
            let words = split_keys(request.argv, Error::NOT_INTEGER)?;
            let script = node.scripting.cache.get(&sha).ok_or(NO_SCRIPT)?;
            (script.start(input(words)), script.flags())
        }
        _ => {
            let words = split_keys(request.argv, Error::NOT_INTEGER)?;
            let script = node.scripting.cache.add(name, false, memory_limit_bytes)?;
            (script.start(input(words)), script.flags())
        }
    };
    let mut run = run.map_err(refusal)?;
    run.limit_reply(ReplyBudget::new(node.settings.max_combined_reply));
    Ok((run, Policy::admit(node, caller, request, declared)?))
}

/// The keys, and the arguments after them.
fn split_keys(argv: Argv<'_>, not_a_number: Error) -> CommandResult<(Argv<'_>, Argv<'_>)> {
    let (count, words) = (parse_i64(&argv[2]).ok_or(not_a_number)?, argv.skip(3));
    match usize::try_from(count) {
        Ok(count) if count <= words.len() => Ok((words.take(count), words.skip(count))),
        Ok(_) => Err(Error::new("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::new("ERR Number of keys can't be negative")),
    }
}
