//! Makes a crowded event loop take fewer, fuller turns.
//!
//! A loop that keeps up is woken for nearly every request, and then writes to each socket for that
//! one request. The wake-ups and the small writes cost more than all else it does, and as much
//! again on the machines that it writes to. So when many clients are busy, turns begin no closer
//! together than a short *window*, and the loop sleeps out the rest while requests gather.
//!
//! A few clients would only wait for their own replies, and at a low rate nothing would gather, so
//! neither is ever delayed. Nor is a loop whose turns already last longer than the window.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use slotmesh_host::{thread, time};

/// The load of each period of this length decides whether the next is paced.
const PERIOD: Duration = Duration::from_millis(10);
/// How many different clients make a crowd.
const MIN_CLIENTS: u32 = 32;
/// How many requests a window must gather, on average.
const MIN_REQUESTS_PER_WINDOW: u32 = 2;
/// A shorter sleep costs more than it saves.
const MIN_SLEEP: Duration = Duration::from_micros(15);
/// The kernel's default of 50 µs would be a large part of a window.
const TIMER_SLACK_NANOS: Option<NonZeroU64> = NonZeroU64::new(2000);

/// The last period in which one client was counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counted(u32);

/// The recent load of one loop.
#[derive(Debug)]
pub struct Pace {
    period: u32,
    period_began: Instant,
    clients: u32,
    requests: u32,
    /// When the next turn may begin, if the loop is crowded.
    next_turn: Option<Instant>,
    is_crowded: bool,
}

impl Pace {
    /// For the loop of the calling thread, whose timers it makes precise.
    pub fn new(now: Instant) -> Pace {
        if let Err(cause) = rustix::thread::set_current_timer_slack(TIMER_SLACK_NANOS) {
            tracing::debug!(%cause, "Cannot make timers precise");
        }
        let (clients, requests, next_turn, is_crowded) = (0, 0, None, false);
        Pace { period: 1, period_began: now, clients, requests, next_turn, is_crowded }
    }

    /// Counts some requests of one client.
    #[inline]
    pub fn count(&mut self, client: &mut Counted, requests: u32) {
        self.clients += u32::from(std::mem::replace(&mut client.0, self.period) != self.period);
        self.requests = self.requests.saturating_add(requests);
    }

    /// Notes that a turn begins. A `window` of zero turns pacing off.
    #[inline]
    pub fn begin_turn(&mut self, now: Instant, window: Duration) {
        let elapsed = now.saturating_duration_since(self.period_began);
        if elapsed >= PERIOD {
            let gathers = window * self.requests >= elapsed * MIN_REQUESTS_PER_WINDOW;
            self.is_crowded = self.clients >= MIN_CLIENTS && gathers;
            (self.period, self.period_began) = (self.period.wrapping_add(1), now);
            (self.clients, self.requests) = (0, 0);
        }
        self.next_turn = self.is_crowded.then(|| now + window);
    }

    /// Sleeps out the window, for a loop that has nothing left to do but wait for its sockets.
    #[inline]
    pub fn rest(&self) {
        if let Some(time) = self.time_to_rest(time::now) {
            thread::sleep(time);
        }
    }

    #[inline]
    fn time_to_rest(&self, clock: impl FnOnce() -> Instant) -> Option<Duration> {
        self.next_turn?.checked_duration_since(clock()).filter(|time| *time >= MIN_SLEEP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Duration = Duration::from_micros(100);

    /// The rest after a turn of `turn_us`, that follows a period with this load.
    fn rest(clients: usize, requests: usize, window: Duration, turn_us: u64) -> Option<Duration> {
        let start = Instant::now();
        let (mut pace, mut crowd) = (Pace::new(start), vec![Counted::default(); clients]);
        (0..requests).for_each(|n| pace.count(&mut crowd[n % clients], 1));
        pace.begin_turn(start + PERIOD, window);
        let time = pace.time_to_rest(|| start + PERIOD + Duration::from_micros(turn_us));
        pace.begin_turn(start + 2 * PERIOD, window);
        assert_eq!(pace.time_to_rest(|| start + 2 * PERIOD), None, "the crowd has gone");
        time
    }

    #[test]
    fn a_busy_crowd_waits_for_the_rest_of_the_window() {
        assert_eq!(rest(50, 1000, WINDOW, 30), Some(Duration::from_micros(70)));
    }

    #[test]
    fn few_clients_few_requests_and_long_turns_never_wait() {
        assert_eq!(rest(31, 100_000, WINDOW, 0), None);
        assert_eq!(rest(100, 199, WINDOW, 0), None);
        assert_eq!(rest(50, 1000, WINDOW, 100), None);
        assert_eq!(rest(50, 1000, Duration::ZERO, 0), None);
    }
}
