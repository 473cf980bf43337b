//! Keeps one session's replies from filling a link that many share.
//!
//! A proxy learns how large a client's replies are only when they come, and by then it may have
//! sent hundreds of that client's requests. Left alone they would all run, and the proxy would have
//! to read and keep the replies whether or not the client does. So a session that has much unsent
//! is refused, and the proxy sends the requests again as its client reads.

use std::collections::VecDeque;

use super::link::link_of;
use crate::clients::Client;

/// Smaller replies are not counted; the proxy's window bounds their sum.
const LARGE_REPLY_BYTES: usize = 16 << 10;
/// Twice what a proxy lets a client have under way once it knows the size of its replies.
const MAX_SESSION_BYTES: usize = 8 << 20;

struct Unsent {
    session: u64,
    bytes: usize,
    /// Where it ends in all that the link has ever had to send.
    end: u64,
}

/// The large replies of a link that are not yet wholly sent.
#[derive(Default)]
pub(super) struct Backlog {
    replies: VecDeque<Unsent>,
    bytes: usize,
}

impl Backlog {
    fn forget_sent(&mut self, sent: u64) {
        while let Some(reply) = self.replies.pop_front_if(|reply| reply.end <= sent) {
            self.bytes -= reply.bytes;
        }
    }
}

/// Notes the reply that has just been added to a client's output, if that is a link.
#[inline]
pub(crate) fn note_reply(client: &mut Client, session: u64, bytes: usize) {
    if bytes < LARGE_REPLY_BYTES {
        return;
    }
    let (sent, unsent) = (client.output.total_sent(), client.output.len() as u64);
    if let Some(link) = link_of(client).filter(|link| link.fenced.is_some()) {
        link.backlog.forget_sent(sent);
        link.backlog.replies.push_back(Unsent { session, bytes, end: sent + unsent });
        link.backlog.bytes += bytes;
    }
}

/// Whether a session of this link has too much unsent to be given more.
#[inline]
pub(super) fn is_backed_up(client: &mut Client, session: u64) -> bool {
    let sent = client.output.total_sent();
    link_of(client).is_some_and(|link| {
        link.backlog.bytes >= MAX_SESSION_BYTES && {
            link.backlog.forget_sent(sent);
            let own = link.backlog.replies.iter().filter(|reply| reply.session == session);
            own.map(|reply| reply.bytes).sum::<usize>() >= MAX_SESSION_BYTES
        }
    })
}
