//! What makes many nodes one Redis for a proxy.

mod link;

pub(crate) use link::{
    Link, SessionHeader, defer_if_link, deliver_if_session, mark_if_deferred,
    queue_behind_deferred, release_if_session, sessions_of, switch_session,
};
use mio::event::Event;
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::Reply;

use crate::clients::{ClientId, Interruption};
use crate::cluster::Placement;
use crate::dispatch::{Caller, Family, Request};
use crate::node::Node;

pub(crate) const HANDLERS: Family = &[(Cmd::MeshLink, link::open), (Cmd::MeshCancel, link::cancel)];

#[derive(Default)]
pub(crate) struct Mesh {}

pub(crate) enum Interception {
    None,
    Taken,
    Postponed,
}

pub(crate) fn intercept(
    _: &mut Node,
    _: &mut Caller,
    _: Request,
    placement: Placement,
    reply: &mut Reply,
) -> Interception {
    if placement == Placement::Spanning {
        reply.error("CROSSSLOT Keys in request don't hash to the same slot");
        return Interception::Taken;
    }
    Interception::None
}

/// Whether a command of a script or transaction that is on trial needs other nodes.
pub(crate) fn escapes_trial(_: &mut Node, _: &Caller, _: Request) -> bool {
    false
}
/// Whether the running script is to be dropped at once, to start again under a coordinator.
pub(crate) fn has_escaped(_: &Node) -> bool {
    false
}
/// Whether a cross-shard operation holds `key`, so that expiry and eviction must leave it.
pub(crate) fn is_locked(_: &Node, _key: &[u8]) -> bool {
    false
}
/// Whether no cross-shard operation is under way here. During a pause of writes, those that have
/// begun still commit, so the replication offset is final only once this holds.
pub(crate) fn is_quiet(_: &Node) -> bool {
    true
}
pub(crate) fn outlasts_pause(_: &Node, _: &Caller, _: Request) -> bool {
    false
}
pub(crate) fn interrupt(_: &mut Node, _: ClientId, _: Interruption) -> bool {
    false
}
pub(crate) fn forget_client(_: &mut Node, _: ClientId) {}
pub(crate) fn on_event(_: &mut Node, _: usize, _: &Event) {}
pub(crate) fn tick(_: &mut Node) {}
pub(crate) fn turn(_: &mut Node) {}
pub(crate) fn has_work(_: &Node) -> bool {
    false
}
pub(crate) fn intent(_: &mut Node, _: &Caller, request: Request) -> crate::dispatch::Intent {
    crate::dispatch::Intent(request.spec.flags)
}
pub(crate) fn route(
    _: &mut Node,
    _: &Caller,
    _: Request,
    _: crate::dispatch::Intent,
) -> slotmesh_commands::CommandResult<Placement> {
    Ok(Placement::Here)
}
