//! `SUBSCRIBE`, `PUBLISH`, `PUBSUB` and their kin.

use slotmesh_commands::{CommandResult, Error, Readers};
use slotmesh_protocol::glob;
use slotmesh_protocol::resp::Reply;

use super::{Kind, Space, deliver};
use crate::clients::{Client, ReplyMode};
use crate::dispatch::{Call, Nesting};
use crate::node::Node;
use crate::{admin, cluster, replication};

pub(super) fn subscribe(node: &mut Node, call: &mut Call, kind: Kind) -> CommandResult {
    if kind == Kind::Shard && call.caller.nesting != Nesting::None {
        return Err(Error::new("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let client = admin::own_connection(node, call)?.id;
    let client = &mut node.clients[client];
    for name in call.args.rest() {
        node.pubsub.registry.add(client, kind, name);
        confirm_to(client, call, kind, Some(name));
    }
    Ok(())
}

pub(super) fn unsubscribe(node: &mut Node, call: &mut Call, kind: Kind) -> CommandResult {
    let client = admin::own_connection(node, call)?.id;
    let client = &mut node.clients[client];
    let names = call.args.rest();
    if names.is_empty() && client.subscriptions.count(kind) == 0 {
        confirm_to(client, call, kind, None);
    }
    while let Some(name) = client.subscriptions.first(kind).filter(|_| names.is_empty()) {
        node.pubsub.registry.remove(client, kind, &name);
        confirm_to(client, call, kind, Some(&name));
    }
    for name in names {
        node.pubsub.registry.remove(client, kind, name);
        confirm_to(client, call, kind, Some(name));
    }
    Ok(())
}

fn confirm_to(client: &mut Client, call: &mut Call, kind: Kind, name: Option<&[u8]>) {
    let count = client.subscriptions.reported_count(kind);
    // A confirmation is a push, which `CLIENT REPLY` does not silence.
    let is_muted = client.reply_mode != ReplyMode::On;
    let reply = if is_muted { &mut client.output.reply } else { &mut *call.reply };
    confirm(reply, call.args.spec().name, name, count);
}

pub(super) fn confirm(reply: &mut Reply, command: &str, name: Option<&[u8]>, count: usize) {
    reply.push(3);
    reply.bulk(command);
    reply.bulk_or_null(name);
    reply.count(count);
}

/// Other nodes hear of a message over the bus in a cluster, and else by replication.
pub(super) fn publish(node: &mut Node, call: &mut Call, space: Space) -> CommandResult {
    let (channel, message) = (call.args.bytes()?, call.args.bytes()?);
    call.reply.count(deliver(node, space, channel, message));
    if node.cluster.is_some() {
        cluster::publish(node, space, channel, message);
    } else if replication::reads_log(node) && !replication::is_replica(node) {
        let usual = node.data.effects().log_for(Readers::ALL);
        node.data.effects().log_for(Readers { aof: false, ..usual });
        node.data.log(call.caller.db, call.args.argv());
        node.data.effects().log_for(usual);
    }
    Ok(())
}

/// `PUBSUB CHANNELS [pattern]`
pub(super) fn channels(node: &mut Node, call: &mut Call, kind: Kind) -> CommandResult {
    let pattern = call.args.optional();
    call.args.end().map_err(|_| call.args.subcommand_error())?;
    let is_wanted = |name: &[u8]| pattern.is_none_or(|it| glob::matches(it, name, false));
    let names = Vec::from_iter(node.pubsub.registry.names(kind).filter(|name| is_wanted(name)));
    call.reply.array(names.len());
    names.into_iter().for_each(|name| call.reply.bulk(name));
    Ok(())
}

/// `PUBSUB NUMSUB [channel...]`
pub(super) fn numsub(node: &mut Node, call: &mut Call, kind: Kind) -> CommandResult {
    call.reply.array(2 * call.args.len());
    for name in call.args.rest() {
        call.reply.bulk(name);
        call.reply.count(node.pubsub.registry.subscriber_count(kind, name));
    }
    Ok(())
}

pub(super) fn numpat(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.count(node.pubsub.registry.names(Kind::Pattern).len());
    Ok(())
}
