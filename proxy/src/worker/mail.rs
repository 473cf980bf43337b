//! How other threads have a worker do something.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use slotmesh_net::poll::{Poll, Waker};

use super::{WAKER, Worker};

/// How many errands may wait before those that are merely offered are turned down. The others
/// are bounded by the number of clients.
const MAX_OFFERED_ERRANDS: usize = 1 << 18;

type Errand = Box<dyn FnOnce(&mut Worker) + Send>;

pub(crate) struct Mailbox {
    errands: Mutex<Vec<Errand>>,
    waker: Waker,
}

impl Mailbox {
    pub(crate) fn new(poll: &Poll) -> io::Result<Mailbox> {
        Ok(Mailbox { errands: Mutex::default(), waker: poll.waker(WAKER)? })
    }

    pub(crate) fn post(&self, errand: impl FnOnce(&mut Worker) + Send + 'static) {
        let mut errands = self.lock();
        errands.push(Box::new(errand));
        let is_first = errands.len() == 1;
        drop(errands);
        if is_first && let Err(error) = self.waker.wake() {
            tracing::error!("cannot wake a worker: {error}");
        }
    }

    /// Posts an errand unless the worker is far behind, and says whether it did.
    pub(crate) fn offer(&self, errand: impl FnOnce(&mut Worker) + Send + 'static) -> bool {
        let has_room = self.lock().len() < MAX_OFFERED_ERRANDS;
        if has_room {
            self.post(errand);
        }
        has_room
    }

    pub(super) fn collect(&self) -> Vec<Errand> {
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Errand>> {
        self.errands.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
