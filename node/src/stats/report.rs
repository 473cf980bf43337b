//! The counts, as `INFO` and Prometheus show them.

use std::collections::VecDeque;
use std::mem::take;
use std::time::Instant;

use slotmesh_protocol::command;
use slotmesh_protocol::monitoring::Metrics;

use super::{CommandStats, Histogram, Stats};
use crate::admin::{Info, Part, Section};
use crate::node::Node;
use crate::replication;

/// How many ticks the `instantaneous_` fields look back over.
const RATE_TICKS: usize = 16;
/// The codes that become labels. A script can make up others, and a client's text must not become
/// one. Each is exported from zero, or Prometheus would not see its first error as an increase.
const ERROR_CODES: &str = "ASK BUSY BUSYGROUP BUSYKEY CLUSTERDOWN CROSSSLOT ERR EXECABORT IOERR \
    LOADING MASTERDOWN MISCONF MOVED NOAUTH NOGROUP NOMASTERLINK NOPERM NOPROTO NOREPLICAS \
    NOSCRIPT NOTBUSY OOM READONLY TRYAGAIN UNBLOCKED UNKILLABLE UNKNOWN WRONGPASS WRONGTYPE";

pub(crate) const PART: Part = Part { info, metrics, reset_stats, ..Part::NONE };

/// Counters of things that Redis has and we do not: defragmentation, I/O threads, a fixed buffer
/// for replies, checks of payloads that can be turned off, and a table of a replica's own expiries.
const ABSENT_COUNTERS: &str = "active_defrag_hits active_defrag_misses active_defrag_key_hits \
    active_defrag_key_misses total_active_defrag_time current_active_defrag_time \
    io_threaded_reads_processed io_threaded_writes_processed reply_buffer_shrinks \
    reply_buffer_expands dump_payload_sanitizations slave_expires_tracked_keys";

/// The totals of which `INFO` gives rates. As in Redis, bytes include those of replication.
#[derive(Clone, Copy)]
struct Totals {
    calls: u64,
    bytes_in: u64,
    bytes_out: u64,
    replication_in: u64,
    replication_out: u64,
    turns: u64,
    busy_micros: u64,
}

impl Totals {
    fn of(node: &Node) -> Totals {
        let (stats, (replication_in, replication_out)) = (&node.stats, replication::traffic(node));
        Totals {
            calls: stats.calls(),
            bytes_in: stats.bytes_in + replication_in,
            bytes_out: stats.bytes_out + replication_out,
            replication_in,
            replication_out,
            turns: stats.turns.count,
            busy_micros: stats.turns.busy.as_micros() as u64,
        }
    }
}

/// The totals at each of the last ticks.
#[derive(Default)]
pub(super) struct Rates(VecDeque<(Instant, Totals)>);

impl Rates {
    fn per_second(&self, total: fn(&Totals) -> u64) -> f64 {
        match self.0.front().zip(self.0.back()) {
            Some(((start, old), (end, new))) if end > start => {
                total(new).saturating_sub(total(old)) as f64 / (*end - *start).as_secs_f64()
            }
            _ => 0.0,
        }
    }
}

impl Stats {
    fn calls(&self) -> u64 {
        self.commands.0.iter().map(|row| row.calls).sum()
    }

    /// The commands that have been asked for, by name.
    fn used_commands(&self) -> impl Iterator<Item = (&'static str, &CommandStats)> {
        let rows = command::all().iter().map(|spec| spec.name).zip(self.commands.0.iter());
        rows.filter(|(_, row)| row.calls + row.rejected + row.failed > 0)
    }
}

pub(crate) fn tick(node: &mut Node) {
    let totals = Totals::of(node);
    let stats = &mut node.stats;
    if stats.rates.0.len() > RATE_TICKS {
        stats.rates.0.pop_front();
    }
    stats.rates.0.push_back((node.clock.now(), totals));
}

fn reset_stats(node: &mut Node) {
    let Stats { slowlog, delays, monitors, .. } = take(&mut node.stats);
    node.stats = Stats { slowlog, delays, monitors, ..Stats::default() };
}

fn info(node: &Node, section: Section, info: &mut Info) {
    match section {
        Section::Stats => totals_info(node, info),
        Section::Commandstats => commands_info(&node.stats, info),
        Section::Latencystats if node.settings.latency_tracking => percentiles_info(node, info),
        Section::Errorstats => {
            for (code, count) in &node.stats.errors_by_code {
                info.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
            }
        }
        _ => {}
    }
}

fn totals_info(node: &Node, info: &mut Info) {
    let (stats, totals) = (&node.stats, Totals::of(node));
    let rate = |total| stats.rates.per_second(total);
    let kbps = |total| format!("{:.2}", rate(total) / 1024.0);
    info.field("total_connections_received", stats.connections);
    info.field("total_commands_processed", totals.calls);
    info.field("instantaneous_ops_per_sec", rate(|it| it.calls) as u64);
    info.field("total_net_input_bytes", totals.bytes_in);
    info.field("total_net_output_bytes", totals.bytes_out);
    info.field("instantaneous_input_kbps", kbps(|it| it.bytes_in));
    info.field("instantaneous_output_kbps", kbps(|it| it.bytes_out));
    info.field("instantaneous_input_repl_kbps", kbps(|it| it.replication_in));
    info.field("instantaneous_output_repl_kbps", kbps(|it| it.replication_out));
    info.field("total_reads_processed", stats.reads);
    info.field("total_writes_processed", stats.writes);
    let (turns, busy_micros) = (rate(|it| it.turns), rate(|it| it.busy_micros));
    info.field("eventloop_cycles", totals.turns);
    info.field("eventloop_duration_sum", totals.busy_micros);
    info.field("eventloop_duration_cmd_sum", stats.turns.command_nanos / 1000);
    info.field("instantaneous_eventloop_cycles_per_sec", turns as u64);
    info.field("instantaneous_eventloop_duration_usec", (busy_micros / turns) as u64);
    ABSENT_COUNTERS.split(' ').for_each(|name| info.field(name, 0));
    info.field("rejected_connections", stats.rejected_connections);
    info.field("evicted_clients", stats.evicted_clients);
    info.field("total_error_replies", stats.errors);
    info.field("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    info.field("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
}

fn commands_info(stats: &Stats, info: &mut Info) {
    for (name, &CommandStats { calls, nanos, rejected, failed, .. }) in stats.used_commands() {
        let usec = nanos / 1000;
        let mean = usec as f64 / calls.max(1) as f64;
        let times = format!("calls={calls},usec={usec},usec_per_call={mean:.2}");
        let row = format!("{times},rejected_calls={rejected},failed_calls={failed}");
        info.field(format_args!("cmdstat_{name}"), row);
    }
}

fn percentiles_info(node: &Node, info: &mut Info) {
    for (name, row) in node.stats.used_commands() {
        let Some(histogram) = &row.histogram else { continue };
        let show = |it: &f64| format!("p{it}={:.3}", histogram.percentile(*it) as f64 / 1000.0);
        let row = Vec::from_iter(node.settings.latency_tracking_info_percentiles.iter().map(show));
        info.field(format_args!("latency_percentiles_usec_{name}"), row.join(","));
    }
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    let stats = &node.stats;
    let mut count = |name: &str, help, labels: &[_], value: u64| {
        metrics.counter(&format!("slotmesh_node_{name}_total"), help, labels, value as f64);
    };
    count("connections", "Connections that were accepted.", &[], stats.connections);
    count("rejected_connections", "Connections turned away.", &[], stats.rejected_connections);
    count("received_bytes", "Bytes read from clients.", &[], stats.bytes_in);
    count("sent_bytes", "Bytes written to clients.", &[], stats.bytes_out);
    count("slow_commands", "Commands put in the slow log.", &[], stats.slowlog.total());
    for (reason, value) in [
        ("query_buffer", stats.query_limit_disconnections),
        ("output_buffer", stats.output_limit_disconnections),
        ("client_memory", stats.evicted_clients),
    ] {
        let help = "Clients dropped for exceeding a limit.";
        count("dropped_clients", help, &[("reason", reason)], value);
    }
    let errors_of = |code| (code, stats.errors_by_code.get(code).copied().unwrap_or(0));
    let known = ERROR_CODES.split(' ').map(errors_of);
    let other = stats.errors - known.clone().map(|(_, value)| value).sum::<u64>();
    for (code, value) in known.chain([("other", other)]) {
        count("errors", "Error replies, by their first word.", &[("code", code)], value);
    }
    for (name, row) in stats.used_commands() {
        let labels = [("command", name)];
        count("commands", "Commands that ran.", &labels, row.calls);
        count("failed_commands", "Commands that ran and gave an error.", &labels, row.failed);
        count(
            "rejected_commands",
            "Commands that were refused or redirected.",
            &labels,
            row.rejected,
        );
    }
    for (name, row) in stats.used_commands() {
        row.histogram.iter().for_each(|histogram| add_histogram(metrics, name, histogram));
    }
}

/// The bounds rise fourfold from about 4 µs to about 4 s.
fn add_histogram(metrics: &mut Metrics, command: &str, histogram: &Histogram) {
    let bounds = (12..=32).step_by(2).map(|power| 1_u64 << power);
    let totals = bounds.map(|nanos| (nanos as f64 / 1e9, histogram.count_below(nanos)));
    let mut before = 0;
    let buckets = totals
        .chain([(f64::INFINITY, histogram.count())])
        .map(|(bound, total)| (bound, total - std::mem::replace(&mut before, total)));
    metrics.histogram(
        "slotmesh_node_command_duration_seconds",
        "Time that commands ran for, without waiting.",
        &[("command", command)],
        buckets,
        histogram.sum_nanos() as f64 / 1e9,
    );
}
