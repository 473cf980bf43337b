//! Counts of clients and their requests, for `/metrics`.

use std::collections::BTreeMap;
use std::time::Duration;

use slotmesh_protocol::monitoring::Metrics;

/// Upper bounds of the latency buckets. A request that changes the state waits for the disk.
const BOUNDS_SECONDS: [f64; 6] = [0.0001, 0.001, 0.01, 0.1, 1.0, f64::INFINITY];

#[derive(Default)]
pub(super) struct Traffic {
    pub connections: u64,
    pub rejected_connections: u64,
    commands: BTreeMap<&'static str, CommandCounts>,
}

#[derive(Default)]
struct CommandCounts {
    errors: u64,
    seconds: f64,
    buckets: [u64; BOUNDS_SECONDS.len()],
}

impl Traffic {
    pub fn record(&mut self, command: &'static str, took: Duration, failed: bool) {
        let (counts, seconds) = (self.commands.entry(command).or_default(), took.as_secs_f64());
        counts.errors += u64::from(failed);
        counts.seconds += seconds;
        counts.buckets[BOUNDS_SECONDS.partition_point(|&bound| bound < seconds)] += 1;
    }

    pub fn metrics(&self, metrics: &mut Metrics) {
        let mut count = |name: &str, help, labels: &[_], value: u64| {
            metrics.counter(&format!("slotmesh_sentinel_{name}_total"), help, labels, value as f64);
        };
        count("connections", "Clients accepted.", &[], self.connections);
        count("rejected_connections", "Clients turned away.", &[], self.rejected_connections);
        for (&command, counts) in &self.commands {
            let labels = [("command", command)];
            count("requests", "Requests answered.", &labels, counts.buckets.iter().sum());
            count("errors", "Requests answered with an error.", &labels, counts.errors);
        }
        for (&command, counts) in &self.commands {
            metrics.histogram(
                "slotmesh_sentinel_request_duration_seconds",
                "Time from taking up a request to having its reply.",
                &[("command", command)],
                BOUNDS_SECONDS.into_iter().zip(counts.buckets),
                counts.seconds,
            );
        }
    }
}
