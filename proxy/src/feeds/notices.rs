//! The messages that tell a tracking client, or the one that it redirects to, what to drop.

use slotmesh_protocol::resp::{Protocol, Reply};

use crate::session::ClientKey;
use crate::worker::Worker;

/// `None` is every key.
type Keys = Option<Vec<Vec<u8>>>;

impl Worker {
    pub(super) fn notify(&mut self, client: ClientKey, keys: Keys) {
        let session = &self.sessions[client];
        let Some(target) = session.tracking.as_ref().and_then(|tracking| tracking.redirect) else {
            return self.push_invalidation(client, keys, false);
        };
        let id = session.id;
        let posted = self.shared.mailbox_of(target).offer(move |worker| {
            match worker.clients_by_id.get(&target) {
                Some(&target) => worker.push_invalidation(target, keys, true),
                None => worker
                    .shared
                    .mailbox_of(id)
                    .post(move |home| home.break_redirection(id, target)),
            }
        });
        if !posted {
            self.drop_client(client, "its invalidations cannot be passed on fast enough");
        }
    }

    fn push_invalidation(&mut self, client: ClientKey, keys: Keys, redirected: bool) {
        let session = &self.sessions[client];
        let mut message = Reply::new(session.protocol);
        match session.protocol {
            Protocol::Resp3 => {
                message.push(2);
                message.bulk("invalidate");
            }
            Protocol::Resp2 if redirected && session.is_subscriber() => {
                message.push(3);
                message.bulk("message");
                message.bulk("__redis__:invalidate");
            }
            Protocol::Resp2 => return,
        }
        match keys {
            None => message.null(),
            Some(keys) => {
                message.array(keys.len());
                keys.iter().for_each(|key| message.bulk(key));
            }
        }
        self.push(client, message.as_bytes());
    }

    fn break_redirection(&mut self, id: u64, target: u64) {
        let Some(&client) = self.clients_by_id.get(&id) else { return };
        let session = &mut self.sessions[client];
        let Some(tracking) = &mut session.tracking else { return };
        tracking.has_lost_redirect = true;
        if session.protocol == Protocol::Resp3 {
            let mut message = Reply::new(Protocol::Resp3);
            message.push(2);
            message.bulk("tracking-redir-broken");
            message.integer(target as i64);
            self.push(client, message.as_bytes());
        }
    }
}
