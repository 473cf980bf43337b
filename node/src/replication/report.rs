//! What `ROLE`, `INFO` and `/metrics` say about replication.

use slotmesh_commands::CommandResult;
use slotmesh_protocol::monitoring::Metrics;

use super::history::random_id;
use super::master::Phase;
use super::replica::Upstream;
use super::{confirmation, failover, good_replicas, has_diverged, is_linked, is_replica};
use crate::admin::{Info, Part, Section};
use crate::dispatch::Call;
use crate::node::Node;

pub(crate) const PART: Part = Part {
    info,
    metrics,
    reset_stats: |node| node.replication.counters = Counters::default(),
    reconfigure: |node, name| {
        if name == "sync-replication" {
            confirmation::reconfigure(node);
        }
        Ok(())
    },
    debug: &[("CHANGE-REPL-ID", change_id)],
    ..Part::NONE
};

#[derive(Default)]
pub(super) struct Counters {
    pub(super) full_syncs: u64,
    pub(super) partial_syncs: u64,
    pub(super) refused_partial_syncs: u64,
    pub(super) bytes_in: u64,
    pub(super) bytes_out: u64,
    pub(super) unexpected_errors: u64,
    pub(super) unconfirmed_writes: u64,
    pub(super) divergences: u64,
    pub(super) failed_syncs: u64,
}

pub(super) fn role(node: &mut Node, call: &mut Call) -> CommandResult {
    let (reply, replication) = (&mut *call.reply, &node.replication);
    let offset = replication.history.offset as i64;
    if let Some(upstream) = &replication.upstream {
        let (host, port) = master_address(upstream);
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(host);
        reply.integer(port.into());
        reply.bulk(upstream.state_name());
        reply.integer(if is_linked(node) { offset } else { -1 });
        return Ok(());
    }
    let online = Vec::from_iter(replication.replicas.iter().filter(|replica| replica.is_online()));
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    reply.array(online.len());
    for replica in online {
        reply.array(3);
        reply.bulk(replica.host(node));
        reply.bulk_integer(replica.greeting.port.into());
        reply.bulk_integer(replica.acked as i64);
    }
    Ok(())
}

fn master_address(upstream: &Upstream) -> (&str, u16) {
    upstream.address.as_ref().map_or(("", 0), |address| (&address.host, address.port))
}

fn info(node: &Node, section: Section, info: &mut Info) {
    let counters = &node.replication.counters;
    match section {
        Section::Replication => {
            info.field("role", if is_replica(node) { "slave" } else { "master" });
            node.replication
                .upstream
                .iter()
                .for_each(|upstream| describe_upstream(node, upstream, info));
            describe_replicas(node, info);
            describe_stream(node, info);
        }
        Section::Stats => {
            info.field("total_net_repl_input_bytes", counters.bytes_in);
            info.field("total_net_repl_output_bytes", counters.bytes_out);
            info.field("sync_full", counters.full_syncs);
            info.field("sync_partial_ok", counters.partial_syncs);
            info.field("sync_partial_err", counters.refused_partial_syncs);
            info.field("unexpected_error_replies", counters.unexpected_errors);
        }
        _ => {}
    }
}

fn describe_upstream(node: &Node, upstream: &Upstream, info: &mut Info) {
    let seconds_since = |moment: Option<std::time::Instant>| {
        moment.map_or(-1, |it| (node.clock.now() - it).as_secs() as i64)
    };
    let ((host, port), offset) = (master_address(upstream), node.replication.history.offset);
    info.field("master_host", host);
    info.field("master_port", port);
    info.field("master_link_status", if is_linked(node) { "up" } else { "down" });
    info.field(
        "master_last_io_seconds_ago",
        seconds_since(upstream.link().map(|link| link.last_heard)),
    );
    info.flag("master_sync_in_progress", upstream.snapshot_bytes().is_some());
    info.field("slave_read_repl_offset", offset);
    info.field("slave_repl_offset", offset);
    if let Some((read, (total, heard_at))) =
        upstream.snapshot_bytes().zip(upstream.snapshot_status())
    {
        let percent = if total == 0 { 0.0 } else { 100.0 * read as f64 / total as f64 };
        let silence = (node.clock.unix_ms() / 1000).saturating_sub(heard_at);
        info.field("master_sync_total_bytes", total);
        info.field("master_sync_read_bytes", read);
        info.field("master_sync_left_bytes", total.saturating_sub(read));
        info.field("master_sync_perc", format_args!("{percent:.2}"));
        info.field("master_sync_last_io_seconds_ago", silence);
    }
    if !is_linked(node) {
        info.field("master_link_down_since_seconds", seconds_since(upstream.down_since));
        info.field("master_link_last_error", &upstream.last_failure);
    }
    if let Some(wait) = upstream.wait(node.clock.now()) {
        info.field("master_sync_retry_in_seconds", wait.as_millis().div_ceil(1000));
    }
    info.flag("replica_diverged", has_diverged(node));
    if let Some(reason) = &node.replication.history.divergence {
        info.field("replica_diverged_reason", reason);
    }
    // No sentinel promotes a replica whose priority is 0.
    let priority = if has_diverged(node) { 0 } else { node.settings.replica_priority };
    info.field("slave_priority", priority);
    info.flag("slave_read_only", node.settings.replica_read_only);
    info.flag("replica_announced", node.settings.replica_announced);
}

fn describe_replicas(node: &Node, info: &mut Info) {
    info.field("connected_slaves", node.replication.replicas.len());
    if let Some(count) = good_replicas(node) {
        info.field("min_slaves_good_slaves", count);
    }
    if node.settings.sync_replication && !is_replica(node) {
        let cause = confirmation::lack_of_protection(node);
        info.flag("writes_protected", cause.is_none());
        cause.into_iter().for_each(|cause| info.field("writes_unprotected_reason", cause));
    }
    for (index, replica) in node.replication.replicas.iter().enumerate() {
        let state = match replica.phase {
            Phase::Waiting => "wait_bgsave",
            Phase::Transferring(_) | Phase::Loading => "send_bulk",
            Phase::Online => "online",
        };
        let (ip, port, offset) = (replica.host(node), replica.greeting.port, replica.acked);
        let lag = (node.clock.now() - replica.last_ack).as_secs();
        let line = format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag}");
        info.field(format_args!("slave{index}"), line);
    }
    info.field("master_failover_state", failover::state_name(node));
}

fn describe_stream(node: &Node, info: &mut Info) {
    let (history, backlog) = (&node.replication.history, node.replication.backlog.as_ref());
    let (old_id, old_next) =
        history.previous.as_ref().map_or(("0", -1), |(id, end)| (id, *end as i64 + 1));
    info.field("master_replid", &history.id);
    info.field("master_replid2", format_args!("{old_id:0>40}"));
    info.field("master_repl_offset", history.offset);
    info.field("second_repl_offset", old_next);
    info.flag("repl_backlog_active", backlog.is_some());
    info.field("repl_backlog_size", node.settings.repl_backlog_size);
    info.field("repl_backlog_first_byte_offset", backlog.map_or(0, |backlog| backlog.start() + 1));
    info.field(
        "repl_backlog_histlen",
        backlog.map_or(0, |backlog| history.offset - backlog.start()),
    );
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    gauges(node, metrics);
    let counters = &node.replication.counters;
    let mut count = |name: &str, help, labels: &[_], value: u64| {
        metrics.counter(&format!("slotmesh_node_{name}_total"), help, labels, value as f64);
    };
    let help = "Writes that no replica confirmed in time.";
    count("unconfirmed_writes", help, &[], counters.unconfirmed_writes);
    let help = "Times that this replica could not apply a write from its master.";
    count("replica_divergences", help, &[], counters.divergences);
    let help = "Full syncs of this replica that failed or did not last.";
    count("failed_syncs", help, &[], counters.failed_syncs);
    for (kind, value) in [("full", counters.full_syncs), ("partial", counters.partial_syncs)] {
        count("resyncs", "Resyncs served to replicas.", &[("kind", kind)], value);
    }
    let help = "Partial resyncs that were asked for, and had to be full.";
    count("refused_partial_resyncs", help, &[], counters.refused_partial_syncs);
    for (direction, bytes) in [("sent", counters.bytes_out), ("received", counters.bytes_in)] {
        count("replication_bytes", "Replication traffic.", &[("direction", direction)], bytes);
    }
}

fn gauges(node: &Node, metrics: &mut Metrics) {
    let mut gauge = |name: &str, help, value: f64| {
        metrics.gauge(&format!("slotmesh_node_{name}"), help, &[], value);
    };
    let (replicas, offset) = (&node.replication.replicas, node.replication.history.offset);
    let online = replicas.iter().filter(|replica| replica.is_online()).count();
    // Until its first acknowledgement a replica's offset is unknown, not zero.
    let in_sync = || replicas.iter().filter(|replica| replica.is_in_sync());
    let lag = in_sync().map(|replica| offset.saturating_sub(replica.acked)).max().unwrap_or(0);
    let silence = in_sync().map(|replica| node.clock.now() - replica.last_ack).max();
    gauge("is_replica", "Whether this node is a replica.", is_replica(node).into());
    gauge("replicas", "Replicas that are being sent the stream.", online as f64);
    gauge("replication_offset_bytes", "The offset in the replication stream.", offset as f64);
    gauge("replication_lag_bytes", "What the furthest replica has yet to acknowledge.", lag as f64);
    let help = "The longest time since a replica's last acknowledgement.";
    gauge("replication_ack_age_seconds", help, silence.unwrap_or_default().as_secs_f64());
    if is_replica(node) {
        let help = "Whether this replica has a link to its master.";
        gauge("master_link_up", help, is_linked(node).into());
        let help = "Whether this replica lacks a write that it could not apply.";
        gauge("replica_diverged", help, has_diverged(node).into());
    } else if node.settings.sync_replication {
        let is_protected = node.replication.confirmation.is_protected();
        gauge("writes_protected", "Whether a replica can confirm writes.", is_protected.into());
    }
}

fn change_id(node: &mut Node, call: &mut Call) -> CommandResult {
    let history = &mut node.replication.history;
    history.restart(random_id(&mut node.rng), history.offset);
    node.replication.lost_from = None;
    call.reply.ok();
    Ok(())
}
