//! Keeps a session's requests in order across a refusal.
//!
//! A proxy sends a refused request again later. If the requests behind it ran meanwhile, they would
//! have passed it. So on a link that asks for this, they are refused too, until `MESH RESUME`.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::hash::HashSet;
use slotmesh_protocol::command::{Cmd, Spec};
use slotmesh_protocol::link::{BACKED_UP, TRY_AGAIN};
use slotmesh_protocol::resp::is_refusal;

use super::backlog::is_backed_up;
use super::link::link_of;
use super::wire::try_again;
use crate::clients::ClientId;
use crate::dispatch::{Call, Caller, Origin, Request};
use crate::node::Node;

/// The sessions of a link whose requests are being refused.
pub(super) type Fenced = HashSet<u64>;

#[inline]
fn fenced(node: &mut Node, link: ClientId) -> Option<&mut Fenced> {
    link_of(node.clients.get_mut(link)?)?.fenced.as_mut()
}

/// Refuses a request on keys if an earlier one of its session was refused, or if the session has
/// too many replies unsent.
#[inline]
pub(crate) fn check_fence(node: &mut Node, caller: &Caller, request: Request) -> CommandResult {
    let Origin::Session { link, session } = caller.origin else { return Ok(()) };
    let Some(client) = node.clients.get_mut(link) else { return Ok(()) };
    let fenced = link_of(client).and_then(|link| link.fenced.as_ref());
    let is_fenced = fenced.is_some_and(|all| !all.is_empty() && all.contains(&session));
    let cause = if is_backed_up(client, session) {
        BACKED_UP
    } else if is_fenced {
        "an earlier request of this session was refused"
    } else {
        return Ok(());
    };
    if request.spec.has_keys() || matches!(request.spec.id, Cmd::MeshExec | Cmd::Publish) {
        return Err(try_again(cause));
    }
    Ok(())
}

/// The form in which a session's script is turned away for now, so that the proxy can tell that
/// from the same words returned by a script that has run.
pub(crate) fn mark_refusal(caller: &Caller, spec: Option<&Spec>, error: &Error) -> Option<Error> {
    let text = str::from_utf8(error.as_bytes()).ok()?;
    let is_script = spec.is_some_and(Spec::runs_script);
    let is_clear = ["MOVED ", "ASK ", TRY_AGAIN].iter().any(|start| text.starts_with(start));
    let needs_mark = caller.is_session() && is_script && is_refusal(text.as_bytes()) && !is_clear;
    needs_mark.then(|| try_again(text))
}

/// Notes the error that a request is answered with.
pub(crate) fn fence_after(node: &mut Node, origin: Origin, error: &[u8]) {
    if let Origin::Session { link, session } = origin
        && let Some(all) = fenced(node, link).filter(|_| is_refusal(error))
    {
        all.insert(session);
    }
}

/// `MESH RESUME`
pub(super) fn resume(node: &mut Node, call: &mut Call) -> CommandResult {
    if let Origin::Session { link, session } = call.caller.origin
        && let Some(all) = fenced(node, link)
    {
        all.remove(&session);
    }
    call.reply.ok();
    Ok(())
}
