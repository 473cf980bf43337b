//! Keeps a client's subscriptions in place on the right nodes, through failovers and slot moves.
//!
//! Channels and patterns are subscribed at the hub, where every `PUBLISH` goes. The bus carries a
//! message to all nodes, so when the hub changes a client goes on hearing from the old one, its
//! home, for as long as that lives: it neither misses nor repeats a message. Its subscription at the
//! new hub is only there to be counted. Keyspace events stay on their node, so they are subscribed
//! on every master.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::Protocol;
use smallvec::SmallVec;

use super::own_messages::OwnMessages;
use super::pubsub::{is_keyspace_channel, may_match_keyspace};
use crate::clock::Moment;
use crate::link::{LinkKey, Purpose};
use crate::routes::{BackendId, HUB, Routes};
use crate::session::{ClientKey, Session};
use crate::worker::Worker;

/// The pause before subscriptions that could not be placed are tried again.
const REVIEW_DELAY: Duration = Duration::from_millis(50);

/// A node that is reached again within this time of closing a feed has done so on purpose.
const CUT_WINDOW: Duration = Duration::from_secs(5);

/// A kind of thing to listen to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Channel,
    Pattern,
    Shard,
    /// It has one name, the empty one.
    Monitor,
}

impl Topic {
    const ALL: [Topic; 4] = [Topic::Channel, Topic::Pattern, Topic::Shard, Topic::Monitor];

    /// The topic of a subscription command, and whether it subscribes.
    pub(crate) fn of(cmd: Cmd) -> Option<(Topic, bool)> {
        Some(match cmd {
            Cmd::Subscribe | Cmd::Unsubscribe => (Topic::Channel, cmd == Cmd::Subscribe),
            Cmd::Psubscribe | Cmd::Punsubscribe => (Topic::Pattern, cmd == Cmd::Psubscribe),
            Cmd::Ssubscribe | Cmd::Sunsubscribe => (Topic::Shard, cmd == Cmd::Ssubscribe),
            _ => return None,
        })
    }

    /// The command that starts or stops listening, which is also the name of its confirmation.
    pub(super) fn verb(self, subscribing: bool) -> &'static [u8] {
        let (start, stop): (&[u8], &[u8]) = match self {
            Topic::Channel => (b"subscribe", b"unsubscribe"),
            Topic::Pattern => (b"psubscribe", b"punsubscribe"),
            Topic::Shard => (b"ssubscribe", b"sunsubscribe"),
            Topic::Monitor => (b"monitor", b""),
        };
        if subscribing { start } else { stop }
    }
}

/// A set of names for each topic.
#[derive(Clone, Default)]
pub(super) struct Names([BTreeSet<Vec<u8>>; 4]);

impl Names {
    pub(super) fn of(&self, topic: Topic) -> &BTreeSet<Vec<u8>> {
        &self.0[topic as usize]
    }

    pub(super) fn of_mut(&mut self, topic: Topic) -> &mut BTreeSet<Vec<u8>> {
        &mut self.0[topic as usize]
    }

    fn iter(&self) -> impl Iterator<Item = (Topic, &[u8])> {
        Topic::ALL
            .into_iter()
            .flat_map(|topic| self.of(topic).iter().map(move |name| (topic, &name[..])))
    }
}

pub(super) struct Feed {
    pub(super) backend: BackendId,
    pub(super) link: LinkKey,
    /// What the node has been told to send.
    pub(super) placed: Names,
    /// How many `PING`s are unanswered. The answer to one confirms all that was sent before it.
    pub(super) unconfirmed: usize,
    pub(super) needs_ping: bool,
    /// Names the node's process, once it has said.
    run_id: Option<String>,
}

#[derive(Default)]
pub(crate) struct Listener {
    pub(super) wanted: Names,
    pub(crate) wanted_bytes: usize,
    pub(super) feeds: Vec<Feed>,
    /// The node whose published messages are passed on.
    pub(super) home: Option<BackendId>,
    /// Whether its monitor is fed by `MESH MONITOR`, and not by the plain command.
    pub(super) monitors_sessions: bool,
    /// The master that last closed a feed, by its run ID, and when.
    cut_by: Option<(String, Moment)>,
    pub(super) own_messages: OwnMessages,
    /// When to compare what is placed with what is wanted.
    pub(crate) review_at: Option<Moment>,
}

impl Listener {
    pub(crate) fn count(&self, topic: Topic) -> usize {
        self.wanted.of(topic).len()
    }

    /// Each channel and pattern that is subscribed, and whether it is a pattern.
    pub(crate) fn channels(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let subscriptions = self.wanted.iter().filter(|(topic, _)| *topic != Topic::Monitor);
        subscriptions.map(|(topic, name)| (name, topic == Topic::Pattern))
    }

    /// The nodes that a subscription belongs on. `None` stands for a slot with no master.
    fn nodes_for(
        &self,
        topic: Topic,
        name: &[u8],
        routes: &Routes,
    ) -> SmallVec<[Option<BackendId>; 4]> {
        let (published, everywhere) = match topic {
            Topic::Shard => return SmallVec::from_slice(&[routes.owner(routes.slot_of(name))]),
            Topic::Channel => (!is_keyspace_channel(name), is_keyspace_channel(name)),
            Topic::Pattern => (true, may_match_keyspace(name)),
            Topic::Monitor => (false, true),
        };
        let masters = routes.masters().filter(|_| everywhere).map(|master| Some(master.id));
        masters.chain([routes.owner(HUB), self.home].into_iter().filter(|_| published)).collect()
    }
}

impl Session {
    pub(crate) fn is_subscriber(&self) -> bool {
        let topics = [Topic::Channel, Topic::Pattern, Topic::Shard];
        self.listener
            .as_ref()
            .is_some_and(|listener| topics.iter().any(|&topic| listener.count(topic) > 0))
    }

    pub(crate) fn is_monitor(&self) -> bool {
        self.listener.as_ref().is_some_and(|listener| listener.count(Topic::Monitor) > 0)
    }

    /// Whether it could not tell a reply from a message, so that most commands are refused.
    pub(crate) fn hears_only_messages(&self) -> bool {
        self.protocol == Protocol::Resp2 && self.is_subscriber()
    }
}

/// Whether the nodes have confirmed all of a client's subscriptions, or it no longer matters.
pub(super) fn is_confirmed(worker: &Worker, client: ClientKey) -> bool {
    let session = &worker.sessions[client];
    let is_placed = |listener: &Listener| {
        listener.review_at.is_none() && listener.feeds.iter().all(|feed| feed.unconfirmed == 0)
    };
    session.replies.is_discarding() || session.listener.as_deref().is_none_or(is_placed)
}

impl Worker {
    /// Changes a client's listener, and then asks the nodes to confirm what they were told.
    pub(super) fn edit_listener<T>(
        &mut self,
        client: ClientKey,
        edit: impl FnOnce(&mut Worker, &mut Listener) -> T,
    ) -> T {
        let mut listener = self.sessions[client].listener.take().unwrap_or_default();
        let is_fit = |home: &BackendId| !self.routes.backend(*home).is_written_off();
        listener.home = listener.home.filter(is_fit).or(self.routes.owner(HUB));
        let result = edit(self, &mut listener);
        for feed in &mut listener.feeds {
            if std::mem::take(&mut feed.needs_ping) {
                feed.unconfirmed += 1;
                self.tell(feed.link, &[b"PING"]);
            }
        }
        if let Some(at) = listener.review_at {
            self.wake_at(client, at);
        }
        self.sessions[client].listener = Some(listener);
        result
    }

    /// Subscribes on the nodes that should have this subscription and do not.
    pub(super) fn place(
        &mut self,
        client: ClientKey,
        listener: &mut Listener,
        topic: Topic,
        name: &[u8],
    ) {
        for backend in listener.nodes_for(topic, name, &self.routes) {
            let Some(index) = backend.and_then(|backend| self.feed_to(client, listener, backend))
            else {
                listener.review_at.get_or_insert(self.now + REVIEW_DELAY);
                self.doubt_routes();
                continue;
            };
            let feed = &mut listener.feeds[index];
            if feed.placed.of_mut(topic).insert(name.to_vec()) {
                match topic {
                    Topic::Monitor if listener.monitors_sessions => {
                        self.tell(feed.link, &[b"MESH", topic.verb(true)]);
                    }
                    Topic::Monitor => self.tell(feed.link, &[topic.verb(true)]),
                    _ => self.tell(feed.link, &[topic.verb(true), name]),
                }
                feed.needs_ping = true;
            }
        }
    }

    pub(super) fn withdraw(&mut self, feed: &mut Feed, topic: Topic, name: &[u8]) {
        // A monitor cannot be stopped, so its lines are dropped instead.
        if topic != Topic::Monitor && feed.placed.of_mut(topic).remove(name) {
            self.tell(feed.link, &[topic.verb(false), name]);
            feed.needs_ping = true;
        }
    }

    fn feed_to(
        &mut self,
        client: ClientKey,
        listener: &mut Listener,
        backend: BackendId,
    ) -> Option<usize> {
        listener.feeds.iter().position(|feed| feed.backend == backend).or_else(|| {
            let link = self.feed_link(backend, Purpose::Feed(client))?;
            self.tell(link, &[b"INFO", b"server"]);
            listener.feeds.push(Feed {
                backend,
                link,
                placed: Names::default(),
                unconfirmed: 0,
                needs_ping: false,
                run_id: None,
            });
            Some(listener.feeds.len() - 1)
        })
    }

    /// Reviews a client's subscriptions if that is due.
    pub(crate) fn tend_feeds(&mut self, client: ClientKey) {
        match self.sessions[client].listener.as_ref().and_then(|listener| listener.review_at) {
            Some(at) if at > self.now => self.wake_at(client, at),
            Some(_) => {
                self.edit_listener(client, |worker, listener| worker.review(client, listener))
            }
            None => {}
        }
    }

    fn review(&mut self, client: ClientKey, listener: &mut Listener) {
        listener.review_at = None;
        for (topic, name) in listener.wanted.clone().iter() {
            self.place(client, listener, topic, name);
        }
        for mut feed in std::mem::take(&mut listener.feeds) {
            let placed = feed.placed.clone();
            let (kept, stray): (Vec<_>, Vec<_>) = placed.iter().partition(|&(topic, name)| {
                listener.nodes_for(topic, name, &self.routes).contains(&Some(feed.backend))
            });
            if kept.is_empty() {
                self.links.discard(feed.link);
            } else {
                stray.into_iter().for_each(|(topic, name)| self.withdraw(&mut feed, topic, name));
                listener.feeds.push(feed);
            }
        }
    }

    /// Has a client's subscriptions reviewed soon, because a node has dropped or refused some.
    pub(super) fn schedule_review(&mut self, client: ClientKey) {
        if let Some(listener) = &mut self.sessions[client].listener {
            let at = *listener.review_at.get_or_insert(self.now + REVIEW_DELAY);
            self.wake_at(client, at);
        }
        self.doubt_routes();
    }

    /// Takes the reply to a feed's `INFO`. A master that lives on has closed the last feed for
    /// falling behind, so messages are missing though no node has failed. As on one Redis, the client
    /// learns of that by losing its connection.
    pub(super) fn identify_feed(&mut self, client: ClientKey, link: LinkKey, info: &[u8]) {
        let Some(listener) = &mut self.sessions[client].listener else { return };
        let Some(feed) = listener.feeds.iter_mut().find(|feed| feed.link == link) else { return };
        let info = String::from_utf8_lossy(info);
        feed.run_id = info.lines().find_map(|line| line.strip_prefix("run_id:")).map(String::from);
        let is_the_same = |(run_id, at): &(String, Moment)| {
            feed.run_id.as_ref() == Some(run_id) && self.now.since(*at) < CUT_WINDOW
        };
        if listener.cut_by.as_ref().is_some_and(is_the_same) {
            self.drop_client(client, "a node has closed its subscription, so messages are missing");
        }
    }

    /// `has_failed` is false if the proxy gave the feed up itself.
    pub(crate) fn lose_feed(&mut self, client: ClientKey, link: LinkKey, has_failed: bool) {
        if let Some(listener) = &mut self.sessions[client].listener {
            for feed in listener.feeds.extract_if(.., |feed| feed.link == link) {
                listener.home.take_if(|home| *home == feed.backend);
                let was_cut = has_failed
                    && feed.placed.iter().next().is_some()
                    && self.routes.backend(feed.backend).is_master();
                if let Some(run_id) = feed.run_id.filter(|_| was_cut) {
                    listener.cut_by = Some((run_id, self.now));
                }
            }
            // The hub takes over at once, and has the subscriptions already if it is another node.
            listener.home = listener.home.or(self.routes.owner(HUB));
        }
        self.schedule_review(client);
    }

    pub(crate) fn stop_listening(&mut self, client: ClientKey) {
        if let Some(listener) = self.sessions[client].listener.take() {
            listener.feeds.iter().for_each(|feed| self.links.discard(feed.link));
            self.shared.monitors.fetch_sub(listener.count(Topic::Monitor), Relaxed);
        }
    }
}
