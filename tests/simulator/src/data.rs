//! A model of the data: each shard has a log of writes, which replicas copy from their master.

use slotmesh_cluster::{Clock, Cluster, Data, Duty, Offset, State};
use slotmesh_core::topology::NodeId;

use crate::checks::Violation;
use crate::host::Host;
use crate::world::{Sabotage, World};

/// Writes, each with a number that no other has. The offset is their count.
pub(crate) type Log = Vec<u32>;

/// One process's data, and its replication.
#[derive(Debug)]
pub(crate) struct Replication {
    pub(crate) log: Log,
    duty: Duty,
    pub(crate) linked: bool,
    /// It could not apply the write that follows its log, and will not sync before this time.
    pub(crate) diverged_until_ms: Option<u64>,
    /// For [`Sabotage::HideDivergence`].
    pub(crate) hides_divergence: bool,
    /// Whether it has held a shard's data, as a master or through a sync.
    pub(crate) ever_synced: bool,
    /// Whether it is still the master that it was started as.
    restarted_master: bool,
    acknowledged: Vec<(NodeId, Offset)>,
    /// The log up to here is not this master's to report as done.
    reported: usize,
}

impl Replication {
    pub(crate) fn new(log: Log, duty: Duty) -> Replication {
        Replication {
            duty,
            linked: false,
            diverged_until_ms: None,
            hides_divergence: false,
            ever_synced: !log.is_empty(),
            restarted_master: duty == Duty::Lead,
            acknowledged: Vec::new(),
            reported: log.len(),
            log,
        }
    }

    /// Tells the protocol the time, and the state of the data.
    pub(crate) fn advance(&self, cluster: &mut Cluster, clock: Clock) {
        cluster.set_diverged(self.diverged_until_ms.is_some() && !self.hides_divergence);
        cluster.set_key_count(self.log.len() as u64);
        let data = Data {
            offset: Offset(self.log.len() as u64),
            linked: self.linked,
            loading: false,
            is_empty: self.log.is_empty(),
            is_unplaced: false,
            writes_paused: cluster.pauses_writes(),
        };
        cluster.advance(clock, data);
    }

    pub(crate) fn obey(&mut self, duty: Duty) {
        if std::mem::replace(&mut self.duty, duty) != duty {
            (self.linked, self.restarted_master, self.reported) = (false, false, self.log.len());
            self.acknowledged.clear();
        }
    }
}

impl World {
    /// One step of a node's writing or copying.
    pub(crate) fn move_data(&mut self, index: usize) {
        match self.hosts[index].awake().map(|process| process.cluster.duty()) {
            Some(Duty::Lead) => self.write(index),
            Some(Duty::Follow { master, address }) => {
                let source = address.and_then(|it| self.network.addresses.get(&it.ip()).copied());
                self.copy(index, source.filter(|&source| self.hosts[source].id == master));
            }
            None => {}
        }
    }

    fn write(&mut self, index: usize) {
        let Some(process) = self.hosts[index].awake_mut() else { return };
        let (cluster, replication) = (&mut process.cluster, &mut process.replication);
        replication.diverged_until_ms = None;
        let Some(shard) = cluster.myself().slots().iter().next() else { return };
        if cluster.state() == State::Up && !cluster.pauses_writes() {
            replication.ever_synced = true;
            replication.log.push(self.rng.u32(..));
        }
        if cluster.settings().sync_replication {
            let confirmed = cluster.confirm(replication.acknowledged.iter().copied()).0 as usize;
            if confirmed > replication.reported {
                replication.reported = confirmed;
                self.checks.acknowledge(shard, &replication.log[..confirmed]);
            }
        }
    }

    /// Copies some of what is missing, and perhaps acknowledges it: replicas lag unevenly.
    fn copy(&mut self, index: usize, source: Option<usize>) {
        let feeds = |host: &Host| {
            host.awake().is_some_and(|it| it.is_master() && it.cluster.may_feed_replicas())
        };
        let source =
            source.filter(|&it| feeds(&self.hosts[it]) && self.network.passes_both_ways(index, it));
        let Some(Ok([replica, master])) = source.map(|it| self.hosts.get_disjoint_mut([index, it]))
        else {
            if let Some(process) = &mut self.hosts[index].process {
                process.replication.linked = false;
            }
            return;
        };
        let (id, master_id) = (replica.id, master.id);
        let (Some(replica), Some(master)) = (&mut replica.process, &mut master.process) else {
            return;
        };
        let (copy, original) = (&mut replica.replication, &mut master.replication);
        if copy.diverged_until_ms.is_some_and(|until_ms| self.now_ms < until_ms) {
            return;
        }
        if !copy.linked || !original.log.starts_with(&copy.log) {
            let is_poorer =
                copy.log.len() > original.log.len() && copy.log.starts_with(&original.log);
            if is_poorer && original.restarted_master {
                self.checks
                    .fail_if_lossless(Violation::Overwritten { replica: id, master: master_id });
            }
            copy.log.clone_from(&original.log);
            (copy.linked, copy.ever_synced) = (true, true);
            copy.diverged_until_ms = None;
        }
        let end = self.rng.usize(copy.log.len()..=original.log.len() + 2).min(original.log.len());
        copy.log.extend_from_slice(&original.log[copy.log.len()..end]);
        if replica.cluster.may_acknowledge() || self.options.sabotage == Some(Sabotage::IgnoreFence)
        {
            original.acknowledged.retain(|&(other, _)| other != id);
            original.acknowledged.push((id, Offset(copy.log.len() as u64)));
        }
    }
}
