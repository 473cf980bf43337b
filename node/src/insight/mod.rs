//! What a node keeps for dashboards: what happened, which keys are hot or large, and which
//! proxies there are. `docs/dashboard.md` has the commands.

mod hot_keys;
mod journal;
mod large_keys;
mod proxies;

pub(crate) use hot_keys::count_request;
pub(crate) use journal::{Happening, note};
use slotmesh_commands::CommandResult;
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::Reply;
use slotmesh_protocol::slot::Slot;

use crate::cluster;
use crate::dispatch::{Call, Family};
use crate::node::Node;

/// Of a longer key, only this much is kept and shown.
const MAX_NAME_BYTES: usize = 256;
/// How many keys a list of hot or large ones has.
const LISTED_KEYS: usize = 32;

pub(crate) const HANDLERS: Family = &[
    (Cmd::MeshEvents, journal::report),
    (Cmd::MeshHotkeys, hot_keys::report),
    (Cmd::MeshKeycount, key_count),
    (Cmd::MeshLargekeys, large_keys::report),
    (Cmd::MeshProxies, proxies::report),
    (Cmd::MeshProxy, proxies::announce),
];

#[derive(Default)]
pub(crate) struct Insight {
    pub(crate) journal: journal::Journal,
    hot_keys: hot_keys::HotKeys,
    large_keys: large_keys::LargeKeys,
    proxies: proxies::Proxies,
}

pub(crate) fn tick(node: &mut Node) {
    hot_keys::tick(node);
    large_keys::tick(node);
}

/// `MESH KEYCOUNT node-id`, by which a failover can say what a dead master held.
fn key_count(node: &mut Node, call: &mut Call) -> CommandResult {
    let (view, id) = (cluster::enabled_view(node)?, cluster::node_id(&mut call.args)?);
    match view.node(id).and_then(|peer| peer.last_key_count()) {
        Some(keys) => call.reply.integer(keys.try_into().unwrap_or(i64::MAX)),
        None => call.reply.null(),
    }
    Ok(())
}

/// A key, in bounded space.
#[derive(Clone, PartialEq, Eq, Hash)]
struct KeyName {
    db: usize,
    slot: Slot,
    start: Box<[u8]>,
    len: usize,
}

impl KeyName {
    fn new(db: usize, key: &[u8]) -> Self {
        let start = key[..key.len().min(MAX_NAME_BYTES)].into();
        KeyName { db, slot: Slot::of(key), start, len: key.len() }
    }

    fn whole(&self) -> Option<&[u8]> {
        (self.start.len() == self.len).then_some(&self.start)
    }

    /// Begins a row of the name, its whole length, the database, the slot and `more` other fields.
    fn begin_row(&self, more: usize, reply: &mut Reply) {
        reply.array(4 + more);
        reply.bulk(&self.start);
        [self.len, self.db, self.slot.index()].into_iter().for_each(|number| reply.count(number));
    }
}
