//! Closing clients, and looking after idle ones.

use std::time::Duration;

use slotmesh_protocol::tls::HANDSHAKE_TIMEOUT;

use super::output::enforce_limit;
use super::{ClientId, Closing, Interruption, Role, Transport, interrupt, retry};
use crate::node::Node;
use crate::{admin, mesh, pubsub, replication, tracking, transaction};

/// After this long without a request, a client's buffers are given back.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// Closes a client without sending what is left. It is removed at the end of the turn.
pub(crate) fn close(node: &mut Node, id: ClientId) {
    let Some(client) = node.clients.get_mut(id).filter(|client| !client.is_closed()) else {
        return;
    };
    client.closing = Closing::Now;
    let sessions = mesh::sessions_of(client);
    node.clients.closed.push(id);
    sessions.into_iter().for_each(|session| close(node, session));
    if let Some(link) = mesh::link_awaiting(node, id) {
        close(node, link);
    }
}

pub(crate) fn close_after_reply(node: &mut Node, id: ClientId) {
    let client = &mut node.clients[id];
    if matches!((&client.transport, &client.role), (Transport::Internal, Role::Link(_))) {
        // No flush would ever close it, and it may hold locks.
        close(node, id);
    } else if client.closing == Closing::No {
        client.closing = Closing::AfterReply;
        node.clients.make_unflushed(id);
    }
}

pub(crate) fn remove_closed(node: &mut Node) {
    // Inside a long script, what a client leaves behind cannot be cleared up yet.
    if node.clients.closed.is_empty() || node.unit.is_open() {
        return;
    }
    for id in std::mem::take(&mut node.clients.closed) {
        interrupt(node, id, Interruption::Gone);
        retry(node, id);
        mesh::forget_client(node, id);
        transaction::forget_client(node, id);
        pubsub::forget_client(node, id);
        tracking::forget_client(node, id);
        replication::forget_client(node, id);
        admin::forget_client(node, id);
        let client = node.clients.all.remove(id.index);
        node.clients.connected -= usize::from(client.socket().is_some());
    }
}

/// Visits a share of the clients, so that each is seen about once a second.
pub(crate) fn tick(node: &mut Node) {
    let (capacity, hz) = (node.clients.all.capacity(), node.settings.ticks_per_second() as usize);
    for _ in 0..capacity.div_ceil(hz) {
        node.clients.next_visited = (node.clients.next_visited + 1) % capacity;
        if let Some(client) = node.clients.all.get(node.clients.next_visited) {
            visit(node, client.id);
        }
    }
}

fn visit(node: &mut Node, id: ClientId) {
    enforce_limit(node, id);
    let client = &mut node.clients[id];
    let idle = node.clock.now().saturating_duration_since(client.last_active);
    let age = node.clock.now().saturating_duration_since(client.created);
    if age > HANDSHAKE_TIMEOUT && client.socket().is_some_and(|socket| socket.is_handshaking()) {
        tracing::debug!(id = id.number(), "Closing a client that does not finish its handshake");
        return close(node, id);
    }
    client.output.shrink(idle > IDLE_AFTER);
    let listens = client.subscriptions.is_active() || client.profile.is_monitor();
    let may_time_out =
        matches!(client.role, Role::Normal) && client.suspended.is_none() && !listens;
    let timeout = node.settings.timeout;
    if may_time_out && client.socket().is_some() && timeout > 0 && idle.as_secs() >= timeout {
        tracing::debug!(id = id.number(), "Closing an idle client");
        close(node, id);
    }
}
