//! Failovers that somebody asks for: the operator, a master that is stopping, or one that has
//! restarted with less data than its replica.
//!
//! In the graceful kind the replica sends MFSTART, the master stops writes and reports its final
//! offset, and the replica stands once it has applied all of it. The master's pause lasts twice as
//! long as the replica's attempt, so that no write slips in behind a late win.

use slotmesh_core::topology::NodeId;

use crate::cluster::Cluster;
use crate::gossip::Topic;
use crate::message::{Body, Header, MessageFlags, StatusFlags};
use crate::node::{Key, MYSELF, Node};
use crate::{Event, Offset};

const ATTEMPT_MS: u64 = 5000;
const PAUSE_MS: u64 = 2 * ATTEMPT_MS;

/// The three forms of `CLUSTER FAILOVER`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// With the master's help, losing nothing.
    Graceful,
    /// By election, without the master.
    Force,
    /// Without an election.
    Takeover,
}

/// Why `CLUSTER FAILOVER` was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FailoverError {
    #[error("You should send CLUSTER FAILOVER to a replica")]
    NotAReplica,
    #[error("I'm a replica but my master is unknown to me")]
    UnknownMaster,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    MasterDown,
    #[error(
        "This replica has never finished a sync, so it cannot be elected. \
         CLUSTER FAILOVER TAKEOVER promotes it without the shard's data"
    )]
    NeverSynced,
    #[error(
        "This replica could not apply a write from its master, so it cannot be elected before \
         a full sync. CLUSTER FAILOVER TAKEOVER promotes it without that write and those after it"
    )]
    Diverged,
}

/// How far a stopping node has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    /// A replica is taking over. Keep running.
    Underway,
    /// It is a replica now.
    Done,
    /// It had no slots to hand over, or nobody took them.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    AwaitingPause,
    CatchingUp(Offset),
    Ready,
}

/// A replica's attempt to take over.
#[derive(Clone, Copy, Debug)]
struct Attempt {
    stage: Stage,
    until: u64,
    /// Whether the master asked for it, so that it ends if the master changes its mind.
    invited: bool,
}

/// A master's pause for a replica.
#[derive(Clone, Copy, Debug)]
struct Pause {
    replica: NodeId,
    until: u64,
}

#[derive(Clone, Copy, Debug, Default)]
enum Departure {
    #[default]
    Staying,
    HandingOver {
        heir: NodeId,
        until: u64,
    },
    HandedOver,
    Alone,
}

/// The requested failover that this node has a part in.
#[derive(Debug, Default)]
pub(crate) struct Manual {
    attempt: Option<Attempt>,
    pause: Option<Pause>,
    departure: Departure,
}

impl Manual {
    /// Ends whatever was going on, because this node's role has changed.
    pub(crate) fn abort(&mut self) {
        (self.attempt, self.pause) = (None, None);
        if self.heir().is_some() {
            self.departure = Departure::HandedOver;
        }
    }

    pub(crate) fn is_taking_over(&self) -> bool {
        self.attempt.is_some()
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.attempt.is_some_and(|attempt| attempt.stage == Stage::Ready)
    }

    pub(crate) fn is_leaving(&self) -> bool {
        !matches!(self.departure, Departure::Staying)
    }

    pub(crate) fn heir(&self) -> Option<NodeId> {
        match self.departure {
            Departure::HandingOver { heir, .. } => Some(heir),
            _ => None,
        }
    }
}

impl Cluster {
    /// `CLUSTER FAILOVER`. Success means that the attempt has begun.
    pub fn failover(&mut self, mode: FailoverMode) -> Result<(), FailoverError> {
        let master = self.shard_master();
        if self.myself().is_master() {
            return Err(FailoverError::NotAReplica);
        }
        if master == MYSELF {
            return Err(FailoverError::UnknownMaster);
        }
        let is_down = self.nodes[master].has_failed() || self.nodes[master].link().is_none();
        match mode {
            FailoverMode::Graceful | FailoverMode::Force if self.has_diverged() => {
                return Err(FailoverError::Diverged);
            }
            FailoverMode::Graceful if is_down => return Err(FailoverError::MasterDown),
            FailoverMode::Graceful => self.begin_attempt(Stage::AwaitingPause, false),
            FailoverMode::Force if self.history().is_none() => {
                return Err(FailoverError::NeverSynced);
            }
            FailoverMode::Force => self.begin_attempt(Stage::Ready, false),
            FailoverMode::Takeover => {
                let epoch = self.next_epoch();
                self.report(Event::TookOver(epoch));
                self.take_over(epoch);
            }
        }
        Ok(())
    }

    /// Whether this master must hold back every write, expiry and replication ping.
    pub fn pauses_writes(&self) -> bool {
        self.manual.pause.is_some()
    }

    /// Announces that this node is stopping and, on a master, asks its best replica to take over.
    pub fn leave(&mut self) {
        if self.manual.is_leaving() {
            return;
        }
        let replicas = self.nodes.replicas_of(MYSELF).into_iter().map(|key| &self.nodes[key]);
        let heir = replicas.filter(|node| can_inherit(node)).max_by_key(|node| node.offset);
        self.manual.departure = match heir
            .filter(|_| self.myself().is_voter() && self.is_confirmed())
        {
            Some(heir) => Departure::HandingOver { heir: heir.id, until: self.now() + ATTEMPT_MS },
            None => Departure::Alone,
        };
        if let Some(heir) = self.manual.heir() {
            self.report(Event::HandingOver(heir));
        }
        self.end_attempt();
    }

    /// Takes back [`leave`](Self::leave), because the node could not stop after all.
    pub fn stay(&mut self) {
        self.manual.departure = Departure::Staying;
        self.unsettled = true;
    }

    /// How far [`leave`](Self::leave) has got.
    pub fn handover(&self) -> Handover {
        match self.manual.departure {
            Departure::HandingOver { .. } => Handover::Underway,
            Departure::HandedOver => Handover::Done,
            Departure::Staying | Departure::Alone => Handover::None,
        }
    }

    fn begin_attempt(&mut self, stage: Stage, invited: bool) {
        self.candidacy = Default::default();
        self.manual.attempt = Some(Attempt { stage, until: self.now() + ATTEMPT_MS, invited });
        self.unsettled = true;
        if stage == Stage::AwaitingPause {
            let master = self.shard_master();
            // The master must know of the campaign before it gives its offset.
            self.tell(master, Topic::Suspects);
            self.send(master, Body::ManualFailoverStart);
        }
    }

    /// Ends this replica's bid, whether it was requested or not.
    pub(crate) fn give_up_takeover(&mut self) {
        self.manual.attempt = None;
        self.candidacy.withdraw();
    }

    fn end_attempt(&mut self) {
        self.manual.attempt = None;
        self.candidacy.withdraw_request();
        self.unsettled = true;
    }

    pub(crate) fn on_manual_failover_start(&mut self, sender: Key) {
        let replica = self.nodes[sender].id;
        if self.nodes[sender].master_id() == Some(self.myself().id) && self.myself().is_master() {
            self.manual.pause = Some(Pause { replica, until: self.now() + PAUSE_MS });
            self.report(Event::PausedFor(replica));
            self.unsettled = true;
        }
    }

    pub(crate) fn learn_pause(&mut self, sender: Key, header: &Header) {
        if header.message_flags.contains(MessageFlags::PAUSED)
            && sender == self.shard_master()
            && let Some(attempt) = &mut self.manual.attempt
            && attempt.stage == Stage::AwaitingPause
        {
            attempt.stage = Stage::CatchingUp(header.offset);
            self.unsettled = true;
        }
    }

    pub(crate) fn review_manual_failover(&mut self) {
        self.review_departure();
        self.review_pause();
        self.review_invitation();
        let (now, caught_up_to) = (self.now(), self.history().filter(|_| self.lineage.is_synced()));
        let Some(attempt) = &mut self.manual.attempt else { return };
        if now >= attempt.until {
            self.report(Event::ManualFailoverTimedOut);
            self.end_attempt();
        } else if matches!(attempt.stage, Stage::CatchingUp(offset) if caught_up_to >= Some(offset))
        {
            attempt.stage = Stage::Ready;
        }
    }

    fn review_departure(&mut self) {
        let Departure::HandingOver { heir, until } = self.manual.departure else { return };
        let possible = self.node(heir).is_some_and(can_inherit) && self.census.has_majority();
        if !possible || self.now() >= until {
            self.manual.departure = Departure::Alone;
            self.report(Event::HandoverFailed(heir));
        }
    }

    fn review_pause(&mut self) {
        let Some(Pause { replica, until }) = self.manual.pause else { return };
        match self.peer(replica).filter(|_| self.now() < until) {
            Some(key) if self.data.writes_paused => self.tell(key, Topic::Suspects),
            Some(_) => {}
            None => {
                self.manual.pause = None;
                self.report(Event::ManualFailoverTimedOut);
            }
        }
    }

    /// The replica that this node's master, if it is alive, wants to take over.
    pub(crate) fn named_successor(&self) -> Option<NodeId> {
        let master = &self.nodes[self.shard_master()];
        master.status.as_ref()?.successor.filter(|_| !master.is_suspected())
    }

    /// Takes over when the master names this replica as its successor.
    fn review_invitation(&mut self) {
        let master = &self.nodes[self.shard_master()];
        let invited = self.named_successor() == Some(self.myself().id);
        let willing = !self.settings.replica_no_failover && !self.manual.is_leaving();
        let stage = match master.says(StatusFlags::UNCONFIRMED) {
            true => Stage::Ready,
            false => Stage::AwaitingPause,
        };
        match self.manual.attempt {
            None if invited
                && willing
                && self.history().is_some()
                && !self.candidacy.awaits_votes() =>
            {
                self.begin_attempt(stage, true);
            }
            Some(Attempt { invited: true, .. }) if !invited => self.end_attempt(),
            _ => {}
        }
    }
}

fn can_inherit(replica: &Node) -> bool {
    replica.is_healthy()
        && !replica.no_failover
        && replica.says(StatusFlags::SYNCED)
        && !replica.says(StatusFlags::LEAVING)
}
