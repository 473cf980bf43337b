//! Clients that wait for a key to be written: `BLPOP`, `XREAD BLOCK` and their kin.
//!
//! After each unit, the waiters of the keys that it changed run their commands again, in order of
//! arrival, for as long as the key has something for them.

mod queues;

use ahash::AHashMap;
use queues::{Queues, Ticket};
use slotmesh_commands::{Change, Error, Wait};
use slotmesh_protocol::command::Spec;
use slotmesh_protocol::resp::{OwnedArgv, Reply};

use crate::clients::{self, ClientId, Interruption, Suspension};
use crate::dispatch::{self, Caller, Intent, Outcome, Request};
use crate::node::Node;
use crate::{cluster, effects};

struct Waiter {
    caller: Caller,
    spec: &'static Spec,
    argv: OwnedArgv,
    wait: Wait,
    /// The count of changes when it last looked at its keys.
    seen: u64,
}

#[derive(Default)]
pub(crate) struct Blocking {
    waiters: AHashMap<Ticket, Waiter>,
    tickets: AHashMap<ClientId, Ticket>,
    last_ticket: Ticket,
    queues: Queues,
    /// How many waiters must hear of a key that is gone.
    waking_on_loss: usize,
}

impl Blocking {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// How many keys have a waiter.
    pub(crate) fn key_count(&self) -> usize {
        self.queues.key_count()
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Waiter> {
        let waiter = self.waiters.remove(&ticket)?;
        self.tickets.remove(&waiter.caller.client);
        self.queues.leave(ticket, waiter.caller.db, &waiter.wait.keys);
        self.waking_on_loss -= usize::from(waiter.wait.wakes_on_loss);
        Some(waiter)
    }
}

pub(crate) fn block(node: &mut Node, caller: &Caller, request: Request, mut wait: Wait) {
    let deadline = wait.timeout_ms.and_then(|ms| node.clock.after_ms(ms));
    let client = clients::suspend(node, caller, Suspension::Keys, deadline);
    let argv = wait.retry_as.take().unwrap_or_else(|| request.argv.to_owned());
    let blocking = &mut node.blocking;
    blocking.last_ticket += 1;
    let (ticket, seen) = (blocking.last_ticket, blocking.queues.changes());
    blocking.queues.join(ticket, caller.db, &wait.keys);
    blocking.waking_on_loss += usize::from(wait.wakes_on_loss);
    blocking.tickets.insert(client, ticket);
    let caller = Caller { client, ..*caller };
    blocking.waiters.insert(ticket, Waiter { caller, spec: request.spec, argv, wait, seen });
}

pub(crate) fn interrupt(node: &mut Node, id: ClientId, how: Interruption) {
    if let Some(&ticket) = node.blocking.tickets.get(&id) {
        finish(node, ticket, |reply| how.reply(reply));
    }
}

/// Ends every wait, because the node has become a replica or lost its slots.
pub(crate) fn unblock_all(node: &mut Node) {
    const CHANGED: Error = Error::new(
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
    );
    for ticket in Vec::from_iter(node.blocking.waiters.keys().copied()) {
        let error = redirection(node, ticket).unwrap_or(CHANGED);
        finish(node, ticket, |reply| reply.error(error.as_bytes()));
    }
}

/// Redirects waiters whose keys this node no longer serves.
pub(crate) fn tick(node: &mut Node) {
    if node.cluster.is_none() {
        return;
    }
    for ticket in Vec::from_iter(node.blocking.waiters.keys().copied()) {
        if let Some(error) = redirection(node, ticket) {
            finish(node, ticket, |reply| reply.error(error.as_bytes()));
        }
    }
}

fn redirection(node: &mut Node, ticket: Ticket) -> Option<Error> {
    node.cluster.as_ref()?;
    let waiter = node.blocking.waiters.remove(&ticket)?;
    let request = Request::new(waiter.spec, waiter.argv.argv());
    let routed = cluster::route(node, &waiter.caller, &[request], Intent(request.spec.flags));
    node.blocking.waiters.insert(ticket, waiter);
    match routed {
        Ok(cluster::Placement::Here) => None,
        Ok(cluster::Placement::Spanning) => Some(Error::new("TRYAGAIN A key has moved")),
        Err(error) => Some(error),
    }
}

pub(crate) fn on_change(node: &mut Node, change: Change<&[u8]>) {
    let queues = &mut node.blocking.queues;
    match change {
        Change::Key { db, key, .. } => queues.note_change(db, key),
        Change::Flushed { db } => queues.note_change_of_all(db),
        Change::Swapped { first, second } => {
            queues.note_change_of_all(first);
            queues.note_change_of_all(second);
        }
    }
}

/// Serves the waiters of the keys that have changed. Call it between units.
#[inline]
pub(crate) fn serve_ready(node: &mut Node) {
    while node.blocking.queues.has_ready() {
        if let Some((db, key)) = node.blocking.queues.pop_ready() {
            serve_key(node, db, &key);
        }
    }
}

fn serve_key(node: &mut Node, db: usize, key: &[u8]) {
    let mut from = 0;
    while let Some((ticket, changed_at)) = node.blocking.queues.next(db, key, from) {
        from = ticket + 1;
        let keyspace = node.data.keyspace();
        let kind = keyspace.get(db, keyspace.key(key)).map(|entry| entry.kind());
        if kind.is_none() && node.blocking.waking_on_loss == 0 {
            return;
        }
        let waiter = &node.blocking.waiters[&ticket];
        let is_stirred = kind == Some(waiter.wait.kind) || waiter.wait.wakes_on_loss;
        if is_stirred && waiter.seen < changed_at {
            attempt(node, ticket);
        }
    }
}

/// Runs a waiter's command again, and ends the wait if it now has an answer.
fn attempt(node: &mut Node, ticket: Ticket) {
    let Some(mut waiter) = node.blocking.waiters.remove(&ticket) else { return };
    let client = &node.clients[waiter.caller.client];
    let mut reply = Reply::new(client.output.protocol());
    let request = Request::new(waiter.spec, waiter.argv.argv());
    let run =
        |node: &mut Node, caller: &mut Caller| dispatch::execute(node, caller, request, &mut reply);
    // Whoever has left must not take an element.
    let is_answered = client.is_closed()
        || !matches!(effects::as_unit(node, &mut waiter.caller, run), Outcome::Waiting(_));
    waiter.seen = node.blocking.queues.changes();
    node.blocking.waiters.insert(ticket, waiter);
    if is_answered {
        finish(node, ticket, |out| out.raw(reply.as_bytes()));
    }
}

fn finish(node: &mut Node, ticket: Ticket, write: impl FnOnce(&mut Reply)) {
    if let Some(waiter) = node.blocking.remove(ticket) {
        clients::resume(node, waiter.caller.client, write);
    }
}
