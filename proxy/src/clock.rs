//! Time as a worker sees it: read once per turn of its loop, and cheap to store and subtract.

use std::ops::Add;
use std::time::{Duration, Instant};

/// Microseconds since the proxy started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    pub(crate) fn of(instant: Instant, origin: Instant) -> Moment {
        Moment::default() + instant.saturating_duration_since(origin)
    }

    pub(crate) fn micros_since(self, earlier: Moment) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The time from `earlier` to this moment; zero if it is not earlier.
    pub(crate) fn since(self, earlier: Moment) -> Duration {
        Duration::from_micros(self.micros_since(earlier))
    }
}

impl Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, duration: Duration) -> Moment {
        Moment(self.0.saturating_add(duration.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}
