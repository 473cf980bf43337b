//! The time of day. Intervals are measured with `Instant`, which cannot jump.

use std::time::{Duration, SystemTime};

/// Zero on a clock that is set to before 1970.
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn unix_ms() -> u64 {
    unix_time().as_millis() as u64
}
