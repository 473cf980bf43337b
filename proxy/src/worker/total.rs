//! Keeps the buffers of all clients together within `max-total-buffer`.
//!
//! Each worker counts its own clients, and publishes the sum once a turn. Only one that holds more
//! than an even share of the limit looks at the others' sums, and it drops only its own clients.

use super::Worker;
use crate::session::Session;

#[derive(Default)]
pub(super) struct Total {
    bytes: usize,
}

impl Total {
    #[inline]
    pub(super) fn recount(&mut self, session: &mut Session) {
        // What a disconnected one still holds is about to be freed.
        let bytes = if session.socket.is_some() { session.buffered_bytes() } else { 0 };
        self.bytes = self.bytes + bytes - std::mem::replace(&mut session.counted_bytes, bytes);
    }

    pub(super) fn forget(&mut self, session: &Session) {
        self.bytes -= session.counted_bytes;
    }
}

impl Worker {
    #[inline]
    pub(super) fn enforce_total(&mut self) {
        self.counters.events.buffered_bytes.set(self.total.bytes as u64);
        let workers = self.settings.threads;
        if self.total.bytes * workers > self.settings.max_total_buffer {
            self.drop_largest(self.settings.max_total_buffer / workers);
        }
    }

    #[cold]
    fn drop_largest(&mut self, share: usize) {
        let counts = self.shared.counters.iter().map(|it| it.events.buffered_bytes.get() as usize);
        let excess = counts.sum::<usize>().saturating_sub(self.settings.max_total_buffer);
        if excess == 0 {
            return;
        }
        let goal = share.max(self.total.bytes.saturating_sub(excess));
        let evictable = self.sessions.iter().filter(|(_, it)| !it.identity.no_evict);
        let sizes = evictable.map(|(client, it)| (it.counted_bytes, client));
        let mut sizes = Vec::from_iter(sizes.filter(|(bytes, _)| *bytes > 0));
        sizes.sort_unstable();
        while let Some((_, client)) = sizes.pop().filter(|_| self.total.bytes > goal) {
            self.drop_client(client, "it holds the most, and all together exceed max-total-buffer");
            self.total.recount(&mut self.sessions[client]);
        }
        self.counters.events.buffered_bytes.set(self.total.bytes as u64);
    }
}
