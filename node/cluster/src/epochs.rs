//! Which epoch a node opens next.
//!
//! One vote per epoch gives one winner only while any two majorities share a voter, and failovers
//! change who the voters are. A master that has been replaced and does not know it still votes, as
//! does its successor. Candidates that differ on which of the two counts can each gather a majority,
//! and the successor cannot honour votes that its predecessor has yet to cast.
//!
//! So the epochs are dealt out among the members, in the order of their IDs, and a candidate stands
//! only in its own. They are dealt to nodes and not to shards, since two replicas of one master can
//! be split in the same way. No failover, failure or move of slots changes the deal. The votes are
//! what separates candidates that know different members, and stock ones, which take any epoch.
//!
//! An epoch that is opened without an election is simply the next. Were a master to skip ahead
//! unheard, it could come back and outrank the replica that was elected in its place. A hand-off
//! needs no epoch of its own either: it asks both shards, and starts again if it meets a later one.

use slotmesh_core::topology::Epoch;

use crate::cluster::{Cluster, Save};

/// The epochs in which a replica stands for election.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EpochChoice {
    /// Those dealt to it.
    Own,
    /// Whichever is next, as in Redis.
    Next,
}

impl Cluster {
    /// Lets the simulator play a stock replica. A real node keeps to [`EpochChoice::Own`].
    pub fn choose_epochs(&mut self, choice: EpochChoice) {
        self.epoch_choice = choice;
    }

    pub(crate) fn note_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.save(Save::First);
        }
    }

    /// Opens an epoch that nobody is known to have used.
    pub(crate) fn next_epoch(&mut self) -> Epoch {
        self.note_epoch(first_dealt_after(self.current_epoch, 0, 1));
        self.current_epoch
    }

    /// Opens an epoch in which no other member stands for election.
    pub(crate) fn next_election_epoch(&mut self) -> Epoch {
        if self.epoch_choice == EpochChoice::Next {
            return self.next_epoch();
        }
        let members = || self.nodes().filter(|node| node.is_member());
        let rank = members().filter(|node| node.id < self.myself().id).count();
        let epoch = first_dealt_after(self.current_epoch, rank as u64, members().count() as u64);
        self.note_epoch(epoch);
        self.current_epoch
    }
}

/// The first epoch after `current` that leaves `rank` when divided by `members`.
fn first_dealt_after(current: Epoch, rank: u64, members: u64) -> Epoch {
    let next = current.0 + 1;
    Epoch(next + (rank + members - next % members) % members).min(Epoch::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_member_gets_the_nearest_epoch_of_its_own() {
        for (members, current) in (1..8).flat_map(|members| (0..20).map(move |it| (members, it))) {
            for rank in 0..members {
                let nearest = (current + 1..).find(|epoch| epoch % members == rank).unwrap();
                assert_eq!(first_dealt_after(Epoch(current), rank, members), Epoch(nearest));
            }
        }
    }

    #[test]
    fn no_epoch_is_too_large_for_redis() {
        for rank in 0..6 {
            assert_eq!(first_dealt_after(Epoch::MAX, rank, 6), Epoch::MAX);
        }
    }
}
