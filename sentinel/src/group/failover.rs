//! The steps of a failover, from standing for election to repointing the last replica.
//!
//! A planned failover differs in one step. In place of promoting the replica, the sentinel sends
//! the master `FAILOVER TO`. The master pauses writes, waits until the replica has them all, and
//! steps down before the replica steps up. So no write is lost even if the sentinel dies midway.

use slotmesh_protocol::topology::{Address, Epoch};

use super::election::Tally;
use super::{Group, Repointing, Server, Who};
use crate::context::Context;
use crate::effect::Millis;
use crate::link::Question;
use crate::report::Role;

/// How long the choice of a replica waits for the offsets of all.
const MAX_SURVEY_MS: Millis = 1_000;
/// How often the promotion command is repeated, in case a broken link lost it.
const PROMOTION_RETRY_MS: Millis = 1_000;
/// The longest that a master pauses writes for a replica to catch up.
const MAX_CATCH_UP_MS: Millis = 5_000;
/// How much longer the two may take to swap roles.
const HANDOVER_GRACE_MS: Millis = 2_000;
/// Lets the writers that were paused read their refusal before they are disconnected.
const EVICTION_DELAY_MS: Millis = 500;
/// A replica that has not taken up its new master in this time is no longer waited for.
const REPOINT_TIMEOUT_MS: Millis = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Manner {
    /// Automatic: the master is down, and a majority of the sentinels must elect a leader.
    Elected,
    /// An operator asked for it, and the replica is promoted without the master's help.
    Forced,
    /// An operator has asked, and the master hands over.
    Planned,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Stage {
    Election,
    Selection,
    Promotion { heir: Address, ordered_at: Millis },
    Repointing { heir: Address },
}

#[derive(Clone)]
pub(crate) struct Failover {
    pub epoch: Epoch,
    manner: Manner,
    stage: Stage,
    stage_since: Millis,
}

impl Failover {
    /// The replica that was chosen.
    pub fn heir(&self) -> Option<&Address> {
        match &self.stage {
            Stage::Election | Stage::Selection => None,
            Stage::Promotion { heir, .. } | Stage::Repointing { heir } => Some(heir),
        }
    }

    /// The chosen replica, once it has become a master.
    pub fn promoted(&self) -> Option<&Address> {
        self.heir().filter(|_| matches!(self.stage, Stage::Repointing { .. }))
    }

    pub fn is_by_operator(&self) -> bool {
        self.manner != Manner::Elected
    }

    pub fn stage_name(&self) -> &'static str {
        match self.stage {
            Stage::Election => "wait_start",
            Stage::Selection => "select_slave",
            Stage::Promotion { .. } => "wait_promotion",
            Stage::Repointing { .. } => "reconf_slaves",
        }
    }
}

impl Group {
    pub fn begin_failover(&mut self, cx: &mut Context, manner: Manner) {
        let epoch = cx.new_epoch();
        // The new epoch exceeds the last vote's, unless the epoch counter has reached its maximum.
        if !self.consider(cx, cx.id, epoch) {
            return;
        }
        self.failover =
            Some(Failover { epoch, manner, stage: Stage::Election, stage_since: cx.now });
        self.peers.iter_mut().for_each(|peer| peer.asked_at = None);
        self.announce(cx, "+try-failover", Who::Master);
        self.announce_vote(cx);
    }

    /// The epoch in which this sentinel is asking for votes, if it is a candidate.
    pub(super) fn candidacy(&self) -> Option<Epoch> {
        let failover = self.failover.as_ref()?;
        (failover.manner == Manner::Elected).then_some(failover.epoch)
    }

    pub(super) fn advance_failover(&mut self, cx: &mut Context) {
        let Some(failover) = self.failover.clone() else { return };
        let heir = self.replicas.iter().position(|it| Some(&it.member.address) == failover.heir());
        match (&failover.stage, heir) {
            (Stage::Election, _) => self.await_election(cx, &failover),
            (Stage::Selection, _) => self.select(cx, &failover),
            (Stage::Promotion { .. }, Some(heir)) => self.await_promotion(cx, &failover, heir),
            (Stage::Promotion { .. }, None) => self.abort(cx, "-failover-abort-no-good-slave"),
            (Stage::Repointing { heir }, _) => self.repoint(cx, &failover, heir),
        }
    }

    fn enter(&mut self, cx: &Context, stage: Stage) {
        if let Some(failover) = &mut self.failover {
            (failover.stage, failover.stage_since) = (stage, cx.now);
        }
    }

    fn abort(&mut self, cx: &mut Context, channel: &'static str) {
        self.announce(cx, channel, Who::Master);
        // A failed manual failover does not delay the next election, unless this sentinel has since
        // voted for another.
        if self.failover.take().is_some_and(|it| it.is_by_operator() && it.epoch == self.vote.epoch)
        {
            self.retry_soon(cx);
        }
    }

    fn await_election(&mut self, cx: &mut Context, failover: &Failover) {
        let tally = match failover.manner {
            Manner::Elected => self.tally(cx, failover.epoch, cx.since(failover.stage_since)),
            Manner::Forced | Manner::Planned => Tally::Won,
        };
        match tally {
            Tally::Open => {}
            Tally::Lost => self.abort(cx, "-failover-abort-not-elected"),
            Tally::Split => {
                self.abort(cx, "-failover-abort-not-elected");
                self.retry_soon(cx);
            }
            Tally::Won => {
                self.announce(cx, "+elected-leader", Who::Master);
                self.announce(cx, "+failover-state-select-slave", Who::Master);
                self.enter(cx, Stage::Selection);
                self.replicas.iter_mut().for_each(|replica| replica.ask_for_info(cx));
            }
        }
    }

    fn select(&mut self, cx: &mut Context, failover: &Failover) {
        let is_awaited = |replica: &Server| {
            replica.member.is_reachable() && replica.reported_at < Some(failover.stage_since)
        };
        // With a low quorum, votes may come from peers that see the master, because a partition has
        // just healed. This sentinel's own link to the master is then given time to come back.
        let witnesses = 1 + self.peers.iter().filter(|peer| peer.says_down(cx)).count();
        let is_doubtful = failover.manner == Manner::Elected && witnesses < self.majority();
        let is_early = cx.since(failover.stage_since) < MAX_SURVEY_MS;
        if is_early && (is_doubtful || self.replicas.iter().any(is_awaited)) {
            return;
        }
        if self.vote.epoch != failover.epoch {
            return self.abort(cx, "-failover-abort-not-elected");
        }
        if failover.manner == Manner::Elected && !self.master.member.health.is_down() {
            self.abort(cx, "-failover-abort-master-is-back");
            return self.retry_soon(cx);
        }
        let Some(at) = self.best_replica(cx) else {
            return self.abort(cx, "-failover-abort-no-good-slave");
        };
        let heir = self.replicas[at].member.address.clone();
        self.announce(cx, "+selected-slave", Who::Replica(at));
        self.announce(cx, "+failover-state-send-slaveof-noone", Who::Replica(at));
        if failover.manner == Manner::Planned {
            self.replicas[at].evict_clients(cx);
            self.ask_for_handover(cx, &heir);
        } else {
            self.replicas[at].replicate(cx, None);
        }
        self.announce(cx, "+failover-state-wait-promotion", Who::Replica(at));
        self.enter(cx, Stage::Promotion { heir, ordered_at: cx.now });
    }

    fn catch_up_ms(&self) -> Millis {
        self.options.failover_timeout.min(MAX_CATCH_UP_MS)
    }

    fn ask_for_handover(&mut self, cx: &mut Context, heir: &Address) {
        // The master knows the replica only by the address that it lists for it.
        let listed = self.master.replicas.iter().find(|listed| cx.is_same(listed, heir));
        let Address { host, port } = listed.unwrap_or(heir).clone();
        let (port, timeout) = (port.to_string(), self.catch_up_ms().to_string());
        let words = ["FAILOVER", "TO", &host, &port, "TIMEOUT", &timeout];
        self.master.member.link.ask(cx, Question::Handover, &words);
    }

    pub(super) fn handover_refused(&mut self, cx: &mut Context) {
        let is_waiting = |it: &Failover| it.manner == Manner::Planned && it.promoted().is_none();
        if self.failover.as_ref().is_some_and(is_waiting) {
            self.abort(cx, "-failover-abort-handover-refused");
        }
    }

    /// The replica has not become a master, so another can be chosen without waiting for a timeout.
    pub(super) fn promotion_refused(&mut self, cx: &mut Context, at: usize) {
        let refuser = Some(&self.replicas[at].member.address);
        let is_waiting = |it: &Failover| it.heir() == refuser && it.promoted().is_none();
        if self.failover.as_ref().is_some_and(is_waiting) {
            self.abort(cx, "-failover-abort-promotion-refused");
            self.retry_soon(cx);
        }
    }

    fn await_promotion(&mut self, cx: &mut Context, failover: &Failover, at: usize) {
        let (heir, elapsed) = (&mut self.replicas[at], cx.since(failover.stage_since));
        if heir.role == Role::Master && heir.reported_at >= Some(failover.stage_since) {
            return self.take_promotion(cx, failover, at);
        }
        if failover.manner == Manner::Planned {
            // Once the master has stepped down, all that remains is for the replica to report its
            // new role.
            let has_handed_over = self.master.role == Role::Replica && !self.master.is_handing_over;
            let limit =
                if has_handed_over { self.options.failover_timeout } else { self.catch_up_ms() };
            if elapsed > limit + HANDOVER_GRACE_MS {
                self.master.member.link.ask(cx, Question::Courtesy, &["FAILOVER", "ABORT"]);
                self.abort(cx, "-failover-abort-slave-timeout");
            }
        } else if elapsed > self.options.failover_timeout {
            self.abort(cx, "-failover-abort-slave-timeout");
        } else if let Some(Failover { stage: Stage::Promotion { ordered_at, .. }, .. }) =
            &mut self.failover
            && cx.since(*ordered_at) >= PROMOTION_RETRY_MS
            && heir.reported_at > Some(*ordered_at)
            && self.vote.epoch == failover.epoch
        {
            *ordered_at = cx.now;
            heir.replicate(cx, None);
        }
    }

    /// From here on the failover cannot be undone: its epoch is on disk and in every hello.
    fn take_promotion(&mut self, cx: &mut Context, failover: &Failover, at: usize) {
        (self.config_epoch, cx.unsaved) = (failover.epoch, true);
        self.announce(cx, "+promoted-slave", Who::Replica(at));
        self.announce(cx, "+failover-state-reconf-slaves", Who::Master);
        self.enter(cx, Stage::Repointing { heir: self.replicas[at].member.address.clone() });
        self.everyone().for_each(|who| self.member_mut(who).greeted_at = None);
        self.replicas.iter_mut().for_each(|replica| replica.repointing = Repointing::NotTold);
        self.replicas[at].repointing = Repointing::Done;
        if failover.manner == Manner::Planned {
            self.replicas[at].keep_role(cx);
            self.master.keep_role(cx);
            self.master.evict_at = Some(cx.now + EVICTION_DELAY_MS);
        }
    }

    fn repoint(&mut self, cx: &mut Context, failover: &Failover, heir: &Address) {
        (0..self.replicas.len()).for_each(|at| self.note_repointing(cx, at, heir));
        let is_late = cx.since(failover.stage_since) > self.options.failover_timeout;
        if is_late {
            self.announce(cx, "+failover-end-for-timeout", Who::Master);
        }
        let is_busy = |it: &&Server| {
            matches!(it.repointing, Repointing::Told(_) | Repointing::Syncing)
                && !it.member.health.is_down()
        };
        for at in 0..self.replicas.len() {
            let has_room =
                self.replicas.iter().filter(is_busy).count() < self.options.parallel_syncs;
            let replica = &mut self.replicas[at];
            if (has_room || is_late)
                && replica.repointing == Repointing::NotTold
                && replica.member.is_reachable()
            {
                replica.replicate(cx, Some(heir));
                replica.repointing = Repointing::Told(cx.now);
                let channel = if is_late { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" };
                self.announce(cx, channel, Who::Replica(at));
            }
        }
        let is_settled =
            |it: &Server| it.repointing == Repointing::Done || it.member.health.is_down();
        if is_late || self.replicas.iter().all(is_settled) {
            self.announce(cx, "+failover-end", Who::Master);
            self.switch_master(cx, heir);
        }
    }

    fn note_repointing(&mut self, cx: &mut Context, at: usize, heir: &Address) {
        let replica = &self.replicas[at];
        let (next, channel) = match replica.repointing {
            Repointing::Told(_) if replica.follows(cx, heir) => {
                (Repointing::Syncing, "+slave-reconf-inprog")
            }
            Repointing::Told(since) if cx.since(since) > REPOINT_TIMEOUT_MS => {
                (Repointing::Done, "-slave-reconf-sent-timeout")
            }
            Repointing::Syncing if replica.replication.is_linked => {
                (Repointing::Done, "+slave-reconf-done")
            }
            _ => return,
        };
        self.replicas[at].repointing = next;
        self.announce(cx, channel, Who::Replica(at));
    }
}
