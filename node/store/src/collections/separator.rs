//! The bound between two leaves of items that are ordered by a number, and then by their bytes.

use std::sync::Arc;

#[derive(Clone)]
pub(super) struct Separator<N> {
    pub number: N,
    /// Present only when the same number occurs on both sides. A thin pointer keeps branches small.
    tie_break: Option<Arc<Box<[u8]>>>,
}

impl<N: Copy + PartialOrd> Separator<N> {
    /// The shortest bound that is above `left` and at most `right`.
    pub fn between(left: (N, &[u8]), right: (N, &[u8])) -> Self {
        let tie_break = (left.0 == right.0).then(|| {
            let shared = left.1.iter().zip(right.1).take_while(|(a, b)| a == b).count();
            Arc::new(right.1[..=shared].into())
        });
        Separator { number: right.0, tie_break }
    }

    pub fn text(&self) -> &[u8] {
        self.tie_break.as_deref().map_or(&[], |text| text)
    }

    #[inline]
    pub fn is_at_most(&self, number: N, text: &[u8]) -> bool {
        if self.number == number { self.text() <= text } else { self.number < number }
    }
}
