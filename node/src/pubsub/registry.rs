//! Who is subscribed to what, kept both by name and by client.

use std::collections::BTreeSet;
use std::rc::Rc;

use slotmesh_host::hash::HashMap;

use crate::clients::{Client, ClientId};

/// About what one subscription takes beside its name, for `maxmemory-clients`.
const SUBSCRIPTION_BYTES: usize = 64;

/// What a subscription names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub(crate) const ALL: [Kind; 3] = [Kind::Channel, Kind::Pattern, Kind::Shard];
}

/// One client's subscriptions. A client that has none holds no memory for them.
#[derive(Default)]
pub(crate) struct Subscriptions(Option<Box<Names>>);

#[derive(Default)]
struct Names {
    by_kind: [BTreeSet<Rc<[u8]>>; 3],
    bytes: usize,
}

impl Subscriptions {
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn count(&self, kind: Kind) -> usize {
        self.0.as_ref().map_or(0, |names| names.by_kind[kind as usize].len())
    }

    pub(crate) fn names(&self, kind: Kind) -> impl Iterator<Item = &Rc<[u8]>> {
        self.0.iter().flat_map(move |names| &names.by_kind[kind as usize])
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |names| names.bytes)
    }

    pub(super) fn first(&self, kind: Kind) -> Option<Rc<[u8]>> {
        self.names(kind).next().cloned()
    }

    /// The count in a confirmation: channels and patterns together, or shard channels alone.
    pub(super) fn reported_count(&self, kind: Kind) -> usize {
        match kind {
            Kind::Shard => self.count(Kind::Shard),
            _ => self.count(Kind::Channel) + self.count(Kind::Pattern),
        }
    }
}

#[derive(Default)]
pub(super) struct Registry {
    by_kind: [HashMap<Rc<[u8]>, BTreeSet<ClientId>>; 3],
}

impl Registry {
    /// Whether anyone could hear a `PUBLISH`.
    #[inline]
    pub(super) fn has_listeners(&self) -> bool {
        let [channels, patterns, _] = &self.by_kind;
        !(channels.is_empty() && patterns.is_empty())
    }

    pub(super) fn names(&self, kind: Kind) -> impl ExactSizeIterator<Item = &Rc<[u8]>> {
        self.by_kind[kind as usize].keys()
    }

    pub(super) fn subscribers(&self, kind: Kind, name: &[u8]) -> impl Iterator<Item = ClientId> {
        self.by_kind[kind as usize].get(name).into_iter().flatten().copied()
    }

    pub(super) fn subscriber_count(&self, kind: Kind, name: &[u8]) -> usize {
        self.by_kind[kind as usize].get(name).map_or(0, BTreeSet::len)
    }

    pub(super) fn add(&mut self, client: &mut Client, kind: Kind, name: &[u8]) {
        let entry = self.by_kind[kind as usize].entry(name.into());
        let shared_name = Rc::clone(entry.key());
        if entry.or_default().insert(client.id) {
            let own = client.subscriptions.0.get_or_insert_default();
            own.by_kind[kind as usize].insert(shared_name);
            own.bytes += SUBSCRIPTION_BYTES + name.len();
        }
    }

    pub(super) fn remove(&mut self, client: &mut Client, kind: Kind, name: &[u8]) {
        let Some(own) = &mut client.subscriptions.0 else { return };
        if !own.by_kind[kind as usize].remove(name) {
            return;
        }
        own.bytes -= SUBSCRIPTION_BYTES + name.len();
        if own.bytes == 0 {
            client.subscriptions.0 = None;
        }
        let all = &mut self.by_kind[kind as usize];
        if all.get_mut(name).is_some_and(|ids| ids.remove(&client.id) && ids.is_empty()) {
            all.remove(name);
        }
        if all.len() < all.capacity() / 8 {
            all.shrink_to_fit();
        }
    }
}
