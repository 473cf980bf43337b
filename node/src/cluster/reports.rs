//! The `CLUSTER` subcommands that describe the cluster.

use std::collections::BTreeMap;

use slotmesh_cluster::wire::Kind;
use slotmesh_cluster::{Cluster as View, MembershipError, Node as Member, State};
use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::{EndpointType, NodeSettings};
use slotmesh_protocol::resp::Reply;
use slotmesh_protocol::topology::NodeId;

use super::commands::{enabled, node_id, refusal};
use super::routing::{endpoint, ip_text};
use crate::dispatch::Call;
use crate::net::tls;
use crate::node::Node;

/// Slots by the health of their owner.
#[derive(Default)]
pub(super) struct Coverage {
    pub(super) ok: usize,
    pub(super) pfail: usize,
    pub(super) fail: usize,
}

impl Coverage {
    pub(super) fn of(view: &View) -> Coverage {
        let mut coverage = Coverage::default();
        for member in view.nodes() {
            *match (member.has_failed(), member.is_suspected()) {
                (true, _) => &mut coverage.fail,
                (false, true) => &mut coverage.pfail,
                (false, false) => &mut coverage.ok,
            } += member.slot_count();
        }
        coverage
    }
}

pub(super) fn info(node: &mut Node, call: &mut Call) -> CommandResult {
    let cluster = enabled(node)?;
    let (view, counters) = (&cluster.view, &cluster.counters);
    let Coverage { ok, pfail, fail } = Coverage::of(view);
    let mut text = String::new();
    let mut field =
        |name: &str, value: &dyn std::fmt::Display| text += &format!("{name}:{value}\r\n");
    field("cluster_state", &if view.state() == State::Up { "ok" } else { "fail" });
    field("cluster_slots_assigned", &(ok + pfail + fail));
    field("cluster_slots_ok", &ok);
    field("cluster_slots_pfail", &pfail);
    field("cluster_slots_fail", &fail);
    field("cluster_known_nodes", &view.nodes().count());
    field("cluster_size", &view.nodes().filter(|member| member.slot_count() > 0).count());
    field("cluster_current_epoch", &view.current_epoch());
    field("cluster_my_epoch", &view.config_epoch(view.myself()));
    for (direction, counts) in [("sent", &counters.sent), ("received", &counters.received)] {
        for (kind, count) in Kind::ALL.iter().zip(counts).filter(|(_, count)| **count > 0) {
            field(&format!("cluster_stats_messages_{}_{direction}", kind.name()), count);
        }
        field(&format!("cluster_stats_messages_{direction}"), &counts.iter().sum::<u64>());
    }
    field("total_cluster_links_buffer_limit_exceeded", &counters.dropped_publications);
    call.reply.verbatim(text);
    Ok(())
}

pub(super) fn my_id(node: &mut Node, call: &mut Call) -> CommandResult {
    enabled(node).map(|cluster| call.reply.bulk(cluster.view.myself().id.as_bytes()))
}

pub(super) fn my_shard_id(node: &mut Node, call: &mut Call) -> CommandResult {
    let view = &enabled(node)?.view;
    call.reply.bulk(view.shard_id(view.myself()).as_bytes());
    Ok(())
}

pub(super) fn nodes(node: &mut Node, call: &mut Call) -> CommandResult {
    let (view, tls) = (&enabled(node)?.view, tls::is_used_by(node, call.caller));
    call.reply
        .verbatim(view.nodes().map(|it| view.describe_node(it, tls) + "\n").collect::<String>());
    Ok(())
}

fn named_member<'a>(view: &'a View, call: &mut Call) -> CommandResult<&'a Member> {
    let id = node_id(&mut call.args)?;
    view.node(id).ok_or_else(|| refusal(MembershipError::UnknownNode(id)))
}

pub(super) fn replicas(node: &mut Node, call: &mut Call) -> CommandResult {
    let view = &enabled(node)?.view;
    let master = named_member(view, call)?;
    if !master.is_master() {
        return Err(Error::new("ERR The specified node is not a master"));
    }
    let replicas = || view.nodes().filter(|member| member.master_id() == Some(master.id));
    let tls = tls::is_used_by(node, call.caller);
    call.reply.array(replicas().count());
    replicas().for_each(|replica| call.reply.bulk(view.describe_node(replica, tls)));
    Ok(())
}

pub(super) fn count_failure_reports(node: &mut Node, call: &mut Call) -> CommandResult {
    let view = &enabled(node)?.view;
    named_member(view, call).map(|member| call.reply.count(view.failure_reports(member)))
}

/// Members grouped by the ID of their shard, with those that own slots first.
fn by_shard(view: &View) -> BTreeMap<NodeId, Vec<&Member>> {
    let mut shards: BTreeMap<NodeId, Vec<&Member>> = BTreeMap::new();
    let (owners, others): (Vec<_>, Vec<_>) = view.nodes().partition(|it| it.slot_count() > 0);
    // A shard's ID is only a name. The master that a node follows is the fact.
    let mut master_by_shard_id = BTreeMap::new();
    for owner in owners {
        master_by_shard_id.insert(view.shard_id(owner), owner.id);
        shards.insert(owner.id, vec![owner]);
    }
    for member in others.into_iter().filter(|member| member.is_member()) {
        let successor = || master_by_shard_id.get(&view.shard_id(member)).copied();
        let master = member.master_id().or_else(|| successor().filter(|_| member.has_failed()));
        shards.entry(master.unwrap_or(member.id)).or_default().push(member);
    }
    shards
}

pub(super) fn slots(node: &mut Node, call: &mut Call) -> CommandResult {
    let (view, tls) = (&enabled(node)?.view, tls::is_used_by(node, call.caller));
    let mut shards = by_shard(view);
    for members in shards.values_mut() {
        members.retain(|it| it.slot_count() > 0 || (!it.has_failed() && view.has_data(it)));
    }
    let mut ranges = Vec::new();
    for members in shards.values().filter(|members| !members.is_empty()) {
        ranges.extend(members[0].slots().ranges().map(|range| (range, members)));
    }
    ranges.sort_by_key(|(range, _)| *range);
    call.reply.array(ranges.len());
    for ((first, last), members) in ranges {
        call.reply.array(2 + members.len());
        call.reply.count(first.index());
        call.reply.count(last.index());
        for member in members {
            slots_member(&node.settings, member, view.port_of(member, tls), call.reply);
        }
    }
    Ok(())
}

fn slots_member(settings: &NodeSettings, member: &Member, port: u16, reply: &mut Reply) {
    reply.array(4);
    reply.bulk_or_null(endpoint(settings, member));
    reply.integer(port.into());
    reply.bulk(member.id.as_bytes());
    let preferred = settings.cluster_preferred_endpoint_type;
    let others = [
        ("ip", Some(ip_text(member)).filter(|_| preferred != EndpointType::Ip)),
        ("hostname", member.hostname.clone().filter(|_| preferred != EndpointType::Hostname)),
    ];
    reply.map(others.iter().filter(|(_, value)| value.is_some()).count());
    for (name, value) in others.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))) {
        reply.bulk(name);
        reply.bulk(value);
    }
}

pub(super) fn shards(node: &mut Node, call: &mut Call) -> CommandResult {
    let (view, reply) = (&enabled(node)?.view, &mut *call.reply);
    let shards = by_shard(view);
    reply.array(shards.len());
    for members in shards.values() {
        let ranges = || members[0].slots().ranges();
        reply.map(2);
        reply.bulk("slots");
        reply.array(2 * ranges().count());
        ranges().flat_map(|(first, last)| [first, last]).for_each(|slot| reply.count(slot.index()));
        reply.bulk("nodes");
        reply.array(members.len());
        members.iter().for_each(|member| shards_member(&node.settings, view, member, reply));
    }
    Ok(())
}

fn shards_member(settings: &NodeSettings, view: &View, member: &Member, reply: &mut Reply) {
    let health = match member {
        _ if member.has_failed() => "fail",
        _ if !member.is_master() && !view.has_data(member) => "loading",
        _ => "online",
    };
    reply.map(7 + usize::from(member.hostname.is_some()) + usize::from(member.other_port != 0));
    text_field(reply, "id", member.id.as_str());
    for (name, tls) in [("port", false), ("tls-port", true)] {
        if tls == settings.tls_cluster || member.other_port != 0 {
            number_field(reply, name, view.port_of(member, tls).into());
        }
    }
    text_field(reply, "ip", &ip_text(member));
    text_field(reply, "endpoint", &endpoint(settings, member).unwrap_or_default());
    if let Some(hostname) = &member.hostname {
        text_field(reply, "hostname", hostname);
    }
    text_field(reply, "role", if member.is_master() { "master" } else { "replica" });
    number_field(reply, "replication-offset", member.offset.0);
    text_field(reply, "health", health);
}

pub(super) fn links(node: &mut Node, call: &mut Call) -> CommandResult {
    let (cluster, reply) = (enabled(node)?, &mut *call.reply);
    let mut links = Vec::new();
    for member in cluster.view.nodes() {
        for (direction, id) in [("to", member.link()), ("from", member.inbound_link())] {
            links.extend(
                id.and_then(|id| cluster.bus.link(id)).map(|link| (direction, member.id, link)),
            );
        }
    }
    reply.array(links.len());
    for (direction, id, link) in links {
        reply.map(6);
        text_field(reply, "direction", direction);
        text_field(reply, "node", id.as_str());
        number_field(reply, "create-time", link.created_unix_ms);
        text_field(reply, "events", if link.unsent_bytes() > 0 { "rw" } else { "r" });
        number_field(reply, "send-buffer-allocated", link.allocated_bytes() as u64);
        number_field(reply, "send-buffer-used", link.unsent_bytes() as u64);
    }
    Ok(())
}

fn text_field(reply: &mut Reply, name: &str, value: &str) {
    reply.bulk(name);
    reply.bulk(value);
}

fn number_field(reply: &mut Reply, name: &str, value: u64) {
    reply.bulk(name);
    reply.integer(value.try_into().unwrap_or(i64::MAX));
}
