//! A plan: the steps of an operation, as data and in words.

use std::fmt::{self, Display};

use serde::Serialize;
use slotmesh_protocol::topology::NodeId;

use super::survey::Layout;
use super::{Peer, Slots, Urgency, size};

/// What an operation will do. With no steps, the cluster already is as was asked.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// What the operator should know before agreeing.
    pub warnings: Vec<String>,
    /// The nodes that answered, and those that join. They are told of each change.
    #[serde(skip)]
    pub(super) members: Vec<Peer>,
    /// How the cluster was laid out when this was planned.
    #[serde(skip)]
    pub(super) layout: Layout,
    /// A limit on slot moves, in bytes per second.
    #[serde(skip)]
    pub rate: Option<u64>,
    /// A stage at which whole moves wait, for rehearsing faults.
    #[serde(skip)]
    pub hold: Option<String>,
}

/// One change. Doing it twice is the same as doing it once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "step", rename_all = "kebab-case")]
pub enum Step {
    /// Gives a master slots that nobody owns.
    Assign {
        slots: Slots,
        to: Peer,
    },
    /// Gives a new ID to an empty node that has been in a cluster. For a minute after
    /// `CLUSTER FORGET`, nodes tell each other to drop the old one.
    Renew {
        node: Peer,
    },
    /// Gives a new node the function libraries of the cluster.
    CopyFunctions {
        from: Peer,
        to: Peer,
    },
    /// Introduces these nodes to each other and to the rest of the cluster.
    Meet {
        nodes: Vec<Peer>,
    },
    Replicate {
        node: Peer,
        master: Peer,
    },
    Move(SlotMove),
    /// Clears a node's migrating or importing state, and sends any keys it has to the slot's owner.
    Close {
        slots: Slots,
        node: Peer,
        owner: Peer,
    },
    Promote {
        node: Peer,
        master: Peer,
        urgency: Urgency,
    },
    /// Resets a node if it answers, and has the others forget it.
    Remove {
        node: Peer,
    },
    /// Waits until the new cluster serves every slot, and its replicas are in sync.
    Settle,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct SlotMove {
    pub slots: Slots,
    pub from: Peer,
    pub to: Peer,
    pub way: Way,
    pub keys: u64,
    /// An estimate.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Way {
    /// With `CLUSTER MOVESLOTS`, between two slotmesh nodes.
    Whole,
    /// With `CLUSTER SETSLOT` and `MIGRATE`, as Redis does it.
    KeyByKey,
}

impl Plan {
    pub(super) fn moves(&self) -> impl Iterator<Item = &SlotMove> {
        self.steps.iter().filter_map(|step| match step {
            Step::Move(step) => Some(step),
            _ => None,
        })
    }

    pub(super) fn forms_cluster(&self) -> bool {
        self.steps.last() == Some(&Step::Settle)
    }

    /// The moves that take the last slots of a master which stays in the cluster.
    pub(super) fn draining_moves(&self) -> Vec<&SlotMove> {
        let (mut layout, mut draining) = (self.layout.clone(), Vec::new());
        for step in self.moves() {
            if let Some((_, slots)) = layout.get_mut(&step.to.id) {
                slots.extend(step.slots.iter());
            }
            if let Some((_, slots)) = layout.get_mut(&step.from.id) {
                *slots = slots.iter().filter(|&slot| !step.slots.contains(slot)).collect();
                let is_leaving = self.steps.contains(&Step::Remove { node: step.from.clone() });
                draining.extend((slots.is_empty() && !is_leaving).then_some(step));
            }
        }
        draining
    }

    /// The nodes that may end up as new replicas. An urgent failover does not wait for its old master.
    pub(super) fn new_replicas(&self) -> Vec<&Peer> {
        if self.forms_cluster() {
            return self.members.iter().collect();
        }
        let named = self.steps.iter().filter_map(|step| match step {
            Step::Replicate { node, .. } => Some(node),
            Step::Promote { master, urgency: Urgency::Orderly, .. } => Some(master),
            _ => None,
        });
        named.chain(self.draining_moves().into_iter().map(|step| &step.from)).collect()
    }

    /// Follows a [`Step::Renew`] in the steps that add the node.
    pub(super) fn rename(&mut self, old: NodeId, new: NodeId) {
        let named = self.steps.iter_mut().flat_map(|step| match step {
            Step::CopyFunctions { to: node, .. } | Step::Replicate { node, .. } => {
                std::slice::from_mut(node)
            }
            Step::Meet { nodes } => nodes,
            _ => &mut [],
        });
        named.chain(&mut self.members).filter(|it| it.id == old).for_each(|it| it.id = new);
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::Assign { slots, to } => write!(f, "Give slots {} to {to}", slots.brief()),
            Step::Renew { node } => write!(f, "Give {node} a new ID, as it has been in a cluster"),
            Step::CopyFunctions { from, to } => write!(f, "Copy the functions of {from} to {to}"),
            Step::Meet { nodes } => match &nodes[..] {
                [node] => write!(f, "Introduce {node} to the other nodes"),
                _ => write!(f, "Introduce {} nodes to each other", nodes.len()),
            },
            Step::Replicate { node, master } => write!(f, "Make {node} a replica of {master}"),
            Step::Move(SlotMove { slots, from, to, way, keys, bytes }) => {
                let (count, bytes) = (slots.len(), size(*bytes));
                let way = if *way == Way::KeyByKey { ", key by key" } else { "" };
                write!(f, "Move slots {} from {from} to {to}{way}", slots.brief())?;
                write!(f, " (slots: {count}, keys: {keys}, about {bytes})")
            }
            Step::Close { slots, node, owner } => {
                write!(f, "Close slots {} on {node}, leaving their keys on {owner}", slots.brief())
            }
            Step::Promote { node, master, urgency } => {
                let how = match urgency {
                    Urgency::Orderly => "",
                    Urgency::Force => ", without waiting for it",
                    Urgency::Takeover => ", without an election",
                };
                write!(f, "Promote {node} in place of {master}{how}")
            }
            Step::Remove { node } => write!(f, "Remove {node} from the cluster"),
            Step::Settle => write!(f, "Wait until the cluster serves every slot"),
        }
    }
}

impl Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (step, number) in self.steps.iter().zip(1..) {
            writeln!(f, "{number:>3}. {step}")?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))
    }
}
