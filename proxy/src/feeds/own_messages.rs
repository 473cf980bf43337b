//! Keeps the messages that a RESP3 subscriber causes itself ahead of its later replies.
//!
//! A reply comes over a shared link and a message over the client's feed, so the message can be
//! overtaken. Before the client's next request, the feeds that may carry one are sent a `PING`,
//! whose answer follows the message.
//!
//! A client that publishes to itself always waits for that. One whose command only might cause a
//! message, as a script or a keyspace event does, waits only when it has nothing else under way:
//! otherwise it could not pipeline at all.

use std::time::Duration;

use slotmesh_protocol::command::{Cmd, Spec};
use slotmesh_protocol::glob;
use slotmesh_protocol::resp::Argv;
use smallvec::SmallVec;

use super::pubsub::may_match_keyspace;
use super::{Listener, Topic};
use crate::clock::Moment;
use crate::routes::BackendId;
use crate::session::ClientKey;
use crate::worker::Worker;

/// How long a request waits for a silent feed, whose node may not even be the one that it needs.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct OwnMessages {
    /// The nodes on which the client's requests may have caused messages for it.
    sources: SmallVec<[BackendId; 2]>,
    /// Whether one of them is sure to have.
    is_certain: bool,
    /// Set once the feeds of those nodes have been asked.
    deadline: Option<Moment>,
}

impl Listener {
    fn hears(&self, channel: &[u8]) -> bool {
        let mut patterns = self.wanted.of(Topic::Pattern).iter();
        self.wanted.of(Topic::Channel).contains(channel)
            || patterns.any(|pattern| glob::matches(pattern, channel, false))
    }

    fn hears_key_events(&self) -> bool {
        const PREFIX: &[u8] = b"__key";
        let from = (std::ops::Bound::Included(PREFIX), std::ops::Bound::Unbounded);
        let mut channels = self.wanted.of(Topic::Channel).range::<[u8], _>(from);
        channels.next().is_some_and(|channel| channel.starts_with(PREFIX))
            || self.wanted.of(Topic::Pattern).iter().any(|pattern| may_match_keyspace(pattern))
    }
}

impl Worker {
    /// Notes where a request that has been taken up, or queued, may cause messages for its client.
    pub(crate) fn expect_own_messages(&mut self, client: ClientKey, spec: &Spec, argv: Argv<'_>) {
        let Some(listener) = self.sessions[client].listener.as_deref_mut() else { return };
        let owner = |name: &[u8]| self.routes.owner(self.routes.slot_of(name));
        let mut sources = SmallVec::<[_; 4]>::new();
        match spec.id {
            Cmd::Publish if listener.hears(&argv[1]) => sources.push(listener.home),
            Cmd::Spublish if listener.wanted.of(Topic::Shard).contains(&argv[1]) => {
                sources.push(owner(&argv[1]));
            }
            Cmd::Publish | Cmd::Spublish => return,
            _ if Topic::of(spec.id).is_some() => return,
            _ => {
                sources.extend(spec.runs_script().then_some(listener.home));
                if spec.has_keys() && listener.hears_key_events() {
                    sources.extend(
                        spec.key_positions(argv).filter_map(|(at, _)| argv.get(at)).map(owner),
                    );
                }
            }
        }
        let own = &mut listener.own_messages;
        own.is_certain |= matches!(spec.id, Cmd::Publish | Cmd::Spublish);
        for source in sources.into_iter().flatten() {
            if !own.sources.contains(&source) {
                own.sources.push(source);
            }
        }
    }

    /// Whether the client's next request may be taken up. If not, it is served again when it may.
    pub(crate) fn has_own_messages(&mut self, client: ClientKey) -> bool {
        let session = &self.sessions[client];
        let Some(own) = session.listener.as_deref().map(|it| &it.own_messages) else { return true };
        let is_pipelining = !session.is_settled() && !own.is_certain;
        if own.sources.is_empty() || session.transaction.is_some() || is_pipelining {
            return true;
        }
        if !self.settle(client) {
            return false;
        }
        self.edit_listener(client, |worker, listener| {
            let Listener { own_messages: own, feeds, .. } = listener;
            let mut feeds = feeds.iter_mut().filter(|feed| own.sources.contains(&feed.backend));
            let mut is_waiting = false;
            if own.deadline.is_none() {
                for feed in &mut feeds {
                    (feed.needs_ping, is_waiting) = (true, true);
                }
            }
            is_waiting |= feeds.any(|feed| feed.unconfirmed > 0);
            let deadline = *own.deadline.get_or_insert(worker.now + PATIENCE);
            if is_waiting && worker.now < deadline {
                worker.wake_at(client, deadline);
                return false;
            }
            *own = OwnMessages::default();
            true
        })
    }

    /// Ends a client's subscriptions on the nodes ahead of its `RESET`, so that the nodes no longer
    /// count it by then. Returns whether they have confirmed that.
    pub(crate) fn has_unsubscribed(&mut self, client: ClientKey) -> bool {
        if self.sessions[client].is_subscriber() {
            if !self.settle(client) {
                return false;
            }
            self.edit_listener(client, |worker, listener| {
                for topic in [Topic::Channel, Topic::Pattern, Topic::Shard] {
                    for name in std::mem::take(listener.wanted.of_mut(topic)) {
                        listener.feeds.iter_mut().for_each(|it| worker.withdraw(it, topic, &name));
                    }
                }
                let sources = listener.feeds.iter().map(|feed| feed.backend).collect();
                listener.own_messages = OwnMessages { sources, is_certain: true, deadline: None };
            });
        }
        self.has_own_messages(client)
    }
}
