//! What nodes send unasked: messages, `MONITOR` lines and invalidations.
//!
//! A listening client has connections of its own to the nodes, so they count subscribers truly and
//! a slow listener holds up nobody else. Invalidations come on one connection per worker and node.

mod invalidation;
mod listener;
mod monitor;
mod notices;
mod own_messages;
mod pubsub;
mod script_reads;
mod tracking;

pub(crate) use invalidation::Tracker;
pub(crate) use listener::{Listener, Topic};
pub(crate) use monitor::{Addresses, monitor};
use slotmesh_protocol::resp::Header;
pub(crate) use tracking::{
    Tracking, describe_tracking, get_redirection, set_caching, set_tracking,
};

impl crate::worker::Worker {
    /// Sends what has been gathered from the feeds in this turn.
    #[inline]
    pub(crate) fn send_gathered(&mut self) {
        if !self.tracker.clients.is_empty() {
            self.send_broadcasts();
        }
        if !self.monitor_lines.is_empty() {
            self.send_monitor_lines();
        }
    }
}

/// Takes a bulk string off the front of a frame's remaining bytes.
fn take_bulk<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let header = Header::parse(rest).ok()?.filter(|header| header.kind == b'$')?;
    let element = rest.split_off(..header.len)?;
    element.get(memchr::memchr(b'\n', element)? + 1..header.len - 2)
}

/// The name of a push, and the bytes of its other items.
fn open_push(frame: &[u8]) -> Option<(&[u8], &[u8])> {
    let header = Header::parse(frame).ok()?.filter(|header| header.kind == b'>')?;
    let mut rest = &frame[header.len..];
    Some((take_bulk(&mut rest)?, rest))
}
