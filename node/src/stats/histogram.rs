//! A distribution of durations, in buckets that are each at most a sixteenth of their value wide.

/// Each doubling of the duration is split into `1 << STEP_BITS` buckets.
const STEP_BITS: u32 = 4;
/// Longer durations count as this one, of about 69 seconds.
const MAX_NANOS: u64 = (1 << 36) - 1;
const BUCKETS: usize = bucket_of(MAX_NANOS) + 1;

pub(super) struct Histogram {
    nanos: u64,
    counts: [u64; BUCKETS],
}

impl Default for Histogram {
    fn default() -> Self {
        Histogram { nanos: 0, counts: [0; BUCKETS] }
    }
}

#[inline]
const fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 1 << STEP_BITS).ilog2() - STEP_BITS;
    ((shift as usize) << STEP_BITS) + (nanos >> shift) as usize
}

/// The longest duration that falls in a bucket.
fn top_of(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    (((bucket - (shift << STEP_BITS) + 1) as u64) << shift) - 1
}

impl Histogram {
    #[inline]
    pub(super) fn record(&mut self, nanos: u64) {
        self.nanos += nanos;
        self.counts[bucket_of(nanos.min(MAX_NANOS))] += 1;
    }

    pub(super) fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(super) fn sum_nanos(&self) -> u64 {
        self.nanos
    }

    /// How many durations were shorter than `nanos`. It is exact for a power of two.
    pub(super) fn count_below(&self, nanos: u64) -> u64 {
        self.counts.iter().take(bucket_of(nanos)).sum()
    }

    /// The nanoseconds that `percent` of the durations did not exceed.
    pub(super) fn percentile(&self, percent: f64) -> u64 {
        let rank = ((self.count() as f64 * percent / 100.0).round() as u64).max(1);
        let mut seen = 0;
        let reaches_rank = |count: &u64| {
            seen += count;
            seen >= rank
        };
        self.counts.iter().position(reaches_rank).map_or(0, top_of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_follow_each_other_without_a_gap() {
        for bucket in 0..BUCKETS {
            assert_eq!(bucket_of(top_of(bucket)), bucket);
            assert_eq!(bucket_of(top_of(bucket) + 1), bucket + 1);
        }
    }

    #[test]
    fn percentiles_are_within_a_sixteenth() {
        let mut histogram = Histogram::default();
        (1..=1000).for_each(|micros| histogram.record(micros * 1000));
        for (percent, exact) in [(0.0, 1000), (50.0, 500_000), (99.0, 990_000)] {
            assert!((exact..=exact + exact / 16).contains(&histogram.percentile(percent)));
        }
        assert_eq!(histogram.count_below(1 << 16), 65);
    }
}
