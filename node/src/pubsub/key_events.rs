//! Keyspace events: changes to keys, published as `notify-keyspace-events` asks.

use slotmesh_commands::{Event, EventClass};
use slotmesh_config::KeyspaceEvents;

use super::{Space, deliver};
use crate::node::Node;

#[inline]
pub(crate) fn wants_key_events(node: &Node) -> bool {
    let channels = KeyspaceEvents::KEYSPACE | KeyspaceEvents::KEYEVENT;
    node.settings.notify_keyspace_events.intersects(channels)
        && node.pubsub.registry.has_listeners()
}

/// Only this node's subscribers hear of it: a replica publishes its own events.
pub(crate) fn publish_key_event(node: &mut Node, db: usize, key: &[u8], event: Event) {
    let wanted = node.settings.notify_keyspace_events;
    if !wants_key_events(node) || !wanted.contains(class_of(event)) || event.name.is_empty() {
        return;
    }
    let (mut digits, name) = (itoa::Buffer::new(), event.name.as_bytes());
    let db = digits.format(db).as_bytes();
    if wanted.contains(KeyspaceEvents::KEYSPACE) {
        deliver(node, Space::Global, &[b"__keyspace@", db, b"__:", key].concat(), name);
    }
    if wanted.contains(KeyspaceEvents::KEYEVENT) {
        deliver(node, Space::Global, &[b"__keyevent@", db, b"__:", name].concat(), key);
    }
}

fn class_of(event: Event) -> KeyspaceEvents {
    match event.class {
        EventClass::Generic => KeyspaceEvents::GENERIC,
        EventClass::String => KeyspaceEvents::STRING,
        EventClass::List => KeyspaceEvents::LIST,
        EventClass::Set => KeyspaceEvents::SET,
        EventClass::Hash => KeyspaceEvents::HASH,
        EventClass::SortedSet => KeyspaceEvents::ZSET,
        EventClass::Stream => KeyspaceEvents::STREAM,
        EventClass::Expired => KeyspaceEvents::EXPIRED,
        EventClass::Evicted => KeyspaceEvents::EVICTED,
        EventClass::KeyMiss => KeyspaceEvents::KEY_MISS,
        EventClass::New => KeyspaceEvents::NEW,
    }
}
