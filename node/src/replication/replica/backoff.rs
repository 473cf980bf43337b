//! Paces full syncs that come to nothing, each of which costs the master a snapshot.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(60);
/// A link that has lasted this long shows that syncing works.
const PROVEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Backoff {
    /// Since the last link that was proven.
    failures: u32,
    /// The stream of the last snapshot, unless a link has been proven since.
    last_stream: Option<String>,
    /// The present link began with another snapshot of that stream.
    is_repeat: bool,
}

impl Backoff {
    /// Counts a failed sync, and gives the wait before the next.
    pub(super) fn fail(&mut self) -> Duration {
        let delay = FIRST_DELAY.saturating_mul(2_u32.saturating_pow(self.failures));
        self.failures = self.failures.saturating_add(1);
        delay.min(LONGEST_DELAY)
    }

    /// A link has begun with a snapshot of this stream.
    pub(super) fn note_snapshot(&mut self, stream: &str) {
        self.is_repeat = self.last_stream.replace(stream.into()).is_some_and(|last| last == stream);
    }

    /// Returns whether the link's sync counts as failed. That is so if the master keeps dropping a
    /// replica that cannot catch up, and not if it restarts, because then its stream is a new one.
    pub(super) fn end_link(&mut self, lasted: Duration) -> bool {
        if lasted >= PROVEN_AFTER {
            *self = Backoff::default();
        }
        std::mem::take(&mut self.is_repeat)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_a_limit_until_a_link_lasts() {
        let mut backoff = Backoff::default();
        let waits = Vec::from_iter((0..100).map(|_| backoff.fail().as_secs()));
        assert_eq!((&waits[..8], waits[99]), (&[1, 2, 4, 8, 16, 32, 60, 60][..], 60));
        backoff.end_link(PROVEN_AFTER / 2);
        assert_eq!(backoff.fail(), LONGEST_DELAY);
        backoff.end_link(PROVEN_AFTER);
        assert_eq!(backoff.fail(), FIRST_DELAY);
    }

    #[test]
    fn only_a_short_link_after_another_snapshot_of_the_same_stream_is_a_failure() {
        let mut backoff = Backoff::default();
        let links = [("a", 1), ("b", 1), ("b", 1), ("b", 60), ("b", 1), ("b", 1)];
        let verdicts = links.map(|(stream, seconds)| {
            backoff.note_snapshot(stream);
            backoff.end_link(Duration::from_secs(seconds))
        });
        assert_eq!(verdicts, [false, false, true, false, false, true]);
    }
}
