//! How the saves or the rewrites have gone, for `INFO` and for pacing retries.

use std::time::{Duration, Instant};

const FIRST_RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct History {
    pub(super) attempts: u64,
    pub(super) failed_attempts: u64,
    /// Failures since the last success.
    pub(super) failures: u32,
    pub(super) last_duration: Option<Duration>,
    pub(super) running_since: Option<Instant>,
    last_end: Option<Instant>,
}

impl History {
    pub(super) fn begin(&mut self, now: Instant) {
        self.attempts += 1;
        self.running_since = Some(now);
    }

    pub(super) fn end(&mut self, now: Instant, succeeded: bool) {
        self.last_duration = self.running_since.take().map(|since| now - since);
        self.failures = if succeeded { 0 } else { self.failures.saturating_add(1) };
        self.failed_attempts += u64::from(!succeeded);
        self.last_end = Some(now);
    }

    pub(super) fn reset_stats(&mut self) {
        (self.attempts, self.failed_attempts) = (0, 0);
    }

    /// The wait after a failure doubles with each, up to `longest`.
    pub(super) fn may_retry(&self, now: Instant, longest: Duration) -> bool {
        let Some(doublings) = self.failures.checked_sub(1) else { return true };
        let wait = FIRST_RETRY.saturating_mul(2_u32.saturating_pow(doublings)).min(longest);
        self.last_end.is_none_or(|end| now - end >= wait)
    }
}
