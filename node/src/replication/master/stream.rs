//! Sends each replica what is new in the stream, and bounds what it may fall behind by.

use std::io::{self, ErrorKind};

use super::spool::Spool;
use super::{Replica, for_each};
use crate::clients;
use crate::node::Node;

/// How many blocks one replica is sent before the clients get a turn.
const SENDS_PER_TURN: usize = 16;
/// The most that is kept in memory for a replica in a full sync.
const UNSPOOLED_BYTES: u64 = 16 << 20;

pub(in crate::replication) fn send_all(node: &mut Node) {
    for_each(node, |node, replica| {
        if replica.is_online() {
            send(node, replica).map_err(|cause| cause.to_string())?;
        }
        match replica.needs_from() {
            Some(_) if !replica.has_caught_up => {
                spill(node, replica).map_err(|cause| cause.to_string())
            }
            Some(_) => check_lag(node, replica),
            None => Ok(()),
        }
    });
}

fn send(node: &mut Node, replica: &mut Replica) -> io::Result<()> {
    if node.clients[replica.client].output.len() > 0 {
        clients::flush_one(node, replica.client);
    }
    let client = &node.clients[replica.client];
    let (Some(socket), Some(backlog)) = (client.socket(), &node.replication.backlog) else {
        return Ok(());
    };
    for _ in 0..SENDS_PER_TURN {
        replica.spool.take_if(|spool| spool.is_drained());
        let spooled = replica.spool.as_ref().map(Spool::peek).transpose()?;
        let bytes = spooled.as_deref().unwrap_or_else(|| backlog.after(replica.sent));
        if bytes.is_empty() || replica.is_blocked || client.output.len() > 0 {
            // Redis reads no more while it loads a snapshot that it has received.
            let has_loaded = replica.has_acked || !replica.sends_acks();
            replica.has_caught_up |= has_loaded && bytes.is_empty() && spooled.is_none();
            return Ok(());
        }
        let count = match socket.send(bytes) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => 0,
            outcome => outcome?,
        };
        replica.is_blocked = count < bytes.len();
        node.replication.counters.bytes_out += count as u64;
        match &mut replica.spool {
            Some(spool) => spool.consume(count),
            None => replica.sent += count as u64,
        }
    }
    node.net.wake_at(node.clock.now());
    Ok(())
}

fn spill(node: &mut Node, replica: &mut Replica) -> io::Result<()> {
    let Some(backlog) = &node.replication.backlog else { return Ok(()) };
    let limit = node.settings.client_output_buffer_limit.replica;
    let limits = [limit.hard_bytes, limit.soft_bytes].into_iter().filter(|bytes| *bytes > 0);
    let kept_bytes = limits.fold(UNSPOOLED_BYTES, |kept, limit| kept.min(limit / 2));
    while node.replication.history.offset - replica.sent > kept_bytes {
        let spool = match &mut replica.spool {
            Some(spool) => spool,
            none => none.insert(Spool::new(node.net.waker())?),
        };
        let bytes = backlog.after(replica.sent);
        if !spool.offer(bytes)? {
            // The disk is slower than the writes, so only the usual limit is left.
            let is_too_far = node.replication.history.offset - replica.sent
                > limit.hard_bytes.max(16 * UNSPOOLED_BYTES);
            return if is_too_far {
                Err(io::Error::other("its spool cannot keep up"))
            } else {
                Ok(())
            };
        }
        replica.sent += bytes.len() as u64;
    }
    Ok(())
}

fn check_lag(node: &mut Node, replica: &mut Replica) -> Result<(), String> {
    // What the backlog keeps anyway costs nothing.
    let lag = Some(node.replication.history.offset - replica.sent)
        .filter(|lag| *lag > node.settings.repl_backlog_size as u64);
    let limit = node.settings.client_output_buffer_limit.replica;
    if node.clients[replica.client].output.lag.is_past(limit, lag.unwrap_or(0), node.clock.now()) {
        node.stats.output_limit_disconnections += 1;
        return Err("it has fallen behind by client-output-buffer-limit".into());
    }
    Ok(())
}
