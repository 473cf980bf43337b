//! The checks that a client's request passes before it runs, in Redis's order.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::{Cmd, Flags, Group};
use slotmesh_protocol::resp::Protocol;

use super::{Caller, Request};
use crate::clients::Role;
use crate::cluster::{self, Placement};
use crate::node::Node;
use crate::{access, memory, mesh, persistence, pubsub, replication, scripting, transaction};

/// What a request may do. It is its command's flags, but for `EXEC`, where it is what the queued
/// commands may do, and for scripts, which can declare their own.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Intent(pub(crate) Flags);

impl Intent {
    /// Flags that a transaction has only if all its commands do. The rest it has if any does.
    const PERMISSIONS: Flags = Flags::LOADING.union(Flags::STALE).union(Flags::ALLOW_BUSY);

    #[inline]
    pub(crate) fn of(node: &mut Node, caller: &Caller, request: Request) -> Self {
        match request.spec.group {
            Group::Scripting => Intent(scripting::declared_flags(node, request)),
            Group::Transactions if request.spec.id == Cmd::Exec => {
                let queued = node.clients[caller.client].transaction.as_ref();
                queued.map_or(Intent(request.spec.flags), |queued| queued.intent())
            }
            Group::Mesh => mesh::intent(node, caller, request),
            _ => Intent(request.spec.flags),
        }
    }

    /// That of a transaction with no commands.
    pub(crate) fn empty() -> Self {
        Intent(Flags::LOADING | Flags::STALE)
    }

    /// That of a transaction with one more command.
    pub(crate) fn and(self, Intent(other): Intent) -> Self {
        Intent(((self.0 | other) - Self::PERMISSIONS) | (self.0 & other & Self::PERMISSIONS))
    }

    #[inline]
    pub(crate) fn has(self, flags: Flags) -> bool {
        self.0.intersects(flags)
    }
}

#[inline]
pub(super) fn check(
    node: &mut Node,
    caller: &Caller,
    request: Request,
    mut intent: Intent,
    protocol: Protocol,
) -> CommandResult<Placement> {
    access::check(node, caller, request)?;
    let client = &node.clients[caller.client];
    if client.transaction.is_some() {
        if request.has(Flags::NO_MULTI) {
            return Err(Error::new("ERR Command not allowed inside a transaction"));
        }
        // Queueing takes memory, whatever the command.
        intent.0.set(Flags::DENYOOM, intent.has(Flags::DENYOOM) || request.spec.is_queued());
    }
    if client.subscriptions.is_active() && protocol == Protocol::Resp2 {
        pubsub::check_subscriber(request)?;
    }
    let is_listener = matches!(client.role, Role::Replica) || client.profile.is_monitor();
    if is_listener && intent.has(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE) {
        return Err(Error::new("ERR Replica can't interact with the keyspace"));
    }
    let placement = match request.spec.id {
        _ if node.cluster.is_none() => Placement::Here,
        Cmd::Exec => transaction::route(node, caller)?,
        Cmd::MeshExec => mesh::route(node, caller, request, intent)?,
        _ => cluster::route(node, caller, &[request], intent)?,
    };
    check_state(node, request.spec.id, intent)?;
    Ok(placement)
}

/// The checks that depend on the state of the node rather than on who asks.
#[inline]
pub(crate) fn check_state(node: &mut Node, cmd: Cmd, intent: Intent) -> CommandResult {
    memory::make_room(node, intent)?;
    persistence::check(node, cmd, intent)?;
    replication::check(node, intent)?;
    scripting::check_not_busy(node, cmd, intent)
}
