//! What the cluster's part of the node counts, logs and exports.

use slotmesh_cluster::wire::Kind;
use slotmesh_cluster::{Event, State};
use slotmesh_commands::Error;
use slotmesh_protocol::monitoring::Metrics;
use slotmesh_protocol::slot::SLOT_COUNT;

use super::Cluster;
use super::reports::Coverage;
use crate::node::Node;

const REFUSALS: [&str; 5] = ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "CROSSSLOT"];
const EVENTS: [&str; 7] =
    ["pfail", "fail", "election_started", "election_won", "election_lost", "vote", "role_change"];

#[derive(Default)]
pub(super) struct Counters {
    /// Messages by [`Kind`].
    pub(super) sent: [u64; Kind::ALL.len()],
    pub(super) received: [u64; Kind::ALL.len()],
    pub(super) dropped_publications: u64,
    pub(super) bad_packets: u64,
    refusals: [u64; REFUSALS.len()],
    events: [u64; EVENTS.len()],
}

impl Counters {
    pub(super) fn note_publication(&mut self, sharded: bool, is_queued: bool) {
        if is_queued {
            self.sent[Kind::of_publication(sharded) as usize] += 1;
            return;
        }
        self.dropped_publications += 1;
        if self.dropped_publications.is_power_of_two() {
            let total = self.dropped_publications;
            tracing::warn!(total, "Dropping publications for a node that cannot keep up with them");
        }
    }

    pub(super) fn note_refusal(&mut self, error: &Error) {
        let is_it = |code: &&str| error.as_bytes().starts_with(code.as_bytes());
        if let Some(index) = REFUSALS.iter().position(is_it) {
            self.refusals[index] += 1;
        }
    }

    pub(super) fn redirects(&self) -> u64 {
        self.refusals.iter().sum()
    }

    pub(super) fn note_event(&mut self, event: Event) {
        if event.is_warning() {
            tracing::warn!("{event}");
        } else {
            tracing::info!("{event}");
        }
        let name = match event {
            Event::Suspected { .. } => "pfail",
            Event::Failed { .. } => "fail",
            Event::ElectionStarted(_) => "election_started",
            Event::ElectionWon(_) => "election_won",
            Event::ElectionLost(_) => "election_lost",
            Event::Voted { .. } => "vote",
            Event::Following(_) | Event::TookOver(_) => "role_change",
            _ => return,
        };
        for (known, count) in EVENTS.iter().zip(&mut self.events) {
            *count += u64::from(*known == name);
        }
    }
}

pub(super) fn reset(node: &mut Node) {
    if let Some(cluster) = &mut node.cluster {
        cluster.counters = Counters::default();
    }
}

pub(super) fn metrics(node: &Node, metrics: &mut Metrics) {
    if let Some(cluster) = &node.cluster {
        gauges(cluster, metrics);
        counters(cluster, metrics);
    }
}

fn gauges(Cluster { view, bus, .. }: &Cluster, metrics: &mut Metrics) {
    let mut gauge = |name: &str, help: &str, labels: &[(&str, &str)], value: u64| {
        metrics.gauge(&format!("slotmesh_node_cluster_{name}"), help, labels, value as f64);
    };
    let (myself, is_up) = (view.myself(), view.state() == State::Up);
    gauge("up", "Whether this node sees the cluster as able to serve.", &[], is_up.into());
    gauge("current_epoch", "The highest epoch heard of.", &[], view.current_epoch().0);
    gauge(
        "config_epoch",
        "The config epoch of this node's shard.",
        &[],
        view.config_epoch(myself).0,
    );
    gauge("owned_slots", "Slots that this node owns.", &[], myself.slot_count() as u64);
    gauge("open_moves", "Slots being migrated or imported here.", &[], view.open_moves() as u64);
    let Coverage { ok, pfail, fail } = Coverage::of(view);
    let unassigned = SLOT_COUNT - ok - pfail - fail;
    for (state, count) in [("ok", ok), ("pfail", pfail), ("fail", fail), ("unassigned", unassigned)]
    {
        gauge("slots", "Slots by the health of their owner.", &[("state", state)], count as u64);
    }
    let state_of = |member: &slotmesh_cluster::Node| match member {
        _ if member.has_failed() => "fail",
        _ if member.is_suspected() => "pfail",
        _ if !member.is_member() => "handshake",
        _ => "ok",
    };
    for state in ["ok", "pfail", "fail", "handshake"] {
        let count = view.nodes().filter(|member| state_of(member) == state).count();
        gauge("nodes", "Known nodes by health.", &[("state", state)], count as u64);
    }
    gauge("links", "Open links of the bus.", &[], bus.link_count() as u64);
    gauge(
        "link_buffer_bytes",
        "Memory held for the links of the bus.",
        &[],
        bus.memory_bytes() as u64,
    );
}

fn counters(Cluster { counters, bus, .. }: &Cluster, metrics: &mut Metrics) {
    let mut counter = |name: &str, help: &str, labels: &[(&str, &str)], value: u64| {
        metrics.counter(&format!("slotmesh_node_cluster_{name}_total"), help, labels, value as f64);
    };
    let directions = [
        ("sent", &counters.sent, bus.sent_bytes),
        ("received", &counters.received, bus.received_bytes),
    ];
    for (direction, counts, bytes) in directions {
        counter("bus_bytes", "Bytes on the bus.", &[("direction", direction)], bytes);
        for (kind, &count) in Kind::ALL.iter().zip(counts) {
            let labels = [("direction", direction), ("type", kind.name())];
            counter("messages", "Messages on the bus.", &labels, count);
        }
    }
    for (&code, &count) in REFUSALS.iter().zip(&counters.refusals) {
        if matches!(code, "MOVED" | "ASK") {
            let labels = [("kind", &*code.to_lowercase())];
            counter("redirects", "Requests redirected to another node.", &labels, count);
        } else {
            counter("refusals", "Requests that no node could serve.", &[("code", code)], count);
        }
    }
    for (event, &count) in EVENTS.iter().zip(&counters.events) {
        counter("events", "Failures seen, elections and votes.", &[("event", event)], count);
    }
    let dropped = counters.dropped_publications;
    counter("dropped_publications", "Publications not sent to a peer that lagged.", &[], dropped);
    counter("bad_packets", "Links dropped for a malformed packet.", &[], counters.bad_packets);
}
