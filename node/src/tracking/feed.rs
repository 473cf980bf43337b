//! `MESH CHANGES`: every changed key with the session that changed it, for a proxy, which tracks
//! its own clients.

use slotmesh_commands::{CommandResult, Error};

use crate::clients::{self, Role};
use crate::dispatch::{Call, Caller, Origin};
use crate::node::Node;

/// A proxy that falls this far behind is cut off, upon which it has all caches dropped.
const MAX_UNSENT_BYTES: usize = 64 << 20;

pub(super) fn subscribe(node: &mut Node, call: &mut Call) -> CommandResult {
    let client = &node.clients[call.caller.client];
    if !matches!(client.role, Role::Normal) || !call.caller.may_wait() || !call.reply.is_resp3() {
        return Err(Error::new("ERR MESH CHANGES needs a RESP3 connection of its own"));
    }
    node.tracking.feeds.insert(client.id);
    call.reply.ok();
    Ok(())
}

/// Reports a change of one key, or with `None` of all.
pub(super) fn report(node: &mut Node, key: Option<&[u8]>, writer: Option<&Caller>) {
    let session = match writer.map(|writer| writer.origin) {
        Some(Origin::Session { session, .. }) => session,
        _ => 0,
    };
    for id in Vec::from_iter(node.tracking.feeds.iter().copied()) {
        if node.clients[id].output.len() > MAX_UNSENT_BYTES {
            clients::close(node, id);
            continue;
        }
        clients::push(node, id, |reply| {
            reply.push(3);
            reply.bulk("invalidate");
            if key.is_some() {
                reply.array(1);
            }
            reply.bulk_or_null(key);
            reply.integer(session as i64);
        });
    }
}
