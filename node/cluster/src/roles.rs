//! Masters and replicas: this node's changes of role, and those of its peers.

use std::net::SocketAddr;

use slotmesh_core::topology::{Epoch, NodeId};

use crate::cluster::{Cluster, Save};
use crate::hand_off::HandOff;
use crate::message::Header;
use crate::node::{Key, MYSELF, Node, Role};
use crate::standing::Standing;
use crate::{Event, MembershipError, Offset};

/// What the node's replication must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Lead,
    /// Replicate this master. While its address is unknown, keep the data and connect nowhere.
    Follow {
        master: NodeId,
        address: Option<SocketAddr>,
    },
}

/// Where this node's data came from, which decides whether it may be elected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Lineage {
    /// From disk, if from anywhere. It is the shard's if it has an offset.
    #[default]
    Loaded,
    /// From another shard: worthless until a sync has finished.
    Foreign,
    /// It was this shard's live data at this time, as master or under an earlier master.
    Shard { current_at: u64 },
    /// A sync with the present master has finished, and the link was last up at this time.
    Synced { current_at: u64 },
}

impl Lineage {
    pub(crate) fn is_synced(self) -> bool {
        matches!(self, Lineage::Synced { .. })
    }

    pub(crate) fn current_at(self) -> Option<u64> {
        match self {
            Lineage::Loaded | Lineage::Foreign => None,
            Lineage::Shard { current_at } | Lineage::Synced { current_at } => Some(current_at),
        }
    }
}

impl Cluster {
    /// Whom this node must replicate, if anybody. It must be in force before the next `advance`.
    pub fn duty(&self) -> Duty {
        match self.myself().master_id() {
            None => Duty::Lead,
            Some(master) => {
                let port = |node| self.port_of(node, self.settings.tls_replication);
                let address = self.node(master).and_then(|it| Some((it.ip?, port(it)).into()));
                Duty::Follow { master, address }
            }
        }
    }

    /// The name of a node's shard, which outlasts failovers.
    pub fn shard_id(&self, node: &Node) -> NodeId {
        node.master_id().and_then(|id| self.node(id)).unwrap_or(node).shard_id
    }

    /// Whether a node holds a whole copy of its shard's data, however old.
    pub fn has_data(&self, node: &Node) -> bool {
        if node.id == self.myself().id { self.history() } else { node.history() }.is_some()
    }

    /// `CLUSTER REPLICATE`.
    pub fn replicate(&mut self, id: NodeId) -> Result<(), MembershipError> {
        let key = self.nodes.member(id).ok_or(MembershipError::UnknownNode(id))?;
        let myself = self.myself();
        if key == MYSELF {
            Err(MembershipError::ReplicateMyself)
        } else if !self.nodes[key].is_master() {
            Err(MembershipError::ReplicateReplica)
        } else if myself.is_master() && (myself.is_voter() || !self.data.is_empty) {
            Err(MembershipError::ReplicateNotEmpty)
        } else {
            self.follow(key, false);
            Ok(())
        }
    }

    /// This node's master, or itself if it has none.
    pub(crate) fn shard_master(&self) -> Key {
        self.myself().master_id().and_then(|id| self.nodes.key(id)).unwrap_or(MYSELF)
    }

    pub(crate) fn is_in_my_shard(&self, key: Key) -> bool {
        let master_of = |node: &Node| node.master_id().unwrap_or(node.id);
        master_of(&self.nodes[key]) == master_of(self.myself())
    }

    /// Whether this is a replica that could not apply a write, and so must not take over.
    pub(crate) fn has_diverged(&self) -> bool {
        self.is_data_diverged && !self.myself().is_master()
    }

    /// How much of its shard's history this node holds, if it holds a copy that is fit to serve.
    pub(crate) fn history(&self) -> Option<Offset> {
        self.reach().filter(|_| !self.has_diverged())
    }

    /// The offset up to which this node has all of its shard's writes. A replica that has diverged
    /// still tells it, because it may be alone in holding some that were acknowledged.
    pub(crate) fn reach(&self) -> Option<Offset> {
        let whole = match self.lineage {
            Lineage::Loaded => self.data.offset > Offset(0),
            Lineage::Foreign => false,
            Lineage::Shard { .. } | Lineage::Synced { .. } => true,
        };
        (whole && !self.data.loading).then_some(self.data.offset)
    }

    pub(crate) fn note_lineage(&mut self) {
        let current_at = self.now();
        match self.myself().role {
            Role::Master if self.is_confirmed() => self.lineage = Lineage::Shard { current_at },
            Role::Replica(_) if self.data.linked => self.lineage = Lineage::Synced { current_at },
            _ => {}
        }
    }

    /// Makes this node a replica. `same_shard` is whether the new master continues its data.
    pub(crate) fn follow(&mut self, master: Key, same_shard: bool) {
        let id = self.nodes[master].id;
        if self.myself().master_id() == Some(id) {
            return;
        }
        self.lineage = match self.lineage {
            _ if !same_shard => Lineage::Foreign,
            Lineage::Synced { current_at } => Lineage::Shard { current_at },
            lineage => lineage,
        };
        self.release_slots(MYSELF);
        self.hand_off.transit.take_if(|_| !same_shard);
        self.nodes[MYSELF].shard_id = self.nodes[master].shard_id;
        self.nodes[master].had_replica = true;
        self.assume(Role::Replica(Some(id)));
        self.report(Event::Following(id));
    }

    /// Takes over the master's slots in a new epoch.
    pub(crate) fn take_over(&mut self, epoch: Epoch) {
        let old = self.shard_master();
        self.assign(&self.nodes[old].claim.slots.clone(), Some(MYSELF));
        let shard_id = self.nodes[old].shard_id;
        let myself = &mut self.nodes[MYSELF];
        (myself.claim.epoch, myself.shard_id, myself.had_replica) = (epoch, shard_id, true);
        self.assume(Role::Master);
        self.note_lineage();
    }

    /// Changes role, and drops everything that belonged to the old one.
    pub(crate) fn assume(&mut self, role: Role) {
        self.nodes[MYSELF].role = role;
        self.data.linked = false;
        self.moves = Default::default();
        self.hand_off = HandOff::resumed(self.hand_off.transit.take(), role == Role::Master);
        self.candidacy = Default::default();
        self.standing = Standing::Confirmed;
        self.manual.abort();
        self.witnesses.start_afresh(self.data.offset);
        self.changed_myself(Save::First);
    }

    /// Replicas of replicas are not allowed in a cluster.
    pub(crate) fn follow_masters_master(&mut self) {
        let master = self.shard_master();
        let above = self.nodes[master].master_id().and_then(|id| self.peer(id));
        if let Some(above) = above.filter(|&key| master != MYSELF && self.nodes[key].is_master()) {
            self.follow(above, false);
        }
    }

    /// Takes in the role in a heartbeat's header.
    pub(crate) fn learn_role(&mut self, key: Key, header: &Header) {
        let Some(master) = header.master else { return self.note_master(key) };
        if self.nodes[key].role == Role::Replica(Some(master)) {
            return;
        }
        if self.nodes[key].is_voter() && header.claim.epoch > self.nodes[key].claim.epoch {
            // Its header names its successor, so the slots need not be ownerless for a moment.
            self.on_update(master, &header.claim);
        }
        self.release_slots(key);
        self.nodes[key].role = Role::Replica(Some(master));
        if master == self.myself().id {
            // After a restart, this is whom to ask before serving.
            self.save(Save::First);
        }
        if let Some(master) = self.nodes.member(master) {
            self.nodes[master].had_replica = true;
        }
        self.changed_peer();
    }

    /// Notes that a peer is a master.
    pub(crate) fn note_master(&mut self, key: Key) {
        let Role::Replica(old) = self.nodes[key].role else { return };
        let (now, shard_id) = (self.now(), self.shard_id(&self.nodes[key]));
        let node = &mut self.nodes[key];
        (node.role, node.promoted_at, node.had_replica) = (Role::Master, Some(now), true);
        // A stock Redis 7.0 does not tell its shard.
        node.shard_id = shard_id;
        if let Some(old) = old {
            self.moves.redirect(old, Some(node.id));
        }
        self.changed_peer();
    }
}
