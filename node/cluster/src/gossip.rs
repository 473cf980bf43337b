//! What heartbeats say of third nodes.

use crate::cluster::Cluster;
use crate::message::{Gossip, NodeFlags};
use crate::node::{Key, MYSELF, Node};

/// A sample is a tenth of the cluster, as in Redis, but a small cluster is told whole.
const MIN_SAMPLE: usize = 10;
/// How far ahead of ours a peer's wall clock may be for its times to be believed.
const CLOCK_TOLERANCE_MS: u64 = 500;

/// Which nodes a heartbeat tells of, besides the unreachable ones, which it always does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Suspects,
    Sample,
    Node(Key),
}

impl Cluster {
    pub(crate) fn gossip(&mut self, topic: Topic) -> Vec<Gossip> {
        let suspects = self.census.suspects.iter().filter_map(|&id| self.nodes.key(id));
        let mut keys: Vec<Key> = suspects.filter(|&key| self.nodes[key].is_suspected()).collect();
        match topic {
            Topic::Suspects => {}
            Topic::Node(key) if keys.contains(&key) => {}
            Topic::Node(key) => keys.push(key),
            Topic::Sample => {
                let (span, wanted) = (self.nodes.span(), (self.nodes.len() / 10).max(MIN_SAMPLE));
                let start = self.rng.u32(..span as u32) as usize;
                let sample = (start..start + span).filter_map(|position| self.nodes.at(position));
                keys.extend(sample.filter(|&key| self.is_worth_telling(key)).take(wanted));
            }
        }
        keys.into_iter().map(|key| self.describe(key)).collect()
    }

    fn is_worth_telling(&self, key: Key) -> bool {
        let node = &self.nodes[key];
        key != MYSELF
            && node.is_member()
            && !node.is_suspected()
            && (node.link().is_some() || node.is_voter())
    }

    fn describe(&self, key: Key) -> Gossip {
        let node = &self.nodes[key];
        let mut flags = node.flags();
        flags.set(NodeFlags::NO_ADDRESS, node.ip.is_none());
        // A report must be our own finding. Repeating a FAIL that we were told of would keep it
        // alive after the node is back.
        flags.set(NodeFlags::FAIL, node.has_failed() && node.is_suspected());
        Gossip {
            id: node.id,
            ping_sent_s: (self.unix_ms(node.contact.waiting_since) / 1000) as u32,
            pong_received_s: (self.unix_ms(node.contact.pong_at) / 1000) as u32,
            ip: node.ip,
            port: node.port,
            other_port: node.other_port,
            bus_port: node.bus_port,
            flags,
        }
    }

    pub(crate) fn learn_gossip(&mut self, sender: Key, entries: &[Gossip]) {
        let is_large = self.is_large();
        for gossip in entries {
            let Some(key) = self.nodes.key(gossip.id) else {
                self.discover(gossip);
                continue;
            };
            if key == MYSELF || key == sender || !self.nodes[key].is_member() {
                continue;
            }
            let unreachable = gossip.flags.intersects(NodeFlags::PFAIL | NodeFlags::FAIL);
            self.note_report(key, sender, unreachable);
            if unreachable || (gossip.ping_sent_s != 0 && self.replicates(sender, key)) {
                // Whoever else waits for a node, our own timeout should start now.
                self.ping(key);
            } else if !self.nodes[key].is_healthy() {
                self.learn_address(key, gossip);
            } else if is_large {
                self.borrow_pong(key, gossip);
            }
        }
    }

    fn replicates(&self, replica: Key, master: Key) -> bool {
        self.nodes[replica].master_id() == Some(self.nodes[master].id)
    }

    /// The sender reaches a node that we cannot, perhaps at another address.
    fn learn_address(&mut self, key: Key, gossip: &Gossip) {
        if let Some(ip) = gossip.ip.filter(|_| !gossip.flags.contains(NodeFlags::NO_ADDRESS))
            && self.nodes[key].is_suspected()
            && gossip.ping_sent_s == 0
        {
            self.move_node(key, ip, gossip.port, gossip.bus_port);
        }
    }

    /// Counts another node's recent answer as our own, which is what saves most pings.
    fn borrow_pong(&mut self, key: Key, gossip: &Gossip) {
        let unix_ms = u64::from(gossip.pong_received_s) * 1000;
        if unix_ms > self.clock.unix_ms + CLOCK_TOLERANCE_MS {
            return;
        }
        let pong_at = self.now().checked_sub(self.clock.unix_ms.saturating_sub(unix_ms));
        let Node { contact, health, .. } = &mut self.nodes[key];
        if contact.waiting_since.is_none() && health.reports.is_empty() {
            contact.pong_at = contact.pong_at.max(pong_at);
        }
    }
}
