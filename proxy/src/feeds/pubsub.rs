//! The subscription commands, and the messages that follow from them.

use std::time::Duration;

use slotmesh_protocol::resp::{Argv, OwnedArgv, Protocol, Reply};

use super::listener::is_confirmed;
use super::{Listener, Topic, open_push, take_bulk};
use crate::commands::Outcome;
use crate::link::LinkKey;
use crate::session::ClientKey;
use crate::task::Cx;
use crate::worker::Worker;

/// How long an unsubscription waits for the nodes, so that their counts are right when it returns.
const UNSUBSCRIBE_PATIENCE: Duration = Duration::from_secs(1);
/// What a subscription is reckoned to take up besides its name.
const SUBSCRIPTION_BYTES: usize = 128;
const KEYSPACE_PREFIXES: [&[u8]; 2] = [b"__keyspace@", b"__keyevent@"];

pub(super) fn is_keyspace_channel(name: &[u8]) -> bool {
    KEYSPACE_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

pub(super) fn may_match_keyspace(pattern: &[u8]) -> bool {
    let literal = pattern.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default();
    is_keyspace_channel(literal)
        || KEYSPACE_PREFIXES.iter().any(|prefix| prefix.starts_with(literal))
}

impl Topic {
    /// Subscribes or unsubscribes. The confirmations wait until the nodes have done it.
    pub(crate) async fn change(
        self,
        cx: Cx,
        argv: OwnedArgv,
        subscribing: bool,
    ) -> Outcome<Vec<u8>> {
        let changed = cx.with(move |worker, client| {
            let mut reply = Reply::new(worker.sessions[client].protocol);
            let names = argv.argv().skip(1);
            worker.edit_listener(client, |worker, listener| match subscribing {
                true => self.subscribe(worker, client, listener, names, &mut reply),
                false => self.unsubscribe(worker, listener, names, &mut reply),
            })?;
            Outcome::Ok((reply, worker.settings.failover_hold))
        });
        let (confirmations, hold) = changed.await?;
        // As in Redis, a confirmation counts as a message.
        cx.unmute().await;
        let patience =
            if subscribing { hold.max(UNSUBSCRIBE_PATIENCE) } else { UNSUBSCRIBE_PATIENCE };
        cx.until(is_confirmed, patience).await;
        Ok(confirmations.into_bytes())
    }

    fn subscribe(
        self,
        worker: &mut Worker,
        client: ClientKey,
        listener: &mut Listener,
        names: Argv<'_>,
        reply: &mut Reply,
    ) -> Outcome {
        let added: usize = names.iter().map(|name| name.len() + SUBSCRIPTION_BYTES).sum();
        if listener.wanted_bytes + added > worker.settings.max_client_buffer {
            return Err("ERR the subscriptions exceed max-client-buffer".into());
        }
        for name in names {
            if listener.wanted.of_mut(self).insert(name.to_vec()) {
                listener.wanted_bytes += name.len() + SUBSCRIPTION_BYTES;
                worker.place(client, listener, self, name);
            }
            self.confirm(listener, true, Some(name), reply);
        }
        Ok(())
    }

    fn unsubscribe(
        self,
        worker: &mut Worker,
        listener: &mut Listener,
        names: Argv<'_>,
        reply: &mut Reply,
    ) -> Outcome {
        let names = if names.is_empty() {
            listener.wanted.of(self).iter().collect()
        } else {
            names.to_owned()
        };
        for name in names.argv() {
            if listener.wanted.of_mut(self).remove(name) {
                listener.wanted_bytes -= name.len() + SUBSCRIPTION_BYTES;
                listener.feeds.iter_mut().for_each(|feed| worker.withdraw(feed, self, name));
            }
            self.confirm(listener, false, Some(name), reply);
        }
        if names.argv().is_empty() {
            self.confirm(listener, false, None, reply);
        }
        Ok(())
    }

    fn confirm(
        self,
        listener: &Listener,
        subscribing: bool,
        name: Option<&[u8]>,
        reply: &mut Reply,
    ) {
        reply.push(3);
        reply.bulk(self.verb(subscribing));
        reply.bulk_or_null(name);
        reply.count(match self {
            Topic::Shard => listener.count(Topic::Shard),
            _ => listener.count(Topic::Channel) + listener.count(Topic::Pattern),
        });
    }
}

impl Worker {
    pub(crate) fn take_feed_frame(&mut self, client: ClientKey, link: LinkKey, frame: &[u8]) {
        let Some(listener) = &mut self.sessions[client].listener else { return };
        let Some(feed) = listener.feeds.iter_mut().find(|feed| feed.link == link) else { return };
        let backend = self.routes.backend(feed.backend);
        let (is_home, is_master) = (listener.home == Some(backend.id), backend.is_master());
        let Some((kind, mut items)) = open_push(frame) else {
            match frame {
                b"+PONG\r\n" => {
                    feed.unconfirmed = feed.unconfirmed.saturating_sub(1);
                    self.touch(client);
                }
                // It lacks MESH MONITOR. The two kinds of feed show different parts of what spans
                // shards, so all must start again with the plain kind.
                _ if frame.starts_with(b"-ERR unknown") && listener.monitors_sessions => {
                    listener.monitors_sessions = false;
                    for link in Vec::from_iter(listener.feeds.iter().map(|feed| feed.link)) {
                        self.links.discard(link);
                        self.lose_feed(client, link, false);
                    }
                }
                // The node has refused something, and does not say what. Start afresh with it.
                [b'-', ..] => {
                    tracing::debug!("a feed was refused: {}", frame.escape_ascii());
                    self.links.discard(link);
                    self.lose_feed(client, link, false);
                }
                [b'=', ..] => self.identify_feed(client, link, frame),
                _ if is_master => self.take_monitor_line(client, frame),
                _ => {}
            }
            return;
        };
        if kind == b"monitor" && is_master {
            return self.take_session_line(client, frame);
        }
        let Some(name) = take_bulk(&mut items) else { return };
        let is_source = |channel| if is_keyspace_channel(channel) { is_master } else { is_home };
        let topic = match kind {
            b"message" if is_source(name) => Topic::Channel,
            b"pmessage" if take_bulk(&mut items).is_some_and(is_source) => Topic::Pattern,
            b"smessage" => Topic::Shard,
            // The node does this by itself when the slot leaves it.
            b"sunsubscribe" if feed.placed.of_mut(Topic::Shard).remove(name) => {
                return self.schedule_review(client);
            }
            _ => return,
        };
        let is_wanted = listener.wanted.of(topic).contains(name);
        self.pass_on(client, frame, is_wanted);
    }

    fn pass_on(&mut self, client: ClientKey, frame: &[u8], is_wanted: bool) {
        let session = &self.sessions[client];
        let mut message = self.pools.replies.take();
        message.extend_from_slice(frame);
        if session.protocol == Protocol::Resp2 {
            message[0] = b'*';
        }
        if is_wanted {
            self.push(client, &message);
        } else if session.task.is_some() && session.agenda.is_empty() {
            // It was published before the unsubscription that is now waiting to be confirmed.
            self.push_ahead(client, &message);
        }
        self.pools.replies.give(message);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_patterns_that_could_match_an_event_go_to_every_master() {
        for pattern in ["*", "__key*__:*", "__keyevent@0__:expired", "?_keyspace@0__:a"] {
            assert!(may_match_keyspace(pattern.as_bytes()), "{pattern}");
        }
        assert!(!may_match_keyspace(b"news.*") && !may_match_keyspace(b"__redis__:*"));
    }
}
