//! How much of the AOF is known to be on disk.
//!
//! When a sync fails, Linux may mark the unwritten pages as clean. The next sync then succeeds
//! without writing them, so it proves nothing. A failure therefore stands until a new base, made
//! from memory, has replaced the increment that it struck.

use std::io;

#[derive(Default)]
pub(super) struct Durability {
    /// Numbers the increments that have been appended to.
    increment: u64,
    /// Those before this one have been replaced by a base.
    first_needed: u64,
    /// The replication offset of the latest sync that succeeded.
    reached: u64,
    /// The same, but it stands still while there is a failure.
    offset: u64,
    /// The latest increment whose sync has failed, and why.
    failure: Option<(u64, String)>,
}

impl Durability {
    pub(super) fn increment(&self) -> u64 {
        self.increment
    }

    #[inline]
    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    #[inline]
    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|(_, cause)| cause.as_str())
    }

    #[inline]
    pub(super) fn note_synced(&mut self, offset: u64) {
        self.reached = offset;
        if self.failure.is_none() {
            self.offset = offset;
        }
    }

    pub(super) fn note_failure(&mut self, increment: u64, cause: &io::Error) {
        if increment < self.first_needed {
            return;
        }
        if self.failure.is_none() {
            tracing::error!(%cause, "Cannot sync the AOF; writes are refused until it is rewritten");
        }
        self.failure = self.failure.take().max(Some((increment, describe(cause))));
    }

    pub(super) fn note_new_increment(&mut self) {
        self.increment += 1;
    }

    /// A base is on disk that holds all that came before the present increment.
    pub(super) fn note_base(&mut self) {
        self.first_needed = self.increment;
        if self.failure.take_if(|(increment, _)| *increment < self.first_needed).is_some() {
            tracing::warn!("The AOF is whole again");
        }
        self.note_synced(self.reached);
    }
}

/// An error as Redis words it for clients.
pub(super) fn describe(cause: &io::Error) -> String {
    cause.to_string().split(" (os error").take(1).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fail(durability: &mut Durability, increment: u64) {
        durability.note_failure(increment, &io::Error::other("broken"));
    }

    #[test]
    fn no_later_sync_counts_until_a_base_replaces_the_increment() {
        let mut durability = Durability::default();
        durability.note_synced(10);
        fail(&mut durability, 0);
        durability.note_synced(20);
        durability.note_new_increment();
        durability.note_synced(30);
        assert_eq!((durability.offset(), durability.failure()), (10, Some("broken")));
        durability.note_base();
        // The report of a replaced increment may come late.
        fail(&mut durability, 0);
        assert_eq!((durability.offset(), durability.failure()), (30, None));
    }

    #[test]
    fn a_base_does_not_mend_the_increment_that_follows_it() {
        let mut durability = Durability::default();
        durability.note_new_increment();
        [1, 0].into_iter().for_each(|increment| fail(&mut durability, increment));
        durability.note_synced(20);
        durability.note_base();
        assert_eq!((durability.offset(), durability.failure()), (0, Some("broken")));
    }
}
