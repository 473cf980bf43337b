//! `ACL LOG`, and the counts of refusals.

use slotmesh_commands::CommandResult;
use slotmesh_protocol::acl::{Log, Occasion, Reason, Refusal};
use slotmesh_protocol::monitoring::Metrics;

use crate::admin::{self, Info, Part, Section};
use crate::dispatch::{Call, Caller, Nesting};
use crate::node::Node;

pub(crate) const PART: Part =
    Part { info, metrics, reset_stats: |node| node.access.log.clear_totals(), ..Part::NONE };

pub(super) fn occasion(node: &Node, caller: &Caller) -> Occasion {
    match caller.nesting {
        Nesting::Script => Occasion::Script,
        Nesting::Transaction => Occasion::Exec,
        Nesting::None if node.clients[caller.client].transaction.is_some() => Occasion::Queueing,
        Nesting::None => Occasion::Arrival,
    }
}

pub(super) fn record(node: &mut Node, caller: &Caller, reason: Reason, object: &[u8], user: &[u8]) {
    let refusal = Refusal::new(reason, occasion(node, caller), object, user);
    let client = admin::describe_client(node, &node.clients[caller.client]);
    node.access.log.record(refusal, client, node.clock.unix_ms(), node.settings.acllog_max_len);
}

/// `ACL LOG [count | RESET]`
pub(super) fn show(node: &mut Node, call: &mut Call) -> CommandResult {
    let count = match call.args.len() {
        0 => Log::DEFAULT_COUNT,
        1 if call.args.accept("RESET") => {
            node.access.log.clear_entries();
            call.reply.ok();
            return Ok(());
        }
        1 => call.args.integer()?,
        _ => return Err(call.args.subcommand_error()),
    };
    node.access.log.write(count.max(0) as usize, node.clock.unix_ms(), call.reply);
    Ok(())
}

fn info(node: &Node, section: Section, info: &mut Info) {
    if section == Section::Stats {
        node.access.log.totals().for_each(|(reason, total)| info.field(reason.info_field(), total));
    }
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    for (reason, total) in node.access.log.totals() {
        let help = "Failed logins, and requests that a user's rules refused.";
        let labels = [("reason", reason.name())];
        metrics.counter("slotmesh_node_access_denied_total", help, &labels, total as f64);
    }
}
