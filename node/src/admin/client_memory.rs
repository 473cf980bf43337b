//! The memory that clients hold, and `maxmemory-clients`.

use super::client_list::Class;
use crate::clients::{self, Client};
use crate::node::Node;

/// A lower limit would leave no room for the client that comes to correct it.
const MIN_LIMIT_BYTES: usize = 128 << 10;

pub(super) fn memory_of(client: &Client) -> usize {
    let profile = &client.profile;
    let labels = profile.name.len() + profile.library.len() + profile.library_version.len();
    let queued = client.transaction.as_ref().map_or(0, |queue| queue.bytes());
    let buffers = client.input.len() + client.output.len() + queued;
    size_of::<Client>() + labels + buffers + client.subscriptions.bytes() + client.tracking.bytes()
}

/// What all clients hold together, but for masters and replicas.
pub(crate) fn client_memory(node: &Node) -> usize {
    let is_ordinary = |it: &&Client| matches!(Class::of(it), Class::Normal | Class::PubSub);
    node.clients.iter().filter(is_ordinary).map(memory_of).sum()
}

/// Closes the largest clients until the rest fit. A link is spared, as it carries many.
pub(super) fn enforce_limit(node: &mut Node) {
    let limit = match node.settings.maxmemory_clients.bytes(node.settings.maxmemory) {
        0 => return,
        bytes => MIN_LIMIT_BYTES.max(bytes as usize),
    };
    let mut excess = client_memory(node).saturating_sub(limit);
    if excess == 0 {
        return;
    }
    let evictable = node.clients.iter().filter(|it| it.is_plain() && !it.profile.escapes_eviction);
    let mut by_size = Vec::from_iter(evictable.map(|client| (memory_of(client), client.id)));
    by_size.sort_unstable();
    while let Some((bytes, id)) = by_size.pop().filter(|_| excess > 0) {
        tracing::info!(id = id.number(), bytes, "Closing a client at maxmemory-clients");
        clients::close(node, id);
        node.stats.evicted_clients += 1;
        excess = excess.saturating_sub(bytes);
    }
}
