//! What `INFO` and `/metrics` say about cross-shard work.

use slotmesh_protocol::monitoring::Metrics;

use crate::admin::{Info, Part, Section};
use crate::node::Node;

pub(crate) const PART: Part = Part { info, metrics, reset_stats, ..Part::NONE };

#[derive(Default)]
pub(super) struct Counters {
    pub(super) operations: u64,
    pub(super) restarts: u64,
    pub(super) unknown_outcomes: u64,
}

fn info(node: &Node, section: Section, info: &mut Info) {
    if section == Section::Stats && node.cluster.is_some() {
        let counters = &node.mesh.counters;
        info.field("cross_shard_operations", counters.operations);
        info.field("cross_shard_restarts", counters.restarts);
        info.field("cross_shard_unknown_outcomes", counters.unknown_outcomes);
        info.field("cross_shard_running", node.mesh.tasks.len());
        info.field("cross_shard_holds", node.mesh.holds.len());
        info.field("cross_shard_places", node.blocking.place_keepers());
    }
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    let Counters { operations, restarts, unknown_outcomes } = node.mesh.counters;
    for (name, help, value) in [
        ("operations", "Cross-shard operations that this node has coordinated.", operations),
        ("restarts", "Attempts begun again because a script found a key locked.", restarts),
        ("unknown_outcomes", "Operations during whose commit a shard was lost.", unknown_outcomes),
    ] {
        metrics.counter(
            &format!("slotmesh_node_cross_shard_{name}_total"),
            help,
            &[],
            value as f64,
        );
    }
    let help = "Cross-shard operations that hold or await locks on this node.";
    metrics.gauge("slotmesh_node_cross_shard_holds", help, &[], node.mesh.holds.len() as f64);
}

fn reset_stats(node: &mut Node) {
    node.mesh.counters = Counters::default();
}
