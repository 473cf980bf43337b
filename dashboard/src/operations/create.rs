//! Forms a cluster out of empty nodes.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use slotmesh_protocol::slot::SLOT_COUNT;
use slotmesh_protocol::topology::Address;

use super::settle::{await_known, await_settled, introduce};
use super::{Error, connect_all};
use crate::member::{Access, Member};

const PATIENCE: Duration = Duration::from_secs(90);

/// One shard of a cluster to be.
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

    /// Connects to every node, masters first, and checks that each is empty, alone and distinct.
    pub async fn check(&self, access: &Access) -> Result<Vec<Member>, Error> {
        let masters = self.shards.iter().map(|shard| &shard.master);
        let addresses: Vec<Address> =
            masters.chain(self.shards.iter().flat_map(|shard| &shard.replicas)).cloned().collect();
        let mut members = connect_all(&addresses, access).await?;
        let mut ids = Vec::new();
        for member in &mut members {
            let (view, myself) = member.topology().await?;
            let problem = if ids.contains(&myself.id) {
                "is listed twice"
            } else if view.nodes.len() > 1 || !myself.slots.is_empty() {
                "already belongs to a cluster"
            } else if member.info().await?.keys() > 0 {
                "holds keys"
            } else {
                ids.push(myself.id);
                continue;
            };
            return Err(Error::Refused(format!("{} {problem}", member.address())));
        }
        Ok(members)
    }

    /// Forms the cluster, and returns once it serves every slot and its replicas are in step.
    pub async fn run(&self, access: &Access) -> Result<(), Error> {
        let mut members = self.check(access).await?;
        let mut master_ids = Vec::new();
        for (member, shard) in members.iter_mut().zip(&self.shards) {
            let (first, last) = (shard.slots.start().to_string(), shard.slots.end().to_string());
            member.run(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]).await?;
            master_ids.push(member.topology().await?.1.id);
        }
        // Distinct epochs spare the nodes a round of collisions.
        for (member, epoch) in members.iter_mut().zip(1_u64..) {
            if member.topology().await?.1.config_epoch.0 == 0 {
                member.run(&["CLUSTER", "SET-CONFIG-EPOCH", &epoch.to_string()]).await?;
            }
        }
        introduce(&mut members).await?;
        let followed = self
            .shards
            .iter()
            .zip(master_ids)
            .flat_map(|(shard, id)| shard.replicas.iter().map(move |_| id));
        for (replica, master) in members[self.shards.len()..].iter_mut().zip(followed) {
            await_known(replica, master, PATIENCE).await?;
            replica.run(&["CLUSTER", "REPLICATE", master.as_str()]).await?;
        }
        await_settled(&mut members, PATIENCE).await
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

/// The last shards to choose can be left with a replica beside its master: trade it away.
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
