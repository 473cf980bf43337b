//! The shape and settings of a simulated deployment, and what it promises under them.

pub(super) const SHARDS: usize = 3;
pub(super) const NODE_TIMEOUT_MS: u64 = 1000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    /// For each shard.
    pub(super) replicas: usize,
    pub(super) sync_replication: bool,
    /// With `appendfsync always`.
    pub(super) aof: bool,
    pub(super) strict: bool,
    pub(super) harshness: Harshness,
}

/// The worst faults of a run. Each level includes the one before it, and promises less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Harshness {
    /// Delay, slot moves, orderly failovers, and nodes that join and leave.
    Maintenance,
    /// Connections break, and proxies die.
    BrokenConnections,
    /// Nodes die, freeze, are cut off or fill their disks.
    FailingNodes,
}

impl Setup {
    pub(super) fn draw(rng: &mut fastrand::Rng) -> Setup {
        use Harshness::*;
        Setup {
            replicas: rng.usize(1..=2),
            sync_replication: rng.bool(),
            aof: rng.bool(),
            strict: rng.bool(),
            harshness: [Maintenance, BrokenConnections, FailingNodes, FailingNodes][rng.usize(..4)],
        }
    }

    /// Whether a write that was acknowledged must survive.
    pub(super) fn is_durable(&self) -> bool {
        self.sync_replication || self.is_linearizable()
    }

    /// Whether reads are in one order with all writes. With a failing master, a read may be stale or
    /// see a write that is lost.
    pub(super) fn is_linearizable(&self) -> bool {
        self.harshness < Harshness::FailingNodes
    }

    pub(super) fn node_flags(&self) -> String {
        let word = |is_on| if is_on { "yes" } else { "no" };
        format!(
            "--cluster-enabled yes --cluster-node-timeout {NODE_TIMEOUT_MS} --enable-debug-command yes \
             --sync-replication {} --appendonly {} --appendfsync always --auto-aof-rewrite-min-size 8kb \
             --repl-backlog-size 16kb --cluster-allow-replica-migration no --databases 2",
            word(self.sync_replication),
            word(self.aof),
        )
    }

    pub(super) fn proxy_flags(&self) -> String {
        format!("--threads 2 --consistency {}", if self.strict { "strict" } else { "fast" })
    }
}
