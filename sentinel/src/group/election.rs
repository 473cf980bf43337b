//! Elects the one sentinel that may replace a master.
//!
//! Each sentinel votes once in an epoch, and the vote is on disk before it counts. A leader needs
//! a majority of all the sentinels that it has ever met, so two cannot win one epoch, and the
//! smaller side of a partition cannot win any.

use slotmesh_protocol::topology::{Epoch, NodeId};

use super::{Group, Manner, Vote};
use crate::context::Context;
use crate::effect::Millis;

/// Each candidate waits a random time of up to this long, which makes split votes rare.
const MAX_STAGGER_MS: Millis = 400;
const MAX_ELECTION_MS: Millis = 10_000;
/// The pause after an election that nobody won.
const RETRY_PAUSE_MS: Millis = 1_000;

pub(super) enum Tally {
    Open,
    Won,
    /// Another has won, or may have.
    Lost,
    /// Nobody has won.
    Split,
}

impl Group {
    /// How many sentinels are a majority.
    pub fn majority(&self) -> usize {
        let voters = self.peers.len() + 1;
        voters / 2 + 1
    }

    pub(super) fn stand_if_due(&mut self, cx: &mut Context) {
        if self.agreed_down_since.is_some()
            && self.failover.is_none()
            && cx.now >= self.next_attempt
        {
            self.begin_failover(cx, Manner::Elected);
        }
    }

    /// Puts off this sentinel's next candidacy by at least `delay`.
    pub(super) fn wait_to_stand(&mut self, cx: &mut Context, delay: Millis) {
        let earliest = cx.now + delay + cx.rng.u64(..MAX_STAGGER_MS);
        self.next_attempt = self.next_attempt.max(earliest);
    }

    /// Lets this sentinel run for election again soon, because no failover is in progress.
    pub(super) fn retry_soon(&mut self, cx: &mut Context) {
        self.next_attempt = 0;
        self.wait_to_stand(cx, RETRY_PAUSE_MS);
    }

    /// Votes for the first candidate that asks in an epoch, and returns whether `candidate` got the
    /// vote. After voting, this sentinel does not run itself until a failover has had time to
    /// finish.
    pub fn consider(&mut self, cx: &mut Context, candidate: NodeId, epoch: Epoch) -> bool {
        cx.learn_epoch(epoch);
        if epoch <= self.vote.epoch.max(self.config_epoch) {
            return false;
        }
        (self.vote, cx.unsaved) = (Vote { epoch, leader: Some(candidate) }, true);
        self.wait_to_stand(cx, 2 * self.options.failover_timeout);
        true
    }

    pub fn announce_vote(&self, cx: &mut Context) {
        if let Vote { epoch, leader: Some(leader) } = self.vote {
            cx.event("+vote-for-leader", format!("{leader} {epoch}"));
        }
    }

    /// How this sentinel's candidacy in `epoch` stands, `elapsed` after it began.
    pub(super) fn tally(&self, cx: &Context, epoch: Epoch, elapsed: Millis) -> Tally {
        if self.vote != (Vote { epoch, leader: Some(cx.id) }) {
            return Tally::Lost;
        }
        let needed = self.majority().max(self.options.quorum);
        let ballots = self.peers.iter().map(|peer| peer.vote).chain([self.vote]);
        let ballots = Vec::from_iter(ballots.filter(|it| it.epoch == epoch).map(|it| it.leader));
        let votes_for = |id: &Option<NodeId>| ballots.iter().filter(|it| *it == id).count();
        if votes_for(&Some(cx.id)) >= needed && !cx.unsaved {
            return Tally::Won;
        }
        let has_rival = ballots.iter().any(|it| *it != Some(cx.id));
        let most = ballots.iter().map(votes_for).max().unwrap_or(0);
        let may_yet_vote =
            self.peers.iter().filter(|it| it.vote.epoch != epoch && !it.member.health.is_down());
        if has_rival && most + may_yet_vote.count() < needed {
            Tally::Split
        } else if elapsed <= self.options.failover_timeout.min(MAX_ELECTION_MS) {
            Tally::Open
        } else if has_rival {
            Tally::Lost
        } else {
            Tally::Split
        }
    }
}
