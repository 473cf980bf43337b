//! A request's way from its client to its handler.
//!
//! [`process`] takes a client's request through the checks in [`admission`], and then queues it,
//! postpones it or calls [`execute`]. Transactions and scripts call `execute` for each of their
//! commands.

mod admission;
mod call;
mod execution;
mod handlers;
mod replay;

pub(crate) use admission::{Intent, check_state};
pub(crate) use call::{Call, Caller, Nesting, Origin, Request};
pub(crate) use execution::{Outcome, execute, execute_in};
pub(crate) use handlers::Family;
pub(crate) use replay::{ReplayFailure, note_failure, replay};
use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::{Cmd, LookupError, Spec};
use slotmesh_protocol::resp::{Argv, Reply};

use crate::clients::{ClientId, ReplyMode, Role};
use crate::cluster::Placement;
use crate::node::Node;
use crate::{
    access, blocking, effects, mesh, migration, pause, replication, stats, tracking, transaction,
};

/// Runs one request of a client, and adds the reply to its output.
#[inline]
pub(crate) fn process(
    node: &mut Node,
    id: ClientId,
    argv: Argv,
    request: Result<Request, LookupError>,
) {
    if mesh::queue_behind_deferred(node, id, argv) {
        return;
    }
    if let Ok(request) = request
        && request.spec.id == Cmd::MeshAs
        && access::process_under_mandate(node, id, request)
    {
        return;
    }
    if !node.unit.is_open() {
        node.clock.catch_up();
    }
    let client = &mut node.clients[id];
    let mut caller = Caller::of(client);
    let mut reply = client.output.lend();
    let (reply_start, was_replica) = (reply.len(), matches!(client.role, Role::Replica));
    let spec = request.as_ref().map_or_else(LookupError::spec, |request| Some(request.spec));
    client.last_command = spec.map(|spec| spec.id);

    let writes_before = replication::count_writes(node);
    let request = request.map_err(|error| Error::text(error.message(argv)));
    let progress = request.and_then(|request| advance(node, &mut caller, request, &mut reply));
    let progress = progress.unwrap_or_else(|error| {
        reject(node, &caller, spec, &error, &mut reply);
        Progress::Begun
    });

    let client = &mut node.clients[id];
    if was_replica || client.reply_mode != ReplyMode::On {
        reply.truncate(reply_start);
    }
    if progress == Progress::Begun {
        client.reply_mode = client.reply_mode.after_command();
        client.routing.after_command(client.last_command, client.transaction.is_some());
    }
    client.db = caller.db;
    let answer = reply_start..reply.len();
    mesh::mark_if_deferred(client, &mut reply);
    client.output.give_back(reply);
    if let Origin::Session { session, .. } = caller.origin {
        mesh::note_reply(client, session, answer.len());
    }
    if replication::count_writes(node) != writes_before {
        replication::hold_reply(node, id, answer);
    }
    if !node.unit.is_open() {
        tracking::after_request(node, id, spec, progress == Progress::Begun);
        blocking::serve_ready(node);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Begun,
    /// It will be processed again from the start.
    Postponed,
}

#[inline]
fn advance(
    node: &mut Node,
    caller: &mut Caller,
    request: Request,
    reply: &mut Reply,
) -> CommandResult<Progress> {
    let mut placement = Placement::Here;
    if !caller.is_replay() {
        mesh::check_fence(node, caller, request)?;
        let intent = Intent::of(node, caller, request);
        placement = admission::check(node, caller, request, intent, reply.protocol())?;
        if pause::holds(node, caller, request, intent) {
            return Ok(Progress::Postponed);
        }
    }
    if transaction::queue_if_open(node, caller, request, reply) {
        return Ok(Progress::Begun);
    }
    if migration::holds(node, caller, request) {
        return Ok(Progress::Postponed);
    }
    match mesh::intercept(node, caller, request, placement, reply) {
        mesh::Interception::None => run(node, caller, request, reply),
        mesh::Interception::Taken => {}
        mesh::Interception::Postponed => return Ok(Progress::Postponed),
    }
    Ok(Progress::Begun)
}

/// Runs an admitted request as one unit, on this node.
#[inline]
fn run(node: &mut Node, caller: &mut Caller, request: Request, reply: &mut Reply) {
    let reply_start = reply.len();
    let outcome =
        effects::as_unit(node, caller, |node, caller| execute(node, caller, request, reply));
    if let Outcome::Waiting(wait) = outcome
        && caller.may_wait()
    {
        reply.truncate(reply_start);
        blocking::block(node, caller, request, *wait);
    }
}

/// Answers a request that is not run. In a transaction, that dooms the transaction.
#[cold]
fn reject(
    node: &mut Node,
    caller: &Caller,
    spec: Option<&'static Spec>,
    error: &Error,
    reply: &mut Reply,
) {
    let cmd = spec.map(|spec| spec.id);
    let error = match cmd {
        Some(Cmd::Exec | Cmd::MeshExec) => &transaction::refuse_exec(node, caller, error),
        _ => {
            transaction::doom_if_open(&mut node.clients[caller.client]);
            error
        }
    };
    reply.error(mesh::mark_refusal(caller, spec, error).as_ref().unwrap_or(error).as_bytes());
    mesh::fence_after(node, caller.origin, error.as_bytes());
    stats::count_rejection(node, cmd, error);
}
