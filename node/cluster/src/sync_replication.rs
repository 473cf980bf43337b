//! `sync-replication`: which acknowledgements count, and who may then be elected.
//!
//! A write is confirmed once any one replica on the master's *roster* holds it, so a slow or dead
//! replica stalls nothing while another is well. Three rules make that safe.
//!
//! 1. A replica stands only after it has heard from every other member of the roster, and holds at
//!    least as much as each. So the winner has every confirmed write.
//! 2. A node that sees a replica of its shard campaign is *fenced* until it hears the outcome: as a
//!    replica it acknowledges nothing more, and as a master it counts only that candidate. So an old
//!    master that is still running cannot get a write confirmed behind the winner's back.
//! 3. A new member counts only once every replica knows of it, save those that failed while no
//!    election was under way and while the master reaches the majority. A member can be dropped at
//!    once, because each roster states a floor that covers all that came before it.
//!
//! When a second node is lost the rules may leave no electable replica. The shard then stays down
//! until one of them returns or the operator forces a failover.

use slotmesh_core::topology::NodeId;

use crate::cluster::Cluster;
use crate::gossip::Topic;
use crate::message::{Roster, Stamp, Status, StatusFlags};
use crate::node::{Key, MYSELF, Node};
use crate::{Obstacle, Offset};

/// Why a master cannot get writes confirmed at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unprotected {
    #[error("this master has no replica that is in sync")]
    NoReplica,
    #[error("replica {0} is not a slotmesh node, and could be elected without them")]
    StockReplica(NodeId),
    #[error("replica {0} may have been elected, and must answer or be forgotten")]
    Contested(NodeId),
}

/// What a replica knows of its master's promise.
#[derive(Debug, Default)]
enum Promise {
    #[default]
    Unknown,
    None,
    Kept(Roster),
}

#[derive(Debug)]
struct Member {
    id: NodeId,
    /// The first heartbeat that listed it, until every replica has seen that one.
    unconfirmed: Option<Stamp>,
}

/// This node's part in keeping its shard's acknowledged writes.
#[derive(Debug, Default)]
pub(crate) struct Witnesses {
    /// On a master: its roster, and the offset up to which writes are confirmed.
    members: Vec<Member>,
    confirmed: Offset,
    stock_replica: Option<NodeId>,
    /// A failed replica that new members wait for all the same.
    contender: Option<NodeId>,
    /// On a replica.
    promise: Promise,
    /// The candidates that this node is fenced for. They outlast a change of master.
    candidates: Vec<NodeId>,
}

impl Witnesses {
    /// Starts over in a new role, with all data up to `offset` taken as confirmed.
    pub(crate) fn start_afresh(&mut self, offset: Offset) {
        let candidates = std::mem::take(&mut self.candidates);
        *self = Witnesses { confirmed: offset, candidates, ..Witnesses::default() };
    }

    pub(crate) fn forget(&mut self, id: NodeId) {
        self.candidates.retain(|&candidate| candidate != id);
    }

    pub(crate) fn awaits_answers(&self) -> bool {
        self.members.iter().any(|member| member.unconfirmed.is_some())
    }

    fn counts(&self, id: NodeId) -> bool {
        self.stock_replica.is_none()
            && self.candidates.iter().all(|&candidate| candidate == id)
            && self.members.iter().any(|member| member.id == id && member.unconfirmed.is_none())
    }
}

impl Cluster {
    /// On a master: takes in its replicas' acknowledged offsets, and returns the offset up to which
    /// writes may be reported as done.
    pub fn confirm(&mut self, acknowledged: impl IntoIterator<Item = (NodeId, Offset)>) -> Offset {
        let counted = acknowledged.into_iter().filter(|&(id, _)| self.witnesses.counts(id));
        let highest = counted.map(|(_, offset)| offset).max().unwrap_or_default();
        self.witnesses.confirmed = self.witnesses.confirmed.max(highest);
        self.witnesses.confirmed
    }

    /// On a master: whether any replica's acknowledgement would count now.
    pub fn protection(&self) -> Result<(), Unprotected> {
        let witnesses = &self.witnesses;
        if witnesses.members.iter().any(|member| witnesses.counts(member.id)) {
            return Ok(());
        }
        let contender = witnesses.contender.as_ref().filter(|_| !witnesses.members.is_empty());
        Err(match (witnesses.stock_replica, witnesses.candidates.first().or(contender)) {
            (Some(id), _) => Unprotected::StockReplica(id),
            (None, Some(&id)) => Unprotected::Contested(id),
            (None, None) => Unprotected::NoReplica,
        })
    }

    /// On a replica: whether it may acknowledge more of its master's stream than it has so far.
    pub fn may_acknowledge(&self) -> bool {
        self.witnesses.candidates.is_empty() || !self.expects_promise()
    }

    fn expects_promise(&self) -> bool {
        match self.witnesses.promise {
            Promise::Unknown => self.settings.sync_replication && !self.follows_stock_master(),
            Promise::None => false,
            Promise::Kept(_) => true,
        }
    }

    fn follows_stock_master(&self) -> bool {
        let master = &self.nodes[self.shard_master()];
        master.contact.answered_ping_at.is_some() && !master.is_mesh()
    }

    /// The roster for this node's heartbeats to its shard.
    pub(crate) fn roster(&self) -> Option<Roster> {
        let Witnesses { members, confirmed, promise, .. } = &self.witnesses;
        match promise {
            Promise::Kept(roster) => Some(roster.clone()),
            _ => self.keeps_roster().then(|| Roster {
                floor: *confirmed,
                members: members.iter().map(|member| member.id).collect(),
            }),
        }
    }

    fn keeps_roster(&self) -> bool {
        self.settings.sync_replication && self.myself().is_master() && self.may_feed_replicas()
    }

    /// Takes in a peer's campaign, and a master's roster.
    pub(crate) fn learn_promises(&mut self, key: Key, status: &Status) {
        let id = self.nodes[key].id;
        if !status.flags.contains(StatusFlags::CAMPAIGNING) {
            self.witnesses.forget(id);
        } else if self.is_in_my_shard(key) && !self.witnesses.candidates.contains(&id) {
            self.witnesses.candidates.push(id);
        }
        if key == self.shard_master() && self.lineage.is_synced() && self.nodes[key].is_master() {
            match &status.roster {
                Some(roster) => self.witnesses.promise = Promise::Kept(roster.clone()),
                None if status.flags.contains(StatusFlags::UNCONFIRMED) => {}
                None => self.witnesses.promise = Promise::None,
            }
        }
    }

    /// Checks that this candidate holds every confirmed write. `poll` is its campaign's first stamp.
    pub(crate) fn check_acknowledged_writes(&self, poll: Stamp) -> Result<(), Obstacle> {
        let Promise::Kept(roster) = &self.witnesses.promise else {
            return if self.expects_promise() { Err(Obstacle::Behind) } else { Ok(()) };
        };
        let mut needed = roster.floor;
        // A member that the operator has forgotten is not waited for.
        for key in roster.members.iter().filter_map(|&id| self.peer(id)) {
            let node = &self.nodes[key];
            // One that has restarted or left the shard cannot say what it had acknowledged.
            let theirs = node.status.as_ref().and_then(|status| status.roster.as_ref());
            let theirs = theirs.filter(|_| node.has_seen(poll) && node.role == self.myself().role);
            needed = needed.max(theirs.ok_or(Obstacle::Unheard(node.id))?.floor).max(node.offset);
        }
        // This replica's roster may be old. Its siblings' floors hold all the same.
        let siblings = self
            .nodes
            .values()
            .filter(|node| node.role == self.myself().role && node.has_seen(poll));
        let floors = siblings.filter_map(|node| Some(node.status.as_ref()?.roster.as_ref()?.floor));
        if self.history() >= Some(floors.fold(needed, Offset::max)) {
            Ok(())
        } else {
            Err(Obstacle::Behind)
        }
    }

    /// Keeps a master's roster in step with its replicas.
    pub(crate) fn review_witnesses(&mut self) {
        if !self.keeps_roster() {
            return self.witnesses.members.clear();
        }
        let mut replicas = self.nodes.replicas_of(MYSELF);
        let failed: Vec<Key> =
            replicas.extract_if(.., |key| self.nodes[*key].has_failed()).collect();
        self.update_members(&replicas);
        // Without the majority, a replica that seems to have failed may be well on the other side.
        let is_cut_off = !self.census.has_majority();
        let may_win = |key: &Key| is_cut_off || self.nodes[*key].health.may_have_won;
        let contenders = failed.into_iter().filter(may_win);
        self.witnesses.contender = contenders.clone().next().map(|key| self.nodes[key].id);
        replicas.extend(contenders);
        for index in 0..self.witnesses.members.len() {
            let Some(stamp) = self.witnesses.members[index].unconfirmed else { continue };
            let unaware =
                |key: &Key| self.nodes[*key].is_mesh() && !self.nodes[*key].has_seen(stamp);
            let unaware: Vec<Key> = replicas.iter().copied().filter(unaware).collect();
            if unaware.is_empty() {
                self.witnesses.members[index].unconfirmed = None;
            }
            unaware.into_iter().for_each(|key| self.ping_about(key, Topic::Suspects));
        }
    }

    fn update_members(&mut self, replicas: &[Key]) {
        let replicas = replicas.iter().map(|&key| &self.nodes[key]);
        let is_stock = |node: &&Node| node.contact.answered_ping_at.is_some() && !node.is_mesh();
        let stock = replicas.clone().filter(is_stock).find(|node| !node.no_failover);
        self.witnesses.stock_replica = stock.map(|node| node.id);
        let mut wanted: Vec<&Node> =
            replicas.filter(|node| node.says(StatusFlags::SYNCED)).collect();
        // A write held only by a replica that never stands would block the others' election.
        if wanted.iter().any(|node| !node.no_failover) {
            wanted.retain(|node| !node.no_failover);
        }
        let members = &mut self.witnesses.members;
        let count = members.len();
        members.retain(|member| wanted.iter().any(|node| node.id == member.id));
        wanted.retain(|node| members.iter().all(|member| member.id != node.id));
        if members.len() != count || !wanted.is_empty() {
            let unconfirmed = Some(self.pulse.next_stamp());
            members.extend(wanted.iter().map(|node| Member { id: node.id, unconfirmed }));
            self.pulse.announce_to_shard();
        }
    }
}
