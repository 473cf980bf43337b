//! What is known of each node, and the table of them.

use std::net::{IpAddr, SocketAddr};
use std::ops::{Index, IndexMut};
use std::sync::{Arc, LazyLock};

use ahash::AHashMap;
use slotmesh_core::slot::SlotSet;
use slotmesh_core::topology::{Epoch, NodeId};

use crate::Offset;
use crate::failure::Health;
use crate::links::Contact;
use crate::message::{Claim, NodeFlags, Stamp, Status, StatusFlags};

/// The most nodes that a table holds, handshakes included.
const MAX_NODES: usize = 16_384;

static NO_SLOTS: LazyLock<Arc<SlotSet>> = LazyLock::new(Arc::default);

/// A node's part in its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    /// Gossip tells that a node is a replica before the node itself tells whose.
    Replica(Option<NodeId>),
}

/// Which extensions a peer has shown that it understands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dialect {
    Redis70,
    /// Also every Valkey.
    Redis72,
    Mesh,
}

/// A member of the cluster, as this node sees it.
#[derive(Debug)]
pub struct Node {
    pub id: NodeId,
    pub role: Role,
    pub ip: Option<IpAddr>,
    /// The client port that members use: for TLS if the bus is TLS, and else plain.
    pub port: u16,
    /// The client port of the other kind, or 0.
    pub other_port: u16,
    pub bus_port: u16,
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    /// Its replication offset, as last heard.
    pub offset: Offset,
    pub(crate) shard_id: NodeId,
    /// The slots that the owner table gives it, and its config epoch.
    pub(crate) claim: Claim,
    pub(crate) slot_count: usize,
    pub(crate) no_failover: bool,
    /// Until it answers, a node met by address has a made-up ID.
    pub(crate) handshake_since: Option<u64>,
    pub(crate) dialect: Dialect,
    /// The latest status of a slotmesh node.
    pub(crate) status: Option<Box<Status>>,
    pub(crate) contact: Contact,
    pub(crate) health: Health,
    pub(crate) promoted_at: Option<u64>,
    /// Only a shard that once had a replica attracts a spare one.
    pub(crate) had_replica: bool,
}

impl Node {
    pub(crate) fn new(id: NodeId) -> Node {
        Node {
            id,
            role: Role::Master,
            ip: None,
            port: 0,
            other_port: 0,
            bus_port: 0,
            hostname: None,
            human_name: None,
            offset: Offset(0),
            shard_id: id,
            claim: Claim { epoch: Epoch(0), slots: NO_SLOTS.clone() },
            slot_count: 0,
            no_failover: false,
            handshake_since: None,
            dialect: Dialect::Redis70,
            status: None,
            contact: Contact::default(),
            health: Health::default(),
            promoted_at: None,
            had_replica: false,
        }
    }

    /// The slots that it owns.
    pub fn slots(&self) -> &SlotSet {
        &self.claim.slots
    }

    /// How many slots it owns.
    pub fn slot_count(&self) -> usize {
        self.slot_count
    }

    /// Whether it is a master, with or without slots.
    pub fn is_master(&self) -> bool {
        self.role == Role::Master && self.is_member()
    }

    /// The master that it replicates.
    pub fn master_id(&self) -> Option<NodeId> {
        match self.role {
            Role::Master => None,
            Role::Replica(master) => master,
        }
    }

    /// Whether its handshake is over, so that its ID is real.
    pub fn is_member(&self) -> bool {
        self.handshake_since.is_none()
    }

    /// Whether a majority of masters found it down: FAIL.
    pub fn has_failed(&self) -> bool {
        self.health.failed_at.is_some()
    }

    /// Whether this node cannot reach it: PFAIL, unless it has failed as well.
    pub fn is_suspected(&self) -> bool {
        self.health.suspected
    }

    /// Whether it runs slotmesh.
    pub fn is_mesh(&self) -> bool {
        self.dialect == Dialect::Mesh
    }

    /// Where it takes clients.
    pub fn address(&self) -> Option<SocketAddr> {
        self.ip.map(|ip| SocketAddr::new(ip, self.port))
    }

    /// Whether it counts toward a majority.
    pub(crate) fn is_voter(&self) -> bool {
        self.slot_count > 0
    }

    pub(crate) fn is_healthy(&self) -> bool {
        !self.is_suspected() && !self.has_failed()
    }

    /// How many keys it held when it sent its latest status.
    pub fn last_key_count(&self) -> Option<u64> {
        self.status.as_ref()?.keys
    }

    /// Whether its latest status has any of these flags.
    pub(crate) fn says(&self, flags: StatusFlags) -> bool {
        self.status.as_ref().is_some_and(|status| status.flags.intersects(flags))
    }

    /// Whether its latest status was written after it read our heartbeat with this stamp.
    pub(crate) fn has_seen(&self, stamp: Stamp) -> bool {
        self.status.as_ref().is_some_and(|status| status.seen.covers(stamp))
    }

    /// How much of its shard's history it holds, if it holds a whole copy at all.
    pub(crate) fn history(&self) -> Option<Offset> {
        let whole = match self.status {
            Some(_) => self.says(StatusFlags::HAS_HISTORY),
            None => self.offset > Offset(0),
        };
        whole.then_some(self.offset)
    }

    pub(crate) fn flags(&self) -> NodeFlags {
        let mut flags = match self.role {
            _ if !self.is_member() => NodeFlags::HANDSHAKE,
            Role::Master => NodeFlags::MASTER,
            Role::Replica(_) => NodeFlags::REPLICA,
        };
        flags.set(NodeFlags::FAIL, self.has_failed());
        flags.set(NodeFlags::PFAIL, self.is_suspected() && !self.has_failed());
        flags.set(NodeFlags::NO_FAILOVER, self.no_failover);
        flags
    }
}

/// A node's place in the table. It is reused once the node is removed, so only the owner table and
/// the links, which are cleared at that time, may keep one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u16);

pub(crate) const MYSELF: Key = Key(0);

/// Every known node, in an order that depends on nothing but the inputs.
#[derive(Debug)]
pub(crate) struct Nodes {
    places: Vec<Option<Node>>,
    vacant: Vec<Key>,
    by_id: AHashMap<NodeId, Key>,
}

impl Nodes {
    pub(crate) fn new(myself: Node) -> Nodes {
        let by_id = [(myself.id, MYSELF)].into_iter().collect();
        Nodes { places: vec![Some(myself)], vacant: Vec::new(), by_id }
    }

    /// Returns `None` if the table is full or has the ID already.
    pub(crate) fn insert(&mut self, node: Node) -> Option<Key> {
        if self.len() == MAX_NODES || self.by_id.contains_key(&node.id) {
            return None;
        }
        let key = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(None);
            Key(self.places.len() as u16 - 1)
        });
        self.by_id.insert(node.id, key);
        self.places[usize::from(key.0)] = Some(node);
        Some(key)
    }

    pub(crate) fn remove(&mut self, key: Key) {
        if let Some(node) = self.places[usize::from(key.0)].take() {
            self.by_id.remove(&node.id);
            self.vacant.push(key);
        }
    }

    pub(crate) fn rename(&mut self, key: Key, id: NodeId) {
        let old = std::mem::replace(&mut self[key].id, id);
        self[key].shard_id = id;
        self.by_id.remove(&old);
        self.by_id.insert(id, key);
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// The key of a node or a handshake.
    pub(crate) fn key(&self, id: NodeId) -> Option<Key> {
        self.by_id.get(&id).copied()
    }

    /// The key of a node whose handshake is over.
    pub(crate) fn member(&self, id: NodeId) -> Option<Key> {
        self.key(id).filter(|&key| self[key].is_member())
    }

    /// The node at a position, which wraps around; `None` where there is a gap.
    pub(crate) fn at(&self, position: usize) -> Option<Key> {
        let index = position % self.places.len();
        self.places[index].as_ref().map(|_| Key(index as u16))
    }

    /// The number of positions, gaps included.
    pub(crate) fn span(&self) -> usize {
        self.places.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Key, &Node)> {
        (0..).zip(&self.places).filter_map(|(index, node)| Some((Key(index), node.as_ref()?)))
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &Node> {
        self.places.iter().flatten()
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        self.places.iter_mut().flatten()
    }

    /// The keys of the other nodes that pass a test.
    pub(crate) fn peers(&self, test: impl Fn(&Node) -> bool) -> Vec<Key> {
        self.iter().skip(1).filter(|(_, node)| test(node)).map(|(key, _)| key).collect()
    }

    /// The other nodes that replicate this master.
    pub(crate) fn replicas_of(&self, master: Key) -> Vec<Key> {
        let role = Role::Replica(Some(self[master].id));
        self.peers(|node| node.role == role)
    }
}

impl Index<Key> for Nodes {
    type Output = Node;

    fn index(&self, key: Key) -> &Node {
        self.places[usize::from(key.0)].as_ref().expect("a key does not outlive its node")
    }
}

impl IndexMut<Key> for Nodes {
    fn index_mut(&mut self, key: Key) -> &mut Node {
        self.places[usize::from(key.0)].as_mut().expect("a key does not outlive its node")
    }
}
