//! A replica's bid to replace its master.
//!
//! Redis waits half a second to a second for the FAIL to spread and for the replicas to learn each
//! other's offsets, and tries again only after four node timeouts. Here the candidate carries the
//! FAIL to the voters itself and asks its siblings directly, so the best replica stands within a
//! round trip. Shards that fail together take turns in the order of their masters' IDs, as a
//! voter refuses an epoch once it has heard of a later one. A lost round is repeated within a second.

use slotmesh_core::topology::{Epoch, NodeId};

use crate::Event;
use crate::cluster::Cluster;
use crate::gossip::Topic;
use crate::message::{Body, MessageFlags, Stamp, StatusFlags};
use crate::node::{Key, MYSELF, Node};

/// How long to wait for the offset of a sibling that does not answer.
const POLL_MS: u64 = 200;
/// The head start of each better replica. A stock one needs up to a second to stand.
const RANK_DELAY_MS: u64 = 1200;
/// The head start of each other shard whose master is down and has a smaller ID.
const SHARD_DELAY_MS: u64 = 50;
const FIRST_ROUND_MS: u64 = 400;
const LONGEST_ROUND_MS: u64 = 3200;

/// Why a replica whose master has failed does not stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("cluster-replica-no-failover is set")]
    Disabled,
    #[error("it has never finished a sync")]
    NeverSynced,
    #[error("it could not apply a write from the master, and has not synced since")]
    Diverged,
    #[error("its data is older than cluster-replica-validity-factor allows")]
    TooOld,
    #[error("it is shutting down")]
    Leaving,
    #[error("the master is back, and holds more")]
    MasterHoldsMore,
    #[error("it cannot reach a majority of the masters")]
    NoMajority,
    #[error("under sync-replication it must first hear from replica {0}")]
    Unheard(NodeId),
    #[error("under sync-replication it may lack acknowledged writes")]
    Behind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Motive {
    MasterFailed,
    /// The operator or the master itself has asked for it.
    Requested,
}

#[derive(Debug, Default)]
enum Stage {
    #[default]
    Idle,
    /// Learning the siblings' offsets, and waiting for its turn.
    Polling {
        since: u64,
        stamp: Stamp,
    },
    Voting {
        epoch: Epoch,
        motive: Motive,
        until: u64,
        votes: Vec<NodeId>,
    },
}

/// This replica's bid.
#[derive(Debug, Default)]
pub(crate) struct Candidacy {
    stage: Stage,
    lost_rounds: u32,
    told_obstacle: Option<Obstacle>,
}

impl Candidacy {
    pub(crate) fn awaits_votes(&self) -> bool {
        matches!(self.stage, Stage::Voting { .. })
    }

    /// Gives up the bid. Votes that are still on their way no longer count.
    pub(crate) fn withdraw(&mut self) {
        self.stage = Stage::Idle;
    }

    /// Gives up a requested failover. Votes that are still on their way no longer count.
    pub(crate) fn withdraw_request(&mut self) {
        if matches!(self.stage, Stage::Voting { motive: Motive::Requested, .. }) {
            *self = Candidacy::default();
        }
    }
}

impl Cluster {
    pub(crate) fn is_campaigning(&self) -> bool {
        !matches!(self.candidacy.stage, Stage::Idle) || self.manual.is_taking_over()
    }

    pub(crate) fn review_candidacy(&mut self) {
        if let Stage::Voting { epoch, until, .. } = self.candidacy.stage {
            if self.now() < until {
                return self.wake_at(until);
            }
            self.report(Event::ElectionLost(epoch));
            self.candidacy.stage = Stage::Idle;
            self.candidacy.lost_rounds += 1;
        }
        let master = self.shard_master();
        let has_slots = master != MYSELF && self.nodes[master].is_voter();
        if has_slots && self.manual.is_ready() {
            if self.can_receive_majority() {
                self.request_votes(Motive::Requested);
            }
        } else if has_slots && self.nodes[master].has_failed() && self.named_successor().is_none() {
            let obstacle = self.stand_in_turn(master).err();
            if std::mem::replace(&mut self.candidacy.told_obstacle, obstacle) != obstacle
                && let Some(obstacle) = obstacle
            {
                self.report(Event::CannotStand(obstacle));
            }
        } else {
            self.candidacy = Candidacy::default();
        }
    }

    fn check_eligibility(&self) -> Result<(), Obstacle> {
        let settings = &self.settings;
        let age_limit_ms = (settings.replica_validity_factor.saturating_add(1))
            .saturating_mul(settings.node_timeout_ms)
            .saturating_add(settings.replica_ping_period_ms);
        let is_recent = self.lineage.current_at().is_some_and(|at| self.since(at) <= age_limit_ms);
        if settings.replica_no_failover {
            Err(Obstacle::Disabled)
        } else if self.has_diverged() {
            Err(Obstacle::Diverged)
        } else if self.history().is_none() {
            Err(Obstacle::NeverSynced)
        } else if !is_recent && settings.replica_validity_factor != 0 {
            Err(Obstacle::TooOld)
        } else if self.manual.is_leaving() {
            Err(Obstacle::Leaving)
        } else if !self.census.has_majority() || !self.can_receive_majority() {
            Err(Obstacle::NoMajority)
        } else if self.is_back_with_more(&self.nodes[self.shard_master()], self.data.offset) {
            Err(Obstacle::MasterHoldsMore)
        } else {
            Ok(())
        }
    }

    /// A stock voter sends its vote only on the link that it opened. Asked before it has one, it
    /// casts a vote that never arrives, and casts no other for two node timeouts.
    fn can_receive_majority(&self) -> bool {
        let can_answer = |node: &&Node| node.is_mesh() || node.inbound_link().is_some();
        let voters = self.nodes.values().filter(|node| node.is_voter());
        voters.filter(can_answer).count() >= self.census.quorum()
    }

    fn stand_in_turn(&mut self, master: Key) -> Result<(), Obstacle> {
        if let Err(obstacle) = self.check_eligibility() {
            self.candidacy.stage = Stage::Idle;
            return Err(obstacle);
        }
        let (since, stamp) = match self.candidacy.stage {
            Stage::Polling { since, stamp } => (since, stamp),
            _ => (self.now(), self.pulse.next_stamp()),
        };
        self.candidacy.stage = Stage::Polling { since, stamp };
        let (rank, all_heard) = self.poll_siblings(master, since, stamp);
        let waited_ms = self.since(since);
        match self.check_acknowledged_writes(stamp) {
            Err(Obstacle::Unheard(_)) if waited_ms < POLL_MS => return Ok(()),
            verdict => verdict?,
        }
        let poll_ms = if all_heard { 0 } else { POLL_MS };
        // Siblings that both keep losing must not keep taking each other's votes.
        let turn_ms = RANK_DELAY_MS << self.candidacy.lost_rounds.min(3);
        let delay_ms = poll_ms + rank * turn_ms + self.shard_rank(master) * SHARD_DELAY_MS;
        if waited_ms >= delay_ms {
            self.request_votes(Motive::MasterFailed);
        } else {
            self.wake_at(since + delay_ms);
        }
        Ok(())
    }

    /// Returns how many siblings should go first, and whether all that can answer have done so.
    fn poll_siblings(&mut self, master: Key, since: u64, stamp: Stamp) -> (u64, bool) {
        let (mut rank, mut all_heard) = (0, true);
        let mine = (self.history(), std::cmp::Reverse(self.myself().id));
        for key in self.nodes.replicas_of(master) {
            let node = &self.nodes[key];
            if node.has_seen(stamp) || (!node.is_mesh() && node.answered_since(since)) {
                let ahead = match node.is_mesh() {
                    true => (node.history(), std::cmp::Reverse(node.id)) > mine,
                    false => node.history() > mine.0,
                };
                rank += u64::from(ahead && !node.no_failover && !node.says(StatusFlags::LEAVING));
            } else {
                all_heard &= !node.is_healthy();
                self.ping_about(key, Topic::Suspects);
            }
        }
        (rank, all_heard)
    }

    /// How many other shards are waiting for an election and go first.
    fn shard_rank(&self, master: Key) -> u64 {
        let id = self.nodes[master].id;
        let live_replicas = self.nodes.values().filter(|node| node.is_healthy());
        let mut masters: Vec<NodeId> = live_replicas.filter_map(Node::master_id).collect();
        let is_down = |node: &Node| node.is_voter() && !node.is_healthy();
        masters.retain(|&other| other < id && self.node(other).is_some_and(is_down));
        masters.sort_unstable();
        masters.dedup();
        masters.len() as u64
    }

    fn request_votes(&mut self, motive: Motive) {
        let epoch = self.next_election_epoch();
        let master = self.shard_master();
        let voters = self.nodes.peers(Node::is_voter);
        // A stock voter will not vote for this shard again for two node timeouts, so a round that
        // it takes part in is not given up early.
        let has_stock = voters.iter().any(|&key| key != master && !self.nodes[key].is_mesh());
        let round_ms = match has_stock {
            true => LONGEST_ROUND_MS,
            false => (FIRST_ROUND_MS << self.candidacy.lost_rounds.min(8)).min(LONGEST_ROUND_MS),
        };
        let until = self.now() + round_ms + self.rng.u64(..round_ms / 2);
        self.candidacy.stage = Stage::Voting { epoch, motive, until, votes: Vec::new() };
        self.report(Event::ElectionStarted(epoch));
        let mut header = self.header();
        header.message_flags.set(MessageFlags::FORCE_VOTE, motive == Motive::Requested);
        let tells_failure = motive == Motive::MasterFailed && self.nodes[master].is_suspected();
        // Other replicas hear the request too, so that they pick a later epoch for their own.
        for key in self.nodes.peers(Node::is_member) {
            if tells_failure && key != master && self.nodes[key].is_voter() {
                self.send(key, Body::Fail(self.nodes[master].id));
            }
            if let Some(link) = self.nodes[key].link() {
                self.send_on(link, header.clone(), Body::VoteRequest);
            }
        }
    }

    /// A vote bears the epoch that it was cast in.
    pub(crate) fn on_vote(&mut self, sender: Key, vote_epoch: Epoch) {
        let (voter, now) = (&self.nodes[sender], self.now());
        let Stage::Voting { epoch, until, votes, .. } = &mut self.candidacy.stage else { return };
        if vote_epoch != *epoch || now >= *until || !voter.is_voter() || votes.contains(&voter.id) {
            return;
        }
        votes.push(voter.id);
        let (epoch, votes) = (*epoch, votes.len());
        self.take_census();
        if votes >= self.census.quorum() {
            self.report(Event::ElectionWon(epoch));
            self.take_over(epoch);
        }
    }
}
