//! The table that workers route by: the nodes, and the master of each slot.

mod owners;

use std::net::SocketAddr;

use owners::Owners;
pub(crate) use slotmesh_protocol::link::HUB;
use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::{Address, NodeId};

/// A node's place in [`Routes`], the same in each table that follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BackendId(pub(crate) u16);

impl BackendId {
    pub(crate) fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// What the masters can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// All are ours: they take keys of any slots, and coordinate.
    Mesh,
    /// Some are stock Redis or Valkey, so a request must stay within one slot.
    Cluster,
    /// One server that is not in cluster mode.
    Standalone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A master with slots, and the lowest of them.
    Owner(Slot),
    /// A master that has no slots yet, or none any more.
    Spare,
    /// A replica, or a master that has been replaced and has yet to learn of it.
    Replica,
    /// No longer in the cluster.
    Gone,
}

/// Who answers at a node's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occupant {
    Nobody,
    Itself,
    /// A server with another node ID, or with none.
    Stranger,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Backend {
    pub(crate) id: BackendId,
    pub(crate) node: Option<NodeId>,
    pub(crate) address: Address,
    pub(crate) hostname: Option<String>,
    pub(crate) socket: SocketAddr,
    pub(crate) role: Role,
    pub(crate) occupant: Occupant,
    /// Whether it is known to be one of our nodes.
    pub(crate) is_ours: bool,
    /// Whether it answers the proxy and is not marked as failed.
    pub(crate) healthy: bool,
    /// The replicas that may serve its reads.
    pub(crate) readers: Vec<BackendId>,
}

impl Backend {
    /// Whether it may hold keys that are live.
    pub(crate) fn is_master(&self) -> bool {
        matches!(self.role, Role::Owner(_)) || (self.role == Role::Spare && self.healthy)
    }

    /// Whether there is no point in waiting for it.
    pub(crate) fn is_written_off(&self) -> bool {
        !self.healthy && !matches!(self.role, Role::Owner(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Routes {
    pub(crate) dialect: Dialect,
    pub(crate) databases: u16,
    pub(crate) backends: Vec<Backend>,
    owners: Owners,
}

impl Default for Routes {
    fn default() -> Routes {
        let owners = Owners::default();
        Routes { dialect: Dialect::Cluster, databases: 1, backends: Vec::new(), owners }
    }
}

impl Routes {
    /// Whether any node has been heard from.
    pub(crate) fn is_known(&self) -> bool {
        !self.backends.is_empty()
    }

    /// The slot that a key is routed by. To a standalone server all keys are alike.
    #[inline]
    pub(crate) fn slot_of(&self, key: &[u8]) -> Slot {
        if self.dialect == Dialect::Standalone { HUB } else { Slot::of(key) }
    }

    #[inline]
    pub(crate) fn owner(&self, slot: Slot) -> Option<BackendId> {
        self.owners.get(slot)
    }

    pub(crate) fn assign(&mut self, slot: Slot, owner: BackendId) {
        self.owners.set(slot, owner);
    }

    pub(crate) fn backend(&self, id: BackendId) -> &Backend {
        &self.backends[id.index()]
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Backend> {
        self.backends.iter().filter(|backend| backend.role != Role::Gone)
    }

    pub(crate) fn masters(&self) -> impl Iterator<Item = &Backend> {
        self.backends.iter().filter(|backend| backend.is_master())
    }

    /// The node that a redirection names. With no host it names one by its port alone.
    pub(crate) fn find(&self, address: &Address) -> Option<BackendId> {
        let mut matches = self.members().filter(|backend| {
            backend.address.port == address.port
                && (address.host.is_empty()
                    || address.host == backend.address.host
                    || Some(&address.host) == backend.hostname.as_ref())
        });
        matches.next().filter(|_| matches.next().is_none()).map(|backend| backend.id)
    }

    /// Whether a request would take the same way under both tables.
    pub(crate) fn routes_like(&self, other: &Routes) -> bool {
        self.dialect == other.dialect && self.owners == other.owners
    }

    /// Whether every slot has a healthy master, or else why not.
    pub(crate) fn coverage(&self) -> Result<(), String> {
        if !self.is_known() {
            return Err("no seed has answered".into());
        }
        match self.unserved_slots() {
            0 => Ok(()),
            unserved => Err(format!("{unserved} slots have no working master")),
        }
    }

    pub(crate) fn unserved_slots(&self) -> usize {
        let served = |slot| self.owner(slot).is_some_and(|owner| self.backend(owner).healthy);
        Slot::all().filter(|&slot| !served(slot)).count()
    }
}
