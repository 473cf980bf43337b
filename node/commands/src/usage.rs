//! The 24 bits in which a key remembers how it has been used, for eviction.

use slotmesh_host::random;

/// The recency clock counts seconds, and wraps after 194 days.
const CLOCK_MASK: u32 = (1 << 24) - 1;
/// A new key starts above zero, so that it is not the first to be evicted.
const INITIAL_FREQUENCY: u8 = 5;

/// What the bits mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UsagePolicy {
    /// The second of the last access.
    #[default]
    Recency,
    /// The minute of the last access in 16 bits, above a logarithmic count of accesses in 8.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

impl UsagePolicy {
    /// The bits of a key created now.
    #[inline]
    pub fn fresh(self, now_ms: u64) -> u32 {
        match self {
            UsagePolicy::Recency => Self::idle_for(0, now_ms),
            UsagePolicy::Frequency { .. } => Self::with_frequency(INITIAL_FREQUENCY, now_ms),
        }
    }

    /// The bits after one more access.
    #[inline]
    pub fn touched(self, usage: u32, now_ms: u64) -> u32 {
        let UsagePolicy::Frequency { log_factor, .. } = self else {
            return self.fresh(now_ms);
        };
        let count = self.frequency(usage, now_ms);
        let odds = u64::from(count.saturating_sub(INITIAL_FREQUENCY)) * u64::from(log_factor);
        Self::with_frequency(
            count.saturating_add(u8::from(random::generator().u64(0..=odds) == 0)),
            now_ms,
        )
    }

    /// The count of accesses, less its decay since the last one.
    pub fn frequency(self, usage: u32, now_ms: u64) -> u8 {
        let UsagePolicy::Frequency { decay_minutes, .. } = self else { return 0 };
        let idle_minutes = u32::from(minute(now_ms).wrapping_sub((usage >> 8) as u16));
        let decay = idle_minutes.checked_div(decay_minutes).unwrap_or(0);
        (usage & 0xff).saturating_sub(decay) as u8
    }

    /// Seconds since the last access, under [`UsagePolicy::Recency`].
    pub fn idle_seconds(usage: u32, now_ms: u64) -> u64 {
        u64::from(((now_ms / 1000) as u32).wrapping_sub(usage) & CLOCK_MASK)
    }

    /// The bits of a key last used `seconds` ago, under [`UsagePolicy::Recency`].
    #[inline]
    pub fn idle_for(seconds: u64, now_ms: u64) -> u32 {
        (now_ms / 1000).wrapping_sub(seconds.min(CLOCK_MASK.into())) as u32 & CLOCK_MASK
    }

    /// The bits of a key with this count, under [`UsagePolicy::Frequency`].
    pub fn with_frequency(count: u8, now_ms: u64) -> u32 {
        u32::from(minute(now_ms)) << 8 | u32::from(count)
    }
}

fn minute(now_ms: u64) -> u16 {
    (now_ms / 60_000) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_wrap_of_the_clock() {
        let before_wrap_ms = u64::from(CLOCK_MASK) * 1000;
        let usage = UsagePolicy::Recency.fresh(before_wrap_ms);
        assert_eq!(UsagePolicy::idle_seconds(usage, before_wrap_ms + 7000), 7);
    }

    #[test]
    fn frequency_grows_with_use_and_decays_with_time() {
        let policy = UsagePolicy::Frequency { log_factor: 0, decay_minutes: 2 };
        let usage = (0..10).fold(policy.fresh(0), |usage, _| policy.touched(usage, 0));
        assert_eq!(policy.frequency(usage, 0), 15);
        assert_eq!(policy.frequency(usage, 6 * 60_000), 12);
    }
}
