//! Whether the cluster is up, and whether this master may be sure that its slots are its own.
//!
//! A master that has restarted, been frozen or lost the majority may have been replaced. Redis lets
//! it serve again after a fixed delay. Here it waits for evidence: answers from a majority of the
//! voters, any of which would have told it of a later owner, and from its replicas. After a restart
//! it also compares histories, and gives way to a replica that holds more than it loaded.

use slotmesh_core::slot::SLOT_COUNT;
use slotmesh_core::topology::NodeId;

use crate::Event;
use crate::cluster::Cluster;
use crate::message::{Body, StatusFlags};
use crate::node::{Key, Node};

/// A stock node sends its UPDATE after its PONG, so only its answer to a later ping settles it.
const STOCK_DELAY_MS: u64 = 1000;
const RESIGN_INTERVAL_MS: u64 = 1000;

/// Whether this node serves keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    Up,
    /// Slots are unserved, or this node is cut off from the majority.
    #[default]
    Down,
    /// This master has restarted, and its data may be too old even to read.
    Recovering,
}

/// Totals over the node table, as of the last change.
#[derive(Debug, Default)]
pub(crate) struct Census {
    pub(crate) voters: usize,
    reachable_voters: usize,
    /// Whether every slot has an owner that has not failed.
    covered: bool,
    pub(crate) suspects: Vec<NodeId>,
    told_state: State,
}

impl Census {
    pub(crate) fn quorum(&self) -> usize {
        self.voters / 2 + 1
    }

    pub(crate) fn has_majority(&self) -> bool {
        self.reachable_voters >= self.quorum()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Standing {
    Confirmed,
    Unconfirmed(Inquiry),
}

/// A master's effort to learn whether it may serve.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inquiry {
    since: u64,
    restarted: bool,
    finding: Finding,
    resign_at: u64,
}

impl Inquiry {
    pub(crate) fn new(since: u64, restarted: bool) -> Inquiry {
        Inquiry { since, restarted, finding: Finding::Pending, resign_at: since }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Finding {
    Pending,
    /// This replica does not answer, and may hold the only copy of the data.
    Missing(NodeId),
    /// This replica holds more.
    Outdone(NodeId),
    /// This replica holds more but has diverged, so only the operator can choose what to lose.
    BehindDiverged(NodeId),
    Clear,
}

impl Cluster {
    /// Whether this node serves keys.
    #[inline]
    pub fn state(&self) -> State {
        let covered = self.census.covered || !self.settings.require_full_coverage;
        match self.standing {
            Standing::Unconfirmed(Inquiry { restarted: true, .. }) => State::Recovering,
            Standing::Confirmed if covered && self.census.has_majority() => State::Up,
            _ => State::Down,
        }
    }

    /// Whether replicas may sync from this node. If not, they may hold more than it does.
    pub fn may_feed_replicas(&self) -> bool {
        self.state() != State::Recovering
    }

    pub(crate) fn is_confirmed(&self) -> bool {
        matches!(self.standing, Standing::Confirmed)
    }

    /// Whether a PONG could change what this node decides.
    pub(crate) fn awaits_answers(&self) -> bool {
        !self.is_confirmed() || self.is_campaigning() || self.witnesses.awaits_answers()
    }

    /// The replica that this master wants to take over.
    pub(crate) fn successor(&self) -> Option<NodeId> {
        match self.standing {
            Standing::Unconfirmed(Inquiry { finding: Finding::Outdone(id), .. }) => Some(id),
            _ => self.manual.heir(),
        }
    }

    pub(crate) fn take_census(&mut self) {
        let mut census = Census { told_state: self.census.told_state, ..Census::default() };
        let mut served = 0;
        for node in self.nodes.values() {
            if node.is_suspected() {
                census.suspects.push(node.id);
            }
            if node.is_voter() {
                census.voters += 1;
                census.reachable_voters += usize::from(!node.is_suspected());
                served += if node.has_failed() { 0 } else { node.slot_count };
            }
        }
        census.covered = served == SLOT_COUNT;
        self.census = census;
    }

    /// Stops serving until it is known that no replica has taken over.
    pub(crate) fn doubt_standing(&mut self) {
        if self.myself().is_voter() && !self.nodes.replicas_of(self.shard_master()).is_empty() {
            let restarted = self.state() == State::Recovering;
            self.standing = Standing::Unconfirmed(Inquiry::new(self.now(), restarted));
            self.unsettled = true;
        }
    }

    pub(crate) fn review_standing(&mut self) {
        if !self.myself().is_voter() {
            self.standing = Standing::Confirmed;
        } else if !self.census.has_majority() {
            let restarted = self.state() == State::Recovering;
            self.standing = Standing::Unconfirmed(Inquiry::new(self.now(), restarted));
        } else if let Standing::Unconfirmed(inquiry) = self.standing {
            self.inquire(inquiry);
        }
        let state = self.state();
        if std::mem::replace(&mut self.census.told_state, state) != state {
            self.report(Event::State(state));
        }
    }

    fn inquire(&mut self, mut inquiry: Inquiry) {
        let replicas = self.nodes.replicas_of(self.shard_master());
        let mut answers = 1;
        for key in self.nodes.peers(Node::is_voter) {
            answers += usize::from(self.seek_answer(key, inquiry.since));
        }
        for &key in &replicas {
            self.seek_answer(key, inquiry.since);
        }
        let finding = match answers >= self.census.quorum() && !self.data.loading {
            true => self.weigh_replicas(&replicas, inquiry),
            false => Finding::Pending,
        };
        let is_news = std::mem::replace(&mut inquiry.finding, finding) != finding;
        match finding {
            Finding::Missing(replica) if is_news => self.report(Event::AwaitingReplica(replica)),
            Finding::Outdone(replica) if is_news => self.report(Event::GivingWay(replica)),
            Finding::BehindDiverged(replica) if is_news => {
                self.report(Event::BehindDivergedReplica(replica));
            }
            _ => {}
        }
        if let Finding::Outdone(replica) = finding
            && self.node(replica).is_some_and(|node| !node.is_mesh())
            && self.now() >= inquiry.resign_at
        {
            inquiry.resign_at = self.now() + RESIGN_INTERVAL_MS;
            self.resign();
        }
        self.standing = Standing::Unconfirmed(inquiry);
        if finding == Finding::Clear {
            self.standing = Standing::Confirmed;
            self.note_lineage();
            if inquiry.restarted {
                self.witnesses.start_afresh(self.data.offset);
            }
        }
    }

    /// Returns whether a peer has answered since a time, and pings it if not.
    fn seek_answer(&mut self, key: Key, since: u64) -> bool {
        let since = since + if self.nodes[key].is_mesh() { 0 } else { STOCK_DELAY_MS };
        let answered = self.nodes[key].answered_since(since);
        if !answered && self.now() >= since {
            self.ping(key);
        }
        answered
    }

    fn weigh_replicas(&self, replicas: &[Key], inquiry: Inquiry) -> Finding {
        let patient = self.since(inquiry.since) <= self.settings.node_timeout_ms;
        let (heard, silent): (Vec<&Node>, Vec<&Node>) = replicas
            .iter()
            .map(|&key| &self.nodes[key])
            .partition(|node| node.answered_since(inquiry.since) && !node.is_suspected());
        if !inquiry.restarted {
            let undecided = silent.iter().any(|node| !node.is_suspected())
                || heard.iter().any(|node| node.says(StatusFlags::CAMPAIGNING));
            return if undecided && patient { Finding::Pending } else { Finding::Clear };
        }
        if heard.iter().any(|node| node.says(StatusFlags::LOADING))
            || (patient && !silent.is_empty())
        {
            return Finding::Pending;
        }
        let best = heard.iter().max_by_key(|node| {
            (
                node.history().is_some(),
                node.says(StatusFlags::SYNCED),
                node.offset,
                !node.no_failover,
            )
        });
        let diverged = heard.iter().filter(|node| node.says(StatusFlags::DIVERGED));
        if let Some(diverged) = diverged.max_by_key(|node| node.offset) {
            let (ours, heirs) = (self.history(), best.and_then(|node| node.history()));
            let holds_most = !self.data.is_unplaced && Some(diverged.offset) > ours.max(heirs);
            // Without `sync-replication`, any failover may lose what the heir has not received.
            if holds_most && (self.settings.sync_replication || heirs <= ours) {
                return Finding::BehindDiverged(diverged.id);
            }
        }
        match (best, silent.first()) {
            // Under `sync-replication`, any one replica may be alone in holding a write.
            (_, Some(missing)) if self.settings.sync_replication => Finding::Missing(missing.id),
            (Some(best), _) if !self.data.is_unplaced && best.history() > self.history() => {
                Finding::Outdone(best.id)
            }
            (_, Some(missing)) if self.data.is_empty => Finding::Missing(missing.id),
            _ if patient && heard.iter().any(|node| node.says(StatusFlags::CAMPAIGNING)) => {
                Finding::Pending
            }
            _ => Finding::Clear,
        }
    }

    /// A stock replica cannot be asked to take over. It does so when its master has failed.
    fn resign(&mut self) {
        let id = self.myself().id;
        for peer in self.nodes.peers(Node::is_member) {
            self.send(peer, Body::Fail(id));
        }
    }
}
