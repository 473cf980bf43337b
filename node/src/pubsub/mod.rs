//! Channels, patterns and keyspace events.

mod commands;
mod key_events;
mod registry;

use std::rc::Rc;

pub(crate) use key_events::{publish_key_event, wants_key_events};
use registry::Registry;
pub(crate) use registry::{Kind, Subscriptions};
use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::glob;
use slotmesh_protocol::monitoring::Metrics;
use slotmesh_protocol::slot::{Slot, SlotSet};
use smallvec::SmallVec;

use crate::admin::{Info, Part, Section};
use crate::clients::{self, ClientId};
use crate::dispatch::{Family, Request};
use crate::node::Node;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Subscribe, |node, call| commands::subscribe(node, call, Kind::Channel)),
    (Cmd::Psubscribe, |node, call| commands::subscribe(node, call, Kind::Pattern)),
    (Cmd::Ssubscribe, |node, call| commands::subscribe(node, call, Kind::Shard)),
    (Cmd::Unsubscribe, |node, call| commands::unsubscribe(node, call, Kind::Channel)),
    (Cmd::Punsubscribe, |node, call| commands::unsubscribe(node, call, Kind::Pattern)),
    (Cmd::Sunsubscribe, |node, call| commands::unsubscribe(node, call, Kind::Shard)),
    (Cmd::Publish, |node, call| commands::publish(node, call, Space::Global)),
    (Cmd::Spublish, |node, call| commands::publish(node, call, Space::Shard)),
    (Cmd::PubsubChannels, |node, call| commands::channels(node, call, Kind::Channel)),
    (Cmd::PubsubShardchannels, |node, call| commands::channels(node, call, Kind::Shard)),
    (Cmd::PubsubNumsub, |node, call| commands::numsub(node, call, Kind::Channel)),
    (Cmd::PubsubShardnumsub, |node, call| commands::numsub(node, call, Kind::Shard)),
    (Cmd::PubsubNumpat, commands::numpat),
];

pub(crate) const PART: Part = Part { info, metrics, ..Part::NONE };

#[derive(Default)]
pub(crate) struct PubSub {
    registry: Registry,
}

/// The two sets of channels: those of `PUBLISH`, and those of `SPUBLISH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Space {
    Global,
    Shard,
}

/// A client that a message is for, and the pattern through which it is, if any.
type Receiver<'a> = (ClientId, Option<&'a Rc<[u8]>>);

fn receivers<'a>(
    node: &'a Node,
    space: Space,
    channel: &'a [u8],
) -> impl Iterator<Item = Receiver<'a>> {
    let registry = &node.pubsub.registry;
    let kind = if space == Space::Global { Kind::Channel } else { Kind::Shard };
    let direct = registry.subscribers(kind, channel).map(|id| (id, None));
    let patterns = (space == Space::Global).then(|| registry.names(Kind::Pattern));
    let matching = patterns.into_iter().flatten().filter(|it| glob::matches(it, channel, false));
    direct.chain(matching.flat_map(|pattern| {
        registry.subscribers(Kind::Pattern, pattern).map(move |id| (id, Some(pattern)))
    }))
}

/// Sends a message to this node's subscribers alone, and counts them.
pub(crate) fn deliver(node: &mut Node, space: Space, channel: &[u8], message: &[u8]) -> usize {
    let receivers: SmallVec<[_; 8]> =
        receivers(node, space, channel).map(|(id, pattern)| (id, pattern.cloned())).collect();
    for (id, pattern) in &receivers {
        clients::push(node, *id, |reply| {
            if let Some(pattern) = pattern {
                reply.push(4);
                reply.bulk("pmessage");
                reply.bulk(pattern);
            } else {
                reply.push(3);
                reply.bulk(if space == Space::Global { "message" } else { "smessage" });
            }
            reply.bulk(channel);
            reply.bulk(message);
        });
    }
    receivers.len()
}

/// What [`deliver`] would return.
pub(crate) fn count_receivers(node: &Node, space: Space, channel: &[u8]) -> usize {
    receivers(node, space, channel).count()
}

/// Ends the subscriptions to shard channels whose slots this node no longer serves.
pub(crate) fn drop_shard_channels(node: &mut Node, lost: &SlotSet) {
    let names = node.pubsub.registry.names(Kind::Shard);
    for channel in Vec::from_iter(names.filter(|it| lost.contains(Slot::of(it))).cloned()) {
        for id in Vec::from_iter(node.pubsub.registry.subscribers(Kind::Shard, &channel)) {
            let client = &mut node.clients[id];
            node.pubsub.registry.remove(client, Kind::Shard, &channel);
            let left = client.subscriptions.reported_count(Kind::Shard);
            clients::push(node, id, |reply| {
                commands::confirm(reply, "sunsubscribe", Some(&channel), left);
            });
        }
    }
}

/// Refuses what a RESP2 subscriber may not send.
pub(crate) fn check_subscriber(request: Request) -> CommandResult {
    match request.spec.id {
        Cmd::Subscribe | Cmd::Psubscribe | Cmd::Ssubscribe => Ok(()),
        Cmd::Unsubscribe | Cmd::Punsubscribe | Cmd::Sunsubscribe => Ok(()),
        Cmd::Ping | Cmd::Quit | Cmd::Reset => Ok(()),
        _ => Err(Error::text(format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context",
            request.spec.name
        ))),
    }
}

/// Ends all of a client's subscriptions, without telling it.
pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    let client = &mut node.clients[id];
    for kind in Kind::ALL {
        while let Some(name) = client.subscriptions.first(kind) {
            node.pubsub.registry.remove(client, kind, &name);
        }
    }
}

fn info(node: &Node, section: Section, info: &mut Info) {
    if section == Section::Stats {
        let fields = ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"];
        for (field, kind) in fields.into_iter().zip(Kind::ALL) {
            info.field(field, node.pubsub.registry.names(kind).len());
        }
    }
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    for (label, kind) in ["channel", "pattern", "shard"].into_iter().zip(Kind::ALL) {
        let count = node.pubsub.registry.names(kind).len() as f64;
        let help = "Channels and patterns that have a subscriber.";
        metrics.gauge("slotmesh_node_pubsub_channels", help, &[("kind", label)], count);
    }
}
