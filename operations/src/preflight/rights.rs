//! Whether the operator's user may run the commands of a plan.

use std::collections::{BTreeMap, BTreeSet};

use slotmesh_protocol::resp::Value;

use crate::member::{Access, Member};
use crate::{Error, Peer, Plan, Step, Way, refuse};

// Each command has as many arguments as it needs, and none that it could act on.
const ADDSLOTS: &str = "CLUSTER ADDSLOTS -";
const FAILOVER: &str = "CLUSTER FAILOVER -";
const FORGET: &str = "CLUSTER FORGET -";
const MEET: &str = "CLUSTER MEET - -";
const MIGRATE: &str = "MIGRATE - - - - -";
const MOVESLOTS: &str = "CLUSTER MOVESLOTS - - - -";
const REPLICATE: &str = "CLUSTER REPLICATE -";
const RESET: &str = "CLUSTER RESET -";
const SETSLOT: &str = "CLUSTER SETSLOT - -";

pub(super) async fn check(plan: &Plan, access: &Access) -> Result<(), Error> {
    let mut needs = BTreeMap::<_, BTreeSet<&str>>::new();
    for (peer, command) in plan.steps.iter().flat_map(|step| commands(step, &plan.members)) {
        needs.entry(peer.id).or_default().insert(command);
    }
    for peer in &plan.members {
        if let Some(commands) = needs.remove(&peer.id) {
            check_rights(peer.connect(access).await?, &Vec::from_iter(commands)).await?;
        }
    }
    Ok(())
}

fn commands<'a>(step: &'a Step, members: &'a [Peer]) -> Vec<(&'a Peer, &'static str)> {
    match step {
        Step::Assign { to, .. } => vec![(to, ADDSLOTS)],
        Step::Renew { node } => vec![(node, RESET)],
        Step::Meet { nodes } => nodes.iter().map(|node| (node, MEET)).collect(),
        Step::Replicate { node, .. } => vec![(node, REPLICATE)],
        Step::Move(it) if it.way == Way::Whole => vec![(&it.from, MOVESLOTS)],
        Step::Move(it) => {
            let migrate = (it.keys > 0).then_some((&it.from, MIGRATE));
            [(&it.from, SETSLOT), (&it.to, SETSLOT)].into_iter().chain(migrate).collect()
        }
        Step::Close { node, .. } => vec![(node, SETSLOT)],
        Step::Promote { node, .. } => vec![(node, FAILOVER)],
        Step::Remove { node } => {
            members.iter().map(|it| (it, if it == node { RESET } else { FORGET })).collect()
        }
        Step::CopyFunctions { .. } | Step::Settle => Vec::new(),
    }
}

/// A server checks a command as it queues it, so this queues them in a transaction that never runs.
pub(crate) async fn check_rights(mut member: Member, commands: &[&str]) -> Result<(), Error> {
    if matches!(member.call(&["MULTI"]).await?, Value::Error(_)) {
        return Ok(());
    }
    for command in commands {
        let Value::Error(error) = member.call(&Vec::from_iter(command.split(' '))).await? else {
            continue;
        };
        // The key is made up, so its denial means nothing.
        let is_denied = error.starts_with("NOPERM") && !error.contains(" key");
        if is_denied || error.starts_with("ERR unknown command") {
            let name = command.trim_end_matches([' ', '-']);
            refuse!("{} refuses {name}: {error}", member.address());
        }
    }
    Ok(())
}
