//! Telling clients that keys which they have cached are changed.
//!
//! In the default mode the node remembers who has read each key, and tells them once. In broadcast
//! mode it remembers only prefixes, and reports the keys that changed under each once a turn.

mod broadcast;
mod commands;
mod feed;
mod readers;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use feed::{flush_feeds, report_read};
use slotmesh_commands::Change;
use slotmesh_protocol::command::{Cmd, Group, Spec};
use slotmesh_protocol::monitoring::Metrics;
use slotmesh_protocol::tracking::Mode;

use crate::admin::{Info, Part, Section};
use crate::clients::{self, ClientId};
use crate::dispatch::{Caller, Family, Nesting, Request};
use crate::node::Node;

/// The channel on which a RESP2 client hears what is redirected to it.
const CHANNEL: &str = "__redis__:invalidate";
/// How many keys over `tracking-table-max-keys` are forgotten in one step.
const EVICTIONS_PER_STEP: usize = 1000;

pub(crate) const HANDLERS: Family = &[
    (Cmd::ClientTracking, commands::tracking),
    (Cmd::ClientCaching, commands::caching),
    (Cmd::ClientGetredir, commands::get_redirect),
    (Cmd::ClientTrackinginfo, commands::tracking_info),
    (Cmd::MeshChanges, feed::subscribe),
    (Cmd::MeshReads, feed::ask_for_reads),
];

pub(crate) const PART: Part = Part { info, metrics, ..Part::NONE };

#[derive(Default)]
pub(crate) struct Tracking {
    clients: BTreeSet<ClientId>,
    /// The connections of proxies, which hear of every change.
    feeds: BTreeSet<ClientId>,
    /// Those of them that also hear what the scripts of some sessions read.
    read_feeds: BTreeMap<ClientId, feed::Sessions>,
    readers: readers::Readers,
    broadcast: broadcast::Broadcast,
    /// Whole databases have changed. `FLUSHALL` changes many, and clients are told once.
    owes_flush: bool,
}

type Options = slotmesh_protocol::tracking::Options<ClientId>;

#[derive(Default)]
pub(crate) struct ClientTracking(Option<Box<Options>>);

impl ClientTracking {
    /// Its letters in `CLIENT LIST`.
    pub(crate) fn flags(&self) -> &'static str {
        match self.0.as_ref().map(|it| (it.has_lost_redirect, it.mode == Mode::Broadcast)) {
            None => "",
            Some((false, false)) => "t",
            Some((true, false)) => "tR",
            Some((false, true)) => "tB",
            Some((true, true)) => "tRB",
        }
    }

    /// The client that gets its messages: 0 for itself, and -1 if it is not tracking.
    pub(crate) fn redirect(&self) -> i64 {
        self.0.as_ref().map_or(-1, |it| it.redirect.map_or(0, |id| id.number() as i64))
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.iter().flat_map(|it| &it.prefixes).map(Vec::len).sum()
    }
}

fn options(node: &Node, id: ClientId) -> Option<&Options> {
    node.clients.get(id)?.tracking.0.as_deref()
}

#[inline]
pub(crate) fn is_active(node: &Node) -> bool {
    !node.tracking.clients.is_empty() || !node.tracking.feeds.is_empty()
}

#[inline]
pub(crate) fn note_read(node: &mut Node, caller: &Caller, request: Request) {
    if is_active(node) {
        remember_keys(node, caller.client, request);
        // Only the coordinator knows which parts of its operation are a script's own reads.
        if caller.nesting == Nesting::Script && !caller.is_part {
            request.keys().for_each(|key| report_read(node, caller, key));
        }
    }
}

fn remember_keys(node: &mut Node, id: ClientId, request: Request) {
    let remembers = options(node, id).is_some_and(Options::remembers_reads);
    // Of a script, it is the keys that it reads that count, not those that it declares.
    if remembers && request.spec.group != Group::Scripting {
        let Tracking { readers, clients, .. } = &mut node.tracking;
        request.keys().for_each(|key| readers.add(key, id, |other| clients.contains(&other)));
    }
}

pub(crate) fn on_change(node: &mut Node, change: Change<&[u8]>, writer: Option<&Caller>) {
    match change {
        _ if !is_active(node) => {}
        Change::Key { event, .. } if !event.modifies => {}
        Change::Key { key, event, .. } => {
            // A client whose command merely came across an expired key does not know of it.
            let writer = writer.filter(|_| !event.is_servers);
            feed::report(node, Some(key), writer);
            let writer = writer.map(|writer| writer.client);
            node.tracking.broadcast.note(key, writer);
            invalidate(node, key, writer);
        }
        Change::Flushed { .. } | Change::Swapped { .. } => {
            node.tracking.owes_flush = true;
            forget_readers(node);
        }
    }
}

fn invalidate(node: &mut Node, key: &[u8], writer: Option<ClientId>) {
    for id in node.tracking.readers.take(key) {
        let wants_it = options(node, id).is_some_and(|options| {
            options.mode != Mode::Broadcast && !(options.skips_own_writes && writer == Some(id))
        });
        if wants_it {
            send(node, id, Some(&[key]));
        }
    }
}

fn forget_readers(node: &mut Node) {
    if node.tracking.readers.key_count() > 0 {
        node.data.reaper().discard(std::mem::take(&mut node.tracking.readers));
    }
}

/// Tells a client, or the one that it redirects to, to drop `keys`. `None` is every key.
fn send(node: &mut Node, id: ClientId, keys: Option<&[&[u8]]>) {
    let redirect = options(node, id).and_then(|options| options.redirect);
    let target = redirect.unwrap_or(id);
    let Some(receiver) = node.clients.get(target) else {
        return report_lost_redirect(node, id, target);
    };
    let heading: &[&str] = match receiver.output.reply.is_resp3() {
        true => &["invalidate"],
        false if redirect.is_some() && receiver.subscriptions.is_active() => &["message", CHANNEL],
        false => return,
    };
    clients::notify(node, target, |reply| {
        reply.push(heading.len() + 1);
        heading.iter().for_each(|word| reply.bulk(word));
        let Some(keys) = keys else { return reply.null() };
        reply.array(keys.len());
        keys.iter().for_each(|key| reply.bulk(key));
    });
}

fn report_lost_redirect(node: &mut Node, id: ClientId, target: ClientId) {
    let Some(client) = node.clients.get_mut(id) else { return };
    client.tracking.0.iter_mut().for_each(|options| options.has_lost_redirect = true);
    if client.output.reply.is_resp3() {
        clients::push(node, id, |reply| {
            reply.push(2);
            reply.bulk("tracking-redir-broken");
            reply.integer(target.number() as i64);
        });
    }
}

/// A client's request has been answered, or else postponed. The spec is `None` if it was unknown.
#[inline]
pub(crate) fn after_request(node: &mut Node, id: ClientId, spec: Option<&Spec>, has_begun: bool) {
    if !is_active(node) {
        return;
    }
    let client = &mut node.clients[id];
    let ends_exception =
        has_begun && spec.and_then(Spec::parent).is_none_or(|it| it.id != Cmd::Client);
    if ends_exception && client.transaction.is_none() {
        client.tracking.0.iter_mut().for_each(|options| options.has_exception = false);
    }
    settle(node);
}

pub(crate) fn turn(node: &mut Node) {
    if !is_active(node) {
        return;
    }
    settle(node);
    broadcast::send_changes(node);
    if excess_keys(node) > 0 {
        node.net.wake_at(node.clock.now());
    }
}

/// Sends what was held back while a command ran.
fn settle(node: &mut Node) {
    if std::mem::take(&mut node.tracking.owes_flush) {
        node.tracking.clients.clone().into_iter().for_each(|id| send(node, id, None));
        feed::report(node, None, None);
    }
    for _ in 0..excess_keys(node).min(EVICTIONS_PER_STEP) {
        if let Some(key) = node.tracking.readers.next_to_evict() {
            invalidate(node, &key, None);
        }
    }
}

fn excess_keys(node: &Node) -> usize {
    match node.settings.tracking_table_max_keys {
        0 => 0,
        limit => node.tracking.readers.key_count().saturating_sub(limit),
    }
}

/// Turns a client's tracking off.
pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    node.tracking.feeds.remove(&id);
    node.tracking.read_feeds.remove(&id);
    let Some(options) = node.clients[id].tracking.0.take() else { return };
    options.prefixes.iter().for_each(|prefix| node.tracking.broadcast.leave(prefix, id));
    node.tracking.clients.remove(&id);
    if !is_active(node) {
        node.tracking.owes_flush = false;
        forget_readers(node);
    }
}

fn info(node: &Node, section: Section, info: &mut Info) {
    let tracking = &node.tracking;
    match section {
        Section::Clients => info.field("tracking_clients", tracking.clients.len()),
        Section::Stats => {
            info.field("tracking_total_keys", tracking.readers.key_count());
            info.field("tracking_total_items", tracking.readers.item_count());
            info.field("tracking_total_prefixes", tracking.broadcast.prefix_count());
        }
        _ => {}
    }
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    let keys = node.tracking.readers.key_count() as f64;
    metrics.gauge("slotmesh_node_tracked_keys", "Keys that a client may have cached.", &[], keys);
}
