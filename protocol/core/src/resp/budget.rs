//! Bounds a reply that is put together from parts.
//!
//! A short request can name one large value thousands of times, and the reply is built whole in
//! memory. The largest part is not counted, so that one value of any size can always be read.

/// What is left of `max-combined-reply` for one reply.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplyBudget {
    /// 0 is no limit.
    limit_bytes: usize,
    largest_bytes: usize,
    other_bytes: usize,
}

impl ReplyBudget {
    /// The error that stands for a reply beyond the limit.
    pub const EXCEEDED: &str =
        "ERR the reply would exceed max-combined-reply; ask for less at once";
    /// The same for a command that may have written.
    pub const EXCEEDED_AFTER_RUNNING: &str =
        "ERR the command has run, but its reply would exceed max-combined-reply";

    /// A limit of 0 is none.
    pub fn new(limit_bytes: usize) -> ReplyBudget {
        ReplyBudget { limit_bytes, ..ReplyBudget::default() }
    }

    /// Counts a part, and says whether the reply is still within the limit.
    #[inline]
    pub fn spend(&mut self, bytes: usize) -> bool {
        self.other_bytes = self.other_bytes.saturating_add(bytes.min(self.largest_bytes));
        self.largest_bytes = self.largest_bytes.max(bytes);
        !self.is_exceeded()
    }

    #[inline]
    pub fn is_exceeded(&self) -> bool {
        self.other_bytes > self.limit_bytes && self.limit_bytes > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_part_is_free_wherever_it_comes() {
        let fits = |limit, parts: &[usize]| {
            let mut budget = ReplyBudget::new(limit);
            parts.iter().all(|&part| budget.spend(part))
        };
        assert!(fits(10, &[999, 4, 6]) && fits(10, &[4, 999, 6]) && fits(10, &[4, 6, 999]));
        assert!(!fits(10, &[4, 999, 7]) && !fits(10, &[11, 11]));
        assert!(fits(0, &[999, 999]));
    }
}
