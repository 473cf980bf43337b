//! Plans the promotion of a replica.

use crate::operations::survey::Surveyed;
use crate::operations::{Error, Plan, Step, Survey, Urgency, refuse};

pub(super) fn plan(
    survey: &Survey,
    from: Option<&str>,
    to: Option<&str>,
    urgency: Urgency,
) -> Result<Plan, Error> {
    let mut plan = survey.empty_plan();
    let replica = match (from.map(|name| survey.find(name)).transpose()?, to) {
        (None, Some(name)) => survey.find(name)?,
        (Some(master), None) if master.node.is_master() => best_replica(survey, master)?,
        (Some(_), None) => return Ok(plan),
        _ => refuse!("name either the master to step down or the replica to promote"),
    };
    let Some(master) = replica.node.master_id else { return Ok(plan) };
    let (master, address) = (survey.find(master.as_str())?, &replica.node.address);
    let is_in_step = replica.answered()?.info.text("master_link_status") == "up";
    if master.node.slots.is_empty() {
        refuse!("{} owns no slots, so there is nothing to take over", master.node.address);
    }
    match (urgency, &master.answer) {
        (Urgency::Orderly, Err(error)) => {
            refuse!("cannot reach the master {error}; --force does without it")
        }
        (Urgency::Orderly, _) if !is_in_step => refuse!("{address} is not in step with its master"),
        (Urgency::Orderly, _) => {}
        _ => plan.warnings.push(format!("writes that have not reached {address} will be lost")),
    }
    if urgency != Urgency::Takeover && !survey.can_elect() {
        let (present, all) = (survey.voters().filter(|it| it.answer.is_ok()), survey.voters());
        let (present, all) = (present.count(), all.count());
        refuse!("only {present} of {all} masters can vote; --takeover does without them");
    }
    let (node, master) = ((&replica.node).into(), (&master.node).into());
    plan.steps.push(Step::Promote { node, master, urgency });
    Ok(plan)
}

/// The one that holds the most.
fn best_replica<'a>(survey: &'a Survey, master: &Surveyed) -> Result<&'a Surveyed, Error> {
    let standing = |replica: &'a Surveyed| {
        let info = &replica.answer.as_ref().ok()?.info;
        let is_linked = info.text("master_link_status") == "up";
        Some(((is_linked, info.number::<u64>("slave_repl_offset")), replica))
    };
    match survey.replicas_of(master.node.id).filter_map(standing).max_by_key(|it| it.0) {
        Some((_, replica)) => Ok(replica),
        None => refuse!("{} has no replica that answers", master.node.address),
    }
}
