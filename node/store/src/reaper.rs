//! Frees large values on another thread, so that deleting one does not stall the node.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};

use slotmesh_host::thread;

use crate::Entry;

/// Up to this many allocations, freeing in place costs less than handing over.
const MAX_INLINE_EFFORT: usize = 64;
/// With this many objects waiting, the caller frees its own.
const MAX_PENDING: usize = 1 << 20;

#[derive(Default)]
struct Counts {
    pending: AtomicUsize,
    freed: AtomicUsize,
}

/// A handle on the freeing thread, which ends with the last handle.
#[derive(Clone)]
pub struct Reaper {
    queue: Sender<Box<dyn Send>>,
    counts: Arc<Counts>,
}

impl Reaper {
    pub fn new() -> Reaper {
        let (queue, doomed) = mpsc::channel::<Box<dyn Send>>();
        let counts = Arc::new(Counts::default());
        let shared = Arc::clone(&counts);
        // If the thread cannot start, the queue is closed and `discard` frees in place.
        let _ = thread::spawn("reaper", move || {
            for object in thread::messages(doomed) {
                drop(object);
                shared.freed.fetch_add(1, Relaxed);
                shared.pending.fetch_sub(1, Relaxed);
            }
        });
        Reaper { queue, counts }
    }

    /// Drops `object` on the freeing thread.
    pub fn discard(&self, object: impl Send + 'static) {
        let has_room = self.counts.pending.fetch_add(1, Relaxed) < MAX_PENDING;
        if !has_room || self.queue.send(Box::new(object)).is_err() {
            self.counts.pending.fetch_sub(1, Relaxed);
        }
    }

    /// Drops `entry` here if that is cheap, and otherwise on the freeing thread.
    #[inline]
    pub fn discard_entry(&self, entry: Entry) {
        if entry.drop_effort() > MAX_INLINE_EFFORT {
            self.discard(entry);
        }
    }

    /// How many objects wait to be freed.
    pub fn pending(&self) -> usize {
        self.counts.pending.load(Relaxed)
    }

    /// How many objects the thread has freed.
    pub fn freed(&self) -> usize {
        self.counts.freed.load(Relaxed)
    }
}

impl Default for Reaper {
    fn default() -> Reaper {
        Reaper::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Witness(Sender<std::thread::ThreadId>);

    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.send(std::thread::current().id()).unwrap();
        }
    }

    #[test]
    fn objects_are_dropped_on_another_thread() {
        let (sender, dropped_on) = mpsc::channel();
        Reaper::new().discard(Witness(sender));
        assert_ne!(thread::receive(&dropped_on).unwrap(), std::thread::current().id());
    }
}
