//! `ACL LOG`: the latest refusals, and counts of all.

use std::collections::VecDeque;

use slotmesh_commands::CommandResult;
use slotmesh_protocol::monitoring::Metrics;
use slotmesh_protocol::resp::Reply;

use crate::admin::{self, Info, Part, Section};
use crate::dispatch::{Call, Caller, Nesting};
use crate::node::Node;

/// A refusal is added to a like one that is among the latest entries and no older than this.
const GROUPING_ENTRIES: usize = 10;
const GROUPING_MS: u64 = 60_000;
/// Names are cut here, since a stranger can choose them.
const MAX_NAME_BYTES: usize = 1024;
const DEFAULT_COUNT: i64 = 10;

pub(crate) const PART: Part =
    Part { info, metrics, reset_stats: |node| node.access.log.totals = [0; 4], ..Part::NONE };

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    const ALL: [Reason; 4] = [Reason::Auth, Reason::Command, Reason::Key, Reason::Channel];

    pub(super) fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(Default)]
pub(super) struct Log {
    /// Newest first, and bounded by `acllog-max-len`.
    entries: VecDeque<Entry>,
    next_id: u64,
    totals: [u64; 4],
}

#[derive(PartialEq, Eq)]
struct Refusal {
    reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

struct Entry {
    refusal: Refusal,
    id: u64,
    count: u64,
    created_ms: u64,
    updated_ms: u64,
    client: String,
}

pub(super) fn record(node: &mut Node, caller: &Caller, reason: Reason, object: &[u8], user: &[u8]) {
    let client = &node.clients[caller.client];
    let context = match caller.nesting {
        Nesting::Script => "lua",
        Nesting::None if client.transaction.is_none() => "toplevel",
        _ => "multi",
    };
    let cut = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
    let refusal = Refusal { reason, context, object: cut(object), user: cut(user) };
    let (client, now_ms) = (admin::describe_client(node, client), node.clock.unix_ms());
    let log = &mut node.access.log;
    log.totals[reason as usize] += 1;
    let is_like =
        |it: &Entry| it.refusal == refusal && it.updated_ms.abs_diff(now_ms) <= GROUPING_MS;
    let like = log.entries.iter().take(GROUPING_ENTRIES).position(is_like);
    let (id, count, created_ms) = match like.and_then(|index| log.entries.remove(index)) {
        Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_ms),
        None => {
            log.next_id += 1;
            (log.next_id - 1, 1, now_ms)
        }
    };
    log.entries.push_front(Entry { refusal, id, count, created_ms, updated_ms: now_ms, client });
    log.entries.truncate(node.settings.acllog_max_len);
}

/// `ACL LOG [count | RESET]`
pub(super) fn show(node: &mut Node, call: &mut Call) -> CommandResult {
    let count = match call.args.len() {
        0 => DEFAULT_COUNT,
        1 if call.args.accept("RESET") => {
            node.access.log.entries.clear();
            call.reply.ok();
            return Ok(());
        }
        1 => call.args.integer()?,
        _ => return Err(call.args.subcommand_error()),
    };
    let entries = node.access.log.entries.iter().take(count.max(0) as usize);
    call.reply.array(entries.len());
    entries.for_each(|entry| entry.write(call.reply, node.clock.unix_ms()));
    Ok(())
}

impl Entry {
    fn write(&self, reply: &mut Reply, now_ms: u64) {
        let Refusal { reason, context, object, user } = &self.refusal;
        let number = |reply: &mut Reply, name: &str, value: u64| {
            reply.bulk(name);
            reply.integer(value as i64);
        };
        reply.map(10);
        number(reply, "count", self.count);
        ["reason", reason.name(), "context", context].iter().for_each(|word| reply.bulk(word));
        [b"object", &object[..], b"username", user].iter().for_each(|word| reply.bulk(word));
        reply.bulk("age-seconds");
        reply.double(now_ms.saturating_sub(self.updated_ms) as f64 / 1000.0);
        reply.bulk("client-info");
        reply.bulk(&self.client);
        number(reply, "entry-id", self.id);
        number(reply, "timestamp-created", self.created_ms);
        number(reply, "timestamp-last-updated", self.updated_ms);
    }
}

fn info(node: &Node, section: Section, info: &mut Info) {
    if section == Section::Stats {
        for (name, total) in ["auth", "cmd", "key", "channel"].iter().zip(node.access.log.totals) {
            info.field(format_args!("acl_access_denied_{name}"), total);
        }
    }
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    for (reason, total) in Reason::ALL.into_iter().zip(node.access.log.totals) {
        let help = "Failed logins, and requests that a user's rules refused.";
        let labels = [("reason", reason.name())];
        metrics.counter("slotmesh_node_access_denied_total", help, &labels, total as f64);
    }
}
