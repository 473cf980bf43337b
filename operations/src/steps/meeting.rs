//! The steps that bring nodes together.
//!
//! For a minute after `CLUSTER FORGET`, nodes ban the forgotten ID and tell each other to drop it.
//! `CLUSTER MEET` gets past the ban, but only until the next such message. No command lifts it. So
//! an empty node comes back under a new ID, and one that must keep its ID waits the minute out.

use std::time::{Duration, Instant};

use slotmesh_protocol::topology::NodeId;

use super::Run;
use crate::control::{PATIENCE, Wait};
use crate::member::Member;
use crate::settle::introduce;
use crate::{Error, Peer};

/// Nodes that have not met after this long are introduced again.
const REPEAT: Duration = Duration::from_secs(3);
/// A node that the others have kept for this long is not banned.
const PROBATION: Duration = Duration::from_secs(4);

/// Gives the ID that the node has afterwards.
pub(super) async fn renew(run: &Run<'_>, node: &Peer) -> Result<NodeId, Error> {
    for peer in run.plan.members.iter().filter(|peer| *peer != node) {
        // An earlier run may have introduced it since the plan was made.
        if run.connect(peer).await?.topology().await?.0.node(node.id).is_some() {
            return Ok(node.id);
        }
    }
    let mut member = run.connect(node).await?;
    if !member.topology().await?.1.slots.is_empty() || member.info().await?.keys() > 0 {
        return Err(Error::Failed(format!("{node} is no longer empty")));
    }
    member.run(&["CLUSTER", "RESET", "HARD"]).await?;
    Ok(member.topology().await?.1.id)
}

pub(super) async fn meet(run: &Run<'_>, nodes: &[Peer]) -> Result<(), Error> {
    let (mut members, peers) = (run.connect_members().await?, &run.plan.members);
    let may_be_banned =
        !run.plan.forms_cluster() && has_veteran(&mut members, peers, nodes).await?;
    if nodes.len() == members.len() {
        number_epochs(&mut members).await?;
    }
    introduce(&mut members).await?;
    let (wait, mut introduced) = (Wait::up_to(PATIENCE), Instant::now());
    let (mut first_unsure, mut met_since) = (0, None);
    loop {
        let Some((host, guest)) = strangers(&mut members, peers, first_unsure).await? else {
            if !may_be_banned || met_since.get_or_insert_with(Instant::now).elapsed() > PROBATION {
                return Ok(());
            }
            first_unsure = 0;
            run.pause(&wait, 0.5, "the nodes have yet to keep each other".into()).await?;
            continue;
        };
        (first_unsure, met_since) = (host, None);
        if introduced.elapsed() > REPEAT {
            if may_be_banned {
                introduce(&mut members).await?;
            }
            let (ip, (_, own)) = (members[guest].ip(), members[guest].topology().await?);
            let words = [ip.to_string(), own.address.port.to_string(), own.bus_port.to_string()];
            members[host].run(&["CLUSTER", "MEET", &words[0], &words[1], &words[2]]).await?;
            introduced = Instant::now();
        }
        let why = match may_be_banned {
            true => "; a node that was forgotten is kept out for a minute",
            false => " on the bus port",
        };
        run.pause(&wait, 0.5, format!("{} has not met {}{why}", peers[host], peers[guest])).await?;
    }
}

/// Whether one of `nodes` has been in a cluster under its present ID.
async fn has_veteran(
    members: &mut [Member],
    peers: &[Peer],
    nodes: &[Peer],
) -> Result<bool, Error> {
    for (member, peer) in members.iter_mut().zip(peers) {
        if nodes.contains(peer) && member.info().await?.number::<u64>("cluster_current_epoch") > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Distinct epochs spare the nodes of a new cluster a round of collisions.
async fn number_epochs(members: &mut [Member]) -> Result<(), Error> {
    for (member, epoch) in members.iter_mut().zip(1_u64..) {
        // One that has an epoch, or has met another, refuses.
        member.call(&["CLUSTER", "SET-CONFIG-EPOCH", &epoch.to_string()]).await?;
    }
    Ok(())
}

/// The indexes of a member, from `first` on, and of a peer that it does not know.
async fn strangers(
    members: &mut [Member],
    peers: &[Peer],
    first: usize,
) -> Result<Option<(usize, usize)>, Error> {
    for (host, member) in members.iter_mut().enumerate().skip(first) {
        let (view, _) = member.topology().await?;
        if let Some(guest) = peers.iter().position(|peer| view.node(peer.id).is_none()) {
            return Ok(Some((host, guest)));
        }
    }
    Ok(None)
}
