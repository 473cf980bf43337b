//! The node's clients: reading their requests, holding them while they wait, and writing replies.

mod client;
mod input;
mod lifetime;
mod output;
mod reading;
mod suspension;

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};
use std::time::Instant;

pub(crate) use client::{Client, Closing, ReplyMode, Role, Transport};
pub(crate) use lifetime::{close, close_after_reply, remove_closed, tick};
pub(crate) use output::{flush, flush_one, notify, push};
pub(crate) use reading::{enqueue, on_event, request_limits, run_ready, serve};
use slab::Slab;
pub(crate) use suspension::{
    Interruption, Suspension, interrupt, postpone, resume, resume_after, retry, suspend, time_out,
};

/// Names a client. It is never reused, so one that is kept may find its client gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId {
    number: u64,
    index: usize,
}

impl ClientId {
    /// The number that `CLIENT ID` reports.
    pub(crate) fn number(self) -> u64 {
        self.number
    }
}

/// A client stays here until the end of the turn in which it is closed, so indexing by the ID of
/// a command's caller cannot fail.
#[derive(Default)]
pub(crate) struct Clients {
    all: Slab<Box<Client>>,
    last_number: u64,
    connected: usize,
    /// Those with requests to run or bytes to read, for which no event will come.
    ready: std::collections::VecDeque<ClientId>,
    /// Those with replies to send at the end of the turn.
    unflushed: Vec<ClientId>,
    closed: Vec<ClientId>,
    deadlines: BTreeSet<(Instant, ClientId)>,
    scratch: reading::Scratch,
    /// The index at which the periodic visits go on.
    next_visited: usize,
}

impl Clients {
    pub(crate) fn add(&mut self, mut client: Client) -> ClientId {
        self.last_number += 1;
        let id = ClientId { number: self.last_number, index: self.next_index() };
        client.id = id;
        self.connected += usize::from(client.socket().is_some());
        self.all.insert(Box::new(client));
        id
    }

    /// The index that the next client will have in the events of its socket.
    pub(crate) fn next_index(&self) -> usize {
        self.all.vacant_key()
    }

    #[inline]
    pub(crate) fn get(&self, id: ClientId) -> Option<&Client> {
        self.all.get(id.index).map(Box::as_ref).filter(|client| client.id == id)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.all.get_mut(id.index).map(Box::as_mut).filter(|client| client.id == id)
    }

    /// Every client that is not closed, those without a socket too.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Client> {
        self.all.iter().map(|(_, client)| client.as_ref()).filter(|client| !client.is_closed())
    }

    /// How many clients have a socket.
    pub(crate) fn connected(&self) -> usize {
        self.connected
    }

    /// Whether the next turn has something to do even if no socket stirs.
    pub(crate) fn has_work(&self) -> bool {
        !(self.ready.is_empty() && self.unflushed.is_empty() && self.closed.is_empty())
    }

    /// How many clients wait with a timeout.
    pub(crate) fn deadline_count(&self) -> usize {
        self.deadlines.len()
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    /// Has the client's waiting requests run later in this turn, or in the next.
    pub(crate) fn make_ready(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_listed_ready, true) {
            self.ready.push_back(id);
        }
    }

    /// Has the client's output sent at the end of the turn.
    #[inline]
    pub(crate) fn make_unflushed(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_listed_unflushed, true) {
            self.unflushed.push(id);
        }
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.get(id).expect("a client outlives its use")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.get_mut(id).expect("a client outlives its use")
    }
}
