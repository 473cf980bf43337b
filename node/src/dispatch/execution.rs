//! Calls a command's handler, and tells those who watch commands go by.

use slotmesh_commands::{Args, CommandResult, ExpiredKeys, Scope, Wait};
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::resp::Reply;

use super::{Call, Caller, Request, handlers, note_failure};
use crate::node::Node;
use crate::{effects, insight, mesh, migration, persistence, stats, tracking};

pub(crate) enum Outcome {
    Done,
    /// The reply is an error.
    Failed,
    /// A blocking command found nothing, and wrote the reply for where it cannot block.
    Waiting(Box<Wait>),
}

/// Runs a command that has passed its checks, inside a [unit](effects::as_unit). It writes exactly
/// one reply, unless it suspends its caller.
#[inline]
pub(crate) fn execute(
    node: &mut Node,
    caller: &mut Caller,
    request: Request,
    reply: &mut Reply,
) -> Outcome {
    execute_in(node, node.scope(caller.db), caller, request, reply)
}

/// As [`execute`], for a caller that chooses the time.
#[inline]
pub(crate) fn execute_in<'a>(
    node: &mut Node,
    scope: Scope<'a>,
    caller: &mut Caller,
    request: Request<'a>,
    reply: &mut Reply,
) -> Outcome {
    if mesh::escapes_trial(node, caller, request) {
        reply.null();
        return Outcome::Failed;
    }
    let started = node.clock.now();
    stats::before_command(node, caller, request);
    let result = call_handler(node, scope, caller, request, reply);
    let elapsed = node.clock.read() - started;
    stats::after_command(node, caller, request, elapsed, result.as_ref().err());
    migration::count_use(node, request);
    insight::count_request(node, caller, request);
    effects::pass_on_changes(node, Some(caller));
    if request.spec.id == Cmd::Flushall && result.is_ok() {
        persistence::note_flushall(node);
    }
    if request.has(Flags::READONLY) {
        tracking::note_read(node, caller, request);
    }
    match result {
        Ok(None) => Outcome::Done,
        Ok(Some(wait)) => Outcome::Waiting(wait),
        Err(error) => {
            note_failure(node, caller, request.argv, &error);
            reply.error(error.as_bytes());
            Outcome::Failed
        }
    }
}

#[inline]
fn call_handler<'a>(
    node: &mut Node,
    scope: Scope<'a>,
    caller: &mut Caller,
    request: Request<'a>,
    reply: &mut Reply,
) -> CommandResult<Option<Box<Wait>>> {
    let args = Args::new(request.spec, request.argv);
    if let Some(handler) = slotmesh_commands::handler(request.spec.id) {
        let expired = match request.spec.id {
            _ if caller.is_replay() => ExpiredKeys::Keep,
            Cmd::Scan | Cmd::Keys | Cmd::Randomkey => mesh::expiry_in_walks(node, scope.expired),
            _ => scope.expired,
        };
        let scope = Scope {
            expired,
            touches: caller.touches_keys || request.spec.id == Cmd::Touch,
            is_replay: caller.is_replay(),
            hashed: request.hashed,
            ..scope
        };
        let logged = node.data.effects().log().len();
        let result = node.data.run(handler, args, scope, reply);
        if result.is_err() && node.data.effects().log().len() > logged {
            // It wrote before it failed, and will fail again when the AOF is loaded.
            persistence::note_may_fail(node);
        }
        return result;
    }
    let reply_start = reply.len();
    let result = handlers::find(request.spec)(node, &mut Call { caller, args, reply });
    result.map(|()| None).inspect_err(|_| reply.truncate(reply_start))
}
