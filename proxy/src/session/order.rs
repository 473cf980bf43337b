//! Decides which of a client's requests may be under way together.
//!
//! Requests for one slot share a link and so keep their order. Requests for different slots may
//! run in any order, which only those marked [`Order::Free`] and [`Order::Unsteady`] allow.

use slotmesh_protocol::slot::Slot;

/// How many requests a new client may have under way, before the size of its replies is known.
const FIRST_WINDOW: usize = 64;
/// The bytes of requests, and again of expected replies, that a client may have under way.
const MAX_BYTES_UNDER_WAY: usize = 4 << 20;
/// Replies up to this size widen the window, and larger ones narrow it.
const SMALL_REPLY_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// It overlaps with anything that allows it.
    Free,
    /// A later request could pass it, because it goes to a replica or may be refused when its
    /// neighbours are not. So only reads follow it, and only if it is a read.
    Unsteady,
    /// It overlaps only with requests for its own slot.
    InSlot,
    /// It overlaps with nothing.
    Alone,
}

/// What a request touches, as far as order goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Footprint {
    pub(crate) order: Order,
    /// Its slot, if it has exactly one.
    pub(crate) slot: Option<Slot>,
    pub(crate) writes: bool,
    pub(crate) bytes: usize,
}

impl Footprint {
    pub(crate) const ALONE: Footprint =
        Footprint { order: Order::Alone, slot: None, writes: true, bytes: 0 };
}

/// What the requests that are under way allow. It starts afresh whenever there are none.
#[derive(Clone, Copy, Debug, Default)]
struct Gate {
    closed: bool,
    reads_only: bool,
    same_slot_only: bool,
    /// The slot of all the requests, if they have the same.
    slot: Option<Slot>,
    has_writes: bool,
    bytes: usize,
}

#[derive(Debug)]
pub(crate) struct Ordering {
    gate: Gate,
    window: usize,
    max_window: usize,
}

impl Ordering {
    pub(crate) fn new(max_window: usize) -> Ordering {
        Ordering { gate: Gate::default(), window: FIRST_WINDOW.min(max_window), max_window }
    }

    pub(crate) fn set_max_window(&mut self, max_window: usize) {
        (self.window, self.max_window) = (self.window.min(max_window), max_window);
    }

    /// Whether any request may join the `count` that are under way.
    #[inline]
    pub(crate) fn has_room(&self, count: usize) -> bool {
        !self.gate.closed && count < self.window
    }

    /// Lets nothing more start until all that is under way has ended.
    #[inline]
    pub(crate) fn close(&mut self) {
        self.gate.closed = true;
    }

    /// Whether a write is among the requests under way, given that there are any.
    pub(crate) fn has_writes(&self) -> bool {
        self.gate.has_writes
    }

    /// Lets a request start, or else closes the gate until those under way have ended.
    #[inline]
    pub(crate) fn admit(&mut self, request: Footprint, settled: bool) -> bool {
        let gate = &mut self.gate;
        if settled {
            *gate = Gate { slot: request.slot, ..Gate::default() };
        } else {
            let same_slot = request.slot.is_some() && request.slot == gate.slot;
            let needs_same_slot = gate.same_slot_only || request.order == Order::InSlot;
            gate.closed |= request.order == Order::Alone
                || (needs_same_slot && !same_slot)
                || (gate.reads_only && request.writes);
            if gate.closed {
                return false;
            }
            gate.slot = gate.slot.filter(|_| same_slot);
        }
        gate.has_writes |= request.writes;
        gate.bytes += request.bytes;
        gate.closed = gate.bytes > MAX_BYTES_UNDER_WAY;
        match request.order {
            Order::Free => {}
            Order::Unsteady if !request.writes => gate.reads_only = true,
            Order::InSlot => gate.same_slot_only = true,
            Order::Unsteady | Order::Alone => gate.closed = true,
        }
        true
    }

    /// Fits the window to the size of the replies.
    #[inline]
    pub(crate) fn note_reply(&mut self, len: usize) {
        self.window = (self.window + 1).min(self.max_window);
        if len > SMALL_REPLY_BYTES {
            self.window = self.window.min((MAX_BYTES_UNDER_WAY / len).max(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Order::*;
    use super::*;

    /// How many of the requests start before one must wait.
    fn started(requests: &[(Order, u16, bool)]) -> usize {
        let mut ordering = Ordering::new(8);
        let admitted = |&(index, &(order, slot, writes)): &(usize, &(Order, u16, bool))| {
            ordering.admit(Footprint { order, slot: Slot::new(slot), writes, bytes: 1 }, index == 0)
        };
        requests.iter().enumerate().take_while(admitted).count()
    }

    #[test]
    fn free_requests_overlap_across_slots() {
        assert_eq!(started(&[(Free, 1, true), (Free, 2, true), (Free, 1, false)]), 3);
    }

    #[test]
    fn an_ordered_request_overlaps_only_within_its_slot() {
        assert_eq!(started(&[(Free, 1, true), (InSlot, 1, true), (Free, 2, false)]), 2);
        assert_eq!(started(&[(Free, 1, true), (Free, 2, true), (InSlot, 2, true)]), 2);
    }

    #[test]
    fn a_lone_request_waits_and_is_waited_for() {
        assert_eq!(started(&[(Free, 1, false), (Alone, 1, false)]), 1);
        assert_eq!(started(&[(Alone, 1, false), (Free, 1, false)]), 1);
    }

    #[test]
    fn no_write_follows_what_it_could_pass() {
        assert_eq!(started(&[(Unsteady, 1, false), (Free, 2, false), (Free, 1, true)]), 2);
        assert_eq!(started(&[(Unsteady, 1, true), (Free, 1, false)]), 1);
    }

    #[test]
    fn large_replies_narrow_the_window() {
        let mut ordering = Ordering::new(256);
        ordering.note_reply(1 << 20);
        assert!(ordering.has_room(3) && !ordering.has_room(4));
    }
}
