//! Which master has which slot, as a coordinator needs it: fixed for the length of an attempt.

use std::rc::Rc;

use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::NodeId;

use crate::node::Node;
use crate::{cluster, replication};

/// A master's place in the order of node IDs, which is the order in which locks are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Shard(u16);

/// It may be out of date, since every participant checks for itself that it owns its keys.
pub(super) struct Layout {
    masters: Vec<NodeId>,
    owners: Vec<Option<Shard>>,
    me: Option<NodeId>,
    pub(super) databases: usize,
}

impl Layout {
    fn of(node: &Node) -> Self {
        let mut masters = Vec::from_iter(cluster::masters(node));
        masters.sort_unstable();
        let mut last = None;
        let mut shard_of = |owner: NodeId| {
            let known = last.filter(|place: &usize| masters[*place] == owner);
            last = known.or_else(|| masters.binary_search(&owner).ok());
            last.map(|place| Shard(place as u16))
        };
        let owners = Slot::all().map(|slot| shard_of(cluster::owner(node, slot)?)).collect();
        Layout { masters, owners, me: cluster::my_id(node), databases: node.settings.databases }
    }

    pub(super) fn owner(&self, slot: Slot) -> Option<Shard> {
        self.owners[slot.index()]
    }

    pub(super) fn shards(&self) -> impl Iterator<Item = Shard> + use<> {
        (0..self.masters.len() as u16).map(Shard)
    }

    pub(super) fn master(&self, shard: Shard) -> NodeId {
        self.masters[usize::from(shard.0)]
    }

    pub(super) fn is_me(&self, shard: Shard) -> bool {
        Some(self.master(shard)) == self.me
    }
}

pub(super) fn current(node: &mut Node) -> Rc<Layout> {
    let layout = node.mesh.layout.take().unwrap_or_else(|| Rc::new(Layout::of(node)));
    Rc::clone(node.mesh.layout.insert(layout))
}

/// Has the next attempt look at the cluster afresh.
pub(crate) fn forget(node: &mut Node) {
    node.mesh.layout = None;
}

pub(super) fn owns(node: &Node, key: &[u8]) -> bool {
    cluster::owner(node, Slot::of(key)) == cluster::my_id(node)
}

pub(super) fn is_master(node: &Node) -> bool {
    !replication::is_replica(node)
}

/// Whether no other master has slots.
pub(super) fn is_alone(node: &Node) -> bool {
    cluster::masters(node).all(|master| Some(master) == cluster::my_id(node))
}
