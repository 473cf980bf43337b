//! One round of a hand-off: telling those who matter, and waiting until they have answered.

use crate::cluster::Cluster;
use crate::gossip::Topic;
use crate::message::{Stamp, StatusFlags};
use crate::node::Node;

/// The start of a round. An answer to a later ping shows that the peer has read this node's epoch
/// and claim, and it comes behind the UPDATE with which the peer would dispute them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    since: u64,
    stamp: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Pending,
    /// A majority has answered, and so has every member of both shards that has not failed.
    SomeFailed,
    All,
}

impl Probe {
    pub(super) fn is_answered_by(self, node: &Node) -> bool {
        match node.is_mesh() {
            true => node.has_seen(self.stamp) && node.answered_since(self.since),
            // Without stamps, a ping of the same millisecond may be from before the round.
            false => node.answered_since(self.since + 1),
        }
    }
}

impl Cluster {
    pub(super) fn new_probe(&self) -> Probe {
        Probe { since: self.now(), stamp: self.pulse.next_stamp() }
    }

    /// Pings those who have yet to answer, and says how far the round has got.
    ///
    /// Both shards count toward the majority whether or not they have slots, so that the two sides
    /// count the same electorate while they differ on who owns what.
    pub(super) fn pursue(&mut self, probe: Probe) -> Verdict {
        let Some(other_shard) = self.transit().map(|transit| transit.other_shard) else {
            return Verdict::Pending;
        };
        let own_shard = self.myself().shard_id;
        let (mut voters, mut answers, mut other_answers) = (1, 1, None);
        let (mut is_waiting, mut some_failed) = (false, false);
        for key in self.nodes.peers(Node::is_member) {
            let node = &self.nodes[key];
            let (shard, has_answered) = (self.shard_id(node), probe.is_answered_by(node));
            if shard == own_shard || shard == other_shard {
                let is_clear = has_answered && !node.says(StatusFlags::CAMPAIGNING);
                is_waiting |= !is_clear && !node.has_failed();
                some_failed |= !is_clear;
                if shard == other_shard {
                    *other_answers.get_or_insert(false) |= has_answered && node.is_master();
                }
            } else if node.is_voter() {
                voters += 1;
                answers += usize::from(has_answered);
            } else if !node.is_master() {
                continue;
            }
            if !has_answered {
                self.ping_about(key, Topic::Suspects);
            }
        }
        voters += usize::from(other_answers.is_some());
        answers += usize::from(other_answers == Some(true));
        match (is_waiting || answers <= voters / 2, some_failed) {
            (true, _) => Verdict::Pending,
            (false, true) => Verdict::SomeFailed,
            (false, false) => Verdict::All,
        }
    }
}
