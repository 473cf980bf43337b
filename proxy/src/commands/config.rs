//! `CONFIG`, as the settings of one standalone server at the proxy's address.
//!
//! What concerns the data is the nodes' to say. What concerns connections is this proxy's, under
//! Redis's names. What would only describe one node is shown as it is on a server that lacks it.

use std::sync::Arc;

use slotmesh_config::{
    ClientMemoryLimit, NodeSettings, OutputBufferLimit, ProxySettings, SetError,
};
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::{OwnedArgv, Reply, Value};

use super::{Outcome, SYNTAX_ERROR, fanout, text};
use crate::access;
use crate::host::listeners::LISTEN_BACKLOG;
use crate::shared::Shared;
use crate::task::{Cx, is_error, value_of};

/// Settings that identify one node, with the values of a standalone master.
const OF_ONE_NODE: [(&str, &str); 18] = [
    ("cluster-enabled", "no"),
    ("cluster-port", "0"),
    ("cluster-config-file", "nodes.conf"),
    ("cluster-announce-ip", ""),
    ("cluster-announce-port", "0"),
    ("cluster-announce-tls-port", "0"),
    ("cluster-announce-bus-port", "0"),
    ("cluster-announce-hostname", ""),
    ("cluster-announce-human-nodename", ""),
    ("replica-announce-ip", ""),
    ("replica-announce-port", "0"),
    ("slave-announce-ip", ""),
    ("slave-announce-port", "0"),
    ("replicaof", ""),
    ("slaveof", ""),
    ("dbfilename", "dump.rdb"),
    ("logfile", ""),
    ("pidfile", ""),
];

/// Settings that the proxy has under the same name, and takes only from its file and flags.
const FROM_THE_FILE: [&str; 13] = [
    "unixsocket",
    "unixsocketperm",
    "metrics-listen",
    "tls-cert-file",
    "tls-key-file",
    "tls-client-cert-file",
    "tls-client-key-file",
    "tls-ca-cert-file",
    "tls-ca-cert-dir",
    "tls-auth-clients",
    "tls-protocols",
    "tls-ciphers",
    "tls-ciphersuites",
];

const ADDRESSES: [&str; 3] = ["bind", "port", "tls-port"];
/// Settings that bind this proxy's clients. On a node they would bind the proxy itself.
const OF_THE_PROXY: [&str; 2] = ["timeout", "maxclients"];
/// Settings that bind the clients of this proxy and those of the nodes.
const OF_BOTH: [&str; 3] = ["protected-mode", "tcp-keepalive", "maxmemory-clients"];
/// Its class for replicas goes to the nodes, and the others are the proxy's.
const OUTPUT_LIMITS: &str = "client-output-buffer-limit";

/// The range of `max-total-buffer`. Its top stands for Redis's 0, which is no limit.
const TOTAL_BUFFER_BYTES: (usize, usize) = (1 << 20, 1 << 50);

pub(super) async fn get(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let (settings, databases) =
        (cx.with(|worker, _| worker.shared.settings()).await, cx.routes().databases);
    let spec = Cmd::ConfigGet.spec();
    let replies = fanout::ask_all(&cx, spec, argv.argv()).await;
    if replies.is_empty() {
        return Err(fanout::NO_MASTER.into());
    }
    let reply = spec.merge.apply(replies.iter().map(|(_, reply)| value_of(reply)).collect());
    let mut pairs = match super::reports::pairs_of(reply) {
        Ok(pairs) => pairs,
        Err(error) => return Ok(cx.reply(|reply| error.write(reply))),
    };
    for (name, value) in &mut pairs {
        let name = name.as_str().unwrap_or_default().to_ascii_lowercase();
        let own = match name.as_str() {
            "databases" => Some(databases.to_string()),
            name => own_value(name, value.as_str().unwrap_or_default(), &settings),
        };
        if let Some(own) = own {
            *value = Value::Bulk(own.into_bytes());
        }
    }
    Ok(cx.reply(|reply| Value::Map(pairs).write(reply)))
}

/// A setting's value for the proxy's clients, where that is not simply the node's.
fn own_value(name: &str, of_node: &str, settings: &ProxySettings) -> Option<String> {
    let lower = |own: usize| of_node.parse().map_or(own, |other: usize| other.min(own)).to_string();
    Some(match name {
        "port" => settings.listen.map_or(0, |address| address.port()).to_string(),
        "tls-port" => settings.tls_listen.map_or(0, |address| address.port()).to_string(),
        "bind" => {
            let addresses = settings.listen.iter().chain(&settings.tls_listen);
            let mut hosts = Vec::from_iter(addresses.map(|address| address.ip().to_string()));
            hosts.dedup();
            hosts.join(" ")
        }
        "dir" => crate::host::working_directory().display().to_string(),
        "tcp-backlog" => LISTEN_BACKLOG.to_string(),
        "timeout" => settings.idle_timeout.as_millis().div_ceil(1000).to_string(),
        "tcp-keepalive" => settings.tcp_keepalive.as_millis().div_ceil(1000).to_string(),
        "maxclients" => settings.max_clients.to_string(),
        "maxmemory-clients" if settings.max_total_buffer == TOTAL_BUFFER_BYTES.1 => "0".into(),
        "maxmemory-clients" => settings.max_total_buffer.to_string(),
        "proto-max-bulk-len" => lower(settings.max_bulk_size),
        "client-query-buffer-limit" => lower(settings.max_request_size),
        OUTPUT_LIMITS => output_limits(of_node, settings),
        "requirepass" if settings.password.is_some() || settings.trust_clients => {
            settings.password.clone().unwrap_or_default()
        }
        _ if name == "protected-mode" || FROM_THE_FILE.contains(&name) => settings.get(name)?,
        _ => OF_ONE_NODE.iter().find(|(known, _)| *known == name)?.1.into(),
    })
}

/// The node's limits for replicas, between the proxy's for its clients.
fn output_limits(of_node: &str, settings: &ProxySettings) -> String {
    let show = |limit: OutputBufferLimit| {
        let ceiling = settings.max_client_buffer as u64;
        let hard = if limit.hard_bytes == 0 { ceiling } else { limit.hard_bytes.min(ceiling) };
        format!("{hard} {} {}", limit.soft_bytes, limit.soft_seconds)
    };
    let own = &settings.client_output_buffer_limit;
    format!("normal {} {} pubsub {}", show(own.normal), replica_class(of_node), show(own.pubsub))
}

/// The part of a `client-output-buffer-limit` that concerns replicas.
fn replica_class(limits: &str) -> String {
    let words = Vec::from_iter(limits.split_whitespace());
    let is_replica = |class: &str| ["slave", "replica"].contains(&&*class.to_ascii_lowercase());
    let groups = words.chunks(4).filter(|group| is_replica(group[0]));
    Vec::from_iter(groups.map(|group| group.join(" "))).join(" ")
}

/// A `CONFIG SET`, divided by who must act on it.
#[derive(Default)]
struct Changes {
    own: Vec<(String, Vec<u8>)>,
    for_nodes: Vec<Vec<u8>>,
    password: Option<Vec<u8>>,
}

impl Changes {
    fn divide(words: &[&[u8]]) -> Outcome<Changes> {
        let (pairs, []) = words.as_chunks() else { return Err(SYNTAX_ERROR.into()) };
        let mut changes = Changes::default();
        for [spelling, value] in pairs {
            let name = text(spelling).to_ascii_lowercase();
            let refuse = |problem| Err(SetError::failed(&text(spelling), problem).to_string());
            match name.as_str() {
                "dir" | "dbfilename" => return refuse("can't set protected config"),
                name if is_immutable(name) => return refuse("can't set immutable config"),
                "requirepass" if changes.password.is_some() => {
                    return refuse("duplicate parameter");
                }
                "requirepass" if str::from_utf8(value).is_err() => {
                    return refuse("argument must be UTF-8 text");
                }
                "requirepass" => changes.password = Some(value.to_vec()),
                OUTPUT_LIMITS => {
                    let of_replicas = replica_class(&text(value));
                    if !of_replicas.is_empty() {
                        changes.for_nodes.extend([spelling.to_vec(), of_replicas.into()]);
                    }
                }
                name if OF_THE_PROXY.contains(&name) => {}
                _ => changes.for_nodes.extend([spelling.to_vec(), value.to_vec()]),
            }
            let name = name.as_str();
            if name == OUTPUT_LIMITS || OF_THE_PROXY.contains(&name) || OF_BOTH.contains(&name) {
                changes.own.push((name.into(), value.to_vec()));
            }
        }
        Ok(changes)
    }

    /// The proxy's settings after these changes. A node's table reads the values, so that units,
    /// ranges and errors are Redis's.
    fn applied_to(&self, current: &ProxySettings, shared: &Shared) -> Outcome<ProxySettings> {
        let (mut next, mut read) = (current.clone(), NodeSettings::default());
        read.client_output_buffer_limit = current.client_output_buffer_limit;
        let pairs = Vec::from_iter(self.own.iter().map(|(name, it)| (name.as_bytes(), &it[..])));
        read.set(&pairs, false).map_err(|error| error.to_string())?;
        let room = shared.descriptors.room_for_clients();
        for (name, _) in &self.own {
            let refuse = |problem: &str| Err(SetError::failed(name, problem).to_string());
            match name.as_str() {
                "timeout" => next.idle_timeout = std::time::Duration::from_secs(read.timeout),
                "tcp-keepalive" => {
                    next.tcp_keepalive = std::time::Duration::from_secs(read.tcp_keepalive);
                }
                "maxclients" if read.maxclients > room => {
                    return refuse(&format!(
                        "The operating system is not able to handle the specified number of \
                         clients, try with {room}"
                    ));
                }
                "maxclients" => next.max_clients = read.maxclients,
                "protected-mode" => next.protected_mode = read.protected_mode,
                "maxmemory-clients" => {
                    let (least, most) = TOTAL_BUFFER_BYTES;
                    next.max_total_buffer = match read.maxmemory_clients {
                        ClientMemoryLimit::Bytes(0) => most,
                        ClientMemoryLimit::Bytes(bytes) => (bytes as usize).clamp(least, most),
                        // A share of maxmemory, which the proxy's buffers are no part of.
                        ClientMemoryLimit::PercentOfMaxmemory(_) => next.max_total_buffer,
                    };
                }
                _ => {
                    let (own, read) =
                        (&mut next.client_output_buffer_limit, read.client_output_buffer_limit);
                    (own.normal, own.pubsub) = (read.normal, read.pubsub);
                }
            }
        }
        Ok(next)
    }
}

fn is_immutable(name: &str) -> bool {
    ADDRESSES.contains(&name)
        || FROM_THE_FILE.contains(&name)
        || OF_ONE_NODE.iter().any(|(known, _)| *known == name)
}

/// The proxy's own values are checked first and applied last, so a refusal leaves them alone.
pub(super) async fn set(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let changes = Changes::divide(&Vec::from_iter(argv.argv().skip(2)))?;
    let shared = cx.with(|worker, _| worker.shared.clone()).await;
    changes.applied_to(&shared.settings(), &shared)?;
    let spec = Cmd::ConfigSet.spec();
    let command = |words: &[Vec<u8>]| {
        OwnedArgv::from_iter(argv.argv().take(2).iter().chain(words.iter().map(Vec::as_slice)))
    };
    if !changes.for_nodes.is_empty() {
        let reply = fanout::spread(cx.clone(), spec, command(&changes.for_nodes)).await?;
        if is_error(&reply) {
            return Ok(reply);
        }
    }
    if let Some(password) = &changes.password {
        let command = command(&[b"requirepass".to_vec(), password.clone()]);
        let reply = access::change(cx.clone(), spec, command).await?;
        if is_error(&reply) {
            return Ok(reply);
        }
    }
    if !changes.own.is_empty() {
        let mut outcome = Ok(());
        shared.change_settings(|current| {
            outcome = changes.applied_to(current, &shared).map(|next| *current = Arc::new(next));
        });
        outcome?;
        // Their mail is in order, so each has the new settings when it has answered.
        cx.ask_workers(|_| Vec::new()).await;
    }
    Ok(cx.reply(Reply::ok))
}

/// The nodes rewrite their files. The proxy never writes its own, and says so if that loses a change.
pub(super) async fn rewrite(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let shared = cx.with(|worker, _| worker.shared.clone()).await;
    let reply = fanout::spread(cx, Cmd::ConfigRewrite.spec(), argv).await?;
    let unsaved = shared.loaded_settings.load().differences(&shared.settings());
    if is_error(&reply) || unsaved.is_empty() {
        return Ok(reply);
    }
    Err(format!(
        "ERR Rewriting config file: the nodes have saved their settings, but the proxy's file must \
         be edited by hand to keep {}",
        unsaved.join(", ")
    ))
}
