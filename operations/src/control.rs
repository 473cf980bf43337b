//! The handle on a running operation: its progress comes out, and cancellation goes in.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Error;

/// The interval at which an awaited condition is polled.
pub(super) const POLL: Duration = Duration::from_millis(20);
const LONGEST_POLL: Duration = Duration::from_millis(250);
/// How long gossip may take to carry a change to every node.
pub(super) const PATIENCE: Duration = Duration::from_secs(90);

/// How far a plan has come.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Progress {
    /// The index of the running step in the plan.
    pub step: usize,
    /// What that step is doing or waiting for. Empty as it begins.
    pub doing: String,
    /// Of the whole plan, from 0 to 1.
    pub fraction: f64,
    pub elapsed_ms: u64,
    /// `None` until there is enough progress for an estimate.
    pub remaining_ms: Option<u64>,
}

/// Clones control the same operation. `P` is what it reports.
pub struct Control<P = Progress> {
    listener: Arc<dyn Fn(&P) + Send + Sync>,
    is_cancelled: Arc<AtomicBool>,
}

impl<P> Control<P> {
    /// `listener` is called up to some fifty times a second, and must not block.
    pub fn new(listener: impl Fn(&P) + Send + Sync + 'static) -> Self {
        Self { listener: Arc::new(listener), is_cancelled: Arc::default() }
    }

    /// Asks the operation to end at the next point where it leaves nothing half done. Go on
    /// awaiting it: it returns [`Error::Cancelled`], unless it was able to finish.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if self.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Waits for `time`, or until the operation is cancelled.
    pub(super) async fn sleep(&self, time: Duration) {
        let started = Instant::now();
        while let Some(left) = time.checked_sub(started.elapsed()).filter(|_| !self.is_cancelled())
        {
            tokio::time::sleep(left.min(LONGEST_POLL)).await;
        }
    }

    pub(super) fn report(&self, progress: &P) {
        (self.listener)(progress);
    }
}

impl<P> Clone for Control<P> {
    fn clone(&self) -> Self {
        Self { listener: self.listener.clone(), is_cancelled: self.is_cancelled.clone() }
    }
}

impl<P> Default for Control<P> {
    fn default() -> Self {
        Self::new(|_| {})
    }
}

/// The time left if the rest goes as fast as the `done` part has.
pub(super) fn remaining_ms(elapsed: Duration, done: f64, left: f64) -> Option<u64> {
    (done > 0.0).then(|| (elapsed.as_secs_f64() * 1000.0 * left.max(0.0) / done) as u64)
}

/// Sets the pace of polling for a condition, and gives up after a time limit.
pub(super) struct Wait {
    started: Instant,
    patience: Duration,
}

impl Wait {
    pub(super) fn up_to(patience: Duration) -> Self {
        Self { started: Instant::now(), patience }
    }

    /// Call this each time that the condition is still unmet. `obstacle` says why.
    pub(super) async fn pause(&self, obstacle: String) -> Result<(), Error> {
        let waited = self.started.elapsed();
        if waited > self.patience {
            return Err(Error::Unsettled { patience: self.patience, obstacle });
        }
        tokio::time::sleep((waited / 10).clamp(POLL, LONGEST_POLL)).await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn cancelling_ends_a_sleep_that_has_begun() {
        let control = Control::<()>::default();
        let both = async { tokio::join!(control.sleep(Duration::MAX), async { control.cancel() }) };
        assert!(tokio::time::timeout(PATIENCE, both).await.is_ok());
    }
}
