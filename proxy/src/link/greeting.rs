//! The requests with which a link opens. It carries nothing else until they are answered.

use slotmesh_protocol::link::{OPEN_FENCED, SessionHeader};
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::Protocol;
use slotmesh_protocol::topology::WHO_ARE_YOU;

use super::pool::encoded;
use super::{End, Lane, LinkKey, NodeLink, Owner, Purpose};
use crate::forward::Channel;
use crate::worker::Worker;

impl Worker {
    pub(super) fn greet(&mut self, key: LinkKey) {
        let NodeLink { lane, purpose, node, .. } = self.links[key];
        let mut setup = Vec::from_iter(self.shared.login().map(|auth| encoded(&auth)));
        if let Lane::Plain { protocol, db, to_replica, .. } = lane {
            setup.extend((protocol == Protocol::Resp3).then(|| encoded(&["HELLO", "3"])));
            setup.extend((db != 0).then(|| encoded(&["SELECT", &db.to_string()])));
            setup.extend(to_replica.then(|| encoded(&[b"READONLY"])));
        }
        let (Lane::Mesh { touches_keys } | Lane::Plain { touches_keys, .. }) = lane;
        setup.extend((!touches_keys).then(|| encoded(&["CLIENT", "NO-TOUCH", "ON"])));
        let last: &[&[u8]] = match (lane, purpose) {
            (Lane::Mesh { .. }, _) => &OPEN_FENCED,
            (_, Purpose::Lent | Purpose::Pinned(_)) => &[b"CLIENT", b"ID"],
            _ => &[b"PING"],
        };
        let context = SessionHeader::default();
        setup.iter().for_each(|request| self.ask(key, Owner::Setup, context, request));
        if node.is_some() {
            self.ask(key, Owner::Identity, context, &encoded(&WHO_ARE_YOU));
        }
        self.ask(key, Owner::Greeting, context, &encoded(last));
        self.links[key].wire.await_greeting(lane.is_mesh());
    }

    /// Takes the reply to one request of the greeting.
    pub(super) fn take_greeting(
        &mut self,
        key: LinkKey,
        owner: Owner,
        reply: &[u8],
    ) -> Result<(), End> {
        let link = &mut self.links[key];
        let is_last = matches!(owner, Owner::Greeting);
        if reply.starts_with(b"-BUSY ") {
            return self.take_busy_greeting(key, is_last, reply);
        }
        match (owner, link.node, reply) {
            (Owner::Identity, Some(node), _) => {
                node.confirm_encoded(reply).map_err(|cause| End::Failed(cause.to_string()))?;
            }
            _ if is_last && link.purpose == Purpose::BusyProbe => return Err(End::Unwanted),
            (.., [b':', id @ .., b'\r', b'\n']) => link.wire.remote_id = parse_i64(id),
            (.., [b'-', message @ .., b'\r', b'\n']) => {
                // A plain greeting ends by asking for a sign of life, which LOADING is.
                let turned_away =
                    message.starts_with(b"ERR max ") || message.starts_with(b"DENIED");
                if !is_last || link.lane.is_mesh() || turned_away {
                    return Err(End::Failed(message.escape_ascii().to_string()));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// While a script keeps a stock node busy, it refuses even to give its ID or to `SELECT`.
    fn take_busy_greeting(&mut self, key: LinkKey, is_last: bool, error: &[u8]) -> Result<(), End> {
        let link = &self.links[key];
        if link.purpose == Purpose::BusyProbe {
            self.bypass_script(link.backend, error);
            Err(End::Unwanted)
        } else if is_last {
            Ok(())
        } else if link.wire.calls().any(|call| call.plan.channel == Channel::Urgent) {
            // The script can be killed in no other way. The link carries that call and no more.
            self.links.retire(key);
            Ok(())
        } else {
            Err(End::Busy(error.to_vec()))
        }
    }
}
