//! Which replica is to be the new master.

use std::cmp::Reverse;

use super::polling::PING_PERIOD_MS;
use super::{Group, Server};
use crate::context::Context;
use crate::effect::Millis;

/// A replica that has not answered `PING` and `INFO` within this is silent.
const MAX_SILENCE_MS: Millis = 5 * PING_PERIOD_MS;
/// A replica is stale if it lost its master this many times `down-after-milliseconds` before the
/// master went down.
const STALE_FACTOR: u64 = 10;

impl Group {
    /// The lowest priority wins, then the highest offset, then the lowest run ID. A replica that
    /// has not synced since it started may hold old data, and so comes last whatever its priority.
    /// If it is empty too it is left out: the master would lose everything on its return.
    pub fn best_replica(&self, cx: &Context) -> Option<usize> {
        let eligible =
            (0..self.replicas.len()).filter(|&at| self.is_eligible(cx, &self.replicas[at]));
        eligible.min_by_key(|&at| {
            let Server { replication, run_id, .. } = &self.replicas[at];
            (
                replication.has_never_synced,
                replication.priority,
                Reverse(replication.offset),
                run_id,
            )
        })
    }

    fn is_eligible(&self, cx: &Context, replica: &Server) -> bool {
        // The master may have been marked down long after it stopped answering, as after TILT mode.
        let health = &self.master.member.health;
        let master_down_ms =
            health.down_since.map_or(0, |at| cx.since(at)).max(health.silence(cx.now));
        let max_link_down_ms = master_down_ms + STALE_FACTOR * self.options.down_after_milliseconds;
        replica.member.is_reachable()
            && cx.since(replica.member.health.replied_well_at) <= MAX_SILENCE_MS
            && replica.has_reported_within(cx, MAX_SILENCE_MS)
            && replica.replication.priority > 0
            && (replica.has_keys || !replica.replication.has_never_synced)
            && replica.replication.link_down_ms <= max_link_down_ms
    }
}
