//! Tells a few nodes where this proxy is and how it fares, for a dashboard to read there.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use slotmesh_host::time;
use slotmesh_protocol::client::Connection;
use slotmesh_protocol::command::{self, Cmd, Flags};
use slotmesh_protocol::monitoring::Probe;
use slotmesh_protocol::topology::Address;

use crate::shared::{Phase, Shared};

/// How many nodes are told. More than one, so that a frozen node hides no proxy.
const LISTENERS: usize = 3;
const MIN_INTERVAL: Duration = Duration::from_millis(900);

/// Speaks to one node, on its watcher's connection.
#[derive(Default)]
pub(super) struct Announcer {
    last: Option<Instant>,
}

impl Announcer {
    /// `interval` is the longest that it takes until the next call.
    pub(super) async fn announce_if_due(
        &mut self,
        (node, connection): (&Address, &mut Connection),
        shared: &Shared,
        interval: Duration,
    ) -> io::Result<()> {
        let is_due = self.last.is_none_or(|last| time::since(last) >= MIN_INTERVAL);
        // A successor speaks for the same address.
        if is_due && shared.phase() != Phase::Replaced && is_listener(node, shared) {
            self.last = Some(time::now());
            // One with only a Unix socket goes by its host's address, with port 0.
            let listen =
                shared.settings().address().map_or("0.0.0.0:0".into(), |it| it.to_string());
            // A refusal costs only this proxy's row on the dashboard.
            connection.call(&["MESH", "PROXY", &listen, &report(shared, interval)]).await?;
        }
        Ok(())
    }
}

fn is_listener(node: &Address, shared: &Shared) -> bool {
    let routes = shared.routes.load();
    let able = routes.members().filter(|it| it.healthy && it.is_ours);
    able.take(LISTENERS).any(|it| it.address == *node)
}

/// Lines of `name:value`, as in `INFO`.
fn report(shared: &Shared, interval: Duration) -> String {
    let families = shared.metrics();
    let samples = |name: &'static str| {
        families.iter().filter(move |it| it.name() == name).flat_map(|it| it.get_metric())
    };
    let total = |name| samples(name).map(|it| it.get_counter().get_value() as u64).sum::<u64>();
    let holding = samples("slotmesh_proxy_holding_requests").map(|it| it.get_gauge().get_value());

    let mut at_most_micros = BTreeMap::<u64, u64>::new();
    for sample in samples("slotmesh_proxy_request_duration_seconds") {
        if !sample.get_label().iter().any(|it| it.name() == "command" && waits(it.value())) {
            for bucket in sample.get_histogram().get_bucket() {
                let bound = (bucket.upper_bound() * 1e6).round() as u64;
                *at_most_micros.entry(bound).or_default() += bucket.cumulative_count();
            }
        }
    }
    let latency = Vec::from_iter(at_most_micros.iter().map(|(bound, n)| format!("{bound}={n}")));

    let settings = shared.settings();
    let mut text = String::new();
    for (name, value) in [
        ("version", env!("CARGO_PKG_VERSION").to_owned()),
        ("run_id", shared.instance.to_string()),
        ("uptime_ms", time::since(shared.started).as_millis().to_string()),
        ("interval_ms", interval.as_millis().to_string()),
        ("metrics_listen", settings.metrics_listen.map(|it| it.to_string()).unwrap_or_default()),
        ("threads", settings.threads.to_string()),
        ("clients", shared.clients.load(Relaxed).to_string()),
        ("holding", (holding.sum::<f64>() as u64).to_string()),
        ("requests", total("slotmesh_proxy_requests_total").to_string()),
        ("errors", total("slotmesh_proxy_errors_total").to_string()),
        ("latency_usec", latency.join(",")),
    ] {
        let _ = writeln!(text, "{name}:{value}");
    }
    text
}

/// Whether a command takes as long as its client asks it to, which says nothing of latency.
fn waits(name: &str) -> bool {
    command::find(name.as_bytes()).is_some_and(|spec| {
        spec.flags.contains(Flags::BLOCKING) || matches!(spec.id, Cmd::Wait | Cmd::Waitaof)
    })
}
