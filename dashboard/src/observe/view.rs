//! The cluster as `/api/cluster` shows it. The names of these fields are public.

use serde::Serialize;
use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::{Address, NodeId};

use super::Health;
use super::proxies::ProxyView;
use slotmesh_operations::member::Info;
use slotmesh_operations::refusal::{disk_is_ok, memory_is_short};
use slotmesh_operations::{MoveRecord, Peer};

/// The first and last slot of a run.
pub(crate) type SlotRange = (u16, u16);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    Ok,
    Fail,
    /// No node answers.
    #[default]
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Master,
    Replica,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct ClusterView {
    pub state: State,
    pub current_epoch: u64,
    pub health: Health,
    pub observed_at_ms: u64,
    pub poll_interval_ms: u64,
    /// Slots whose master exists and is not lost.
    pub slots_served: usize,
    pub unassigned_slots: Vec<SlotRange>,
    /// In order of address.
    pub nodes: Vec<NodeView>,
    /// In order of address.
    pub proxies: Vec<ProxyView>,
    /// The whole moves that are running.
    pub moves: Vec<MoveRecord>,
    /// Why each seed failed, while no node has ever answered.
    pub seed_errors: Vec<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct NodeView {
    pub id: String,
    pub addr: String,
    /// As last known, while the node does not answer.
    pub metrics_addr: Option<String>,
    pub role: Role,
    pub master_id: Option<String>,
    pub config_epoch: u64,
    /// `pfail` or `fail` if any node says so; also `noaddr` and `nofailover`.
    pub flags: Vec<&'static str>,
    pub slots: Vec<SlotRange>,
    /// Slots that this node is handing to another, one key at a time.
    pub migrating_slots: Vec<u16>,
    /// The IDs of the nodes that hold this one to be PFAIL.
    pub pfail_by: Vec<String>,
    pub fail_by: Vec<String>,
    /// Why the dashboard's last poll failed.
    pub error: Option<String>,
    /// Whether another server answers at its address.
    pub replaced: bool,
    /// When it last answered the dashboard, if it ever has.
    pub last_seen_ms: Option<u64>,
    /// What the node itself says; absent while it does not answer.
    pub stats: Option<Stats>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Stats {
    /// Such as `slotmesh 0.1.0` or `redis 7.0.15`.
    pub server: String,
    /// Whether it keeps events, hot keys and the rest that a stock node lacks.
    pub extended: bool,
    pub run_id: String,
    pub uptime_seconds: u64,
    pub cluster_state: State,
    pub current_epoch: u64,
    /// Whether its slot map is the one shown.
    pub agrees: bool,
    pub loading: bool,
    pub keys: u64,
    pub clients: u64,
    pub ops_per_second: u64,
    /// Without the commands of dashboards, proxies and replication.
    pub requests_per_second: Option<f64>,
    pub used_memory_bytes: u64,
    /// 0 for no limit.
    pub maxmemory_bytes: u64,
    pub evicts: bool,
    /// Whether it is near its limit, and may have to refuse writes there.
    pub memory_is_short: bool,
    /// Absent if the node has not saved since it started.
    pub last_save_unix_seconds: Option<u64>,
    pub disk_ok: bool,
    /// Whether a master refuses writes for `min-replicas-to-write`.
    pub lacks_replicas: bool,
    /// Why a master refuses writes, if it does.
    pub write_refusal: Option<String>,
    pub replication_offset: u64,
    /// For a replica.
    pub link_up: Option<bool>,
    /// Whether a replica has failed to apply a write, so that its data is wrong until a full sync.
    pub diverged: bool,
    pub diverged_reason: Option<String>,
    /// Whether a replica is receiving a snapshot.
    pub syncing: bool,
    /// For a replica whose link is up, and whose master answers and streams to it.
    pub lag_bytes: Option<u64>,
    pub full_syncs: u64,
    pub partial_syncs: u64,
}

impl Stats {
    pub fn new(info: &Info, agrees: bool) -> Self {
        let is_replica = info.is_replica();
        Self {
            server: info.server().unwrap_or_default(),
            extended: false,
            run_id: info.text("run_id").into(),
            uptime_seconds: info.number("uptime_in_seconds"),
            cluster_state: if info.text("cluster_state") == "ok" { State::Ok } else { State::Fail },
            current_epoch: info.number("cluster_current_epoch"),
            agrees,
            loading: info.is_loading(),
            keys: info.keys(),
            clients: info.number("connected_clients"),
            ops_per_second: info.number("instantaneous_ops_per_sec"),
            requests_per_second: None,
            used_memory_bytes: info.number("used_memory"),
            maxmemory_bytes: info.number("maxmemory"),
            evicts: info.text("maxmemory_policy").starts_with("allkeys"),
            memory_is_short: memory_is_short(info),
            last_save_unix_seconds: (info.text("rdb_saves") != "0")
                .then(|| info.number("rdb_last_save_time")),
            disk_ok: disk_is_ok(info),
            replication_offset: info.number(if is_replica {
                "slave_repl_offset"
            } else {
                "master_repl_offset"
            }),
            link_up: is_replica.then(|| info.text("master_link_status") == "up"),
            syncing: info.text("master_sync_in_progress") == "1",
            diverged: info.divergence().is_some(),
            diverged_reason: info.divergence().map(String::from),
            lacks_replicas: false,
            write_refusal: None,
            lag_bytes: None,
            full_syncs: info.number("sync_full"),
            partial_syncs: info.number("sync_partial_ok"),
        }
    }

    /// Whether it is a replica that has its link, and has applied all that came over it.
    pub fn is_in_sync(&self) -> bool {
        self.link_up == Some(true) && !self.diverged
    }

    /// Of `maxmemory`; 0 without one.
    pub fn memory_percent(&self) -> u64 {
        self.used_memory_bytes.saturating_mul(100).checked_div(self.maxmemory_bytes).unwrap_or(0)
    }
}

impl ClusterView {
    pub fn node(&self, id: &str) -> Option<&NodeView> {
        self.nodes.iter().find(|node| node.id == id)
    }

    pub fn owner(&self, slot: Slot) -> Option<&NodeView> {
        self.nodes.iter().find(|node| {
            node.slots.iter().any(|&(first, last)| (first..=last).contains(&slot.get()))
        })
    }

    /// Of the nodes that answer.
    pub fn stats(&self) -> impl Iterator<Item = &Stats> {
        self.nodes.iter().filter_map(|node| node.stats.as_ref())
    }

    pub fn master_of(&self, replica: &NodeView) -> Option<&NodeView> {
        self.node(replica.master_id.as_ref()?)
    }

    pub fn replicas_of(&self, master: &NodeView) -> impl Iterator<Item = &NodeView> {
        self.nodes.iter().filter(|node| node.master_id.as_ref() == Some(&master.id))
    }
}

impl NodeView {
    pub fn peer(&self) -> Option<Peer> {
        Some(Peer { id: NodeId::parse(self.id.as_bytes())?, address: Address::parse(&self.addr)? })
    }

    pub fn slot_count(&self) -> usize {
        slot_count(&self.slots)
    }

    /// Whether it answers, and is one of ours.
    pub fn is_extended(&self) -> bool {
        self.stats.as_ref().is_some_and(|stats| stats.extended)
    }

    pub fn may_fail_over(&self) -> bool {
        !self.flags.contains(&"nofailover")
    }

    pub fn has_failed(&self) -> bool {
        !self.fail_by.is_empty()
    }

    /// Whether its slots go unserved. With most masters gone, none is ever marked FAIL.
    pub fn is_lost(&self) -> bool {
        self.has_failed() || (self.is_suspected() && self.stats.is_none())
    }

    pub fn is_suspected(&self) -> bool {
        !self.has_failed() && !self.pfail_by.is_empty()
    }
}

pub(super) fn slot_count(ranges: &[SlotRange]) -> usize {
    ranges.iter().map(|(first, last)| usize::from(last - first) + 1).sum()
}

/// `1 slot`, `2 slots`.
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
