//! What `INFO` and the metrics say of the files.

use std::time::Duration;

use slotmesh_protocol::monitoring::Metrics;

use super::Loading;
use super::history::History;
use crate::admin::{Info, Section};
use crate::node::Node;

/// Fields that tools read, about a fork that never happens.
const FORK_FIELDS: [&str; 7] = [
    "current_cow_peak",
    "current_cow_size",
    "current_cow_size_age",
    "rdb_last_cow_size",
    "aof_last_cow_size",
    "module_fork_in_progress",
    "module_fork_last_cow_size",
];

pub(super) fn info(node: &Node, section: Section, info: &mut Info) {
    match section {
        Section::Persistence => {
            info.flag("loading", node.persistence.loading.is_some());
            info.flag("async_loading", false);
            saves(node, info);
            aof(node, info);
            FORK_FIELDS.iter().for_each(|name| info.field(name, 0));
            if let Some(loading) = &node.persistence.loading {
                progress(loading, node.clock.unix_ms(), info);
            }
        }
        Section::Stats => {
            info.field("latest_fork_usec", 0);
            info.field("total_forks", 0);
        }
        _ => {}
    }
}

fn saves(node: &Node, info: &mut Info) {
    let state = &node.persistence;
    let (saves, history) = (&state.saves, &state.saves.history);
    let sent =
        saves.running.as_ref().map(|(job, _)| job.keys_sent()).or(state.aof.keys_rewritten());
    let total = sent.map_or(0, |sent| sent.max(node.data.keyspace().total_len()));
    info.field("current_fork_perc", percent(sent.unwrap_or(0) as u64, total as u64));
    info.field("current_save_keys_processed", sent.unwrap_or(0));
    info.field("current_save_keys_total", total);
    info.field("rdb_changes_since_last_save", node.data.changed_items() - saves.saved_changes);
    info.flag("rdb_bgsave_in_progress", saves.running.is_some());
    info.field("rdb_last_save_time", saves.saved_at_ms / 1000);
    info.field("rdb_last_bgsave_status", status(history.failures == 0));
    info.field("rdb_last_bgsave_time_sec", seconds(history.last_duration));
    info.field("rdb_current_bgsave_time_sec", seconds_so_far(node, history));
    info.field("rdb_saves", history.attempts);
    info.field("rdb_last_load_keys_expired", state.last_load.1);
    info.field("rdb_last_load_keys_loaded", state.last_load.0);
}

fn aof(node: &Node, info: &mut Info) {
    let (aof, is_on) = (&node.persistence.aof, node.settings.appendonly);
    let is_scheduled = aof.is_rewrite_scheduled(is_on && !super::is_loading(node));
    info.flag("aof_enabled", is_on);
    info.flag("aof_rewrite_in_progress", aof.keys_rewritten().is_some());
    info.flag("aof_rewrite_scheduled", is_scheduled);
    info.field("aof_last_rewrite_time_sec", seconds(aof.history.last_duration));
    info.field("aof_current_rewrite_time_sec", seconds_so_far(node, &aof.history));
    info.field("aof_last_bgrewrite_status", status(aof.history.failures == 0));
    info.field("aof_rewrites", aof.history.attempts);
    info.field("aof_rewrites_consecutive_failures", aof.history.failures);
    info.field("aof_last_write_status", status(aof.failure().is_none()));
    if is_on {
        info.field("aof_current_size", aof.size_bytes());
        info.field("aof_base_size", aof.rewritten_bytes);
        info.flag("aof_pending_rewrite", is_scheduled);
        info.field("aof_buffer_length", aof.unwritten_bytes());
        info.field("aof_pending_bio_fsync", aof.pending_syncs());
        // A write is never put off for a sync.
        info.field("aof_delayed_fsync", 0);
    }
}

fn progress(loading: &Loading, now_ms: u64, info: &mut Info) {
    let Loading { started_at_ms, total_bytes, read_bytes } = *loading;
    let elapsed_seconds = now_ms.saturating_sub(started_at_ms) / 1000;
    let left = total_bytes.saturating_sub(read_bytes).saturating_mul(elapsed_seconds);
    info.field("loading_start_time", started_at_ms / 1000);
    info.field("loading_total_bytes", total_bytes);
    // As in Redis, 0 stands for a file that does not say how much memory its data took.
    info.field("loading_rdb_used_mem", 0);
    info.field("loading_loaded_bytes", read_bytes);
    info.field("loading_loaded_perc", percent(read_bytes, total_bytes));
    info.field("loading_eta_seconds", (left / (read_bytes + 1)).max(1));
}

pub(super) fn metrics(node: &Node, metrics: &mut Metrics) {
    let (saves, aof) = (&node.persistence.saves, &node.persistence.aof);
    let mut gauge = |name: &str, help, value: u64| {
        metrics.gauge(&format!("slotmesh_node_{name}"), help, &[], value as f64);
    };
    let (unsaved, is_on) =
        (node.data.changed_items() - saves.saved_changes, node.settings.appendonly);
    gauge("loading", "1 while the data is being loaded.", super::is_loading(node).into());
    gauge("unsaved_changes", "Changes since the RDB file was saved.", unsaved);
    gauge("last_save_timestamp_seconds", "When it was saved.", saves.saved_at_ms / 1000);
    gauge("aof_enabled", "The appendonly setting.", is_on.into());
    gauge("aof_size_bytes", "Size of the AOF.", if is_on { aof.size_bytes() } else { 0 });
    gauge(
        "aof_write_failing",
        "1 while the AOF cannot be written.",
        aof.failure().is_some().into(),
    );
    job_metrics(metrics, "save", "RDB save", &saves.history);
    job_metrics(metrics, "aof_rewrite", "AOF rewrite", &aof.history);
}

fn job_metrics(metrics: &mut Metrics, name: &str, job: &str, history: &History) {
    for (suffix, help, count) in [
        ("s", format!("{job}s begun."), history.attempts),
        ("_failures", format!("{job}s that failed."), history.failed_attempts),
    ] {
        metrics.counter(&format!("slotmesh_node_{name}{suffix}_total"), &help, &[], count as f64);
    }
    let took = history.last_duration.unwrap_or_default().as_secs_f64();
    for (suffix, help, value) in [
        ("in_progress", format!("1 during an {job}."), history.running_since.is_some().into()),
        ("failing", format!("1 if the last {job} failed."), (history.failures > 0).into()),
        ("last_duration_seconds", format!("How long the last {job} took."), took),
    ] {
        metrics.gauge(&format!("slotmesh_node_{name}_{suffix}"), &help, &[], value);
    }
}

fn status(is_well: bool) -> &'static str {
    if is_well { "ok" } else { "err" }
}

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

fn seconds_so_far(node: &Node, history: &History) -> i64 {
    seconds(history.running_since.map(|since| node.clock.now() - since))
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}", if whole == 0 { 0.0 } else { 100.0 * part as f64 / whole as f64 })
}
