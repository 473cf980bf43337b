//! Describes the connections: `CLIENT LIST` and `INFO`, and their part of `INFO` and the metrics.

use std::fmt::Display;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use slotmesh_commands::{CommandResult, Error, Keyword};
use slotmesh_protocol::monitoring::Metrics;

use super::client_memory::memory_of;
use super::{Info, Part, Section};
use crate::clients::{Client, Closing, Role, Suspension};
use crate::dispatch::Call;
use crate::mesh;
use crate::net;
use crate::node::Node;
use crate::pubsub::Kind;
use crate::transaction::{self, Watcher};

pub(super) const PART: Part = Part { info, metrics, reconfigure, ..Part::NONE };

/// The `TYPE` of `CLIENT LIST` and `CLIENT KILL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl Class {
    pub(super) fn of(client: &Client) -> Self {
        match client.role {
            Role::Master => Class::Master,
            Role::Replica => Class::Replica,
            _ if client.subscriptions.is_active() => Class::PubSub,
            _ => Class::Normal,
        }
    }

    pub(super) fn parse(name: &[u8]) -> CommandResult<Self> {
        match Keyword::new(name).upper() {
            b"NORMAL" => Ok(Class::Normal),
            b"MASTER" => Ok(Class::Master),
            b"REPLICA" | b"SLAVE" => Ok(Class::Replica),
            b"PUBSUB" => Ok(Class::PubSub),
            _ => Err(Error::joined(&[b"ERR Unknown client type '", name, b"'"])),
        }
    }
}

/// The clients that stand for a connection.
pub(super) fn connections(node: &Node) -> impl Iterator<Item = &Client> {
    node.clients.iter().filter(|it| it.socket().is_some() || matches!(it.role, Role::Master))
}

/// The connection with this `CLIENT ID`.
pub(crate) fn find_client(node: &Node, number: i64) -> Option<&Client> {
    connections(node).find(|client| client.id.number() as i64 == number)
}

/// One end of a connection, as Redis spells it.
pub(crate) fn address(node: &Node, end: Option<SocketAddr>) -> String {
    match (end, &node.settings.unixsocket) {
        (Some(address), _) => address.to_string(),
        (None, Some(path)) => format!("{}:0", path.display()),
        (None, None) => "?:0".into(),
    }
}

/// `CLIENT INFO`
pub(super) fn own(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.verbatim(describe_client(node, &node.clients[call.caller.client]) + "\n");
    Ok(())
}

/// `CLIENT LIST [TYPE type | ID id...]`
pub(super) fn list(node: &mut Node, call: &mut Call) -> CommandResult {
    let args = &mut call.args;
    let mut clients = Vec::from_iter(connections(node));
    clients.sort_unstable_by_key(|client| client.id);
    if args.len() == 2 && args.accept("TYPE") {
        let class = Class::parse(args.bytes()?)?;
        clients.retain(|client| Class::of(client) == class);
    } else if args.len() >= 2 && args.accept("ID") {
        let (all, mut seen) =
            (std::mem::take(&mut clients), slotmesh_host::hash::HashSet::default());
        while !args.is_empty() {
            let number = args.integer().map_err(|_| Error::new("ERR Invalid client ID"))?;
            let found = all.binary_search_by_key(&number, |client| client.id.number() as i64);
            clients.extend(found.ok().filter(|index| seen.insert(*index)).map(|index| all[index]));
        }
    }
    args.end()?;
    let lines = clients.into_iter().map(|client| describe_client(node, client) + "\n");
    call.reply.verbatim(String::from_iter(lines));
    Ok(())
}

/// A client's line in `CLIENT LIST`.
pub(crate) fn describe_client(node: &Node, client: &Client) -> String {
    let seconds_since = |then| node.clock.now().saturating_duration_since(then).as_secs();
    let (queue, unsent) = (client.transaction.as_deref(), client.output.len());
    let mut line = format!("id={}", client.id.number());
    let mut add = |name: &str, value: &dyn Display| line += &format!(" {name}={value}");
    add("addr", &address(node, client.peer));
    add("laddr", &address(node, client.local));
    add("fd", &client.socket().map_or(-1, AsRawFd::as_raw_fd));
    add("name", &client.profile.name);
    add("age", &seconds_since(client.created));
    add("idle", &seconds_since(client.last_active));
    add("flags", &flags(node, client));
    add("db", &client.db);
    for (name, kind) in ["sub", "psub", "ssub"].into_iter().zip(Kind::ALL) {
        add(name, &client.subscriptions.count(kind));
    }
    add("multi", &queue.map_or(-1, |queue| queue.len() as i64));
    add("qbuf", &client.input.len());
    // Here, and below, are buffers that only Redis has. Client libraries expect their fields.
    ["qbuf-free", "argv-mem"].into_iter().for_each(|name| add(name, &0));
    add("multi-mem", &queue.map_or(0, |queue| queue.bytes()));
    ["rbs", "rbp", "obl", "oll"].into_iter().for_each(|name| add(name, &0));
    add("omem", &unsent);
    add("tot-mem", &memory_of(client));
    add("events", &if unsent > 0 { "rw" } else { "r" });
    add("cmd", &client.last_command.map_or("NULL", |cmd| cmd.spec().name));
    add("user", &String::from_utf8_lossy(client.login.user_name()));
    add("redir", &client.tracking.redirect());
    add("resp", &if client.output.reply.is_resp3() { 3 } else { 2 });
    add("lib-name", &client.profile.library);
    add("lib-ver", &client.profile.library_version);
    line
}

fn flags(node: &Node, client: &Client) -> String {
    let letters = [
        ("O", client.profile.is_monitor()),
        ("S", matches!(client.role, Role::Replica)),
        ("M", matches!(client.role, Role::Master)),
        ("P", client.subscriptions.is_active()),
        ("x", client.transaction.is_some()),
        ("b", client.suspended.is_some()),
        (client.tracking.flags(), true),
        ("d", !transaction::is_intact(node, Watcher::Client(client.id), &[])),
        ("c", client.closing == Closing::AfterReply),
        ("U", client.peer.is_none() && client.socket().is_some()),
        ("r", client.routing.is_readonly()),
        ("e", client.profile.escapes_eviction),
        ("T", !client.touches_keys),
    ];
    let flags = String::from_iter(letters.into_iter().filter_map(|(it, on)| on.then_some(it)));
    if flags.is_empty() { "N".into() } else { flags }
}

/// As in Redis, replicas are not counted.
fn connected(node: &Node) -> usize {
    connections(node).filter(|client| Class::of(client) != Class::Replica).count()
}

/// A proxy's clients count too. Those that merely wait for a lock do not.
fn blocked(node: &Node) -> usize {
    let waits = node.clients.iter().filter_map(|client| client.suspended.as_ref());
    let waiting_here = waits.filter(|wait| wait.reason != Suspension::Mesh).count();
    // A wait over several shards counts once, at its coordinator.
    waiting_here.saturating_sub(node.blocking.place_keepers()) + mesh::blocked(node)
}

fn reconfigure(node: &mut Node, name: &str) -> Result<(), String> {
    let room = net::room_for_clients(node);
    if name == "maxclients" && node.settings.maxclients > room {
        return Err(format!(
            "The operating system is not able to handle the specified number of clients, try with \
             {room}"
        ));
    }
    Ok(())
}

fn info(node: &Node, section: Section, info: &mut Info) {
    if section != Section::Clients {
        return;
    }
    let largest = |size: fn(&Client) -> usize| connections(node).map(size).max().unwrap_or(0);
    let subscribers = connections(node).filter(|client| client.subscriptions.is_active());
    let (watching_clients, watched_keys) = node.watches.counts();
    info.field("connected_clients", connected(node));
    info.field("maxclients", node.settings.maxclients);
    info.field("client_recent_max_input_buffer", largest(|client| client.input.len()));
    info.field("client_recent_max_output_buffer", largest(|client| client.output.len()));
    info.field("blocked_clients", blocked(node));
    info.field("pubsub_clients", subscribers.count());
    info.field("watching_clients", watching_clients);
    info.field("total_watched_keys", watched_keys);
    info.field("total_blocking_keys", node.blocking.key_count());
    info.field("total_blocking_keys_on_nokey", node.blocking.count_keys_waking_on_loss());
    info.field("clients_in_timeout_table", node.clients.deadline_count());
    info.field("cluster_connections", crate::cluster::bus_usage(node).0);
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    for (name, help, value) in [
        ("slotmesh_node_clients", "Open connections, but for replicas.", connected(node)),
        ("slotmesh_node_max_clients", "The maxclients setting.", node.settings.maxclients),
        ("slotmesh_node_blocked_clients", "Clients whose command is waiting.", blocked(node)),
        ("slotmesh_node_client_memory_bytes", "Clients' buffers.", super::client_memory(node)),
    ] {
        metrics.gauge(name, help, &[], value as f64);
    }
}
