//! The ways in which bytes get to a client: as a request's reply, or unasked.

use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::Reply;

use super::replies::PendingReply;
use super::{Awaiting, ClientKey, FollowUp, Footprint, ReplyMode, Seq};
use crate::buffer::{self, LARGE_BYTES};
use crate::worker::Worker;

impl Worker {
    /// Whether a request may start now. If not, the client is served again once it may.
    #[inline]
    pub(crate) fn admit(&mut self, client: ClientKey, request: Footprint) -> bool {
        let session = &mut self.sessions[client];
        session.order.admit(request, session.replies.is_settled())
    }

    /// Reserves the place of a request's reply.
    #[inline]
    pub(crate) fn begin(&mut self, client: ClientKey, cmd: Option<Cmd>, awaiting: Awaiting) -> Seq {
        let session = &mut self.sessions[client];
        let muted = session.reply_mode != ReplyMode::On;
        if session.reply_mode == ReplyMode::SkipNext {
            session.reply_mode = ReplyMode::On;
        }
        session.last_command = cmd;
        session.replies.reserve(PendingReply { awaiting, cmd, started: self.now, muted })
    }

    /// Gives a request its reply.
    #[inline]
    pub(crate) fn finish(&mut self, client: ClientKey, seq: Seq, reply: &[u8]) {
        self.enforce_output_limit(client);
        let session = &mut self.sessions[client];
        let place = session.replies.place(seq);
        let cmd = place.cmd;
        if let Some(cmd) = cmd {
            let micros = self.now.micros_since(place.started);
            self.counters.record(cmd, micros, reply.first() == Some(&b'-'));
        }
        if cmd == Some(Cmd::ConfigResetstat) && reply.first() == Some(&b'+') {
            self.shared.reset_traffic();
        }
        self.counters.traffic.count(cmd, reply);
        if cmd == Some(Cmd::Exec) {
            self.counters.traffic.count_within(session.replies.take_transaction(seq), reply);
        }
        session.order.note_reply(reply.len());
        let sent =
            if reply.len() < LARGE_BYTES { 0 } else { self.send_at_once(client, seq, reply) };
        self.sessions[client].replies.fill(seq, &reply[sent..], &mut self.pools);
        self.touch(client);
    }

    /// Writes a large reply from where it lies, if its turn has come, and says how much went.
    #[inline(never)]
    fn send_at_once(&mut self, client: ClientKey, seq: Seq, reply: &[u8]) -> usize {
        let session = &mut self.sessions[client];
        let may_write = session.readiness.writable && session.replies.is_next(seq);
        let Some(socket) = session.socket.as_ref().filter(|_| may_write) else { return 0 };
        // A socket that has failed fails again in the turn's last phase, which deals with that.
        let Ok(count) = buffer::transmit(socket, reply) else { return 0 };
        session.readiness.writable = count == reply.len();
        self.counters.events.bytes_sent.add(count as u64);
        count
    }

    /// An empty reply in the client's protocol, for [`Worker::respond`].
    pub(crate) fn new_reply(&mut self, client: ClientKey) -> Reply {
        let mut reply = Reply::new(self.sessions[client].protocol);
        *reply.buffer_mut() = self.pools.replies.take();
        reply
    }

    /// Answers a request on the spot.
    pub(crate) fn respond(&mut self, client: ClientKey, cmd: Option<Cmd>, reply: Reply) {
        let seq = self.begin(client, cmd, Awaiting::Reply);
        self.finish(client, seq, reply.as_bytes());
        self.pools.replies.give(reply.into_bytes());
    }

    pub(crate) fn refuse(&mut self, client: ClientKey, cmd: Option<Cmd>, error: impl AsRef<[u8]>) {
        let mut reply = self.new_reply(client);
        reply.error(error.as_ref());
        self.respond(client, cmd, reply);
        // An `EXEC` without `MULTI` counts as having run, as in Redis.
        if let Some(cmd) = cmd.filter(|cmd| *cmd != Cmd::Exec) {
            self.counters.traffic.note_rejection(cmd, error.as_ref());
        }
    }

    /// Sends bytes after the replies to all requests taken up so far.
    pub(crate) fn emit(&mut self, client: ClientKey, bytes: &[u8]) {
        self.enforce_output_limit(client);
        self.emit_held(client, bytes);
    }

    /// The same for bytes that the session holds already, or that were held against its limit.
    pub(crate) fn emit_held(&mut self, client: ClientKey, bytes: &[u8]) {
        let replies = &mut self.sessions[client].replies;
        let place =
            PendingReply { awaiting: Awaiting::Reply, cmd: None, started: self.now, muted: false };
        let seq = replies.reserve(place);
        replies.fill(seq, bytes, &mut self.pools);
        self.touch(client);
    }

    /// Sends a message that answers no request.
    ///
    /// It follows the replies under way, as it may be about them: the confirmation of its channel,
    /// or the value that it invalidates. But it does not wait for a blocking command.
    pub(crate) fn push(&mut self, client: ClientKey, message: &[u8]) {
        self.enforce_output_limit(client);
        let session = &mut self.sessions[client];
        if let Some(FollowUp::Release(messages)) = session.agenda.back_mut() {
            messages.extend_from_slice(message);
            session.replies.waiting_bytes += message.len();
            self.touch(client);
        } else if session.block.is_some() {
            self.push_ahead(client, message);
        } else {
            self.emit_held(client, message);
        }
    }

    /// Sends a message before the replies under way.
    pub(crate) fn push_ahead(&mut self, client: ClientKey, message: &[u8]) {
        self.enforce_output_limit(client);
        self.sessions[client].replies.write_ahead(message, &mut self.pools);
        self.touch(client);
    }

    /// Checked before bytes are added, so that one reply of any size gets through.
    #[inline]
    fn enforce_output_limit(&mut self, client: ClientKey) {
        if self.sessions[client].replies.buffered_bytes() > self.settings.max_client_buffer {
            self.drop_client(client, "its unread replies exceed max-client-buffer");
        }
    }
}
