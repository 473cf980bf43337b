//! The steps that change who is in a cluster, and in what role.

use std::time::Duration;

use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::Topology;

use super::{Run, syncing};
use crate::control::{PATIENCE, Wait};
use crate::copies::Shard;
use crate::member::field;
use crate::settle::unsettled;
use crate::{Error, Peer, Slots, Urgency};

/// A node gives up on a manual failover after five seconds.
const FAILOVER_PATIENCE: Duration = Duration::from_secs(15);

pub(super) async fn assign(run: &Run<'_>, slots: &Slots, to: &Peer) -> Result<(), Error> {
    let mut member = run.connect(to).await?;
    let (view, myself) = member.topology().await?;
    let missing = slots.without(&myself.slots);
    // A node can still list a slot under an owner that has dropped it, so that is deleted first.
    let credited = Slots::from_iter(missing.iter().filter(|&slot| view.owner(slot).is_some()));
    for (command, slots) in [("DELSLOTS", &credited), ("ADDSLOTS", &missing)] {
        if !slots.is_empty() {
            let numbers = slots.iter().map(|slot| slot.to_string());
            let words =
                Vec::from_iter(["CLUSTER".into(), command.into()].into_iter().chain(numbers));
            member.query(&words).await?;
        }
    }
    if view.nodes.len() > 1 {
        member.run(&["CLUSTER", "BUMPEPOCH"]).await?;
    }
    let has_them =
        |view: &Topology| view.node(to.id).is_none_or(|it| slots.without(&it.slots).is_empty());
    run.await_views(0.5, "the new owner", &has_them).await
}

/// As source code, which a node of any version reads.
pub(super) async fn copy_functions(run: &Run<'_>, from: &Peer, to: &Peer) -> Result<(), Error> {
    let (mut donor, mut target) = (run.connect(from).await?, run.connect(to).await?);
    // Before Redis 7 this is an error, and there are none.
    let libraries = donor.call(&["FUNCTION", "LIST", "WITHCODE"]).await?;
    for library in libraries.as_array().unwrap_or_default() {
        let code = field(library, "library_code").and_then(Value::as_bytes);
        let code = code.ok_or_else(|| donor.error("FUNCTION LIST cannot be read"))?;
        target.query(&[b"FUNCTION", &b"LOAD"[..], b"REPLACE", code]).await?;
    }
    Ok(())
}

/// The data is awaited after the last step, so that several replicas sync at once.
pub(super) async fn replicate(run: &Run<'_>, node: &Peer, master: &Peer) -> Result<(), Error> {
    let (mut member, wait) = (run.connect(node).await?, Wait::up_to(PATIENCE));
    while !member.topology().await?.0.node(master.id).is_some_and(|it| it.is_master()) {
        run.pause(&wait, 0.0, format!("{node} does not know {master} as a master")).await?;
    }
    if member.topology().await?.1.master_id != Some(master.id) {
        member.run(&["CLUSTER", "REPLICATE", master.id.as_str()]).await?;
    }
    // `Settle` waits for all the replicas of a new cluster at once.
    if run.plan.forms_cluster() {
        return Ok(());
    }
    let follows =
        |view: &Topology| view.node(node.id).is_none_or(|it| it.master_id == Some(master.id));
    run.await_views(0.5, "the new replica", &follows).await
}

pub(super) async fn promote(
    run: &Run<'_>,
    node: &Peer,
    master: &Peer,
    urgency: Urgency,
) -> Result<(), Error> {
    let (mut member, wait) = (run.connect(node).await?, Wait::up_to(FAILOVER_PATIENCE));
    let option = match urgency {
        Urgency::Orderly => None,
        Urgency::Force => Some("FORCE"),
        Urgency::Takeover => Some("TAKEOVER"),
    };
    if !member.topology().await?.1.is_master() {
        if urgency != Urgency::Orderly {
            // A replica may have fallen behind while the plan waited for consent.
            let shard = Shard { plan: run.plan, master: master.id, access: &run.access.brisk() };
            shard.confirm_heir(node, &shard.copies_that_answer().await).await?;
        }
        member.run(&Vec::from_iter(["CLUSTER", "FAILOVER"].into_iter().chain(option))).await?;
    }
    // An election cannot be called off, so this does not look for a cancellation.
    while !member.topology().await?.1.is_master() {
        wait.pause(format!("{node} has not been elected; its log says why")).await?;
    }
    let has_swapped = |view: &Topology| {
        let has_followed = |old: &slotmesh_protocol::topology::Node| {
            let has_died = old.flags.contains(slotmesh_protocol::topology::NodeFlags::FAIL);
            old.master_id == Some(node.id) || has_died || !run.plan.members.contains(master)
        };
        view.node(node.id).is_none_or(|it| it.is_master())
            && view.node(master.id).is_none_or(has_followed)
    };
    run.await_views(0.5, "the new master", &has_swapped).await
}

/// Resets the node before the others forget it, so that an interrupted removal can be run again.
/// The node then gets a new ID, because the others ban the old one for a minute.
pub(super) async fn remove(run: &Run<'_>, node: &Peer) -> Result<(), Error> {
    let mut leaving = None;
    if run.plan.members.contains(node) {
        let (mut member, wait) = (run.connect(node).await?, Wait::up_to(PATIENCE));
        let (_, myself) = member.topology().await?;
        if !myself.slots.is_empty() {
            return Err(Error::Failed(format!(
                "{node} has been given slots since the plan was made"
            )));
        }
        // A drained master may be deleting its keys, or loading those of its new master.
        while let Value::Error(refusal) = member.call(&["CLUSTER", "RESET", "SOFT"]).await? {
            run.pause(&wait, 0.0, format!("{node} answers CLUSTER RESET with {refusal}")).await?;
        }
        leaving = Some(member);
    }
    for peer in run.plan.members.iter().filter(|peer| *peer != node) {
        let mut member = run.connect(peer).await?;
        let forgotten = member.run(&["CLUSTER", "FORGET", node.id.as_str()]).await;
        // Gossip may have told it first.
        if forgotten.is_err() && member.topology().await?.0.node(node.id).is_some() {
            forgotten?;
        }
    }
    if let Some(mut member) = leaving {
        // The node has left even if this fails, and `add-node` replaces an ID that is still the old
        // one.
        let _ = member.call(&["CLUSTER", "RESET", "HARD"]).await;
    }
    Ok(())
}

pub(super) async fn settle(run: &Run<'_>) -> Result<(), Error> {
    syncing::await_new_replicas(run).await?;
    let (mut members, wait) = (run.connect_members().await?, Wait::up_to(PATIENCE));
    while let Some(obstacle) = unsettled(&mut members).await? {
        run.pause(&wait, 0.5, obstacle).await?;
    }
    Ok(())
}
