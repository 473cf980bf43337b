//! Forms a cluster out of empty nodes.

use std::fmt;
use std::ops::RangeInclusive;

use slotmesh_protocol::slot::{SLOT_COUNT, Slot};
use slotmesh_protocol::topology::{Address, NodeFlags};

use super::survey::ask;
use super::{Control, Error, Peer, Plan, Slots, Step, refuse};
use crate::member::{Access, Member};

/// One shard of the planned cluster.
#[derive(Debug, PartialEq, Eq)]
pub struct ShardPlan {
    pub slots: RangeInclusive<usize>,
    pub master: Address,
    pub replicas: Vec<Address>,
}

/// Which node becomes what.
#[derive(Debug)]
pub struct CreatePlan {
    pub shards: Vec<ShardPlan>,
}

impl CreatePlan {
    /// Splits the slots evenly, spreads the masters over the hosts, and puts each replica on
    /// another host than the rest of its shard where it can. On one host, the first nodes are the
    /// masters and the others replicate them in turn.
    pub fn new(addresses: &[Address], replicas_per_master: usize) -> Result<Self, Error> {
        let count = addresses.len() / replicas_per_master.saturating_add(1);
        if !(1..=SLOT_COUNT).contains(&count) {
            let nodes = addresses.len();
            return Err(Error::Refused(format!(
                "{nodes} nodes cannot form shards of one master and {replicas_per_master} replicas"
            )));
        }
        let mut spare = interleave_hosts(addresses);
        let bound = |index: usize| (index * SLOT_COUNT + count / 2) / count;
        let shard = |(index, master)| ShardPlan {
            slots: bound(index)..=bound(index + 1) - 1,
            master,
            replicas: Vec::new(),
        };
        let mut shards: Vec<ShardPlan> = spare.drain(..count).enumerate().map(shard).collect();
        for turn in 0..spare.len() {
            let shard = &mut shards[turn % count];
            let crowding = |candidate: &Address| {
                let neighbours =
                    shard.replicas.iter().filter(|replica| replica.host == candidate.host).count();
                (candidate.host == shard.master.host, neighbours)
            };
            let best = (0..spare.len()).min_by_key(|&index| crowding(&spare[index])).unwrap_or(0);
            shard.replicas.push(spare.remove(best));
        }
        separate_from_masters(&mut shards);
        Ok(Self { shards })
    }

    /// The masters, and then the replicas, each with the index of its shard.
    fn places(&self) -> Vec<(&Address, usize)> {
        let shards = self.shards.iter().zip(0..);
        let replicas =
            shards.clone().flat_map(|(it, at)| it.replicas.iter().map(move |it| (it, at)));
        shards.map(|(shard, index)| (&shard.master, index)).chain(replicas).collect()
    }

    /// Connects to every node, masters first, and checks that each can take its place.
    pub async fn check(&self, access: &Access) -> Result<Vec<Member>, Error> {
        let members = self.steps(access).await?.members;
        let attempts = Vec::from_iter(members.iter().map(|peer| peer.connect(access)));
        Ok(futures_util::future::try_join_all(attempts).await?)
    }

    /// Refuses unless each node is empty and alone, or as an interrupted run of this plan left it.
    pub async fn steps(&self, access: &Access) -> Result<Plan, Error> {
        let places = self.places();
        let answers = Vec::from_iter(places.iter().map(|(address, _)| ask(address, None, access)));
        let answers = futures_util::future::try_join_all(answers).await?;
        let peer = |at: usize| Peer { id: answers[at].0.id, address: places[at].0.clone() };
        let members = Vec::from_iter((0..places.len()).map(peer));
        let (mut steps, mut replications, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
        for (index, ((node, answer), &(address, shard))) in answers.iter().zip(&places).enumerate()
        {
            let (range, master) = (&self.shards[shard].slots, peer(shard));
            let slots = Slots::from_iter(
                Slot::all().filter(|it| index == shard && range.contains(&it.index())),
            );
            let knows_others = answer.view.nodes.iter().any(|known| {
                !known.flags.contains(NodeFlags::HANDSHAKE)
                    && members.iter().all(|it| it.id != known.id)
            });
            let is_blank = node.slots.is_empty() && node.is_master();
            let is_placed =
                node.slots == *slots && node.master_id == (index != shard).then_some(master.id);
            if members[..index].iter().any(|earlier| earlier.id == node.id) {
                refuse!("{address} is listed twice");
            } else if knows_others || !(is_blank || is_placed) {
                refuse!("{address} already belongs to a cluster");
            } else if is_blank && answer.info.keys() > 0 {
                refuse!("{address} holds keys");
            } else if is_blank && index == shard {
                steps.push(Step::Assign { slots, to: master });
            } else if is_blank {
                if address.host == master.address.host
                    && places.iter().any(|it| it.0.host != address.host)
                {
                    warnings.push(format!("{address} is on the same host as its master"));
                }
                replications.push(Step::Replicate { node: peer(index), master });
            }
        }
        steps.push(Step::Meet { nodes: members.clone() });
        steps.extend(replications.into_iter().chain([Step::Settle]));
        Plan { steps, warnings, members, ..Plan::default() }.checked(access).await
    }

    /// Forms the cluster, and returns once it serves every slot and its replicas are in sync.
    pub async fn run(&self, access: &Access) -> Result<(), Error> {
        self.steps(access).await?.run(access, &Control::default()).await
    }
}

/// The first node of each host, then the second of each, and so on.
fn interleave_hosts(addresses: &[Address]) -> Vec<Address> {
    let rank = |index: usize| {
        addresses[..index].iter().filter(|other| other.host == addresses[index].host).count()
    };
    let mut order: Vec<usize> = (0..addresses.len()).collect();
    order.sort_by_cached_key(|&index| rank(index));
    order.into_iter().map(|index| addresses[index].clone()).collect()
}

/// The last shards to be assigned can end up with a replica on their master's host. This swaps such
/// replicas with those of other shards.
fn separate_from_masters(shards: &mut [ShardPlan]) {
    let places: Vec<(usize, usize)> = shards
        .iter()
        .enumerate()
        .flat_map(|(shard, plan)| (0..plan.replicas.len()).map(move |at| (shard, at)))
        .collect();
    for &(shard, at) in &places {
        let host = shards[shard].master.host.clone();
        let suits = |&&(other, at): &&(usize, usize)| {
            shards[other].master.host != host && shards[other].replicas[at].host != host
        };
        if shards[shard].replicas[at].host == host
            && let Some(&(other, other_at)) = places.iter().find(suits)
            && let Ok([ours, theirs]) = shards.get_disjoint_mut([shard, other])
        {
            std::mem::swap(&mut ours.replicas[at], &mut theirs.replicas[other_at]);
        }
    }
}

impl fmt::Display for CreatePlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for ShardPlan { slots, master, replicas } in &self.shards {
            write!(
                f,
                "slots {:<12} master {master}",
                format!("{}-{}", slots.start(), slots.end())
            )?;
            replicas.iter().try_for_each(|replica| write!(f, "  replica {replica}"))?;
            writeln!(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(addresses: &str, replicas: usize) -> Result<CreatePlan, Error> {
        CreatePlan::new(
            &addresses.split(' ').map(|text| Address::parse(text).unwrap()).collect::<Vec<_>>(),
            replicas,
        )
    }

    #[test]
    fn slots_are_split_as_redis_cli_splits_them() {
        assert_eq!(
            plan("h:1 h:2 h:3 h:4 h:5 h:6", 1).unwrap().to_string(),
            "slots 0-5460       master h:1  replica h:4\n\
             slots 5461-10922   master h:2  replica h:5\n\
             slots 10923-16383  master h:3  replica h:6\n"
        );
    }

    #[test]
    fn no_host_holds_two_masters_or_a_master_and_its_replica() {
        let shards = plan("a:1 a:2 b:1 b:2 c:1 c:2", 1).unwrap().shards;
        assert_eq!(
            shards.iter().map(|shard| &shard.master.host).collect::<Vec<_>>(),
            ["a", "b", "c"]
        );
        assert!(
            shards.iter().all(|shard| shard.replicas[0].host != shard.master.host),
            "{shards:?}"
        );
    }

    #[test]
    fn too_few_nodes_are_refused() {
        assert!(matches!(plan("a:1", 1), Err(Error::Refused(_))));
    }
}
