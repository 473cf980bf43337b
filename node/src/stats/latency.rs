//! `LATENCY`: the delays that reached `latency-monitor-threshold`, and each command's histogram.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::{self, Spec};
use slotmesh_protocol::resp::Reply;

use super::Histogram;
use crate::dispatch::Call;
use crate::node::Node;

const MAX_SAMPLES: usize = 160;
const GRAPH_COLUMNS: u64 = 60;

pub(super) type Delays = BTreeMap<&'static str, History>;

/// The delays of one kind of event. It has at least one sample.
#[derive(Default)]
pub(super) struct History {
    /// The worst of each second that had any, oldest first.
    samples: VecDeque<Sample>,
    worst_ms: u64,
}

#[derive(Clone, Copy, Default)]
struct Sample {
    unix_seconds: u64,
    ms: u64,
}

/// Records a delay, if it reaches `latency-monitor-threshold`.
pub(crate) fn note_latency(node: &mut Node, event: &'static str, delay: Duration) {
    let (threshold, ms) = (node.settings.latency_monitor_threshold, delay.as_millis() as u64);
    if threshold == 0 || ms < threshold {
        return;
    }
    let unix_seconds = node.clock.unix_ms() / 1000;
    let History { samples, worst_ms } = node.stats.delays.entry(event).or_default();
    *worst_ms = ms.max(*worst_ms);
    match samples.back_mut() {
        Some(last) if last.unix_seconds == unix_seconds => last.ms = last.ms.max(ms),
        _ => samples.push_back(Sample { unix_seconds, ms }),
    }
    samples.drain(..samples.len().saturating_sub(MAX_SAMPLES));
}

fn find<'a>(node: &'a Node, event: &[u8]) -> Option<&'a History> {
    node.stats.delays.get(str::from_utf8(event).ok()?)
}

pub(super) fn latest(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.array(node.stats.delays.len());
    for (event, history) in &node.stats.delays {
        let last = history.samples.back().copied().unwrap_or_default();
        call.reply.array(4);
        call.reply.bulk(event);
        for number in [last.unix_seconds, last.ms, history.worst_ms] {
            call.reply.integer(number as i64);
        }
    }
    Ok(())
}

/// `LATENCY HISTORY event`
pub(super) fn history(node: &mut Node, call: &mut Call) -> CommandResult {
    let history = find(node, call.args.bytes()?);
    call.reply.array(history.map_or(0, |history| history.samples.len()));
    for sample in history.iter().flat_map(|history| &history.samples) {
        call.reply.array(2);
        call.reply.integer(sample.unix_seconds as i64);
        call.reply.integer(sample.ms as i64);
    }
    Ok(())
}

/// `LATENCY RESET [event...]`
pub(super) fn reset(node: &mut Node, call: &mut Call) -> CommandResult {
    let (named, before) = (call.args.rest(), node.stats.delays.len());
    let is_named = |event: &str| named.iter().any(|it| it.eq_ignore_ascii_case(event.as_bytes()));
    node.stats.delays.retain(|event, _| !named.is_empty() && !is_named(event));
    call.reply.count(before - node.stats.delays.len());
    Ok(())
}

/// `LATENCY GRAPH event`, with a bar for each sample.
pub(super) fn graph(node: &mut Node, call: &mut Call) -> CommandResult {
    let event = call.args.bytes()?;
    let unknown = || Error::joined(&[b"ERR No samples available for event '", event, b"'"]);
    let History { samples, worst_ms } = find(node, event).ok_or_else(unknown)?;
    let delays = || samples.iter().map(|sample| sample.ms);
    let (high, low) = (delays().max().unwrap_or(1), delays().min().unwrap_or(1));
    let event = event.escape_ascii();
    let mut text =
        format!("{event} - high {high} ms, low {low} ms (all time high {worst_ms} ms)\n");
    for Sample { unix_seconds, ms } in samples {
        let age = (node.clock.unix_ms() / 1000).saturating_sub(*unix_seconds);
        let bar = "#".repeat((ms * GRAPH_COLUMNS).div_ceil(high) as usize);
        text += &format!("{age:>6} s ago {bar} {ms} ms\n");
    }
    call.reply.verbatim(text);
    Ok(())
}

pub(super) fn doctor(node: &mut Node, call: &mut Call) -> CommandResult {
    let mut text = match node.settings.latency_monitor_threshold {
        0 => "Latency monitoring is disabled. To turn it on, use \
              CONFIG SET latency-monitor-threshold <milliseconds>.\n"
            .into(),
        ms if node.stats.delays.is_empty() => format!("No delay has reached {ms} ms.\n"),
        ms => format!("These delays have reached {ms} ms:\n"),
    };
    for (event, History { samples, worst_ms }) in &node.stats.delays {
        let count = samples.len() as u64;
        let mean = samples.iter().map(|sample| sample.ms).sum::<u64>() / count.max(1);
        text += &format!("{event}: {count} spikes, {mean} ms on average, {worst_ms} ms at worst.");
        text += match *event {
            "command" => " SLOWLOG GET names the commands.\n",
            "fast-command" => " These do little work, so the machine may be short of CPU.\n",
            _ => "\n",
        };
    }
    call.reply.verbatim(text);
    Ok(())
}

/// `LATENCY HISTOGRAM [command...]`, where a command stands for its subcommands too.
pub(super) fn histogram(node: &mut Node, call: &mut Call) -> CommandResult {
    let names = call.args.rest();
    let named = BTreeSet::from_iter(names.iter().filter_map(command::find).map(|spec| spec.id));
    let is_named = |spec: &Spec| named.contains(&spec.id);
    let is_wanted =
        |spec: &&Spec| names.is_empty() || is_named(spec) || spec.parent().is_some_and(is_named);
    let rows = Vec::from_iter(command::all().iter().filter(is_wanted).filter_map(|spec| {
        Some((spec.name, node.stats.commands.0[spec.id.index()].histogram.as_deref()?))
    }));
    call.reply.map(rows.len());
    for (name, histogram) in rows {
        call.reply.bulk(name);
        write_histogram(call.reply, histogram);
    }
    Ok(())
}

/// Cumulative counts at each doubling from 1024 ns, under the labels that Redis gives those bounds.
fn write_histogram(reply: &mut Reply, histogram: &Histogram) {
    let label_usec = |nanos: u64| (nanos + nanos / 128 - 1) / 1000;
    let bounds = (10..=36).map(|power| 1 << power);
    let mut rows = Vec::from_iter(bounds.map(|it| (label_usec(it), histogram.count_below(it))));
    rows.retain(|(_, count)| *count > 0);
    rows.dedup_by_key(|(_, count)| *count);
    reply.map(2);
    reply.bulk("calls");
    reply.integer(histogram.count() as i64);
    reply.bulk("histogram_usec");
    reply.map(rows.len());
    for (usec, count) in rows {
        reply.integer(usec as i64);
        reply.integer(count as i64);
    }
}
