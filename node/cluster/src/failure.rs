//! Failure detection: one node's suspicion (PFAIL), and a majority's verdict (FAIL).
//!
//! A node is suspected when a ping has gone unanswered for the node timeout, or at once when its
//! host refuses a connection that it used to accept: only a process that is gone does that, and a
//! busy or frozen one does not. Either way the verdict takes a majority of the masters with slots.
//!
//! Redis leaves reports to routine gossip, and starts each node's timeout at its next routine ping.
//! Both cost seconds. Here a report goes straight to a few collectors, and a replica watches its
//! master closely and tells the voters when it falls silent, so that their timeouts start together.

use slotmesh_core::topology::{Epoch, NodeId};

use crate::cluster::Cluster;
use crate::gossip::Topic;
use crate::message::{Body, StatusFlags};
use crate::node::{Key, MYSELF, Node};
use crate::{Event, Offset};

/// For how many node timeouts a report counts.
const REPORT_VALIDITY: u64 = 2;
/// For how many node timeouts a stock master stays failed, to give its replicas their election.
const FAIL_UNDO: u64 = 2;
/// For how long a master that others cannot reach stays failed here, though it answers us.
const VERDICT_MS: u64 = 2000;
/// How many voters, besides the suspect's replicas, are sent a report at once.
const COLLECTORS: usize = 5;
const WATCH_INTERVAL_MS: u64 = 250;
/// After how long a replica tells the voters that its master has not answered.
const DOUBT_MS: u64 = 200;

/// What is held against a node.
#[derive(Debug, Default)]
pub(crate) struct Health {
    pub(crate) suspected: bool,
    pub(crate) failed_at: Option<u64>,
    /// The voters that cannot reach it, and when each last said so.
    pub(crate) reports: Vec<(NodeId, u64)>,
    /// Whether this node has itself lost touch with it since it was last in good health.
    pub(crate) was_lost: bool,
    /// The current epoch in its last heartbeat.
    pub(crate) heard_in: Epoch,
    /// Whether an epoch opened between that heartbeat and its failure, which it may have won.
    pub(crate) may_have_won: bool,
    /// Whether the voters have been told of its present silence.
    doubted: bool,
}

impl Cluster {
    /// `CLUSTER COUNT-FAILURE-REPORTS`: how many other voters cannot reach a node.
    pub fn failure_reports(&self, node: &Node) -> usize {
        let validity_ms = self.settings.node_timeout_ms.saturating_mul(REPORT_VALIDITY);
        let counts = |&&(reporter, time): &&(NodeId, u64)| {
            self.since(time) <= validity_ms && self.node(reporter).is_some_and(Node::is_voter)
        };
        node.health.reports.iter().filter(counts).count()
    }

    /// For how long a peer has owed an answer and sent nothing at all.
    pub(crate) fn silence_ms(&self, key: Key) -> u64 {
        let contact = &self.nodes[key].contact;
        contact.waiting_since.map_or(0, |then| self.since(then.max(contact.heard_at)))
    }

    /// Time in which this process did not run says nothing about its peers.
    pub(crate) fn excuse_silence(&mut self, gap_ms: u64) {
        let now = self.now();
        for since in self.nodes.values_mut().filter_map(|node| node.contact.waiting_since.as_mut())
        {
            *since = (*since + gap_ms).min(now);
        }
    }

    pub(crate) fn check_silence(&mut self, key: Key) {
        if self.silence_ms(key) > self.settings.node_timeout_ms {
            self.suspect(key, false);
        }
        let validity_ms = self.settings.node_timeout_ms.saturating_mul(REPORT_VALIDITY);
        let oldest = self.now().saturating_sub(validity_ms);
        self.nodes[key].health.reports.retain(|&(_, time)| time >= oldest);
        self.judge(key);
    }

    /// A node that has not answered since this one started may just be starting later.
    pub(crate) fn note_process_gone(&mut self, key: Key) {
        if self.nodes[key].contact.answered_ping_at.is_some() {
            self.suspect(key, true);
        }
    }

    fn suspect(&mut self, key: Key, gone: bool) {
        let node = &mut self.nodes[key];
        if node.is_suspected() || !node.is_member() {
            return;
        }
        (node.health.suspected, node.health.was_lost) = (true, true);
        let id = node.id;
        self.census.suspects.push(id);
        self.report(Event::Suspected { node: id, gone });
        self.unsettled = true;
        if self.myself().is_voter() && !self.nodes[key].has_failed() {
            let mut voters = self.nodes.peers(|node| node.is_voter() && node.is_healthy());
            voters.sort_by_key(|&voter| self.nodes[voter].id);
            voters.truncate(COLLECTORS);
            for collector in self.nodes.replicas_of(key).into_iter().chain(voters) {
                self.tell(collector, Topic::Suspects);
            }
        }
        self.judge(key);
    }

    pub(crate) fn watch_master(&mut self) {
        let master = self.shard_master();
        let node = &self.nodes[master];
        if master == MYSELF || !node.is_voter() {
            return;
        }
        if self.since(node.contact.pinged_at) >= WATCH_INTERVAL_MS {
            self.ping_about(master, Topic::Suspects);
        }
        if self.silence_ms(master) >= DOUBT_MS && !self.nodes[master].health.doubted {
            self.nodes[master].health.doubted = true;
            for voter in self.nodes.peers(Node::is_voter) {
                if voter != master {
                    self.tell(voter, Topic::Node(master));
                }
            }
        }
    }

    /// Records or withdraws a voter's report on a node.
    pub(crate) fn note_report(&mut self, key: Key, reporter: Key, unreachable: bool) {
        let (now, id, counts) =
            (self.now(), self.nodes[reporter].id, self.nodes[reporter].is_voter());
        let reports = &mut self.nodes[key].health.reports;
        reports.retain(|&(reporter, _)| reporter != id);
        if unreachable && counts {
            reports.push((id, now));
            self.judge(key);
        }
    }

    /// Declares a node failed if a majority cannot reach it.
    fn judge(&mut self, key: Key) {
        let node = &self.nodes[key];
        // A replica on its master's side of a partition must still learn that the master is lost.
        if node.has_failed() || !(node.is_suspected() || key == self.shard_master()) {
            return;
        }
        let own_report = usize::from(self.myself().is_voter());
        let quorum = self.census.quorum();
        if node.health.reports.len() + own_report < quorum
            || self.failure_reports(node) + own_report < quorum
        {
            return;
        }
        let (id, suspected) = (node.id, node.is_suspected());
        self.mark_failed(key, MYSELF);
        if suspected {
            for peer in self.nodes.peers(|node| node.is_member() && node.id != id) {
                self.send(peer, Body::Fail(id));
            }
        }
    }

    pub(crate) fn on_fail(&mut self, sender: Key, id: NodeId) {
        if let Some(key) = self.peer(id).filter(|&key| !self.nodes[key].has_failed()) {
            self.mark_failed(key, sender);
            self.ping(key);
        }
    }

    fn mark_failed(&mut self, key: Key, according_to: Key) {
        self.nodes[key].health.failed_at = Some(self.now());
        self.nodes[key].health.may_have_won = self.nodes[key].health.heard_in < self.current_epoch;
        // Publications that are stuck on the way must not arrive later: its subscribers have heard
        // them already, and move here now. If it lives, it opens another link at once.
        self.close_links_from(self.nodes[key].id);
        let (node, according_to) = (self.nodes[key].id, self.nodes[according_to].id);
        self.report(Event::Failed { node, according_to });
        self.changed_peer();
    }

    /// Clears what was held against a node that has answered.
    pub(crate) fn note_alive(&mut self, key: Key) {
        let clears_failure = self.nodes[key].has_failed() && self.may_clear_failure(key);
        let health = &mut self.nodes[key].health;
        health.doubted = false;
        if !std::mem::take(&mut health.suspected) && !clears_failure {
            return;
        }
        health.reports.clear();
        if clears_failure {
            health.failed_at = None;
        }
        if !self.nodes[key].has_failed() {
            self.nodes[key].health.was_lost = false;
            self.report(Event::Recovered(self.nodes[key].id));
        }
        self.changed_peer();
    }

    /// Whether a failed master has come back with more than `offset`, and is asking whether it may
    /// serve. Electing that replica would lose writes for nothing. The wait is bounded, as the
    /// master may never get its answers.
    pub(crate) fn is_back_with_more(&self, master: &Node, offset: Offset) -> bool {
        let patience_ms = self.settings.node_timeout_ms.saturating_mul(FAIL_UNDO);
        let is_back = |then| master.answered_since(then) && self.since(then) <= patience_ms;
        master.health.failed_at.is_some_and(is_back)
            && !master.health.suspected
            && master.says(StatusFlags::UNCONFIRMED)
            && master.history() > Some(offset)
    }

    /// A slotmesh master says when it is sure of its slots again. Others get Redis's waiting time.
    fn may_clear_failure(&self, key: Key) -> bool {
        let node = &self.nodes[key];
        if !node.is_voter() {
            return true;
        }
        if node.status.is_some() {
            // If it was never out of our own reach, its answer says nothing against the verdict.
            let is_settled = node.health.was_lost
                || node.health.failed_at.is_some_and(|then| self.since(then) > VERDICT_MS);
            return is_settled && !node.says(StatusFlags::UNCONFIRMED);
        }
        let undo_ms = self.settings.node_timeout_ms.saturating_mul(FAIL_UNDO);
        self.nodes.replicas_of(key).is_empty() && self.shard_master() != key
            || node.health.failed_at.is_some_and(|then| self.since(then) > undo_ms)
    }
}
