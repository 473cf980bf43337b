//! Brings back servers that do not follow the master, such as an old master that has returned.
//!
//! This sentinel's own configuration may be the outdated one. So it reconfigures a server only
//! after seeing it in the wrong role for long enough to have received any hello about a newer
//! failover.

use super::polling::HELLO_PERIOD_MS;
use super::{Group, Server, Who};
use crate::context::Context;
use crate::effect::Millis;
use crate::report::Role;

const CONVERSION_DELAY_MS: Millis = 4 * HELLO_PERIOD_MS;
/// A server is not reconfigured on the basis of an `INFO` reply older than this.
const MAX_REPORT_AGE_MS: Millis = 3_000;

impl Group {
    pub(super) fn repair(&mut self, cx: &mut Context) {
        for server in self.servers_mut() {
            if server.evict_at.take_if(|at| cx.now >= *at).is_some() {
                server.evict_clients(cx);
            }
        }
        if self.failover.is_some() || !self.master_is_sound(cx) {
            return;
        }
        let master = self.master.member.address.clone();
        for at in 0..self.replicas.len() {
            let replica = &mut self.replicas[at];
            // A leader may still be repointing replicas a few at a time.
            let (delay, channel) = match replica.role {
                Role::Master => (CONVERSION_DELAY_MS, "+convert-to-slave"),
                Role::Replica => (self.options.failover_timeout, "+fix-slave-config"),
            };
            if !replica.follows(cx, &master) && replica.has_been_steady(cx, delay) {
                replica.replicate(cx, Some(&master));
                replica.settled_since = cx.now;
                self.announce(cx, channel, Who::Replica(at));
            }
        }
    }

    /// Whether the master answers, and says that it is one.
    pub fn master_is_sound(&self, cx: &Context) -> bool {
        self.master.role == Role::Master && self.master.is_in_sight(cx)
    }
}

impl Server {
    fn is_in_sight(&self, cx: &Context) -> bool {
        self.member.is_reachable() && self.has_reported_within(cx, MAX_REPORT_AGE_MS)
    }

    fn has_been_steady(&self, cx: &Context, span: Millis) -> bool {
        let since = self.settled_since.max(self.member.health.recovered_at.unwrap_or(0));
        self.is_in_sight(cx) && cx.since(since) > span
    }
}
