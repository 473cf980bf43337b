//! Closes the clients that pass `idle-timeout` or `client-output-buffer-limit`.

use std::time::Duration;

use super::Worker;
use crate::session::{ClientKey, Session};

/// How often clients are looked at for limits that they can pass by doing nothing.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(200);

impl Session {
    /// As in Redis, a client that listens, or that waits for a reply, is not idle.
    fn may_time_out(&self) -> bool {
        self.is_settled() && !self.is_subscriber() && !self.is_monitor() && !self.awaits_its_turn()
    }

    fn awaits_its_turn(&self) -> bool {
        self.input_has_request && self.replies.output.is_empty()
    }
}

impl Worker {
    pub(super) fn has_timed_limits(&self) -> bool {
        let limits = &self.settings.client_output_buffer_limit;
        !self.settings.idle_timeout.is_zero()
            || limits.normal.soft_bytes > 0
            || limits.pubsub.soft_bytes > 0
    }

    pub(super) fn check_timed_limits(&mut self) {
        let timeout = self.settings.idle_timeout;
        for client in Vec::from_iter(self.sessions.iter().map(|(client, _)| client)) {
            self.check_output_class(client);
            let session = &mut self.sessions[client];
            if !session.may_time_out() {
                session.last_served = self.now;
            }
            let silence = self.now.since(session.last_active.max(session.last_served));
            if !timeout.is_zero() && silence > timeout {
                tracing::debug!("closing the idle client {}", session.identity.peer);
                self.disconnect(client);
            }
        }
    }

    #[inline]
    pub(super) fn check_output_class(&mut self, client: ClientKey) {
        let (limits, session) =
            (&self.settings.client_output_buffer_limit, &mut self.sessions[client]);
        let limit = if session.is_subscriber() { limits.pubsub } else { limits.normal };
        let unread = session.replies.buffered_bytes() as u64;
        let exceeds = |bytes| bytes > 0 && unread >= bytes;
        let since = &mut session.over_soft_limit_since;
        *since = exceeds(limit.soft_bytes).then(|| since.unwrap_or(self.now));
        let patience = Duration::from_secs(limit.soft_seconds);
        if exceeds(limit.hard_bytes) || since.is_some_and(|at| self.now.since(at) > patience) {
            self.drop_client(client, "its unread replies exceed client-output-buffer-limit");
        }
    }
}
