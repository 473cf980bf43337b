//! `INFO`: the masters' figures added up, under the description of one standalone master. The
//! counts of connections, commands and errors are those of this proxy's clients.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use slotmesh_host::time;
use slotmesh_protocol::number::human_bytes;
use slotmesh_protocol::resp::OwnedArgv;

use super::Outcome;
use super::fanout::PATIENCE;
use crate::forward::{Effect, Plan, Target};
use crate::routes::Role;
use crate::shared::Shared;
use crate::task::{Cx, Request, value_of};
use crate::traffic::Calls;
use crate::worker::Worker;

/// Fields for which the largest value stands for all. Every master has every script and function,
/// and the master of slot 0 has every subscription but those to shard channels.
const NOT_ADDITIVE: [&str; 8] = [
    "number_of_cached_scripts",
    "number_of_functions",
    "number_of_libraries",
    "pubsub_channels",
    "pubsub_patterns",
    "pubsub_clients",
    "current_eviction_exceeded_time",
    "instantaneous_eventloop_duration_usec",
];

/// Each field has one value per master that gave it.
#[derive(Default)]
struct Section {
    title: String,
    fields: Vec<(String, Vec<String>)>,
}

impl Section {
    fn values(&mut self, name: &str) -> &mut Vec<String> {
        let index = self.fields.iter().position(|(known, _)| known == name).unwrap_or_else(|| {
            self.fields.push((name.to_owned(), Vec::new()));
            self.fields.len() - 1
        });
        &mut self.fields[index].1
    }

    fn set(&mut self, name: &str, value: impl ToString) {
        *self.values(name) = vec![value.to_string()];
    }

    fn merged(&self, name: &str) -> Option<String> {
        let (_, values) = self.fields.iter().find(|(known, _)| known == name)?;
        if let Some(bytes) = name.strip_suffix("_human").and_then(|name| self.merged(name)) {
            return bytes.parse().ok().map(human_bytes);
        }
        Some(merge(&self.title, name, values))
    }
}

pub(super) async fn info(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let routes = cx.routes();
    let shards = || routes.masters().filter(|master| matches!(master.role, Role::Owner(_)));
    let ask = |id| Request::new(Plan::new(Target::Node(id), Effect::Read), argv.argv());
    let requests = routes.masters().filter(|master| master.healthy).map(|master| ask(master.id));
    let mut replies = cx.poll_nodes(requests.collect(), PATIENCE).await;
    let texts: Vec<String> =
        replies.iter().filter_map(|reply| value_of(reply).as_str().map(str::to_owned)).collect();
    if texts.is_empty() {
        return replies.pop().ok_or_else(|| "CLUSTERDOWN no master answers".into());
    }
    let silent = replies.len() - texts.len() + shards().filter(|master| !master.healthy).count();
    let shard_count = shards().count();
    let text = cx.with(move |worker, _| {
        let mut sections = collect(&texts);
        for section in &mut sections {
            speak_for_proxy(section, worker, shard_count, silent);
        }
        render(&sections)
    });
    let text = text.await;
    Ok(cx.reply(|reply| reply.verbatim(text)))
}

fn collect(texts: &[String]) -> Vec<Section> {
    let mut sections: Vec<Section> = Vec::new();
    let mut current = None;
    for line in texts.iter().flat_map(|text| text.lines()) {
        if let Some(title) = line.strip_prefix("# ") {
            current = sections.iter().position(|section| section.title == title).or_else(|| {
                sections.push(Section { title: title.to_owned(), ..Section::default() });
                Some(sections.len() - 1)
            });
        } else if let Some((index, (name, value))) = current.zip(line.split_once(':')) {
            sections[index].values(name).push(value.to_owned());
        }
    }
    sections
}

/// Replaces what describes a node by what describes the server that the client is talking to.
fn speak_for_proxy(section: &mut Section, worker: &Worker, shards: usize, silent_shards: usize) {
    let shared = &worker.shared;
    match section.title.as_str() {
        "Server" => {
            let of_node = ["server_mode", "listener", "metrics_listen", "shutdown_in_milliseconds"];
            section.fields.retain(|(name, _)| !of_node.iter().any(|own| name.starts_with(own)));
            let uptime = time::since(shared.started).as_secs();
            section.set("redis_mode", "standalone");
            section.set("process_id", slotmesh_host::process::id());
            section.set("run_id", format!("{:040x}", shared.instance));
            section.set("tcp_port", worker.settings.address().map_or(0, |address| address.port()));
            section.set("executable", slotmesh_host::process::executable().display());
            section.set("config_file", worker.settings.file.clone().unwrap_or_default().display());
            if let Some(address) = worker.settings.address() {
                let (ip, port) = (address.ip(), address.port());
                section.set("listener0", format!("name=tcp,bind={ip},port={port}"));
            }
            section.set("uptime_in_seconds", uptime);
            section.set("uptime_in_days", uptime / 86_400);
            section.set("slotmesh_version", env!("CARGO_PKG_VERSION"));
            section.set("slotmesh_role", "proxy");
            section.set("slotmesh_shards", shards);
            section.set("slotmesh_silent_shards", silent_shards);
        }
        "Clients" => {
            section.set("connected_clients", shared.clients.load(Relaxed));
            section.set("cluster_connections", 0);
            section.set("maxclients", worker.settings.max_clients);
        }
        "Persistence" => {
            section.fields.retain(|(name, _)| !name.starts_with("loading_"));
            section.set("loading", 0);
        }
        "Stats" => {
            for (reason, count) in shared.access.log().totals() {
                section.values(&reason.info_field()).push(count.to_string());
            }
            set_traffic(section, shared);
        }
        "Commandstats" => {
            let rows = shared.traffic().commands.into_iter();
            section.fields = rows.map(|(name, calls)| command_row(section, name, calls)).collect();
        }
        "Errorstats" => {
            let row = |(code, count)| (format!("errorstat_{code}"), vec![format!("count={count}")]);
            section.fields = shared.traffic().errors_by_code.into_iter().map(row).collect();
        }
        "Latencystats" => {
            let asked = shared.traffic().commands;
            section.fields.retain(|(name, _)| {
                name.strip_prefix("latency_percentiles_usec_")
                    .is_some_and(|it| asked.contains_key(it))
            });
        }
        "Replication" => {
            let summed = |name| section.merged(name).unwrap_or_else(|| "0".into());
            let fields = [
                ("role", "master".into()),
                ("connected_slaves", "0".into()),
                ("master_failover_state", "no-failover".into()),
                ("master_replid", format!("{:040x}", shared.instance)),
                ("master_replid2", "0".repeat(40)),
                ("master_repl_offset", summed("master_repl_offset")),
                ("second_repl_offset", "-1".into()),
                // Nothing can replicate from the proxy, so it has no backlog in use.
                ("repl_backlog_active", "0".into()),
                ("repl_backlog_size", summed("repl_backlog_size")),
                ("repl_backlog_first_byte_offset", "0".into()),
                ("repl_backlog_histlen", "0".into()),
            ];
            section.fields = fields.map(|(name, value)| (name.into(), vec![value])).into();
        }
        "Cluster" => {
            section.fields.clear();
            section.set("cluster_enabled", 0);
        }
        "Keyspace" => section.fields.sort_by_key(|(name, _)| (name.len(), name.clone())),
        _ => {}
    }
}

fn set_traffic(section: &mut Section, shared: &Shared) {
    let (totals, [calls, bytes_in, bytes_out]) = (shared.traffic(), shared.traffic_rates());
    section.set("total_connections_received", totals.connections);
    section.set("rejected_connections", totals.rejected_connections);
    section.set("total_commands_processed", totals.calls());
    section.set("total_error_replies", totals.errors);
    section.set("total_net_input_bytes", totals.bytes_in);
    section.set("total_net_output_bytes", totals.bytes_out);
    section.set("instantaneous_ops_per_sec", calls as u64);
    section.set("instantaneous_input_kbps", format!("{:.2}", bytes_in / 1024.0));
    section.set("instantaneous_output_kbps", format!("{:.2}", bytes_out / 1024.0));
}

/// The proxy's counts of a command, with the time that a call of it takes on the masters.
fn command_row(masters: &Section, command: &str, counts: Calls) -> (String, Vec<String>) {
    let (name, Calls { calls, rejected, failed }) = (format!("cmdstat_{command}"), counts);
    let row = masters.merged(&name).unwrap_or_default();
    let mean = part_of(&row, "usec") / part_of(&row, "calls").max(1.0);
    let times = format!("usec={:.0},usec_per_call={mean:.2}", mean * calls as f64);
    (name, vec![format!("calls={calls},{times},rejected_calls={rejected},failed_calls={failed}")])
}

/// A number in a value such as `keys=1,expires=0`, or 0 if it has none of that name.
fn part_of(value: &str, name: &str) -> f64 {
    let mut parts = value.split(',').filter_map(|part| part.split_once('='));
    parts.find(|(other, _)| *other == name).and_then(|(_, it)| it.parse().ok()).unwrap_or(0.0)
}

/// Each master's `avg_ttl` weighs as much as it has keys that expire.
fn mean_ttl_ms(rows: &[String]) -> f64 {
    let sum = |of: fn(&str) -> f64| rows.iter().map(|row| of(row)).sum::<f64>();
    sum(|row| part_of(row, "avg_ttl") * part_of(row, "expires"))
        / sum(|row| part_of(row, "expires")).max(1.0)
}

fn render(sections: &[Section]) -> String {
    let render_one = |section: &Section| {
        let mut text = format!("# {}\r\n", section.title);
        for (name, _) in &section.fields {
            // Writing to a string cannot fail.
            let _ = write!(text, "{name}:{}\r\n", section.merged(name).unwrap_or_default());
        }
        text
    };
    sections.iter().map(render_one).collect::<Vec<_>>().join("\r\n")
}

/// One value for a field, or for one part of a field such as `keys=1,expires=0`.
fn merge(section: &str, name: &str, values: &[String]) -> String {
    let first = values.first().cloned().unwrap_or_default();
    if values.len() == 1 || section == "Server" {
        return first;
    }
    if first.contains('=') {
        let parts = first.split(',').filter_map(|part| part.split_once('=')).map(|(name, _)| {
            let prefix = format!("{name}=");
            if name == "avg_ttl" {
                return format!("{prefix}{:.0}", mean_ttl_ms(values));
            }
            let all = values.iter().flat_map(|value| value.split(','));
            let own: Vec<String> =
                all.filter_map(|part| Some(part.strip_prefix(&prefix)?.to_owned())).collect();
            prefix + &merge(section, name, &own)
        });
        return parts.collect::<Vec<_>>().join(",");
    }
    let numbers: Option<Vec<f64>> =
        values.iter().map(|value| value.trim_end_matches('%').parse().ok()).collect();
    let Some(numbers) = numbers else {
        return values.iter().find(|value| *value == "err").cloned().unwrap_or(first);
    };
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    let (sum, numbers) = (numbers.iter().sum::<f64>(), numbers.into_iter());
    let merged = match section {
        _ if has(&["ratio", "perc", "avg_", "_per_call"]) && !has(&["duration"]) => {
            sum / values.len() as f64
        }
        "Persistence" if has(&["last_save_time", "enabled"]) => numbers.fold(f64::MAX, f64::min),
        "Persistence" if has(&["changes", "size", "saves", "rewrites", "keys"]) => sum,
        "Persistence" | "Latencystats" => numbers.fold(f64::MIN, f64::max),
        _ if NOT_ADDITIVE.contains(&name) => numbers.fold(f64::MIN, f64::max),
        _ if has(&["_max_", "latest_", "total_system_memory", "_running", "_active"])
            && !has(&["allocator"]) =>
        {
            numbers.fold(f64::MIN, f64::max)
        }
        _ => sum,
    };
    let digits = first.trim_end_matches('%');
    let decimals = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    format!("{merged:.decimals$}{}", &first[digits.len()..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_add_up_by_their_meaning() {
        let text = |memory: u32, ratio: &str, status: &str, keys: &str| {
            format!(
                "# Memory\r\nused_memory:{memory}\r\nused_memory_human:?\r\nmem_fragmentation_ratio:{ratio}\r\n\r\n\
                 # Persistence\r\naof_enabled:1\r\nrdb_last_bgsave_status:{status}\r\n\r\n# Keyspace\r\n{keys}"
            )
        };
        let one = text(1024, "1.00", "ok", "db0:keys=1,expires=1,avg_ttl=10\r\n");
        let two = text(2048, "2.00", "err", "db0:keys=2,expires=2,avg_ttl=25\r\ndb3:keys=5\r\n");
        let both = text(3072, "1.50", "err", "db0:keys=3,expires=3,avg_ttl=20\r\ndb3:keys=5\r\n");
        assert_eq!(render(&collect(&[one, two])), both.replace('?', "3.00K"));
    }
}
