//! Clients that wait for a key to be written: `BLPOP`, `XREAD BLOCK` and their kin.
//!
//! After each unit, the waiters of the keys that it changed run their commands again, in order of
//! arrival, for as long as the key has something for them.

mod queues;
mod remote;

use queues::{Queues, Ticket};
pub(crate) use remote::{arm_remote, end_remote, forget_link};
use slotmesh_commands::{Change, Error, Wait};
use slotmesh_host::hash::{HashMap, HashSet};
use slotmesh_protocol::command::Spec;
use slotmesh_protocol::resp::{OwnedArgv, Reply};
use slotmesh_store::Key;

use crate::clients::{self, ClientId, Interruption, Suspension};
use crate::dispatch::{self, Caller, Intent, Outcome, Request};
use crate::node::Node;
use crate::{cluster, effects, mesh, stats};

struct Waiter {
    caller: Caller,
    work: Work,
    wait: Wait,
    /// The count of changes when it last looked at its keys.
    seen: u64,
}

enum Work {
    Command(&'static Spec, OwnedArgv),
    Remote { name: remote::Name, takes: bool },
}

impl Waiter {
    fn request(&self) -> Option<Request<'_>> {
        match &self.work {
            Work::Command(spec, argv) => Some(Request::new(spec, argv.argv())),
            Work::Remote { .. } => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Blocking {
    waiters: HashMap<Ticket, Waiter>,
    /// The waiters whose clients are suspended.
    tickets: HashMap<ClientId, Ticket>,
    remote: HashMap<remote::Name, Ticket>,
    last_ticket: Ticket,
    queues: Queues,
    reservations: Vec<remote::Reservation>,
    /// Keys whose next waiter needs a key that is locked.
    stalled: Vec<(usize, Vec<u8>)>,
    /// How many waiters must hear of a key that is gone.
    waking_on_loss: usize,
}

impl Blocking {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    #[inline]
    pub(crate) fn has_ready(&self) -> bool {
        self.queues.has_ready()
    }

    /// How many keys have a waiter.
    pub(crate) fn key_count(&self) -> usize {
        self.queues.key_count()
    }

    /// How many keys have a waiter that their deletion would wake.
    pub(crate) fn count_keys_waking_on_loss(&self) -> usize {
        let waiters = self.waiters.values().filter(|waiter| waiter.wait.wakes_on_loss);
        let keys = waiters.flat_map(|it| it.wait.keys.argv().iter().map(|key| (it.caller.db, key)));
        HashSet::from_iter(keys).len()
    }

    fn add(&mut self, place: Option<Ticket>, caller: Caller, work: Work, wait: Wait) -> Ticket {
        self.last_ticket += 1;
        let ticket = place.unwrap_or(self.last_ticket);
        self.queues.join(ticket, caller.db, &wait.keys);
        self.waking_on_loss += usize::from(wait.wakes_on_loss);
        self.tickets.insert(caller.client, ticket);
        self.waiters.insert(ticket, Waiter { caller, work, wait, seen: self.queues.changes() });
        ticket
    }

    /// Takes a waiter out of its lines, and gives its client if that is still suspended.
    fn remove(&mut self, ticket: Ticket) -> Option<ClientId> {
        let waiter = self.waiters.remove(&ticket)?;
        self.queues.leave(ticket, waiter.caller.db, &waiter.wait.keys);
        self.waking_on_loss -= usize::from(waiter.wait.wakes_on_loss);
        if let Work::Remote { name, .. } = waiter.work {
            self.remote.remove(&name);
            self.end_reservations(name);
        }
        self.tickets.remove(&waiter.caller.client).map(|_| waiter.caller.client)
    }
}

pub(crate) fn block(node: &mut Node, caller: &Caller, request: Request, mut wait: Wait) {
    let deadline = wait.timeout_ms.and_then(|ms| node.clock.after_ms(ms));
    let client = clients::suspend(node, caller, Suspension::Keys, deadline);
    let argv = wait.retry_as.take().unwrap_or_else(|| request.argv.to_owned());
    node.blocking.add(None, Caller { client, ..*caller }, Work::Command(request.spec, argv), wait);
}

pub(crate) fn interrupt(node: &mut Node, id: ClientId, how: Interruption) {
    if let Some(&ticket) = node.blocking.tickets.get(&id) {
        if how == Interruption::Unblocked {
            count_failure(node, ticket, &Interruption::UNBLOCKED);
        }
        finish(node, ticket, |reply| how.reply(reply));
    }
}

pub(crate) const ROLE_CHANGED: Error = Error::new(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

/// Ends every wait, because the node has become a replica.
pub(crate) fn unblock_all(node: &mut Node) {
    for ticket in Vec::from_iter(node.blocking.waiters.keys().copied()) {
        let error = redirection(node, ticket).unwrap_or(ROLE_CHANGED);
        fail(node, ticket, &error);
    }
}

/// Redirects waiters whose keys this node no longer serves.
pub(crate) fn tick(node: &mut Node) {
    if node.cluster.is_none() {
        return;
    }
    // In the order of their arrival, in which they will then line up at the new owner.
    for ticket in std::collections::BTreeSet::from_iter(node.blocking.waiters.keys().copied()) {
        if let Some(error) = redirection(node, ticket) {
            fail(node, ticket, &error);
        }
    }
}

fn redirection(node: &mut Node, ticket: Ticket) -> Option<Error> {
    node.cluster.as_ref()?;
    let waiter = node.blocking.waiters.remove(&ticket)?;
    let routed = match waiter.request() {
        Some(request) => {
            cluster::route(node, &waiter.caller, &[request], Intent(request.spec.flags))
        }
        None => mesh::check_service(node, &waiter.caller, waiter.wait.keys.argv().iter())
            .map(|()| cluster::Placement::Here),
    };
    node.blocking.waiters.insert(ticket, waiter);
    match routed {
        Ok(cluster::Placement::Here) => None,
        Ok(cluster::Placement::Spanning) => Some(mesh::try_again("a key has moved")),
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

pub(crate) fn after_unlock(node: &mut Node) {
    let Blocking { stalled, queues, .. } = &mut node.blocking;
    stalled.drain(..).for_each(|(db, key)| queues.look_again(db, &key));
}

/// Serves the waiters of the keys that have changed. Call it between units.
#[inline]
pub(crate) fn serve_ready(node: &mut Node) {
    while node.blocking.has_ready() {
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
        let kind = keyspace.get(db, Key::new(key)).map(|entry| entry.kind());
        if kind.is_none() && node.blocking.waking_on_loss == 0 || node.blocking.is_reserved(db, key)
        {
            return;
        }
        let waiter = &node.blocking.waiters[&ticket];
        let is_stirred = kind == Some(waiter.wait.kind) || waiter.wait.wakes_on_loss;
        if !is_stirred || waiter.seen >= changed_at {
            continue;
        }
        match waiter.request().map(|it| it.keys().any(|key| mesh::is_locked(node, key))) {
            Some(true) => return node.blocking.stalled.push((db, key.to_vec())),
            Some(false) => match redirection(node, ticket) {
                Some(error) => fail(node, ticket, &error),
                None => attempt(node, ticket),
            },
            None => remote::signal(node, ticket, db, key),
        }
    }
}

/// Runs a waiter's command again, and ends the wait if it now has an answer.
fn attempt(node: &mut Node, ticket: Ticket) {
    let Some(mut waiter) = node.blocking.waiters.remove(&ticket) else { return };
    let (client, mut caller) = (&node.clients[waiter.caller.client], waiter.caller);
    let (mut reply, changes_before) = (Reply::new(client.output.protocol()), node.data.changes());
    let earlier_bytes = client.output.reply.len();
    // Whoever has left must not take an element.
    let is_answered = client.is_closed()
        || waiter.request().is_some_and(|request| {
            // The user's rights may have changed since the command began to wait.
            if let Err(error) = crate::access::check(node, &caller, request) {
                reply.error(error.as_bytes());
                stats::count_failure(node, request.spec.id, Some(&error));
                return true;
            }
            let run = |node: &mut Node, caller: &mut Caller| {
                dispatch::execute(node, caller, request, &mut reply)
            };
            !matches!(effects::as_unit(node, &mut caller, run), Outcome::Waiting(_))
        });
    waiter.seen = node.blocking.queues.changes();
    node.blocking.waiters.insert(ticket, waiter);
    if is_answered && let Some(client) = node.blocking.remove(ticket) {
        let has_written = node.data.changes() != changes_before;
        // What the command has pushed to its own client follows its reply.
        let pushed = node.clients[client].output.reply.buffer_mut().split_off(earlier_bytes);
        clients::resume_after(node, client, has_written, |out| out.raw(reply.as_bytes()));
        if !pushed.is_empty() {
            clients::push(node, client, |out| out.raw(&pushed));
        }
    }
}

fn fail(node: &mut Node, ticket: Ticket, error: &Error) {
    count_failure(node, ticket, error);
    finish(node, ticket, |reply| reply.error(error.as_bytes()));
}

fn count_failure(node: &mut Node, ticket: Ticket, error: &Error) {
    if let Some(Work::Command(spec, _)) = node.blocking.waiters.get(&ticket).map(|it| &it.work) {
        stats::count_failure(node, spec.id, Some(error));
    }
}

fn finish(node: &mut Node, ticket: Ticket, write: impl FnOnce(&mut Reply)) {
    if let Some(client) = node.blocking.remove(ticket) {
        clients::resume(node, client, write);
    }
}
