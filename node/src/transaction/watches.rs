//! Who watches which keys, and whether they have changed.

use slotmesh_commands::{Change, Event};
use slotmesh_host::hash::{HashMap, HashSet};
use slotmesh_store::Key;

use crate::clients::ClientId;
use crate::dispatch::{Caller, Origin};
use crate::node::Node;

/// A key with its database.
type DbKey = (usize, Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Watcher {
    Client(ClientId),
    /// A proxy's client. A coordinator on another node names it by this number too.
    Session(u64),
}

impl Watcher {
    pub(crate) fn of(caller: &Caller) -> Self {
        match caller.origin {
            Origin::Session { session, .. } => Watcher::Session(session),
            _ => Watcher::Client(caller.client),
        }
    }
}

struct Watch {
    /// The connection with which the watch ends.
    holder: ClientId,
    /// Each key, and whether it had a value when it was first watched.
    keys: HashMap<DbKey, bool>,
    is_broken: bool,
}

#[derive(Default)]
pub(crate) struct Watches {
    by_watcher: HashMap<Watcher, Watch>,
    by_key: HashMap<Vec<u8>, HashSet<(usize, Watcher)>>,
}

impl Watches {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.by_watcher.is_empty()
    }

    /// How many clients watch something, and how many keys are watched.
    pub(crate) fn counts(&self) -> (usize, usize) {
        (self.by_watcher.len(), self.by_key.len())
    }

    /// The watchers whose watches end with this connection.
    pub(crate) fn held_by(&self, holder: ClientId) -> Vec<Watcher> {
        let held = self.by_watcher.iter().filter(|(_, watch)| watch.holder == holder);
        held.map(|(watcher, _)| *watcher).collect()
    }

    pub(crate) fn keys(&self, watcher: Watcher) -> impl Iterator<Item = &[u8]> {
        let places = self.by_watcher.get(&watcher).into_iter().flat_map(|watch| watch.keys.keys());
        places.map(|(_, key)| key.as_slice())
    }

    /// Breaks every watch on a key that `is_lost`, as when its slot leaves this node.
    pub(crate) fn break_where(&mut self, is_lost: impl Fn(&[u8]) -> bool) {
        for watch in self.by_watcher.values_mut() {
            watch.is_broken |= watch.keys.keys().any(|(_, key)| is_lost(key));
        }
    }
}

pub(super) fn watch(node: &mut Node, caller: &Caller, key: &[u8]) {
    let (watcher, has_value) = (Watcher::of(caller), has_value(node, caller.db, key));
    let holder = match caller.origin {
        Origin::Session { link, .. } => link,
        _ => caller.client,
    };
    let new = || Watch { holder, keys: HashMap::default(), is_broken: false };
    let watch = node.watches.by_watcher.entry(watcher).or_insert_with(new);
    watch.keys.entry((caller.db, key.to_vec())).or_insert(has_value);
    node.watches.by_key.entry(key.to_vec()).or_default().insert((caller.db, watcher));
}

pub(crate) fn unwatch(node: &mut Node, watcher: Watcher) {
    let Some(watch) = node.watches.by_watcher.remove(&watcher) else { return };
    for (db, key) in watch.keys.into_keys() {
        if let Some(watchers) = node.watches.by_key.get_mut(&key) {
            watchers.remove(&(db, watcher));
            if watchers.is_empty() {
                node.watches.by_key.remove(&key);
            }
        }
    }
}

/// Whether no watched key has changed or expired, and none of `expected` has gone unwatched.
pub(crate) fn is_intact(node: &Node, watcher: Watcher, expected: &[(usize, &[u8])]) -> bool {
    let Some(watch) = node.watches.by_watcher.get(&watcher) else { return expected.is_empty() };
    let has_expired = |((db, key), had): (&DbKey, &bool)| *had && !has_value(node, *db, key);
    !watch.is_broken
        && !watch.keys.iter().any(has_expired)
        && expected.iter().all(|(db, key)| watch.keys.contains_key(&(*db, key.to_vec())))
}

pub(crate) fn on_change(node: &mut Node, change: Change<&[u8]>) {
    match change {
        Change::Key { db, key, event } if event.modifies => on_key_change(node, db, key, event),
        Change::Key { .. } => {}
        Change::Flushed { db } => on_replacement(node, &[db]),
        Change::Swapped { first, second } => on_replacement(node, &[first, second]),
    }
}

fn on_key_change(node: &mut Node, db: usize, key: &[u8], event: Event) {
    let Watches { by_watcher, by_key } = &mut node.watches;
    for (_, watcher) in by_key.get(key).into_iter().flatten().filter(|watched| watched.0 == db) {
        if let Some(watch) = by_watcher.get_mut(watcher) {
            // Clearing away a key that had expired before it was watched changes nothing.
            let is_no_change = event == Event::EXPIRED && !watch.keys[&(db, key.to_vec())];
            watch.is_broken |= !is_no_change;
        }
    }
}

/// A key has changed with its whole database unless it had no value before and has none now.
fn on_replacement(node: &mut Node, dbs: &[usize]) {
    let mut by_watcher = std::mem::take(&mut node.watches.by_watcher);
    let has_changed =
        |((db, key), had): (&DbKey, &bool)| dbs.contains(db) && (*had || has_value(node, *db, key));
    for watch in by_watcher.values_mut() {
        watch.is_broken |= watch.keys.iter().any(has_changed);
    }
    node.watches.by_watcher = by_watcher;
}

fn has_value(node: &Node, db: usize, key: &[u8]) -> bool {
    let keyspace = node.data.keyspace();
    let entry = keyspace.get(db, Key::new(key));
    entry.is_some_and(|entry| entry.is_live_at(node.clock.unix_ms()))
}
