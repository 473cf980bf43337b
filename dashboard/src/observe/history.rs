//! The cluster's figures over the last hour, as `/api/history` shows them.

use std::collections::{HashMap, VecDeque};

use serde::Serialize;
use slotmesh_protocol::topology::NodeId;

use super::merge::Reports;
use super::traffic::{Latencies, Meter, Rates, rounded};
use super::view::ClusterView;

pub(crate) const SAMPLE_INTERVAL_MS: u64 = 2000;
const MAX_SAMPLES: usize = (3_600_000 / SAMPLE_INTERVAL_MS) as usize;

/// A figure is absent when nothing reported it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Sample {
    at_ms: u64,
    nodes: Figures,
    proxies: Figures,
    used_memory_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Figures {
    requests_per_second: Option<f64>,
    errors_per_second: Option<f64>,
    p50_us: Option<f64>,
    p99_us: Option<f64>,
    clients: Option<u64>,
}

impl Figures {
    /// Of several nodes or proxies together.
    pub(super) fn of(rates: &[&Rates], clients: Option<u64>) -> Self {
        let sum = |rate: fn(&&Rates) -> f64| rates.iter().map(rate).reduce(|a, b| a + b);
        let mut latencies = Latencies::default();
        rates.iter().for_each(|it| latencies.add(&it.latencies));
        Figures {
            requests_per_second: sum(|it| it.requests_per_second).map(rounded),
            errors_per_second: sum(|it| it.errors_per_second).map(rounded),
            p50_us: latencies.percentile(50.0),
            p99_us: latencies.percentile(99.0),
            clients,
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct History(VecDeque<Sample>);

impl History {
    /// The samples later than this time, oldest first.
    pub fn after(&self, at_ms: u64) -> Vec<&Sample> {
        self.0.iter().filter(|sample| sample.at_ms > at_ms).collect()
    }

    pub(super) fn is_due(&self, now_ms: u64) -> bool {
        self.0.back().is_none_or(|last| last.at_ms.abs_diff(now_ms) >= SAMPLE_INTERVAL_MS)
    }

    pub(super) fn record(&mut self, cluster: &ClusterView, nodes: Figures, proxies: Figures) {
        let memory = cluster.stats().map(|stats| stats.used_memory_bytes);
        let used_memory_bytes = memory.reduce(u64::saturating_add);
        if self.0.len() == MAX_SAMPLES {
            self.0.pop_front();
        }
        let at_ms = cluster.observed_at_ms;
        self.0.push_back(Sample { at_ms, nodes, proxies, used_memory_bytes });
    }
}

/// A meter for each node that answers.
#[derive(Default)]
pub(super) struct NodeMeters(HashMap<NodeId, Meter>);

impl NodeMeters {
    pub fn advance(&mut self, reports: &Reports, cluster: &ClusterView) -> Figures {
        self.0.retain(|id, _| reports.contains_key(id));
        for (id, report) in reports {
            self.0.entry(*id).or_default().advance(&report.totals);
        }
        let clients = cluster.stats().map(|stats| stats.clients).reduce(u64::saturating_add);
        Figures::of(&Vec::from_iter(self.0.values().filter_map(Meter::rates)), clients)
    }

    pub fn requests_per_second(&self, id: &str) -> Option<f64> {
        let rates = self.0.get(&NodeId::parse(id.as_bytes())?)?.rates()?;
        Some(rounded(rates.requests_per_second))
    }
}
