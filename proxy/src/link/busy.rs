//! Gets `BUSY` to the clients whose requests are behind a long script on a shared link.
//!
//! A server reads nothing more from the connection whose script it runs. Past
//! `busy-reply-threshold` it tells all other connections `BUSY`. So when a link with a script falls
//! silent, a second connection asks. If that is told `BUSY`, the link is retired, and later requests
//! take a new one, on which the node refuses them itself.
//!
//! A write that the retired link has already sent will run when the script ends, so it keeps waiting
//! for its true reply. Our nodes in cluster mode avoid this by moving a slow script off its link.

use slotmesh_protocol::resp::Protocol;

use super::{Lane, NodeLink, Purpose};
use crate::routes::BackendId;
use crate::worker::Worker;

impl NodeLink {
    pub(super) fn may_be_running_script(&self) -> bool {
        self.purpose == Purpose::Shared
            && !self.wire.is_greeting()
            && self.wire.calls().any(|call| call.plan.runs_script)
    }
}

impl Worker {
    /// Asks a node whether it is busy, unless that question is open already.
    pub(super) fn probe_for_script(&mut self, backend: BackendId) {
        let is_probe =
            |link: &NodeLink| link.backend == backend && link.purpose == Purpose::BusyProbe;
        if !self.links.all.iter().any(|(_, link)| is_probe(link)) {
            let lane = Lane::bare(Protocol::Resp2);
            self.open_link(backend, lane, Purpose::BusyProbe);
        }
    }

    /// Takes other clients off the links of a node that has just answered with the error `busy`.
    pub(super) fn bypass_script(&mut self, backend: BackendId, busy: &[u8]) {
        for key in self.links.keys() {
            let link = &self.links[key];
            if link.backend != backend || !link.is_silent(self.now) || !link.may_be_running_script()
            {
                continue;
            }
            self.links.retire(key);
            // A client's next request must not pass, on a new link, those that it has on this one.
            for client in Vec::from_iter(self.links[key].wire.clients()) {
                self.sessions[client].order.close();
            }
            for (orphan, is_behind_own_call) in self.links[key].wire.recall() {
                self.sessions[orphan.call.ticket.client].calls_in_flight -= 1;
                if is_behind_own_call {
                    self.lose_call(orphan, false);
                } else {
                    self.weigh_reply(orphan.call, orphan.request, busy);
                }
            }
        }
    }
}
