//! Hands events to the clients that have subscribed to them.

use std::collections::{BTreeMap, BTreeSet};

use slotmesh_protocol::glob;
use slotmesh_protocol::resp::Value;
use tokio::sync::mpsc;

use crate::commands::bulk;

/// A subscriber with this many messages unsent is disconnected.
pub(super) const MAX_UNSENT_MESSAGES: usize = 16_384;
/// The most channels and patterns of one client.
const MAX_SUBSCRIPTIONS: usize = 1_024;
const MAX_TOPIC_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Topic {
    Channel,
    Pattern,
}

/// Every client, by its ID.
#[derive(Default)]
pub(super) struct Subscribers(BTreeMap<u64, Subscriber>);

struct Subscriber {
    topics: BTreeSet<(Topic, String)>,
    outbox: mpsc::Sender<Value>,
}

impl Subscribers {
    /// Gives a client's messages. They end if it falls too far behind.
    pub fn join(&mut self, client: u64) -> mpsc::Receiver<Value> {
        let (outbox, messages) = mpsc::channel(MAX_UNSENT_MESSAGES);
        self.0.insert(client, Subscriber { topics: BTreeSet::new(), outbox });
        messages
    }

    pub fn leave(&mut self, client: u64) {
        self.0.remove(&client);
    }

    pub fn is_subscribed(&self, client: u64) -> bool {
        self.0.get(&client).is_some_and(|subscriber| !subscriber.topics.is_empty())
    }

    /// Gives the replies, one for each name.
    pub fn subscribe(&mut self, client: u64, topic: Topic, names: &[&str]) -> Vec<Value> {
        let Some(Subscriber { topics, .. }) = self.0.get_mut(&client) else { return Vec::new() };
        if topics.len() + names.len() > MAX_SUBSCRIPTIONS
            || names.iter().any(|name| name.len() > MAX_TOPIC_BYTES)
        {
            let limits = format!("{MAX_SUBSCRIPTIONS} subscriptions of {MAX_TOPIC_BYTES} bytes");
            return vec![Value::Error(format!("ERR a client may have at most {limits}"))];
        }
        let add = |name: &&str| {
            topics.insert((topic, (*name).into()));
            confirmation(topic, "subscribe", bulk(name), topics.len())
        };
        names.iter().map(add).collect()
    }

    /// Gives the replies. With no names it ends every subscription of the kind.
    pub fn unsubscribe(&mut self, client: u64, topic: Topic, names: &[&str]) -> Vec<Value> {
        let Some(Subscriber { topics, .. }) = self.0.get_mut(&client) else { return Vec::new() };
        let mut ending = Vec::from_iter(names.iter().map(|name| (topic, String::from(*name))));
        if names.is_empty() {
            ending.extend(topics.iter().filter(|it| it.0 == topic).cloned());
        }
        if ending.is_empty() {
            return vec![confirmation(topic, "unsubscribe", Value::Null, topics.len())];
        }
        let remove = |entry: (Topic, String)| {
            topics.remove(&entry);
            confirmation(topic, "unsubscribe", bulk(entry.1), topics.len())
        };
        ending.into_iter().map(remove).collect()
    }

    pub fn publish(&mut self, channel: &str, text: &str) {
        let message = |(topic, name): &(Topic, String)| match topic {
            Topic::Channel => {
                (name == channel).then(|| ["message", channel, text].map(bulk).to_vec())
            }
            Topic::Pattern => glob::matches(name.as_bytes(), channel.as_bytes(), false)
                .then(|| ["pmessage", name, channel, text].map(bulk).to_vec()),
        };
        self.0.retain(|_, Subscriber { topics, outbox }| {
            topics.iter().filter_map(message).all(|it| outbox.try_send(Value::Push(it)).is_ok())
        });
    }
}

fn confirmation(topic: Topic, verb: &str, name: Value, count: usize) -> Value {
    let prefix = if topic == Topic::Pattern { "p" } else { "" };
    Value::Push(vec![bulk(format!("{prefix}{verb}")), name, Value::Integer(count as i64)])
}
