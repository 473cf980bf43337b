//! Brings nodes together, and waits for gossip and replication to finish what was started.

use std::collections::BTreeSet;
use std::time::Duration;

use slotmesh_protocol::topology::{NodeFlags, Topology};

use super::Error;
use super::control::Wait;
use crate::member::{Info, Member};

/// Each node is introduced to this many others at most; gossip does the rest.
const MAX_INTRODUCTIONS: usize = 16;

/// Introduces nodes that do not know each other, or that know each other by an outdated address.
pub async fn introduce(members: &mut [Member]) -> Result<(), Error> {
    let mut contacts = Vec::new();
    for member in members.iter_mut() {
        contacts.push((member.ip().to_string(), member.topology().await?.1));
    }
    for member in members {
        let (view, myself) = member.topology().await?;
        let others = contacts.iter().filter(|(_, other)| other.id != myself.id);
        for (ip, other) in Vec::from_iter(others.take(MAX_INTRODUCTIONS)) {
            if view.node(other.id).is_none_or(|known| known.address.port != other.address.port) {
                let (port, bus_port) = (other.address.port.to_string(), other.bus_port.to_string());
                member.run(&["CLUSTER", "MEET", ip, &port, &bus_port]).await?;
            }
        }
    }
    Ok(())
}

/// Waits until the nodes agree on roles and slots, serve every slot, and replicate.
pub async fn await_settled(members: &mut [Member], patience: Duration) -> Result<(), Error> {
    let wait = Wait::up_to(patience);
    while let Some(obstacle) = unsettled(members).await? {
        wait.pause(obstacle).await?;
    }
    Ok(())
}

/// What still has to happen, in words.
pub(super) async fn unsettled(members: &mut [Member]) -> Result<Option<String>, Error> {
    let mut agreed: Option<Topology> = None;
    for member in members {
        let ((view, myself), info) = (member.topology().await?, member.info().await?);
        let unwell = NodeFlags::HANDSHAKE | NodeFlags::PFAIL | NodeFlags::FAIL;
        let problem = if view.nodes.iter().any(|node| node.flags.intersects(unwell)) {
            "cannot reach every other node"
        } else if info.text("cluster_state") != "ok" {
            "says that the cluster is down"
        } else if !myself.is_master() && !info.is_in_sync() {
            "has not synchronised with its master"
        } else if !same_layout(agreed.get_or_insert_with(|| view.clone()), &view) {
            "disagrees with the others about roles or slots"
        } else {
            continue;
        };
        return Ok(Some(format!("{} {problem}", member.address())));
    }
    Ok(None)
}

fn same_layout(a: &Topology, b: &Topology) -> bool {
    let layout = |view: &Topology| -> BTreeSet<_> {
        view.nodes
            .iter()
            .map(|node| (node.id, node.master_id, node.slots.ranges().collect::<Vec<_>>()))
            .collect()
    };
    layout(a) == layout(b)
}

/// Waits until each connected replica among the nodes has all that its master has now.
pub async fn await_caught_up(members: &mut [Member], patience: Duration) -> Result<(), Error> {
    let mut nodes = Vec::new();
    for member in members.iter_mut() {
        nodes.push((
            member.topology().await?.1,
            member.info().await?.number::<u64>("master_repl_offset"),
        ));
    }
    for (member, (node, _)) in members.iter_mut().zip(&nodes) {
        let Some((_, wanted)) = nodes.iter().find(|(master, _)| Some(master.id) == node.master_id)
        else {
            continue;
        };
        let is_behind =
            |info: Info| info.is_in_sync() && info.number::<u64>("slave_repl_offset") < *wanted;
        let wait = Wait::up_to(patience);
        while is_behind(member.info().await?) {
            wait.pause(format!("{} is still behind its master", member.address())).await?;
        }
    }
    Ok(())
}
