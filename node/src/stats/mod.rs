//! Counting and timing what the node does.

mod histogram;
mod latency;
mod monitor;
mod report;
mod secrets;
mod slowlog;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use histogram::Histogram;
pub(crate) use latency::note_latency;
pub(crate) use monitor::{
    Transcript, begin_trial, end_trial, flush_monitors, forget_client, is_monitored_by_proxy,
    show_bracket,
};
pub(crate) use report::{PART, tick};
use slotmesh_commands::Error;
use slotmesh_protocol::command::{Cmd, Flags};

use crate::clients::{ClientId, Suspension};
use crate::dispatch::{Caller, Family, Nesting, Origin, Request};
use crate::node::Node;

/// Scripts can make up error codes. Those past this many are counted in the total alone.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Monitor, monitor::monitor),
    (Cmd::MeshMonitor, monitor::monitor),
    (Cmd::SlowlogGet, slowlog::get),
    (Cmd::SlowlogLen, slowlog::len),
    (Cmd::SlowlogReset, slowlog::reset),
    (Cmd::LatencyLatest, latency::latest),
    (Cmd::LatencyHistory, latency::history),
    (Cmd::LatencyReset, latency::reset),
    (Cmd::LatencyGraph, latency::graph),
    (Cmd::LatencyDoctor, latency::doctor),
    (Cmd::LatencyHistogram, latency::histogram),
];

/// `CONFIG RESETSTAT` zeroes all but the last three fields.
#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) connections: u64,
    pub(crate) rejected_connections: u64,
    pub(crate) evicted_clients: u64,
    pub(crate) query_limit_disconnections: u64,
    pub(crate) output_limit_disconnections: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
    /// Calls on clients' sockets.
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) turns: Turns,
    commands: Commands,
    errors: u64,
    errors_by_code: BTreeMap<String, u64>,
    rates: report::Rates,
    slowlog: slowlog::Slowlog,
    delays: latency::Delays,
    monitors: monitor::Monitors,
}

/// The turns of the event loop, and the time that they took apart from waiting for sockets.
#[derive(Default)]
pub(crate) struct Turns {
    began: Option<Instant>,
    count: u64,
    busy: Duration,
    /// The part of `busy` that commands took.
    command_nanos: u64,
}

impl Turns {
    pub(crate) fn begin(&mut self, now: Instant) {
        self.began = Some(now);
    }

    pub(crate) fn end(&mut self, now: Instant) {
        self.count += 1;
        self.busy += self.began.take().map_or(Duration::ZERO, |began| now - began);
    }
}

/// A row for each command of the table.
struct Commands(Box<[CommandStats; Cmd::COUNT]>);

#[derive(Default)]
struct CommandStats {
    calls: u64,
    nanos: u64,
    rejected: u64,
    failed: u64,
    /// Made on the first call with `latency-tracking` on.
    histogram: Option<Box<Histogram>>,
}

impl Default for Commands {
    fn default() -> Self {
        Commands(Box::new(std::array::from_fn(|_| CommandStats::default())))
    }
}

/// For `MONITOR`, which shows a script before the commands that it calls.
#[inline]
pub(crate) fn before_command(node: &mut Node, caller: &Caller, request: Request) {
    if !node.stats.monitors.is_empty() && request.spec.runs_script() {
        monitor::show_command(node, caller, request);
    }
}

#[inline]
pub(crate) fn after_command(
    node: &mut Node,
    caller: &Caller,
    request: Request,
    elapsed: Duration,
    error: Option<&Error>,
) {
    if caller.origin == Origin::Aof {
        return;
    }
    // A blocked command runs again whenever its keys change, but it is one call.
    let is_new = !(request.has(Flags::BLOCKING) && is_blocked(node, caller.client));
    let nanos = elapsed.as_nanos() as u64;
    if caller.nesting == Nesting::None {
        node.stats.turns.command_nanos += nanos;
    }
    let row = &mut node.stats.commands.0[request.spec.id.index()];
    row.calls += u64::from(is_new);
    row.nanos += nanos;
    if is_new && node.settings.latency_tracking {
        row.histogram.get_or_insert_default().record(nanos);
    }
    if let Some(error) = error {
        row.failed += 1;
        count_error(&mut node.stats, error);
    }
    // The setting's -1 becomes a time that nothing reaches.
    if nanos / 1000 >= node.settings.slowlog_log_slower_than as u64 {
        slowlog::record(node, caller, request, elapsed);
    }
    if node.settings.latency_monitor_threshold > 0 {
        let event = if request.has(Flags::FAST) { "fast-command" } else { "command" };
        note_latency(node, event, elapsed);
    }
    let is_unseen = Flags::ADMIN | Flags::SKIP_MONITOR;
    if !node.stats.monitors.is_empty() && is_new && !request.has(is_unseen) {
        monitor::show_command(node, caller, request);
    }
}

fn is_blocked(node: &Node, id: ClientId) -> bool {
    let suspended = node.clients.get(id).and_then(|client| client.suspended.as_ref());
    suspended.is_some_and(|suspended| suspended.reason == Suspension::Keys)
}

/// Counts a request that was answered with an error instead of being run.
pub(crate) fn count_rejection(node: &mut Node, cmd: Option<Cmd>, error: &Error) {
    if let Some(cmd) = cmd {
        node.stats.commands.0[cmd.index()].rejected += 1;
    }
    count_error(&mut node.stats, error);
}

/// Counts as failed a call that is counted already. `error` is `None` if it is counted too, as that
/// of a command inside a script is.
pub(crate) fn count_failure(node: &mut Node, cmd: Cmd, error: Option<&Error>) {
    node.stats.commands.0[cmd.index()].failed += 1;
    error.into_iter().for_each(|error| count_error(&mut node.stats, error));
}

#[cold]
fn count_error(stats: &mut Stats, error: &Error) {
    stats.errors += 1;
    let code = error_code(error.as_bytes());
    if let Some(count) = stats.errors_by_code.get_mut(code) {
        *count += 1;
    } else if stats.errors_by_code.len() < MAX_ERROR_CODES {
        stats.errors_by_code.insert(code.into(), 1);
    }
}

/// The first word of an error, if that is fit to be a field's name and a label.
fn error_code(error: &[u8]) -> &str {
    let is_fit = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-".contains(byte);
    let end = error.iter().take(MAX_ERROR_CODE_BYTES).position(|byte| !is_fit(byte));
    let code = end.filter(|end| *end > 0 && error[*end] == b' ').map(|end| &error[..end]);
    code.and_then(|code| str::from_utf8(code).ok()).unwrap_or("ERR")
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_plain_first_word_is_an_error_code() {
        assert_eq!(super::error_code(b"WRONGTYPE Operation"), "WRONGTYPE");
        for odd in ["oneword", "a:b c", " x", "", &format!("{} x", "A".repeat(40))] {
            assert_eq!(super::error_code(odd.as_bytes()), "ERR");
        }
    }
}
