//! Who belongs to the cluster: meeting, discovering, forgetting and starting afresh.

use std::collections::BTreeMap;
use std::net::IpAddr;

use slotmesh_core::topology::{Epoch, NodeId};

use crate::Event;
use crate::cluster::{Cluster, Save, random_id};
use crate::links::LinkId;
use crate::message::{Gossip, Header, Heartbeat, NodeFlags};
use crate::node::{Key, MYSELF, Node, Role};

/// For how long gossip cannot bring a forgotten node back.
const BAN_MS: u64 = 60_000;
const MAX_BANS: usize = 4096;
const MIN_HANDSHAKE_TIMEOUT_MS: u64 = 1000;

/// Why a command about members was refused, in Redis's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MembershipError {
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMaster,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateNotEmpty,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetNotEmpty,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochAfterMeeting,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
}

/// How much `CLUSTER RESET` discards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    /// Peers and slots.
    Soft,
    /// The node's ID and epochs too.
    Hard,
}

/// Forgotten nodes, and until when each stays out.
#[derive(Debug, Default)]
pub(crate) struct Bans(BTreeMap<NodeId, u64>);

impl Bans {
    /// The bans with their whole seconds left. Rounding down lets a ban end everywhere.
    pub(crate) fn to_spread(&self, now_ms: u64) -> Vec<(NodeId, u64)> {
        let left = self.0.iter().map(|(&id, until)| (id, until.saturating_sub(now_ms) / 1000));
        left.filter(|&(_, seconds)| seconds > 0).collect()
    }

    fn add(&mut self, id: NodeId, until_ms: u64) {
        if self.0.len() < MAX_BANS {
            self.0.insert(id, until_ms);
        }
    }
}

impl Cluster {
    /// `CLUSTER MEET`: asks the node at this address to join.
    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) {
        if let Some(key) = self.start_handshake(ip.to_canonical(), port, bus_port) {
            self.nodes[key].contact.meet_at = Some(self.now());
        }
    }

    /// `CLUSTER FORGET`: removes a node here and, through gossip, everywhere.
    pub fn forget(&mut self, id: NodeId) -> Result<(), MembershipError> {
        match self.nodes.key(id) {
            None if self.bans.0.contains_key(&id) => Ok(()),
            None => Err(MembershipError::UnknownNode(id)),
            Some(MYSELF) => Err(MembershipError::ForgetMyself),
            Some(_) if self.myself().master_id() == Some(id) => Err(MembershipError::ForgetMaster),
            Some(key) => {
                self.bans.add(id, self.now() + BAN_MS);
                self.expel(key);
                self.changed_myself(Save::First);
                Ok(())
            }
        }
    }

    /// `CLUSTER RESET`. A replica becomes a master, and the caller must then drop its keys.
    pub fn reset(&mut self, reset: Reset) -> Result<(), MembershipError> {
        if self.myself().is_master() && !self.data.is_empty {
            return Err(MembershipError::ResetNotEmpty);
        }
        for key in self.nodes.peers(|_| true) {
            self.remove_node(key);
        }
        self.release_slots(MYSELF);
        self.hand_off.transit = None;
        self.assume(Role::Master);
        self.bans.0.clear();
        if reset == Reset::Hard {
            self.nodes.rename(MYSELF, random_id(&mut self.rng));
            self.nodes[MYSELF].claim.epoch = Epoch(0);
            self.current_epoch = Epoch(0);
            self.ballots = Default::default();
        }
        self.nodes[MYSELF].shard_id = random_id(&mut self.rng);
        self.nodes[MYSELF].had_replica = false;
        Ok(())
    }

    pub(crate) fn handshake_timeout_ms(&self) -> u64 {
        self.settings.node_timeout_ms.max(MIN_HANDSHAKE_TIMEOUT_MS)
    }

    fn start_handshake(&mut self, ip: IpAddr, port: u16, bus_port: u16) -> Option<Key> {
        let address = (Some(ip), port, bus_port);
        let same =
            |node: &Node| !node.is_member() && (node.ip, node.port, node.bus_port) == address;
        if self.nodes.values().any(same) {
            return None;
        }
        let mut node = Node::new(random_id(&mut self.rng));
        (node.ip, node.port, node.bus_port) = address;
        node.handshake_since = Some(self.now());
        let key = self.nodes.insert(node)?;
        self.tend_link(key);
        Some(key)
    }

    /// Takes in a stranger's MEET. It becomes a member once it answers at the address it gives.
    pub(crate) fn welcome(&mut self, link: LinkId, header: &Header, heartbeat: &Heartbeat) {
        let Some((peer_ip, _)) = self.links.open.get(&link).and_then(|link| link.inbound) else {
            return;
        };
        if header.sender == self.myself().id {
            return;
        }
        self.start_handshake(header.announced_ip.unwrap_or(peer_ip), header.port, header.bus_port);
        for gossip in &heartbeat.gossip {
            self.discover(gossip);
        }
    }

    /// Checks who speaks on a link that we opened, which ends a handshake. Returns whether it is
    /// the node that the link is for.
    pub(crate) fn identify(&mut self, key: Key, header: &Header) -> bool {
        let node = &self.nodes[key];
        if node.is_member() {
            let expected = node.id == header.sender;
            if !expected {
                self.note_stranger(key, header.sender);
            }
            return expected;
        }
        if let Some(known) = self.nodes.key(header.sender) {
            let ip = header.announced_ip.or(node.ip);
            let meet_at = node.contact.meet_at;
            // A handshake's ID is made up here, so no honest peer has it.
            let is_member = self.nodes[known].is_member();
            self.remove_node(key);
            if !is_member {
                return false;
            }
            if let Some(ip) = ip.filter(|_| known != MYSELF && self.nodes[known].link().is_none()) {
                self.move_node(known, ip, header.port, header.bus_port);
            }
            if known != MYSELF && self.nodes[known].inbound_link().is_none() {
                self.nodes[known].contact.meet_at = meet_at;
            }
            return false;
        }
        self.nodes.rename(key, header.sender);
        self.nodes[key].handshake_since = None;
        self.nodes[key].port = header.port;
        // Meeting a node on purpose takes back its being forgotten.
        self.bans.0.remove(&header.sender);
        self.admit(key);
        // A node that restarted knowing nobody would not listen to those that know it.
        self.save(Save::First);
        true
    }

    /// Adds a node that a member tells of.
    pub(crate) fn discover(&mut self, gossip: &Gossip) {
        let unusable = gossip.flags.intersects(NodeFlags::NO_ADDRESS | NodeFlags::HANDSHAKE);
        if unusable || gossip.ip.is_none() || self.bans.0.contains_key(&gossip.id) {
            return;
        }
        let mut node = Node::new(gossip.id);
        (node.ip, node.port, node.bus_port) = (gossip.ip, gossip.port, gossip.bus_port);
        node.other_port = gossip.other_port;
        if gossip.flags.contains(NodeFlags::REPLICA) {
            node.role = Role::Replica(None);
        }
        if let Some(key) = self.nodes.insert(node) {
            self.admit(key);
            self.tend_link(key);
        }
    }

    fn admit(&mut self, key: Key) {
        self.report(Event::Joined(self.nodes[key].id));
        self.pulse.excite(self.clock.monotonic_ms);
        self.save(Save::Soon);
    }

    pub(crate) fn learn_forgotten(&mut self, sender: Key, forgotten: &[(NodeId, u64)]) {
        for &(id, seconds) in forgotten {
            let key = self.peer(id).filter(|&key| key != sender && key != self.shard_master());
            if let Some(key) = key {
                self.bans.add(id, self.now() + seconds.min(BAN_MS / 1000) * 1000);
                self.expel(key);
            }
        }
    }

    pub(crate) fn expire_membership(&mut self) {
        let (now, timeout_ms) = (self.now(), self.handshake_timeout_ms());
        self.bans.0.retain(|_, until| *until > now);
        let expired =
            |node: &Node| node.handshake_since.is_some_and(|then| now - then > timeout_ms);
        for key in self.nodes.peers(expired) {
            if let Some(address) = self.nodes[key].address() {
                self.report(Event::HandshakeFailed(address));
            }
            self.remove_node(key);
        }
    }

    fn expel(&mut self, key: Key) {
        self.report(Event::Forgotten(self.nodes[key].id));
        self.remove_node(key);
        self.changed_peer();
    }

    fn remove_node(&mut self, key: Key) {
        let id = self.nodes[key].id;
        self.close_links(key);
        self.release_slots(key);
        self.moves.redirect(id, None);
        self.witnesses.forget(id);
        for replica in self.nodes.replicas_of(key) {
            self.nodes[replica].role = Role::Replica(None);
        }
        self.nodes.remove(key);
    }
}
