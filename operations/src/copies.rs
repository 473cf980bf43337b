//! Compares the copies of a shard's data that its nodes hold.

use std::cmp::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::NodeId;

use super::control::Wait;
use super::usage::count_keys;
use super::{Error, Peer, Plan, refuse};
use crate::member::{Access, Info, Member, MemberError, field};

/// A replica with a link that has not reached an offset after this long is behind.
const CATCH_UP: Duration = Duration::from_secs(2);

/// What one node holds of its shard.
pub(super) struct ShardCopy {
    pub(super) peer: Peer,
    pub(super) info: Info,
    /// The number of keys in the shard's slots. A replica that has changed shards still has its old
    /// keys, which do not count.
    pub(super) keys: u64,
    /// Whether it holds the shard's data as of some moment, however long ago.
    pub(super) has_synced: bool,
}

/// The nodes of one shard that answered when a plan was made.
pub(super) struct Shard<'a> {
    pub(super) plan: &'a Plan,
    pub(super) master: NodeId,
    pub(super) access: &'a Access,
}

impl Shard<'_> {
    pub(super) async fn copies(&self) -> Result<Vec<ShardCopy>, MemberError> {
        self.ask_all().await.into_iter().collect()
    }

    pub(super) async fn copies_that_answer(&self) -> Vec<ShardCopy> {
        self.ask_all().await.into_iter().flatten().collect()
    }

    async fn ask_all(&self) -> Vec<Result<ShardCopy, MemberError>> {
        let belongs = |peer: &&Peer| {
            let master = self.plan.layout.get(&peer.id).and_then(|(master, _)| *master);
            master.unwrap_or(peer.id) == self.master
        };
        let peers = self.plan.members.iter().filter(belongs);
        join_all(Vec::from_iter(peers.map(|peer| self.copy_on(peer)))).await
    }

    async fn copy_on(&self, peer: &Peer) -> Result<ShardCopy, MemberError> {
        let mut member = peer.connect(self.access).await?;
        let info = Info::parse(&member.run(&["INFO"]).await?);
        let (mut keys, mut has_synced) = (info.keys(), true);
        if info.is_replica() && !info.is_in_sync() && !info.is_loading() {
            if let Some((_, slots)) = self.plan.layout.get(&self.master) {
                let counts = count_keys(&mut member, slots, &info.databases()).await?;
                keys = counts.into_iter().fold(0, u64::saturating_add);
            }
            has_synced = if info.divergence().is_some() {
                true
            } else if info.is_slotmesh() {
                let myself = shard_entry(&mut member, peer.id).await?;
                myself.as_ref().and_then(|it| field(it, "health")?.as_str()) != Some("loading")
            } else {
                let had_link = info.text("master_link_down_since_seconds") != "-1";
                keys > 0 || (had_link && info.keys() == 0)
            };
        }
        Ok(ShardCopy { peer: peer.clone(), info, keys, has_synced })
    }

    /// The copy on `heir`, the replica to be promoted. Refuses if another node has a better copy.
    pub(super) async fn confirm_heir(
        &self,
        heir: &Peer,
        copies: &[ShardCopy],
    ) -> Result<ShardCopy, Error> {
        if let Some(loading) = copies.iter().find(|it| it.info.is_loading()) {
            refuse!("{} is loading its data: wait until it has, or stop it", loading.peer);
        }
        let wait = Wait::up_to(CATCH_UP);
        loop {
            // Read after the others, so that writes that go on do not make it look behind.
            let own = self.copy_on(heir).await?;
            let better = copies.iter().filter(|it| it.peer != *heir && it.is_better_than(&own));
            let Some(better) = best(better) else { return Ok(own) };
            if own.info.is_in_sync() && wait.pause(String::new()).await.is_ok() {
                continue;
            }
            let (other, keys, flaw) = (&better.peer, better.keys, own.flaw());
            let advice = match better.info.is_replica() {
                true => "promote that one",
                false => "let the replica catch up",
            };
            refuse!(
                "{heir} {flaw}, and {other} has a better copy ({keys} keys against {}): \
                 {advice}, or stop {other} to give its data up",
                own.keys
            );
        }
    }
}

pub(super) fn best<'a>(copies: impl Iterator<Item = &'a ShardCopy>) -> Option<&'a ShardCopy> {
    let is_preferred = |a: &ShardCopy, b: &ShardCopy| {
        a.is_better_than(b) || (!b.is_better_than(a) && a.standing() > b.standing())
    };
    copies.reduce(|best, other| if is_preferred(other, best) { other } else { best })
}

impl ShardCopy {
    pub(super) fn offset(&self) -> u64 {
        self.info.number("master_repl_offset")
    }

    /// Decides between copies of which neither is better.
    fn standing(&self) -> (bool, bool) {
        (self.info.is_in_sync(), self.has_synced && self.info.divergence().is_none())
    }

    /// What is wrong with a replica that is not the best copy.
    fn flaw(&self) -> &'static str {
        match (self.has_synced, self.info.divergence()) {
            (_, Some(_)) => "has failed to apply a write",
            (false, _) => "has never finished a sync",
            (true, _) => "is behind",
        }
    }

    /// Whether something would be lost if `other` replaced this copy.
    pub(super) fn is_better_than(&self, other: &ShardCopy) -> bool {
        if !self.has_synced || !other.has_synced {
            return self.has_synced && self.keys > 0;
        }
        match (self.info.divergence().is_some(), other.info.divergence().is_some()) {
            (true, false) => self.keys > 0 && other.keys == 0 && self.progress(other).is_none(),
            // A replica that has diverged holds the writes up to its offset, and perhaps a few more.
            (false, true) => self.progress(other).map_or(self.keys > 0, Ordering::is_ge),
            _ => match self.progress(other) {
                Some(order) => order.is_gt(),
                None if self.info.is_replica() => self.keys > other.keys,
                None => self.keys > 0,
            },
        }
    }

    /// Compares replication offsets, which is valid only if one replication stream continues the
    /// other.
    fn progress(&self, other: &ShardCopy) -> Option<Ordering> {
        let continues = |later: &ShardCopy, earlier: &ShardCopy| {
            let ([id, former_id], [earlier_id, _]) =
                (later.info.stream_ids(), earlier.info.stream_ids());
            let branched_at: u64 = later.info.number("second_repl_offset");
            id == earlier_id || (former_id == earlier_id && earlier.offset() < branched_at)
        };
        (continues(self, other) || continues(other, self))
            .then(|| self.offset().cmp(&other.offset()))
    }
}

/// What `CLUSTER SHARDS` says of a node. Before Redis 7 there is no such command.
pub(super) async fn shard_entry(
    member: &mut Member,
    id: NodeId,
) -> Result<Option<Value>, MemberError> {
    let shards = member.call(&["CLUSTER", "SHARDS"]).await?;
    let shards = shards.as_array().unwrap_or_default().iter();
    let mut nodes = shards.filter_map(|shard| field(shard, "nodes")?.as_array()).flatten();
    Ok(nodes.find(|node| field(node, "id").and_then(Value::as_str) == Some(id.as_str())).cloned())
}

#[cfg(test)]
mod tests {
    use slotmesh_protocol::topology::Address;

    use super::*;

    fn replica(stream: &str, offset: u64, keys: u64, more: &str) -> ShardCopy {
        let info =
            format!("role:slave\nmaster_replid:{stream}\nmaster_repl_offset:{offset}\n{more}");
        let peer = Peer { id: NodeId::from_random([0; 20]), address: Address::default() };
        ShardCopy { peer, info: Info::parse(&info), keys, has_synced: true }
    }

    #[track_caller]
    fn check_better(better: &ShardCopy, worse: &ShardCopy) {
        assert!(better.is_better_than(worse) && !worse.is_better_than(better));
    }

    #[test]
    fn offsets_count_within_one_history_and_keys_between_two() {
        let old = replica("a", 100, 50, "");
        check_better(&replica("a", 200, 0, ""), &old);
        check_better(&replica("b", 200, 0, "master_replid2:a\nsecond_repl_offset:101"), &old);
        check_better(&old, &replica("b", 200, 9, "master_replid2:a\nsecond_repl_offset:90"));
        check_better(&old, &replica("c", 900, 9, ""));
        check_better(&old, &replica("c", 900, 0, "role:master"));
        check_better(&old, &ShardCopy { has_synced: false, ..replica("c", 900, 0, "") });
    }

    #[test]
    fn a_diverged_copy_is_preferred_only_to_none() {
        let diverged = replica("a", 200, 50, "replica_diverged:1");
        check_better(&replica("a", 200, 10, ""), &diverged);
        let behind = replica("a", 100, 10, "");
        assert!(!behind.is_better_than(&diverged));
        for pair in [[&diverged, &behind], [&behind, &diverged]] {
            assert_eq!(best(pair.into_iter()).unwrap().keys, 10);
        }
        check_better(&diverged, &ShardCopy { has_synced: false, ..replica("c", 0, 0, "") });
        check_better(&diverged, &replica("c", 0, 0, "role:master"));
    }
}
