//! Finds the migrating and importing states, and the keys, that an unfinished key-by-key move has
//! left on the nodes.

use std::collections::BTreeMap;

use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::{Node, NodeId};

use crate::survey::Surveyed;
use crate::usage::count_keys;
use crate::{Error, Peer, Slots, Step, Survey, refuse};

/// The master that a slot was on its way to, or the one that has replaced it.
pub(super) fn destination<'a>(
    survey: &'a Survey,
    owner: &Surveyed,
    slot: Slot,
) -> Result<Option<&'a Surveyed>, Error> {
    let named = owner.node.migrating.iter().find(|(marked, _)| *marked == slot);
    let named = named.and_then(|(_, target)| survey.get(*target));
    let successor = named.and_then(|it| survey.get(it.node.master_id?));
    match successor.or(named) {
        Some(Surveyed { answer: Err(error), .. }) => refuse!(
            "slot {slot} is half moved to a node that does not answer ({error}): \
             start it again, or give up its keys with del-node"
        ),
        Some(target) => Ok(Some(target)),
        None => Ok(survey.masters().find(|it| it.node.importing.iter().any(|it| it.0 == slot))),
    }
}

pub(super) fn marks(node: &Node) -> impl Iterator<Item = Slot> {
    node.migrating.iter().chain(&node.importing).map(|(slot, _)| *slot)
}

/// How many keys each master has in each of the slots.
pub(super) async fn holdings<'a>(
    survey: &'a Survey,
    slots: &Slots,
) -> Result<Vec<(&'a Surveyed, Vec<u64>)>, Error> {
    let mut holdings = Vec::new();
    for master in Vec::from_iter(survey.masters().filter(|_| !slots.is_empty())) {
        let (databases, mut member) =
            (master.answered()?.info.databases(), survey.connect(&master.node).await?);
        holdings.push((master, count_keys(&mut member, slots, &databases).await?));
    }
    Ok(holdings)
}

/// The owners' migrating states are cleared first, because a migrating slot takes no new keys.
pub(super) fn closings(survey: &Survey, strays: BTreeMap<(NodeId, NodeId), Slots>) -> Vec<Step> {
    let mut strays = Vec::from_iter(strays);
    strays.sort_by_key(|((node, owner), _)| node != owner);
    let close = |((node, owner), slots)| {
        Some(Step::Close { slots, node: peer(survey, node)?, owner: peer(survey, owner)? })
    };
    strays.into_iter().filter_map(close).collect()
}

pub(super) fn peer(survey: &Survey, id: NodeId) -> Option<Peer> {
    survey.get(id).map(|it| Peer::from(&it.node))
}
