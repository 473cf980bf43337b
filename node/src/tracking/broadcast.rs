//! Broadcast mode: the keys that have changed in this turn, under each prefix that is listened to.

use std::collections::{BTreeMap, BTreeSet};

use super::{options, send};
use crate::clients::ClientId;
use crate::node::Node;

#[derive(Default)]
pub(super) struct Broadcast {
    by_prefix: BTreeMap<Vec<u8>, Prefix>,
    has_changes: bool,
}

#[derive(Default)]
struct Prefix {
    listeners: BTreeSet<ClientId>,
    /// Each key, and the client that wrote it if no one else did.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
}

impl Broadcast {
    pub(super) fn prefix_count(&self) -> usize {
        self.by_prefix.len()
    }

    pub(super) fn join(&mut self, prefix: &[u8], id: ClientId) {
        self.by_prefix.entry(prefix.into()).or_default().listeners.insert(id);
    }

    pub(super) fn leave(&mut self, prefix: &[u8], id: ClientId) {
        let listeners = self.by_prefix.get_mut(prefix).map(|prefix| &mut prefix.listeners);
        if listeners.is_some_and(|listeners| listeners.remove(&id) && listeners.is_empty()) {
            self.by_prefix.remove(prefix);
        }
    }

    pub(super) fn note(&mut self, key: &[u8], writer: Option<ClientId>) {
        for (_, prefix) in self.by_prefix.iter_mut().filter(|(text, _)| key.starts_with(text)) {
            let only_writer = prefix.changed.entry(key.into()).or_insert(writer);
            *only_writer = only_writer.filter(|_| *only_writer == writer);
            self.has_changes = true;
        }
    }
}

pub(super) fn send_changes(node: &mut Node) {
    if !std::mem::take(&mut node.tracking.broadcast.has_changes) {
        return;
    }
    let mut by_prefix = std::mem::take(&mut node.tracking.broadcast.by_prefix);
    for Prefix { listeners, changed } in by_prefix.values_mut() {
        for &id in &*listeners {
            let skips_own = options(node, id).is_some_and(|options| options.skips_own_writes);
            let news = changed.iter().filter(|(_, writer)| !(skips_own && **writer == Some(id)));
            let keys = Vec::from_iter(news.map(|(key, _)| key.as_slice()));
            if !keys.is_empty() {
                send(node, id, Some(&keys));
            }
        }
        changed.clear();
    }
    node.tracking.broadcast.by_prefix = by_prefix;
}
