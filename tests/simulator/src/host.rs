//! A machine: its address, clocks and disk, and the node's process if that is running.

use std::net::{IpAddr, Ipv4Addr};

use slotmesh_cluster::{Clock, Cluster, Duty, Settings};
use slotmesh_core::topology::NodeId;

use crate::data::{Log, Replication};
use crate::network::Packet;

const UNIX_START_MS: u64 = 1_800_000_000_000;

/// The address with this number, in a range kept for benchmarks.
pub(crate) fn ip(number: u32) -> IpAddr {
    IpAddr::V4(Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + number))
}

#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) id: NodeId,
    pub(crate) ip: IpAddr,
    pub(crate) settings: Settings,
    /// How fast its clocks run, in thousandths of true time.
    pub(crate) clock_rate: u64,
    pub(crate) wall_skew_ms: i64,
    pub(crate) nodes_file: String,
    /// The data as of its last stop.
    pub(crate) saved_log: Log,
    /// Whether that data says that it has diverged.
    pub(crate) saved_divergence: bool,
    /// Counts its starts.
    pub(crate) run: u32,
    pub(crate) process: Option<Process>,
}

#[derive(Debug)]
pub(crate) struct Process {
    pub(crate) cluster: Cluster,
    pub(crate) replication: Replication,
    /// While the process is frozen, what the kernel holds for it.
    pub(crate) frozen: Option<Vec<Packet>>,
    pub(crate) wake_at: Option<u64>,
    pub(crate) stopping: bool,
}

impl Process {
    pub(crate) fn new(cluster: Cluster, log: Log) -> Process {
        let replication = Replication::new(log, cluster.duty());
        Process { cluster, replication, frozen: None, wake_at: None, stopping: false }
    }

    pub(crate) fn is_master(&self) -> bool {
        self.cluster.duty() == Duty::Lead
    }
}

impl Host {
    pub(crate) fn clock(&self, now_ms: u64) -> Clock {
        let monotonic_ms = now_ms * self.clock_rate / 1000;
        let unix_ms = (UNIX_START_MS + monotonic_ms).saturating_add_signed(self.wall_skew_ms);
        Clock { monotonic_ms, unix_ms }
    }

    /// The true time at which its monotonic clock reaches a value.
    pub(crate) fn true_time_ms(&self, monotonic_ms: u64) -> u64 {
        (monotonic_ms * 1000).div_ceil(self.clock_rate)
    }

    /// The process, if it is running and not frozen.
    pub(crate) fn awake(&self) -> Option<&Process> {
        self.process.as_ref().filter(|process| process.frozen.is_none())
    }

    pub(crate) fn awake_mut(&mut self) -> Option<&mut Process> {
        self.process.as_mut().filter(|process| process.frozen.is_none())
    }
}
