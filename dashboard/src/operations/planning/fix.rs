//! Plans the repair of open slots, unserved slots, and nodes that do not know each other.

use std::collections::BTreeMap;

use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::{Node, NodeId};

use super::moves::Draft;
use crate::operations::survey::Surveyed;
use crate::operations::usage::{Usage, count_keys};
use crate::operations::{Error, Peer, Plan, Slots, Step, Survey, Way, refuse};

pub(super) async fn plan(survey: &Survey, abandon_failed: bool) -> Result<Plan, Error> {
    let (mut first_steps, mut warnings) = (Vec::from_iter(introductions(survey)), Vec::new());
    let mut unserved = survey.unowned();
    for lost in survey.nodes.iter().filter(|it| it.answer.is_err() && !it.node.slots.is_empty()) {
        check_abandonment(survey, &lost.node, abandon_failed)?;
        unserved.extend(lost.node.slots.iter());
        first_steps.push(Step::Remove { node: (&lost.node).into() });
        warnings.push(format!("the keys of {} will be lost", lost.node.address));
    }
    first_steps.extend(assignments(survey, unserved).await?);
    let mut plan = Draft::resume(survey, Usage::read(survey).await?).await?.finish().await?;
    plan.steps.splice(..0, first_steps);
    plan.warnings.extend(warnings);
    Ok(plan)
}

fn introductions(survey: &Survey) -> Option<Step> {
    let is_unknown = |node: &&Node| survey.live().any(|(_, it)| it.view.node(node.id).is_none());
    let strangers = survey.live().map(|(node, _)| node).filter(is_unknown);
    let nodes = Vec::from_iter(strangers.map(Peer::from));
    (!nodes.is_empty()).then_some(Step::Meet { nodes })
}

fn check_abandonment(survey: &Survey, lost: &Node, is_allowed: bool) -> Result<(), Error> {
    let (address, slots) = (&lost.address, Slots::from(&lost.slots).brief());
    if let Some(replica) = survey.replicas_of(lost.id).find(|it| it.answer.is_ok()) {
        let replica = &replica.node.address;
        refuse!(
            "{address} does not answer: promote its replica with `failover --to {replica} --force`"
        );
    }
    if survey
        .live()
        .any(|(_, it)| it.view.node(lost.id).is_some_and(|it| it.connected && !it.has_failed()))
    {
        refuse!("cannot reach {address}, though other nodes can");
    }
    if !is_allowed {
        refuse!(
            "{address} owns slots {slots}, does not answer and has no replica: \
             start it again, or give up its keys with --abandon-failed"
        );
    }
    Ok(())
}

/// Each slot goes to the master with most of its keys, or else to the one with the fewest slots.
async fn assignments(survey: &Survey, slots: Slots) -> Result<Vec<Step>, Error> {
    let holdings = holdings(survey, &slots).await?;
    let Some(poorest) = survey.masters().min_by_key(|it| it.node.slots.len()) else {
        refuse!("no master answers");
    };
    let (mut given, mut strays) = (BTreeMap::<_, Slots>::new(), BTreeMap::<_, Slots>::new());
    for (index, slot) in slots.iter().enumerate() {
        let holders = holdings.iter().filter(|(_, counts)| counts[index] > 0);
        let owner =
            holders.clone().max_by_key(|(_, counts)| counts[index]).map_or(poorest, |it| it.0);
        given.entry(owner.node.id).or_default().insert(slot);
        let holders = holders.map(|(holder, _)| *holder).filter(|it| it.node.id != owner.node.id);
        for node in
            holders.chain(survey.masters().filter(|it| marks(&it.node).any(|it| it == slot)))
        {
            strays.entry((node.node.id, owner.node.id)).or_default().insert(slot);
        }
    }
    let assign = |(to, slots)| Some(Step::Assign { slots, to: peer(survey, to)? });
    Ok(given.into_iter().filter_map(assign).chain(closings(survey, strays)).collect())
}

/// Finishes each move by key that can be finished, and then gathers stray keys at the owner.
pub(super) async fn close_open_slots(draft: &mut Draft<'_>) -> Result<(), Error> {
    let survey = draft.survey;
    let open = survey.masters().flat_map(|it| marks(&it.node));
    let open = Slots::from_iter(open.filter(|&slot| draft.owner(slot).is_some()));
    let holdings = holdings(survey, &open).await?;
    let (mut moves, mut strays) = (BTreeMap::<_, Slots>::new(), BTreeMap::<_, Slots>::new());
    for (index, slot) in open.iter().enumerate() {
        let Some(owner) = draft.owner(slot) else { continue };
        let (from, to) =
            (owner.node.id, destination(survey, owner, slot)?.unwrap_or(owner).node.id);
        if from != to {
            moves.entry((from, to)).or_default().insert(slot);
        }
        for (Surveyed { node, .. }, counts) in &holdings {
            let is_moving = from != to && [from, to].contains(&node.id);
            let has_strays = node.id != to && counts[index] > 0;
            if !is_moving && (has_strays || marks(node).any(|marked| marked == slot)) {
                strays.entry((node.id, to)).or_default().insert(slot);
            }
        }
    }
    for ((from, to), slots) in moves {
        draft.push(slots, survey.find(from.as_str())?, survey.find(to.as_str())?, Way::KeyByKey);
    }
    draft.plan.steps.extend(closings(survey, strays));
    Ok(())
}

/// The master that a slot was on its way to, or the one that has replaced it.
fn destination<'a>(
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

fn marks(node: &Node) -> impl Iterator<Item = Slot> {
    node.migrating.iter().chain(&node.importing).map(|(slot, _)| *slot)
}

/// How many keys each master has in each of the slots.
async fn holdings<'a>(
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

/// The owners' own marks go first: a slot that is migrating takes no new keys.
fn closings(survey: &Survey, strays: BTreeMap<(NodeId, NodeId), Slots>) -> Vec<Step> {
    let mut strays = Vec::from_iter(strays);
    strays.sort_by_key(|((node, owner), _)| node != owner);
    let close = |((node, owner), slots)| {
        Some(Step::Close { slots, node: peer(survey, node)?, owner: peer(survey, owner)? })
    };
    strays.into_iter().filter_map(close).collect()
}

fn peer(survey: &Survey, id: NodeId) -> Option<Peer> {
    survey.get(id).map(|it| Peer::from(&it.node))
}
