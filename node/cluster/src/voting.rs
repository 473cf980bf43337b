//! A master's vote in a replica's election.

use std::collections::BTreeMap;

use slotmesh_core::topology::{Epoch, NodeId};

use crate::Event;
use crate::cluster::{Cluster, Save};
use crate::links::LinkId;
use crate::message::{Body, Header, MessageFlags};
use crate::node::Key;

/// For how long a vote for one replica bars its siblings: time for the winner to make itself known.
const HOLD_MS: u64 = 1000;

/// Why a vote was not granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("its epoch is past")]
    PastEpoch,
    #[error("this node has voted in that epoch")]
    AlreadyVoted,
    #[error("it is not the replica of a known master")]
    NotAReplica,
    #[error("its master has not failed")]
    MasterIsUp,
    #[error("its master is back, and holds more")]
    MasterHoldsMore,
    #[error("another replica of its master has just had a vote")]
    SiblingIsStanding,
    #[error("its slots have a later owner")]
    StaleClaim,
}

/// The votes that this node has cast.
#[derive(Debug, Default)]
pub(crate) struct Ballots {
    pub(crate) last_epoch: Epoch,
    /// By master: the replica last voted for, and when.
    recent: BTreeMap<NodeId, (NodeId, u64)>,
}

impl Cluster {
    /// The latest epoch in which this node has voted.
    pub fn last_vote_epoch(&self) -> Epoch {
        self.ballots.last_epoch
    }

    pub(crate) fn on_vote_request(&mut self, link: LinkId, sender: Key, request: &Header) {
        if !self.myself().is_voter() {
            return;
        }
        let (candidate, epoch, now) = (request.sender, request.current_epoch, self.now());
        self.ballots.recent.retain(|_, (_, time)| now - *time < HOLD_MS);
        match self.consider(sender, request) {
            Ok(master) => {
                self.ballots.last_epoch = epoch;
                self.ballots.recent.insert(master, (candidate, now));
                self.save(Save::First);
                self.report(Event::Voted { candidate, epoch });
                // Redis counts a vote on either link. This one is known to work.
                self.send_on(link, self.header(), Body::Vote);
            }
            Err(refusal) => {
                self.report(Event::VoteRefused { candidate, epoch, refusal });
                if refusal == Refusal::StaleClaim {
                    self.correct(link, sender, &request.claim);
                }
            }
        }
    }

    /// One vote per epoch is what keeps two replicas that stand in the same one from both winning.
    /// Returns the master that the candidate would replace.
    fn consider(&self, sender: Key, request: &Header) -> Result<NodeId, Refusal> {
        let master = request.master.filter(|&id| self.nodes[sender].master_id() == Some(id));
        let master = master.and_then(|id| self.node(id)).ok_or(Refusal::NotAReplica)?;
        let rival = self.ballots.recent.get(&master.id).filter(|(id, _)| *id != request.sender);
        let is_forced = request.message_flags.contains(MessageFlags::FORCE_VOTE);
        if request.current_epoch < self.current_epoch {
            Err(Refusal::PastEpoch)
        } else if request.current_epoch <= self.ballots.last_epoch {
            Err(Refusal::AlreadyVoted)
        } else if self.later_owner(&request.claim).is_some() {
            Err(Refusal::StaleClaim)
        } else if !master.has_failed() && !is_forced {
            Err(Refusal::MasterIsUp)
        } else if !is_forced && self.is_back_with_more(master, request.offset) {
            Err(Refusal::MasterHoldsMore)
        } else if rival.is_some() {
            Err(Refusal::SiblingIsStanding)
        } else {
            Ok(master.id)
        }
    }
}
