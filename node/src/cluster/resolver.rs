//! Looks up the host names of unreachable peers, off the node's thread.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use slotmesh_host::thread;
use slotmesh_net::poll::Waker;
use slotmesh_net::socket;
use slotmesh_protocol::topology::NodeId;

/// Each look-up has a thread, so that a name that hangs holds up no other.
const MAX_LOOKUPS: usize = 16;

type Answer = (NodeId, Vec<IpAddr>);

pub(super) struct Resolver {
    pending: Vec<NodeId>,
    answers: (Sender<Answer>, Receiver<Answer>),
    waker: Arc<Waker>,
}

impl Resolver {
    pub(super) fn new(waker: Arc<Waker>) -> Resolver {
        Resolver { pending: Vec::new(), answers: channel(), waker }
    }

    /// Starts a look-up, unless too many are running: the protocol asks again.
    pub(super) fn ask(&mut self, id: NodeId, hostname: String) {
        if self.pending.len() >= MAX_LOOKUPS || self.pending.contains(&id) {
            return;
        }
        let (answers, waker) = (self.answers.0.clone(), Arc::clone(&self.waker));
        let look_up = move || {
            let found = socket::resolve(&hostname, 0).into_iter().flatten();
            if answers.send((id, found.map(|address| address.ip()).collect())).is_ok() {
                let _ = waker.wake();
            }
        };
        if thread::spawn("resolver", look_up).is_ok() {
            self.pending.push(id);
        }
    }

    pub(super) fn next_answer(&mut self) -> Option<Answer> {
        self.pending.first()?;
        let answer = self.answers.1.try_recv().ok()?;
        self.pending.retain(|&id| id != answer.0);
        Some(answer)
    }
}
