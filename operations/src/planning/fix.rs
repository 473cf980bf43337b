//! Plans the repair of open slots, unserved slots, and nodes that do not know each other.

use std::collections::BTreeMap;

use slotmesh_protocol::topology::Node;

use super::draft::Draft;
use super::strays::{closings, holdings, marks, peer};
use crate::usage::Usage;
use crate::{Error, Peer, Plan, Slots, Step, Survey, refuse};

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
    if survey.replicas_of(lost.id).any(|it| it.answer.is_ok()) {
        let id = lost.id;
        let flag = if survey.can_elect() { "--force" } else { "--takeover" };
        refuse!(
            "{address} does not answer: promote its best replica with `failover --from {id} {flag}`"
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
