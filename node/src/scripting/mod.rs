//! Scripts and functions: their commands, and the rules around a run of the Lua engine.
//!
//! Running one has three steps, kept apart because a cross-shard coordinator takes the last itself:
//! [`prepare`] makes a `Run` of a request, [`check_call`] vets each command that the run asks for,
//! and [`drive`] executes those on this node. Scripts are never replicated: their
//! commands log their own effects, and the enclosing unit keeps those together.

mod busy;
mod cache;
mod drive;
mod functions;
mod policy;
mod prepare;
mod registry;

pub(crate) use busy::check_not_busy;
pub(crate) use policy::{Policy, answer_access_check, check_call};
pub(crate) use prepare::{declared_flags, prepare};
pub(crate) use registry::{libraries, replace_libraries};
use slotmesh_commands::{Args, CommandResult, Error};
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::monitoring::Metrics;

use crate::admin::{Info, Part, Section};
use crate::dispatch::Family;
use crate::node::Node;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Eval, drive::run_here),
    (Cmd::EvalRo, drive::run_here),
    (Cmd::Evalsha, drive::run_here),
    (Cmd::EvalshaRo, drive::run_here),
    (Cmd::Fcall, drive::run_here),
    (Cmd::FcallRo, drive::run_here),
    (Cmd::ScriptLoad, cache::load),
    (Cmd::MeshCache, cache::add_evictable),
    (Cmd::MeshScripts, cache::list),
    (Cmd::ScriptExists, cache::exists),
    (Cmd::ScriptFlush, cache::flush),
    (Cmd::ScriptDebug, cache::debug),
    (Cmd::ScriptKill, busy::kill),
    (Cmd::FunctionKill, busy::kill),
    (Cmd::FunctionLoad, functions::load),
    (Cmd::FunctionDelete, functions::delete),
    (Cmd::FunctionFlush, functions::flush),
    (Cmd::FunctionDump, functions::dump),
    (Cmd::FunctionRestore, functions::restore),
    (Cmd::FunctionList, functions::list),
    (Cmd::FunctionStats, functions::stats),
];

pub(crate) const PART: Part = Part { info, metrics, ..Part::NONE };

#[derive(Default)]
pub(crate) struct Scripting {
    cache: cache::Cache,
    registry: registry::Registry,
    busy: Option<busy::Busy>,
    /// Holds the reply to one `redis.call` after another.
    answer: slotmesh_protocol::resp::Reply,
}

/// Memory held by Lua interpreters. As in Redis, it is not part of `used_memory`.
pub(crate) fn memory_bytes(node: &Node) -> usize {
    node.scripting.cache.interpreter_bytes() + node.scripting.registry.interpreter_bytes()
}

fn info(node: &Node, section: Section, info: &mut Info) {
    let Scripting { cache, registry, .. } = &node.scripting;
    match section {
        Section::Memory => {
            let library_bytes: usize = registry.libraries().map(|it| it.code().len()).sum();
            info.field("used_memory_vm_eval", cache.interpreter_bytes());
            info.field("used_memory_scripts_eval", cache.source_bytes());
            info.field("number_of_cached_scripts", cache.len());
            info.field("number_of_functions", registry.function_count());
            info.field("number_of_libraries", registry.libraries().len());
            info.field("used_memory_vm_functions", registry.interpreter_bytes());
            info.field("used_memory_functions", library_bytes);
            info.bytes("used_memory_scripts", (cache.source_bytes() + library_bytes) as u64);
        }
        Section::Stats => info.field("evicted_scripts", cache.evicted_count()),
        _ => {}
    }
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    let (scripts, bytes) = (node.scripting.cache.len() as f64, memory_bytes(node) as f64);
    metrics.gauge("slotmesh_node_cached_scripts", "Scripts that EVALSHA can run.", &[], scripts);
    metrics.gauge("slotmesh_node_lua_memory_bytes", "Memory of idle Lua interpreters.", &[], bytes);
}

fn refusal(error: slotmesh_lua::Error) -> Error {
    Error::text(error.0)
}

/// `SYNC` and `ASYNC` come to the same, since an interpreter is freed whole and not object by object.
fn accept_flush_mode(args: &mut Args, error: Error) -> CommandResult {
    let _ = args.accept("SYNC") || args.accept("ASYNC");
    args.end().map_err(|_| error)
}
