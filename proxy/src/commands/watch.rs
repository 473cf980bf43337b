//! `WATCH`. Our nodes keep a watch for the session; a stock node keeps it for a connection, so the
//! client is given one of its own until the watch ends.

use std::collections::{BTreeMap, BTreeSet};

use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply};
use slotmesh_protocol::slot::Slot;

use super::Outcome;
use crate::forward::{CROSSSLOT, Channel, Effect, Plan};
use crate::link::{Lane, LinkKey, Purpose};
use crate::routes::{BackendId, Dialect};
use crate::session::ClientKey;
use crate::task::{Cx, Request, is_error};
use crate::worker::Worker;

#[derive(Default)]
pub(crate) struct Watches {
    /// The database and name of each key that a node has confirmed.
    pub(super) keys: BTreeSet<(u16, Vec<u8>)>,
    pub(crate) bytes: usize,
    /// The connection to a stock node that holds them.
    pub(super) pinned: Option<LinkKey>,
    /// Whether a change to one of them may have gone unseen, so that `EXEC` must abort.
    pub(super) lost: bool,
    /// Whether a stock node was asked to watch several slots, so that `EXEC` must fail.
    pub(super) spans_slots: bool,
}

type KeysBySlot = BTreeMap<Slot, BTreeSet<Vec<u8>>>;

pub(super) async fn watch(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let new_keys = cx.with(move |worker, client| worker.begin_watch(client, argv.argv())).await?;
    let (name, channel): (&[&[u8]], _) = match cx.routes().dialect {
        Dialect::Mesh => (&[b"MESH", b"WATCH"], Channel::Shared),
        _ => (&[b"WATCH"], Channel::Pinned),
    };
    let requests = new_keys.iter().map(|(&slot, keys)| {
        let command = name.iter().copied().chain(keys.iter().map(Vec::as_slice));
        Request::new(Plan::to_slot(slot, Effect::Read).over(channel), command)
    });
    let error = cx.call_all(requests).await.into_iter().find(|reply| is_error(reply));
    let failed = error.is_some();
    cx.with(move |worker, client| {
        let session = &mut worker.sessions[client];
        let watches = session.watches.get_or_insert_default();
        watches.keys.extend(new_keys.into_values().flatten().map(|key| (session.db, key)));
        watches.lost |= failed;
    })
    .await;
    Ok(error.unwrap_or_else(|| cx.reply(Reply::ok)))
}

pub(super) fn unwatch(
    worker: &mut Worker,
    client: ClientKey,
    _: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    worker.unwatch(client);
    reply.ok();
    Ok(())
}

impl Worker {
    /// The keys of a `WATCH` that are not watched already.
    fn begin_watch(&mut self, client: ClientKey, argv: Argv<'_>) -> Outcome<KeysBySlot> {
        let session = &mut self.sessions[client];
        if session.transaction.is_some() {
            return Err("ERR WATCH inside MULTI is not allowed".into());
        }
        let watches = session.watches.get_or_insert_default();
        let (mut new_keys, mut bytes) = (KeysBySlot::new(), watches.bytes);
        for key in argv.iter().skip(1).map(|key| (session.db, key.to_vec())) {
            if !watches.keys.contains(&key) {
                bytes += key.1.len() + size_of_val(&key);
                new_keys.entry(self.routes.slot_of(&key.1)).or_default().insert(key.1);
            }
        }
        if bytes > self.settings.max_request_size / 2 {
            watches.lost = true;
            return Err("ERR the watched keys exceed half of max-request-size".into());
        }
        let earlier = watches.keys.first().map(|(_, key)| self.routes.slot_of(key));
        let slots: BTreeSet<Slot> = new_keys.keys().copied().chain(earlier).collect();
        if self.routes.dialect != Dialect::Mesh && slots.len() > 1 {
            watches.spans_slots = true;
            return Err(CROSSSLOT.into());
        }
        watches.bytes = bytes;
        Ok(new_keys)
    }

    /// Ends a client's watches on the nodes. Nobody waits for it: the client's next command to
    /// each is behind it.
    pub(crate) fn unwatch(&mut self, client: ClientKey) {
        let Some(watches) = self.sessions[client].watches.take() else { return };
        let context = self.context_of(client);
        if let Some(link) = watches.pinned {
            self.ask_aside(link, context, &[b"UNWATCH"]);
            self.links.give_back(link, self.now);
        }
        // Not only to the keys' masters, as slots may have moved since.
        for link in self.links.shared_in(self.sessions[client].mesh_lane()) {
            self.ask_aside(link, context, &[b"MESH", b"UNWATCH"]);
        }
    }

    /// Ends a client's watches, and has its `EXEC` abort as if one of the keys had changed.
    pub(super) fn lose_watches(&mut self, client: ClientKey) {
        if self.sessions[client].watches.is_some() {
            self.unwatch(client);
            self.sessions[client].watches.get_or_insert_default().lost = true;
        }
    }

    /// The connection for a client's watch on a stock node.
    pub(crate) fn pinned_link(
        &mut self,
        client: ClientKey,
        backend: BackendId,
        lane: Lane,
    ) -> Option<LinkKey> {
        if let Some(link) = self.sessions[client].watches.as_ref()?.pinned {
            if self.links[link].backend == backend && self.links[link].lane == lane {
                return Some(link);
            }
            self.links.discard(link);
            self.lose_pinned_link(client);
        }
        let link = self.private_link(backend, lane, Purpose::Pinned(client))?;
        self.sessions[client].watches.as_mut()?.pinned = Some(link);
        Some(link)
    }

    pub(crate) fn lose_pinned_link(&mut self, client: ClientKey) {
        if let Some(watches) = &mut self.sessions[client].watches {
            watches.pinned = None;
            watches.lost |= !watches.keys.is_empty();
        }
    }
}
