//! Waiters whose command is run by a coordinator, because its keys lie on several nodes.
//!
//! Such a waiter stands in line like any other. When its turn comes it is only signalled. If its
//! command takes what it finds, the key is then *reserved*: those behind it, and newcomers, wait
//! until it has asked for a signal again or left.

use slotmesh_commands::Wait;

use super::{Blocking, Ticket, Work, finish};
use crate::clients::{self, ClientId, Suspension};
use crate::dispatch::Caller;
use crate::node::Node;

/// A coordinator's link, and the session in which it waits.
pub(super) type Name = (ClientId, u64);

impl Blocking {
    #[inline]
    pub(crate) fn is_reserved(&self, db: usize, key: &[u8]) -> bool {
        self.reservations.iter().any(|it| it.db == db && it.key == key)
    }

    /// The links of the coordinators that others are waiting for.
    pub(crate) fn reserving_links(&self) -> impl Iterator<Item = ClientId> {
        self.reservations.iter().map(|reservation| reservation.name.0)
    }

    /// How many of the suspended clients only keep a place for a coordinator.
    pub(crate) fn place_keepers(&self) -> usize {
        let waiters = self.tickets.values().filter_map(|ticket| self.waiters.get(ticket));
        waiters.filter(|waiter| matches!(waiter.work, Work::Remote { .. })).count()
    }

    pub(super) fn end_reservations(&mut self, name: Name) {
        for ended in self.reservations.extract_if(.., |it| it.name == name) {
            self.queues.look_again(ended.db, &ended.key);
        }
    }
}

/// Lasts for one round trip to the coordinator, so there are few.
pub(super) struct Reservation {
    name: Name,
    db: usize,
    key: Vec<u8>,
}

/// Suspends the caller until its signal. A waiter that has been here before keeps its place.
pub(crate) fn arm_remote(node: &mut Node, caller: &Caller, name: Name, wait: Wait, takes: bool) {
    let client = clients::suspend(node, caller, Suspension::Keys, None);
    let blocking = &mut node.blocking;
    let place = blocking.remote.get(&name).copied();
    place.and_then(|ticket| blocking.remove(ticket));
    let ticket =
        blocking.add(place, Caller { client, ..*caller }, Work::Remote { name, takes }, wait);
    blocking.remote.insert(name, ticket);
}

pub(crate) fn end_remote(node: &mut Node, name: Name) {
    if let Some(&ticket) = node.blocking.remote.get(&name) {
        finish(node, ticket, |reply| reply.ok());
    }
}

pub(crate) fn forget_link(node: &mut Node, link: ClientId) {
    let names = node.blocking.remote.keys().filter(|name| name.0 == link).copied();
    Vec::from_iter(names).into_iter().for_each(|name| end_remote(node, name));
}

pub(super) fn signal(node: &mut Node, ticket: Ticket, db: usize, key: &[u8]) {
    let Some(waiter) = node.blocking.waiters.get_mut(&ticket) else { return };
    let Work::Remote { name, takes } = waiter.work else { return };
    // The session's client ends with this answer. The place remains, as the link's.
    let client = std::mem::replace(&mut waiter.caller.client, name.0);
    if takes {
        node.blocking.reservations.push(Reservation { name, db, key: key.to_vec() });
    }
    if node.blocking.tickets.remove(&client).is_some() {
        clients::resume(node, client, |reply| reply.ok());
    }
}
