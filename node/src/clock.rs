//! The node's idea of the time, read once per command instead of at every use.

use std::time::{Duration, Instant};

use slotmesh_host::time;
use slotmesh_protocol::clock::unix_time;

pub(crate) struct Clock {
    now: Instant,
    unix_ms: u64,
    /// A moment on both clocks, from which Unix time follows without a second reading.
    anchor: (Instant, Duration),
}

impl Clock {
    pub(crate) fn new() -> Self {
        let now = time::now();
        let mut clock = Clock { now, unix_ms: 0, anchor: (now, Duration::ZERO) };
        clock.follow_system_time();
        clock
    }

    /// The last reading of the monotonic clock.
    #[inline]
    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    /// Unix time, which stands still during a command, transaction or script.
    #[inline]
    pub(crate) fn unix_ms(&self) -> u64 {
        self.unix_ms
    }

    /// Reads the monotonic clock, and leaves Unix time standing.
    #[inline]
    pub(crate) fn read(&mut self) -> Instant {
        self.now = time::now();
        self.now
    }

    /// Brings Unix time up to the last reading.
    #[inline]
    pub(crate) fn catch_up(&mut self) {
        let unix = self.anchor.1 + self.now.saturating_duration_since(self.anchor.0);
        self.unix_ms = unix.as_secs() * 1000 + u64::from(unix.subsec_millis());
    }

    /// Reads both clocks, so that a step of the system's time is followed.
    pub(crate) fn follow_system_time(&mut self) {
        let unix = unix_time();
        self.anchor = (self.read(), unix);
        self.catch_up();
    }

    /// The moment `ms` from now, or `None` if that is too far off to matter.
    pub(crate) fn after_ms(&self, ms: u64) -> Option<Instant> {
        self.now.checked_add(Duration::from_millis(ms))
    }
}
