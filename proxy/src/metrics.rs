//! Counters that each thread keeps for itself, added up when they are scraped.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slotmesh_protocol::command::{self, Cmd};
use slotmesh_protocol::monitoring::{MetricFamily, Metrics, Probe};

use crate::shared::{Phase, Shared};
use crate::traffic::Traffic;

/// Each bucket ends at twice the one before, from 64 µs to about 34 s, and the last has no end.
const LATENCY_BUCKETS: usize = 21;
const FIRST_BOUND_MICROS: u64 = 64;

#[inline]
fn bucket_of(micros: u64) -> usize {
    let doublings = u64::BITS - (micros.saturating_sub(1) / FIRST_BOUND_MICROS).leading_zeros();
    (doublings as usize).min(LATENCY_BUCKETS - 1)
}

/// A figure with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct CommandCounters {
    errors: Counter,
    total_micros: Counter,
    latencies: [Counter; LATENCY_BUCKETS],
}

/// The counters of the thread that accepts clients.
#[derive(Default)]
pub(crate) struct AcceptCounters {
    pub(crate) accepted: Counter,
    pub(crate) rejected: Counter,
}

/// How SIGHUP has fared.
#[derive(Default)]
pub(crate) struct Reloads {
    applied: Counter,
    refused: Counter,
    last_was_refused: Counter,
}

impl Reloads {
    pub(crate) fn record(&self, was_applied: bool) {
        self.last_was_refused.set((!was_applied).into());
        if was_applied { &self.applied } else { &self.refused }.add(1);
    }

    fn report(&self, metrics: &mut Metrics) {
        for (outcome, count) in [("applied", &self.applied), ("refused", &self.refused)] {
            let (name, help) = ("slotmesh_proxy_reloads_total", "Reloads of the settings.");
            metrics.counter(name, help, &[("outcome", outcome)], count.get() as f64);
        }
        let (name, help) = ("slotmesh_proxy_last_reload_refused", "Whether the last was refused.");
        metrics.gauge(name, help, &[], self.last_was_refused.get() as f64);
    }
}

/// One worker's counters, on cache lines of their own.
#[repr(align(128))]
pub(crate) struct Counters {
    commands: [CommandCounters; Cmd::COUNT],
    pub(crate) events: Events,
    pub(crate) traffic: Traffic,
}

#[derive(Default)]
pub(crate) struct Events {
    pub(crate) bytes_received: Counter,
    pub(crate) bytes_sent: Counter,
    pub(crate) bad_requests: Counter,
    pub(crate) clients_dropped: Counter,
    pub(crate) buffered_bytes: Counter,
    pub(crate) moved: Counter,
    pub(crate) asked: Counter,
    pub(crate) held: Counter,
    pub(crate) holding: Counter,
    pub(crate) given_up: Counter,
    pub(crate) unknown_outcomes: Counter,
    pub(crate) cross_shard: Counter,
    pub(crate) links: Counter,
    pub(crate) link_failures: Counter,
}

impl Default for Counters {
    fn default() -> Counters {
        Counters {
            commands: std::array::from_fn(|_| Default::default()),
            events: Events::default(),
            traffic: Traffic::default(),
        }
    }
}

impl Counters {
    /// Counts a request that has been answered.
    #[inline]
    pub(crate) fn record(&self, cmd: Cmd, micros: u64, failed: bool) {
        let counters = &self.commands[cmd.index()];
        counters.latencies[bucket_of(micros)].add(1);
        counters.total_micros.add(micros);
        if failed {
            counters.errors.add(1);
        }
    }
}

impl Shared {
    fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.counters.iter().map(|counters| counter(counters).get()).sum()
    }

    fn command_metrics(&self, metrics: &mut Metrics) {
        for spec in command::all() {
            let index = spec.id.index();
            let counts: [u64; LATENCY_BUCKETS] =
                std::array::from_fn(|n| self.total(|all| &all.commands[index].latencies[n]));
            let requests: u64 = counts.iter().sum();
            if requests == 0 {
                continue;
            }
            let labels = &[("command", spec.name)];
            let errors = self.total(|all| &all.commands[index].errors);
            let seconds = self.total(|all| &all.commands[index].total_micros) as f64 / 1e6;
            let bounds = (0..LATENCY_BUCKETS - 1).map(|n| (FIRST_BOUND_MICROS << n) as f64 / 1e6);
            let name = "slotmesh_proxy_requests_total";
            metrics.counter(name, "Requests answered.", labels, requests as f64);
            let name = "slotmesh_proxy_errors_total";
            metrics.counter(name, "Requests answered with an error.", labels, errors as f64);
            metrics.histogram(
                "slotmesh_proxy_request_duration_seconds",
                "Time from taking up a request to having its reply.",
                labels,
                bounds.chain([f64::INFINITY]).zip(counts),
                seconds,
            );
        }
    }

    fn event_metrics(&self, metrics: &mut Metrics) {
        type Pick = fn(&Events) -> &Counter;
        let total = |pick: Pick| self.total(|all| pick(&all.events)) as f64;
        let counters: [(&str, &str, Pick); 9] = [
            ("received_bytes", "Bytes read from clients.", |e| &e.bytes_received),
            ("sent_bytes", "Bytes written to clients.", |e| &e.bytes_sent),
            ("bad_requests", "Malformed requests and unknown commands.", |e| &e.bad_requests),
            ("dropped_clients", "Clients dropped for exceeding a limit.", |e| &e.clients_dropped),
            ("held_requests", "Requests kept to be sent again.", |e| &e.held),
            ("failed_holds", "Held requests that ended in an error.", |e| &e.given_up),
            ("unknown_outcomes", "Writes that may or may not have run.", |e| &e.unknown_outcomes),
            ("cross_shard_requests", "Atomic requests over several shards.", |e| &e.cross_shard),
            ("link_failures", "Connections to nodes that failed.", |e| &e.link_failures),
        ];
        for (name, help, pick) in counters {
            metrics.counter(&format!("slotmesh_proxy_{name}_total"), help, &[], total(pick));
        }
        for (kind, count) in [("moved", total(|e| &e.moved)), ("ask", total(|e| &e.asked))] {
            let name = "slotmesh_proxy_redirects_total";
            metrics.counter(name, "Redirections followed.", &[("kind", kind)], count);
        }
        let (name, bytes) = ("slotmesh_proxy_buffered_bytes", total(|e| &e.buffered_bytes));
        metrics.gauge(name, "Clients' waiting requests and unread replies.", &[], bytes);
        let name = "slotmesh_proxy_holding_requests";
        metrics.gauge(name, "Requests that are held now.", &[], total(|e| &e.holding));
        metrics.gauge("slotmesh_proxy_links", "Connections to nodes.", &[], total(|e| &e.links));
    }

    fn connection_metrics(&self, metrics: &mut Metrics) {
        let clients = self.clients.load(Relaxed) as f64;
        metrics.gauge("slotmesh_proxy_clients", "Connected clients.", &[], clients);
        let limit = self.settings().max_clients as f64;
        metrics.gauge("slotmesh_proxy_max_clients", "The max-clients setting.", &[], limit);
        for (reason, count) in self.access.log().totals() {
            let help = "Failed logins, and requests that a user's rules refused.";
            let labels = [("reason", reason.name())];
            metrics.counter("slotmesh_proxy_access_denied_total", help, &labels, count as f64);
        }
        let (name, count) = ("slotmesh_proxy_connections_total", self.accepts.accepted.get());
        metrics.counter(name, "Clients accepted.", &[], count as f64);
        let (name, count) =
            ("slotmesh_proxy_rejected_connections_total", self.accepts.rejected.get());
        metrics.counter(name, "Clients refused because of max-clients.", &[], count as f64);
    }

    fn route_metrics(&self, metrics: &mut Metrics) {
        let routes = self.routes.load();
        let (name, count) = ("slotmesh_proxy_unserved_slots", routes.unserved_slots());
        metrics.gauge(name, "Slots with no master that answers the proxy.", &[], count as f64);
        // A new node may have the address of a dead one, and a series must not repeat.
        let mut nodes = BTreeMap::<String, bool>::new();
        for backend in routes.members() {
            *nodes.entry(backend.address.to_string()).or_default() |= backend.healthy;
        }
        for (address, is_up) in nodes {
            let help = "Whether a node answers the proxy and is not marked as failed.";
            metrics.gauge("slotmesh_proxy_node_up", help, &[("node", &address)], is_up.into());
        }
    }
}

impl Probe for Shared {
    fn metrics(&self) -> Vec<MetricFamily> {
        let mut metrics = Metrics::default();
        self.command_metrics(&mut metrics);
        self.event_metrics(&mut metrics);
        self.connection_metrics(&mut metrics);
        self.route_metrics(&mut metrics);
        self.reloads.report(&mut metrics);
        self.tls.iter().for_each(|tls| tls.report(&mut metrics));
        metrics.finish()
    }

    fn ready(&self) -> Result<(), String> {
        match self.phase() {
            Phase::Stopping => Err("the proxy is stopping".into()),
            // Whoever asks a replaced proxy means its port, which is still served.
            Phase::Serving | Phase::Replaced => self.routes.load().coverage().and_then(|()| {
                let is_known = self.access.directory().is_known();
                if is_known { Ok(()) } else { Err("no node has said who its users are".into()) }
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_holds_its_bound_and_no_more() {
        for n in 0..LATENCY_BUCKETS - 1 {
            let bound = FIRST_BOUND_MICROS << n;
            assert_eq!((bucket_of(bound), bucket_of(bound + 1)), (n, n + 1));
        }
        assert_eq!((bucket_of(0), bucket_of(u64::MAX)), (0, LATENCY_BUCKETS - 1));
    }
}
