//! Clients whose request cannot be answered yet.
//!
//! A suspended client runs no further request, while all others go on. On a proxy's link it is
//! the session that is suspended, never the link.

use std::time::Instant;

use slotmesh_commands::Error;
use slotmesh_protocol::resp::{Argv, Reply};

use super::input::Queued;
use super::{ClientId, ReplyMode, push};
use crate::dispatch::Caller;
use crate::node::Node;
use crate::{blocking, mesh, replication};

/// What a client waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Suspension {
    /// A blocking command, for a key to be written.
    Keys,
    /// `WAIT` and `WAITAOF`, for replicas or the disk.
    Replicas,
    /// The end of a pause, after which the request starts again.
    Pause,
    /// Keys that a cross-shard operation has locked, or work on other nodes.
    Mesh,
    /// Work that resumes the client when it ends, and cannot be interrupted.
    Work,
}

pub(crate) struct Suspended {
    pub(crate) reason: Suspension,
    deadline: Option<Instant>,
    is_muted: bool,
}

/// Why a wait ends before what it waits for has happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interruption {
    Timeout,
    /// `CLIENT UNBLOCK .. ERROR`.
    Unblocked,
    /// The client has left.
    Gone,
}

impl Interruption {
    pub(crate) const UNBLOCKED: Error = Error::new("UNBLOCKED client unblocked via CLIENT UNBLOCK");

    /// Writes the reply of a blocking command that ends this way.
    pub(crate) fn reply(self, reply: &mut Reply) {
        match self {
            Interruption::Timeout | Interruption::Gone => reply.null_array(),
            Interruption::Unblocked => reply.error(Self::UNBLOCKED.as_bytes()),
        }
    }
}

/// Leaves the running request unanswered, and returns the client to [`resume`] later. The handler
/// writes no reply. Only a caller that [may wait](Caller::may_wait) can be suspended.
pub(crate) fn suspend(
    node: &mut Node,
    caller: &Caller,
    reason: Suspension,
    deadline: Option<Instant>,
) -> ClientId {
    let id = mesh::defer_if_link(node, caller.client);
    let client = &mut node.clients[id];
    let is_muted = client.reply_mode != ReplyMode::On;
    client.suspended = Some(Suspended { reason, deadline, is_muted });
    node.clients.deadlines.extend(deadline.map(|deadline| (deadline, id)));
    id
}

/// Suspends a request that has not begun, to be run from the start after a [`retry`].
pub(crate) fn postpone(
    node: &mut Node,
    caller: &Caller,
    argv: Argv,
    reason: Suspension,
) -> ClientId {
    let argv = node.clients[caller.client].login.to_run_again(argv);
    let id = suspend(node, caller, reason, None);
    let client = &mut node.clients[id];
    let protocol = client.output.protocol();
    client.input.push_front(Queued { argv, db: caller.db, protocol });
    id
}

pub(crate) fn retry(node: &mut Node, id: ClientId) {
    wake(node, id);
}

/// Answers a suspended request, if its client is still there, and lets the client go on.
pub(crate) fn resume(node: &mut Node, id: ClientId, write: impl FnOnce(&mut Reply)) {
    resume_after(node, id, false, write);
}

/// As [`resume`], for a request that may just have written.
pub(crate) fn resume_after(
    node: &mut Node,
    id: ClientId,
    has_written: bool,
    write: impl FnOnce(&mut Reply),
) {
    if wake(node, id).is_some_and(|suspended| !suspended.is_muted) {
        let start = node.clients[id].output.reply.len();
        push(node, id, write);
        if has_written {
            replication::hold_reply(node, id, start..node.clients[id].output.reply.len());
        }
        mesh::deliver_if_session(node, id);
    }
}

fn wake(node: &mut Node, id: ClientId) -> Option<Suspended> {
    let client = node.clients.get_mut(id)?;
    let suspended = client.suspended.take()?;
    client.last_active = node.clock.now();
    if let Some(deadline) = suspended.deadline {
        node.clients.deadlines.remove(&(deadline, id));
    }
    node.clients.make_ready(id);
    Some(suspended)
}

/// Ends a client's wait, and says whether it was one that can be ended.
pub(crate) fn interrupt(node: &mut Node, id: ClientId, how: Interruption) -> bool {
    let suspended = node.clients.get(id).and_then(|client| client.suspended.as_ref());
    match suspended.map(|suspended| suspended.reason) {
        Some(Suspension::Keys) => blocking::interrupt(node, id, how),
        Some(Suspension::Replicas) => replication::interrupt_wait(node, id, how),
        Some(Suspension::Mesh) => return mesh::interrupt(node, id, how),
        Some(Suspension::Pause | Suspension::Work) | None => return false,
    }
    true
}

/// Ends the waits whose deadline has come.
pub(crate) fn time_out(node: &mut Node) {
    while node.clients.next_deadline().is_some_and(|deadline| deadline <= node.clock.now()) {
        if let Some((_, id)) = node.clients.deadlines.pop_first() {
            interrupt(node, id, Interruption::Timeout);
        }
    }
}
