//! What keeps slots from moving between two masters.

use std::collections::BTreeMap;

use super::Party;
use super::links::{Login, format_obstacle, full_sync_obstacle};
use crate::member::Access;
use crate::refusal::WriteRefusal;
use crate::usage::count_keys;
use crate::{Error, Peer, Plan, SlotMove, Step, Way, moves_of, refuse};

pub(super) async fn check(plan: &Plan, access: &Access) -> Result<(), Error> {
    // The steps between the same two nodes are checked as one.
    let mut moves = BTreeMap::new();
    for step in plan.moves() {
        let whole = moves.entry((step.from.id, step.to.id, step.way == Way::Whole));
        let whole = whole.or_insert_with(|| SlotMove { keys: 0, ..step.clone() });
        whole.slots.extend(step.slots.iter());
        whole.keys = whole.keys.saturating_add(step.keys);
    }
    for step in moves.values() {
        if let Some(cause) = obstacle(plan, step, access).await? {
            refuse!("slots cannot move from {} to {}: {cause}", step.from, step.to);
        }
    }
    for SlotMove { from, to, .. } in plan.draining_moves() {
        let setting = "cluster-allow-replica-migration";
        if Party::connect(from, access).await?.is_set(setting).await?
            && let Some(cause) = full_sync_obstacle(from, to, access).await?
        {
            refuse!(
                "without slots {from} would become a replica of {to}, and could not sync with it: \
                 {cause}; with `{setting} no` it stays a master"
            );
        }
    }
    Ok(())
}

async fn obstacle(plan: &Plan, step: &SlotMove, access: &Access) -> Result<Option<String>, Error> {
    let (mut source, mut target) =
        (Party::connect(&step.from, access).await?, Party::connect(&step.to, access).await?);
    if step.way == Way::KeyByKey {
        return by_key(&mut source, &mut target, step.keys).await;
    }
    // A move that is running has got past all this, and some of its keys are on the target.
    let records = moves_of(&mut source.member).await?;
    if records.iter().any(|it| !it.has_ended() && it.target == step.to.id) {
        return Ok(None);
    }
    if let Some(refusal) = target.write_refusal().await? {
        return Ok(Some(format!("the target refuses writes: {refusal}")));
    }
    let count = |setting: Option<String>| setting?.parse::<u64>().ok();
    let databases =
        count(source.setting("databases").await?).zip(count(target.setting("databases").await?));
    if let Some((needed, present)) = databases.filter(|(needed, present)| present < needed) {
        return Ok(Some(format!("the source has {needed} databases, and the target {present}")));
    }
    if let Some(cause) = stray_keys(plan, step, &mut target).await? {
        return Ok(Some(cause));
    }
    if let Some(cause) = stalled_replica(plan, &step.to, access).await? {
        return Ok(Some(cause));
    }
    let Some(mut password) = source.member.setting("masterauth").await? else { return Ok(None) };
    if password.is_empty() {
        password = source.setting("requirepass").await?.unwrap_or_default();
    }
    let user = source.setting("masteruser").await?.or(Some("default".into()));
    let login = Login { user, password, uses_tls: source.is_set("tls-cluster").await? };
    let cause = login.obstacle(target, &["MESH", "IMPORT", "BEGIN", "-"]).await?;
    Ok(cause.map(|cause| format!("the source cannot log in: {cause}")))
}

/// `MIGRATE` is a write on both nodes, though on the source one that frees memory.
async fn by_key(
    source: &mut Party<'_>,
    target: &mut Party<'_>,
    keys: u64,
) -> Result<Option<String>, Error> {
    if keys == 0 {
        return Ok(None);
    }
    if let Some(refusal) = target.write_refusal().await? {
        return Ok(Some(format!("the target refuses writes: {refusal}")));
    }
    match source.write_refusal().await? {
        None | Some(WriteRefusal::OutOfMemory) => format_obstacle(source, target).await,
        Some(refusal) => Ok(Some(format!("the source refuses writes, and so MIGRATE: {refusal}"))),
    }
}

async fn stray_keys(
    plan: &Plan,
    step: &SlotMove,
    target: &mut Party<'_>,
) -> Result<Option<String>, Error> {
    // Earlier steps, or the end of another move, may take keys off the target.
    let mut slots = step.slots.clone();
    for earlier in &plan.steps {
        match earlier {
            Step::Close { slots: closed, .. } => slots = slots.without(closed),
            Step::Move(it) if it.from == step.to => slots = slots.without(&it.slots),
            _ => {}
        }
    }
    if moves_of(&mut target.member).await?.iter().any(|it| !it.has_ended()) {
        return Ok(None);
    }
    let counts = count_keys(&mut target.member, &slots, &target.info.databases()).await?;
    let stray = slots.iter().zip(counts).find(|(_, count)| *count > 0);
    Ok(stray.map(|(slot, _)| format!("the target has keys of slot {slot}, which it does not own")))
}

/// `CLUSTER MOVESLOTS` waits until every live replica of the target has the keys.
async fn stalled_replica(
    plan: &Plan,
    target: &Peer,
    access: &Access,
) -> Result<Option<String>, Error> {
    let follows = |peer: &&Peer| plan.layout.get(&peer.id).and_then(|it| it.0) == Some(target.id);
    for replica in Vec::from_iter(plan.members.iter().filter(follows)) {
        let info = Party::connect(replica, access).await?.info;
        if info.is_in_sync() || info.text("master_sync_in_progress") == "1" {
            continue;
        }
        let cause = full_sync_obstacle(replica, target, access).await?;
        if let Some(cause) = cause.as_deref().or(info.sync_error()) {
            return Ok(Some(format!("the target's replica {replica} cannot sync: {cause}")));
        }
    }
    Ok(None)
}
