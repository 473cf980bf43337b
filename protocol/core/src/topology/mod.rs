//! Who is in a cluster and who owns which slots, as one node's `CLUSTER NODES` tells it.

mod confirm;
mod identity;
mod parse;

use std::fmt;

pub use confirm::{Unconfirmed, WHO_ARE_YOU};
pub use identity::{Epoch, NodeId};
pub use parse::TopologyError;

use crate::slot::{Slot, SlotSet};

/// Where a node takes clients. The host is an IP address or a name, without brackets.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// Empty if the node has yet to learn its own address.
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Reads `host:port`. An IPv6 host may be in brackets or, as Redis writes it, bare.
    pub fn parse(text: &str) -> Option<Address> {
        let (host, port) = text.rsplit_once(':')?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        Some(Address { host: host.to_owned(), port: port.parse().ok()? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

bitflags::bitflags! {
    /// What `CLUSTER NODES` says of a node's role and health.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u8 {
        const MYSELF = 1;
        const MASTER = 1 << 1;
        const REPLICA = 1 << 2;
        const PFAIL = 1 << 3;
        const FAIL = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NO_FAILOVER = 1 << 7;
    }
}

impl NodeFlags {
    const WORDS: [(NodeFlags, &'static str); 8] = [
        (NodeFlags::MYSELF, "myself"),
        (NodeFlags::MASTER, "master"),
        (NodeFlags::REPLICA, "slave"),
        (NodeFlags::PFAIL, "fail?"),
        (NodeFlags::FAIL, "fail"),
        (NodeFlags::HANDSHAKE, "handshake"),
        (NodeFlags::NO_ADDRESS, "noaddr"),
        (NodeFlags::NO_FAILOVER, "nofailover"),
    ];

    /// The flags as `CLUSTER NODES` spells them.
    pub fn words(self) -> impl Iterator<Item = &'static str> {
        Self::WORDS.into_iter().filter(move |(flag, _)| self.contains(*flag)).map(|(_, word)| word)
    }
}

/// Leaves each slot to the claim with the highest epoch, and returns those that have an owner.
pub fn settle_claims<'a>(nodes: impl IntoIterator<Item = &'a mut Node>) -> SlotSet {
    let (mut nodes, mut owned) = (Vec::from_iter(nodes), SlotSet::new());
    nodes.sort_by_key(|node| (std::cmp::Reverse(node.config_epoch), node.id));
    for node in nodes {
        node.slots = node.slots.iter().filter(|slot| owned.insert(*slot)).collect();
    }
    owned
}

/// One line of `CLUSTER NODES`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub id: NodeId,
    pub address: Address,
    pub bus_port: u16,
    pub hostname: Option<String>,
    pub flags: NodeFlags,
    /// The master that this node replicates.
    pub master_id: Option<NodeId>,
    /// When the unanswered ping was sent, in Unix milliseconds; 0 if there is none.
    pub ping_sent_ms: u64,
    pub pong_received_ms: u64,
    pub config_epoch: Epoch,
    /// Whether the reporting node has a bus link to this one.
    pub connected: bool,
    pub slots: SlotSet,
    /// Slots on their way out, with their target. A node reports only its own.
    pub migrating: Vec<(Slot, NodeId)>,
    /// Slots on their way in, with their source. A node reports only its own.
    pub importing: Vec<(Slot, NodeId)>,
}

impl Node {
    /// Whether the node is a master, with or without slots.
    pub fn is_master(&self) -> bool {
        self.flags.contains(NodeFlags::MASTER)
    }

    /// Whether a majority of masters hold the node to be down.
    pub fn has_failed(&self) -> bool {
        self.flags.contains(NodeFlags::FAIL)
    }

    /// Whether the node is a full member whose address is known.
    pub fn is_addressable(&self) -> bool {
        !self.flags.intersects(NodeFlags::HANDSHAKE | NodeFlags::NO_ADDRESS)
            && self.address.port != 0
    }
}

/// One node's view of its cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    pub nodes: Vec<Node>,
}

impl Topology {
    /// Fills in the host of a reporting node that does not know it, from where it was reached.
    pub fn reached_at(mut self, host: &str) -> Topology {
        for node in &mut self.nodes {
            if node.flags.contains(NodeFlags::MYSELF) && node.address.host.is_empty() {
                host.clone_into(&mut node.address.host);
            }
        }
        self
    }

    /// The node whose view this is.
    pub fn myself(&self) -> Option<&Node> {
        self.nodes.iter().find(|node| node.flags.contains(NodeFlags::MYSELF))
    }

    /// The node with this ID.
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The masters, those without slots too.
    pub fn masters(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_master())
    }

    /// The replicas of a master.
    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(move |node| node.master_id == Some(master))
    }

    /// The master that serves a slot.
    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        self.masters().find(|node| node.slots.contains(slot))
    }

    /// The highest config epoch of any node.
    pub fn highest_epoch(&self) -> Epoch {
        self.nodes.iter().map(|node| node.config_epoch).max().unwrap_or_default()
    }
}
