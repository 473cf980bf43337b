//! `MESH CHANGES`: every changed key with the session that changed it, for a proxy, which tracks
//! its own clients. With `MESH READS`, also the keys that its clients' scripts read.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::resp::Reply;

use crate::clients::{self, ClientId, Role};
use crate::dispatch::{Call, Caller};
use crate::node::Node;

/// A proxy that falls this far behind is cut off, upon which it has all caches dropped.
const MAX_UNSENT_BYTES: usize = 64 << 20;

/// The sessions of one thread of a proxy: `first`, and every `step`-th after it.
#[derive(Clone, Copy)]
pub(super) struct Sessions {
    first: u64,
    step: u64,
}

impl Sessions {
    /// No proxy lives to number more clients, and the next one starts at a random 63-bit number.
    const SPAN: u64 = 1 << 44;

    fn include(self, session: u64) -> bool {
        let offset = session.wrapping_sub(self.first);
        offset < Self::SPAN && offset.is_multiple_of(self.step)
    }
}

fn own_connection(node: &Node, call: &Call) -> CommandResult<ClientId> {
    let client = &node.clients[call.caller.client];
    if !matches!(client.role, Role::Normal) || !call.caller.may_wait() || !call.reply.is_resp3() {
        let name = call.args.spec().word.to_ascii_uppercase();
        return Err(Error::text(format!("ERR MESH {name} needs a RESP3 connection of its own")));
    }
    Ok(client.id)
}

/// `MESH CHANGES`
pub(super) fn subscribe(node: &mut Node, call: &mut Call) -> CommandResult {
    let id = own_connection(node, call)?;
    node.tracking.feeds.insert(id);
    call.reply.ok();
    Ok(())
}

/// `MESH READS first step`
pub(super) fn ask_for_reads(node: &mut Node, call: &mut Call) -> CommandResult {
    let id = own_connection(node, call)?;
    let mut number = || {
        let text = str::from_utf8(call.args.bytes()?).ok();
        text.and_then(|text| text.parse().ok()).ok_or(Error::NOT_INTEGER)
    };
    node.tracking.read_feeds.insert(id, Sessions { first: number()?, step: number()? });
    call.reply.ok();
    Ok(())
}

/// Reports a change of one key, or with `None` of all.
pub(super) fn report(node: &mut Node, key: Option<&[u8]>, writer: Option<&Caller>) {
    let session = writer.map_or(0, Caller::session);
    for id in Vec::from_iter(node.tracking.feeds.iter().copied()) {
        send(node, id, "invalidate", session, |reply| {
            if key.is_some() {
                reply.array(1);
            }
            reply.bulk_or_null(key);
        });
    }
}

/// Reports that a script of `reader` has read a key of this node.
pub(crate) fn report_read(node: &mut Node, reader: &Caller, key: &[u8]) {
    let session = reader.session();
    let feeds = node.tracking.read_feeds.iter().filter(|(_, sessions)| sessions.include(session));
    for id in Vec::from_iter(feeds.map(|(id, _)| *id)) {
        send(node, id, "read", session, |reply| reply.bulk(key));
    }
}

fn send(node: &mut Node, id: ClientId, kind: &str, session: u64, keys: impl FnOnce(&mut Reply)) {
    if node.clients[id].output.len() > MAX_UNSENT_BYTES {
        return clients::close(node, id);
    }
    clients::push(node, id, |reply| {
        reply.push(3);
        reply.bulk(kind);
        keys(reply);
        reply.integer(session as i64);
    });
}

/// A proxy hears of a change before the reply to it, so that it can tell a client of its own write
/// before it answers that client's next request.
#[inline]
pub(crate) fn flush_feeds(node: &mut Node) {
    for id in Vec::from_iter(node.tracking.feeds.iter().copied()) {
        clients::flush_one(node, id);
    }
}
