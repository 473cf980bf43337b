//! Plans the promotion of a replica.

use slotmesh_protocol::topology::NodeId;

use super::loss;
use crate::copies::{Shard, ShardCopy, best};
use crate::refusal::disk_is_ok;
use crate::survey::Surveyed;
use crate::{Error, Peer, Plan, Step, Survey, Urgency, refuse};

pub(super) async fn plan(
    survey: &Survey,
    from: Option<&str>,
    to: Option<&str>,
    urgency: Urgency,
) -> Result<Plan, Error> {
    let mut plan = survey.empty_plan();
    let (master, named) = match (from, to) {
        (Some(name), None) => (survey.find(name)?, None),
        (None, Some(name)) => {
            let replica = survey.find(name)?;
            let Some(master) = replica.node.master_id else { return Ok(plan) };
            replica.answered()?;
            (survey.find(master.as_str())?, Some(replica))
        }
        _ => refuse!("name either the master to step down or the replica to promote"),
    };
    if named.is_none() && !master.node.is_master() {
        return Ok(plan);
    }
    if master.node.slots.is_empty() {
        refuse!("{} owns no slots, so there is nothing to take over", master.node.address);
    }
    let (heir, warning) = if urgency == Urgency::Orderly {
        (orderly_heir(survey, master, named)?, None)
    } else {
        let shard = Shard { plan: &plan, master: master.node.id, access: &survey.access };
        let copies = shard.copies().await?;
        let heir = urgent_heir(survey, &shard, &copies, named, urgency).await?;
        let warning = loss::describe(survey, master, &heir).await;
        (heir.peer, Some(warning))
    };
    plan.warnings.extend(warning);
    if urgency != Urgency::Takeover && !survey.can_elect() {
        let (present, all) = (survey.voters().filter(|it| it.answer.is_ok()), survey.voters());
        let (present, all) = (present.count(), all.count());
        refuse!("only {present} of {all} masters can vote; --takeover does without them");
    }
    if !disk_is_ok(&survey.find(heir.id.as_str())?.answered()?.info) {
        plan.warnings.push(format!("{heir} cannot write to its disk, and may refuse writes"));
    }
    plan.steps.push(Step::Promote { node: heir, master: (&master.node).into(), urgency });
    Ok(plan)
}

/// The master hands over all that it has, so any replica that is in sync will do.
fn orderly_heir(
    survey: &Survey,
    master: &Surveyed,
    named: Option<&Surveyed>,
) -> Result<Peer, Error> {
    if let Err(error) = &master.answer {
        refuse!("cannot reach the master {error}; --force does without it");
    }
    let standing = |replica: &&Surveyed| {
        let info = &replica.answer.as_ref().ok()?.info;
        Some((info.is_in_sync(), info.number::<u64>("slave_repl_offset")))
    };
    let replicas = survey.replicas_of(master.node.id).filter(|it| it.answer.is_ok());
    let Some(heir) = named.or(replicas.max_by_key(standing)) else {
        return Err(no_replica(survey, master.node.id));
    };
    let (address, answer) = (&heir.node.address, heir.answered()?);
    if let Some(fault) = answer.info.sync_fault() {
        refuse!("{address} {fault}");
    }
    if answer.view.node(master.node.id).is_none_or(|it| it.has_failed() || !it.connected) {
        refuse!("{address} cannot reach its master on the bus port; --force does without it");
    }
    Ok((&heir.node).into())
}

async fn urgent_heir(
    survey: &Survey,
    shard: &Shard<'_>,
    copies: &[ShardCopy],
    named: Option<&Surveyed>,
    urgency: Urgency,
) -> Result<ShardCopy, Error> {
    // A stock node that is loading answers nothing about the cluster, but is alive.
    for node in survey.replicas_of(shard.master).chain(survey.get(shard.master)) {
        if node.answer.as_ref().is_err_and(|error| error.is_loading()) {
            refuse!("{} is loading its data: wait until it has, or stop it", node.node.address);
        }
    }
    let replicas = copies.iter().filter(|it| it.peer.id != shard.master);
    let chosen = named.map(|it| Peer::from(&it.node)).or(best(replicas).map(|it| it.peer.clone()));
    let chosen = chosen.ok_or_else(|| no_replica(survey, shard.master))?;
    let heir = shard.confirm_heir(&chosen, copies).await?;
    let advice = format!("`failover --to {chosen} --takeover` promotes it all the same");
    if let Some(cause) = heir.info.divergence()
        && (named.is_none() || urgency != Urgency::Takeover)
    {
        refuse!("{chosen} has failed to apply a write ({cause}), so its data is wrong; {advice}");
    }
    if !heir.has_synced && urgency != Urgency::Takeover {
        refuse!("{chosen} has never finished a sync, so it has none of the shard's keys; {advice}");
    }
    Ok(heir)
}

fn no_replica(survey: &Survey, master: NodeId) -> Error {
    let name = survey.get(master).map_or(master.to_string(), |it| it.node.address.to_string());
    Error::Refused(format!("{name} has no replica that answers"))
}
