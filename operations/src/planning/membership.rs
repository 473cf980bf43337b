//! Plans the arrival and the departure of a node.

use slotmesh_protocol::topology::{Address, Node, NodeFlags, NodeId};

use super::moves;
use crate::copies::{Shard, best};
use crate::survey::{Surveyed, ask};
use crate::{Error, Peer, Plan, Step, Survey, refuse};

pub(super) async fn add(
    survey: &Survey,
    address: &Address,
    as_replica: bool,
    replica_of: Option<&str>,
) -> Result<Plan, Error> {
    let (node, answer) = ask(address, None, &survey.access).await?;
    let mut known = answer.view.nodes.iter().filter(|it| !it.flags.contains(NodeFlags::HANDSHAKE));
    let (member, is_empty) =
        (survey.get(node.id), node.slots.is_empty() && answer.info.keys() == 0);
    if member.is_none() {
        if !node.slots.is_empty() || known.any(|it| it.id != node.id && survey.get(it.id).is_none())
        {
            refuse!(
                "{address} belongs to another cluster; name the cluster first, then the new node"
            );
        } else if !is_empty {
            refuse!("{address} holds keys");
        }
    }
    let (peer, mut plan) = (Peer::from(member.map_or(&node, |it| &it.node)), survey.empty_plan());
    let master = match replica_of {
        Some(name) => Some(named_master(survey, name, &node)?),
        None if as_replica && node.is_master() => {
            Some(least_protected(survey, &node, node.id, &[])?)
        }
        None if as_replica && member.is_some() => node.master_id.and_then(|id| survey.get(id)),
        None if as_replica => Some(least_protected(survey, &node, node.id, &[])?),
        None => None,
    };
    // Two signs of a former member: a soft reset keeps the node's epochs, and a node that was
    // forgotten but not reset still knows the others.
    let is_former_member = member.is_none()
        && (answer.info.number::<u64>("cluster_current_epoch") > 0
            || answer.view.nodes.iter().any(|it| it.id != node.id && survey.get(it.id).is_some()));
    if member.is_none() {
        plan.members.push(peer.clone());
        plan.steps.extend(is_former_member.then(|| Step::Renew { node: peer.clone() }));
        let donor = survey.masters().max_by_key(|it| it.node.slots.len());
        if let Some(donor) = donor.filter(|_| master.is_none()) {
            plan.steps.push(Step::CopyFunctions { from: (&donor.node).into(), to: peer.clone() });
        }
    }
    let is_stranger = survey
        .live()
        .any(|(other, it)| it.view.node(node.id).is_none() || answer.view.node(other.id).is_none());
    plan.steps.extend(is_stranger.then(|| Step::Meet { nodes: vec![peer.clone()] }));
    let is_settled = |master: &Surveyed| {
        node.master_id == Some(master.node.id) && answer.info.is_in_sync() && member.is_some()
    };
    if let Some(master) = master.filter(|it| !is_settled(it)) {
        master.answered()?;
        if node.is_master() && !is_empty {
            refuse!("{address} owns slots or holds keys, so it cannot become a replica");
        }
        plan.steps.push(Step::Replicate { node: peer, master: (&master.node).into() });
    }
    Ok(plan)
}

fn named_master<'a>(survey: &'a Survey, name: &str, replica: &Node) -> Result<&'a Surveyed, Error> {
    let master = survey.find(name)?;
    if !master.node.is_master() || master.node.id == replica.id {
        refuse!("{} is not a master that {} can replicate", master.node.address, replica.address);
    }
    master.answered().map(|_| master)
}

/// The master with the fewest replicas, counting one for each time that it is in `promised`.
/// Among equals, one on another host.
fn least_protected<'a>(
    survey: &'a Survey,
    replica: &Node,
    excluded: NodeId,
    promised: &[NodeId],
) -> Result<&'a Surveyed, Error> {
    let protection = |Surveyed { node, .. }: &&Surveyed| {
        let replicas = survey.replicas_of(node.id).filter(|it| it.is_in_sync()).count();
        let promised = promised.iter().filter(|id| **id == node.id).count();
        (replicas + promised, node.address.host == replica.address.host, node.slots.is_empty())
    };
    let best = survey.masters().filter(|it| it.node.id != excluded).min_by_key(protection);
    best.ok_or_else(|| Error::Refused(format!("there is no master for {}", replica.address)))
}

pub(super) async fn remove(survey: &Survey, name: &str) -> Result<Plan, Error> {
    let leaving = survey.find(name)?;
    let (node, address) = (&leaving.node, &leaving.node.address);
    if survey.nodes.len() == 1 {
        refuse!("{address} is alone; if it has been removed, name a node that is still a member");
    } else if leaving.answer.is_err() && !node.slots.is_empty() {
        refuse!("{address} owns slots and does not answer: use failover, or fix --abandon-failed");
    }
    let is_moving_in =
        survey.live().any(|(_, it)| it.running.as_ref().is_some_and(|it| it.target == node.id));
    let holds_data = leaving.answer.as_ref().is_ok_and(|it| it.info.keys() > 0 && node.is_master());
    let mut plan =
        if !node.slots.is_empty() || !node.importing.is_empty() || is_moving_in || holds_data {
            moves::drain(survey, leaving).await?
        } else {
            survey.empty_plan()
        };
    // A drained master deletes the keys of the slots that it gives away, and no others.
    let is_emptied = |step: &Step| match step {
        Step::Move(step) => step.from.id == node.id || step.to.id == node.id,
        Step::Close { node: closed, .. } => closed.id == node.id,
        _ => false,
    };
    if holds_data && !plan.steps.iter().any(is_emptied) {
        refuse!("{address} holds keys of slots that it does not own, so it cannot be reset");
    }
    let mut promised = Vec::new();
    for replica in survey.replicas_of(node.id).filter(|it| it.answer.is_ok()) {
        let master = &least_protected(survey, &replica.node, node.id, &promised)?.node;
        promised.push(master.id);
        plan.steps.push(Step::Replicate { node: (&replica.node).into(), master: master.into() });
    }
    let master = node.master_id.and_then(|id| survey.get(id));
    if let Some(master) = master.filter(|it| !it.node.slots.is_empty()) {
        if master.answer.is_err() && leaving.answer.is_ok() {
            check_spare(survey, &plan, node, &master.node).await?;
        }
        let others = || survey.replicas_of(master.node.id).filter(|it| it.node.id != node.id);
        if !others().any(Surveyed::is_in_sync) {
            let which = if others().any(|it| it.answer.is_ok()) { " that is in sync" } else { "" };
            plan.warnings.push(format!("{} will have no replica{which}", master.node.address));
        }
    }
    plan.steps.push(Step::Remove { node: node.into() });
    Ok(plan)
}

/// Refuses to remove the replica that holds the most of a lost master's data.
async fn check_spare(
    survey: &Survey,
    plan: &Plan,
    replica: &Node,
    master: &Node,
) -> Result<(), Error> {
    let copies = Shard { plan, master: master.id, access: &survey.access }.copies().await?;
    let (address, master) = (&replica.address, &master.address);
    let own = copies.iter().find(|it| it.peer.id == replica.id);
    match best(copies.iter().filter(|it| it.peer.id != replica.id)) {
        None => refuse!("{address} has the only copy of {master}'s data"),
        Some(other) if own.is_some_and(|own| own.is_better_than(other)) => {
            refuse!("{address} has the best copy of {master}'s data")
        }
        Some(_) => Ok(()),
    }
}
