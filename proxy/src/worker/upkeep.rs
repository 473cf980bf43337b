//! What a worker does because time has passed or the routes have changed.

use std::collections::BTreeSet;
use std::time::Duration;

use slotmesh_host::hash::HashMap;
use slotmesh_protocol::tls::HANDSHAKE_TIMEOUT;

use super::Worker;
use crate::clock::Moment;
use crate::session::ClientKey;

/// How often links are checked for silence while any is owed an answer.
const LINK_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// How often spare memory and connections are given back.
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Timers {
    /// Each client has at most one alarm: the earliest that was asked for.
    alarms: BTreeSet<(Moment, ClientKey)>,
    alarm_of: HashMap<ClientKey, Moment>,
    next_link_check: Moment,
    next_limit_check: Moment,
    next_sweep: Moment,
}

impl Timers {
    pub(super) fn forget(&mut self, client: ClientKey) {
        if let Some(at) = self.alarm_of.remove(&client) {
            self.alarms.remove(&(at, client));
        }
    }
}

impl Worker {
    /// Has a client served no later than `at`. It must ask again each time that it is served.
    pub(crate) fn wake_at(&mut self, client: ClientKey, at: Moment) {
        if self.timers.alarm_of.get(&client).is_none_or(|&set| at < set) {
            self.timers.forget(client);
            self.timers.alarms.insert((at, client));
            self.timers.alarm_of.insert(client, at);
        }
    }

    /// Asks the control thread to look at the cluster again.
    pub(crate) fn doubt_routes(&self) {
        self.shared.doubt.send_replace(());
    }

    pub(super) fn time_to_next_timer(&self) -> Duration {
        let timers = &self.timers;
        let needs_checks = self.links.owe_answers() || self.tracker.needs_repair();
        let soonest = [
            timers.alarms.first().map(|(at, _)| *at),
            needs_checks.then_some(timers.next_link_check),
            self.has_timed_limits().then_some(timers.next_limit_check),
            self.drain.as_ref().map(|drain| drain.next_timer(self.now)),
        ];
        soonest.into_iter().flatten().fold(timers.next_sweep, Moment::min).since(self.now)
    }

    pub(super) fn run_timers(&mut self) {
        while let Some(&(at, client)) = self.timers.alarms.first()
            && at <= self.now
        {
            self.timers.forget(client);
            self.touch(client);
        }
        if self.now >= self.timers.next_link_check {
            self.timers.next_link_check = self.now + LINK_CHECK_INTERVAL;
            self.check_links();
            self.repair_tracker();
        }
        if self.now >= self.timers.next_limit_check && self.has_timed_limits() {
            self.timers.next_limit_check = self.now + super::limits::CHECK_INTERVAL;
            self.check_timed_limits();
        }
        if self.now >= self.timers.next_sweep {
            self.timers.next_sweep = self.now + SWEEP_INTERVAL;
            self.sweep();
        }
    }

    fn sweep(&mut self) {
        self.shared.sample_traffic();
        self.pools.input.trim();
        self.pools.output.trim();
        self.pools.replies.trim();
        self.pools.gathers = Vec::new();
        self.spread_scripts.clear();
        self.sweep_addresses();
        self.tend_idle_links();
        let mut stalled = Vec::new();
        for (client, session) in &mut self.sessions {
            if self.now.since(session.last_active) > SWEEP_INTERVAL {
                session.shrink();
            }
            if session.socket.as_ref().is_some_and(|socket| socket.is_handshaking())
                && self.now.since(session.identity.connected_at) > HANDSHAKE_TIMEOUT
            {
                stalled.push(client);
            }
        }
        stalled.into_iter().for_each(|client| self.disconnect(client));
    }

    pub(crate) fn adopt_routes(&mut self) {
        let previous = std::mem::replace(&mut self.routes, self.shared.routes.load_full());
        let rerouted = !self.routes.routes_like(&previous);
        self.review_links();
        self.tracker.review();
        let mut affected = Vec::new();
        for (client, session) in &mut self.sessions {
            if rerouted {
                // A new request must not take the new way while an older one is on the old.
                session.order.close();
            }
            session.recovery.hurry();
            if let Some(listener) = &mut session.listener {
                listener.review_at = Some(self.now);
            }
            if session.has_slow_work() || session.input_has_request {
                affected.push(client);
            }
        }
        affected.into_iter().for_each(|client| self.touch(client));
    }
}
