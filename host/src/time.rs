//! The monotonic clock and the time of day.

use std::time::{Duration, Instant, SystemTime};

use crate::simulation::machine;

#[inline]
pub fn now() -> Instant {
    machine().map_or_else(Instant::now, |machine| machine.now())
}

/// The time from `earlier` until now.
#[inline]
pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

/// Zero on a clock that is set to before 1970.
pub fn unix_time() -> Duration {
    let real = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    machine().map_or_else(real, |machine| machine.unix_time())
}
