//! Sends a replica a snapshot, from a thread of its own.
//!
//! With `repl-diskless-sync` it goes straight to the socket, between two copies of a random mark.
//! Otherwise it goes to a file first, because its length must come before it.

use std::io::{self, BufWriter, ErrorKind, Seek, Write};
use std::time::{Duration, Instant};

use slotmesh_host::fs::File;
use slotmesh_host::time;
use slotmesh_net::poll::{Poll, Token};
use slotmesh_protocol::slot::SlotSet;
use slotmesh_protocol::stream::Stream;
use slotmesh_rdb::Format;
use slotmesh_store::MAX_SNAPSHOTS;

use super::spool::nameless_file;
use super::{Phase, Replica};
use crate::clients;
use crate::node::Node;
use crate::persistence::{Feed, Header, SnapshotJob};
use crate::replication::history::random_id;
use crate::replication::{self, KEEP_ALIVE_INTERVAL, keep_backlog};

/// Leaves snapshots for a save, an AOF rewrite and slot moves.
const MAX_TRANSFERS: usize = MAX_SNAPSHOTS / 2;
const BUFFER_BYTES: usize = 256 * 1024;

/// Takes a replica as far through its full sync as it can go now.
pub(super) fn advance(node: &mut Node, replica: &mut Replica) -> Result<(), String> {
    match &mut replica.phase {
        Phase::Waiting => {
            clients::flush_one(node, replica.client);
            let has_room = node.replication.transfers < MAX_TRANSFERS;
            if has_room && node.clients[replica.client].output.len() == 0 {
                replica.phase =
                    Phase::Transferring(start(node, replica).map_err(|it| it.to_string())?);
                node.replication.transfers += 1;
            }
        }
        Phase::Transferring(job) => {
            let Some(outcome) = job.poll(node) else { return Ok(()) };
            (replica.phase, replica.last_ack) = (Phase::Loading, node.clock.now());
            node.replication.transfers -= 1;
            node.replication.counters.bytes_out +=
                outcome.map_err(|cause| format!("its snapshot failed: {cause}"))?;
            node.net.wake_at(node.clock.now());
        }
        Phase::Loading if replica.greeting.wants_snapshot_only => {
            clients::close(node, replica.client)
        }
        Phase::Loading if replica.has_acked || !replica.awaits_mark => {
            tracing::info!(port = replica.greeting.port, "A replica has its snapshot");
            replica.phase = Phase::Online;
        }
        Phase::Loading | Phase::Online => {}
    }
    Ok(())
}

fn start(node: &mut Node, replica: &mut Replica) -> io::Result<SnapshotJob<u64>> {
    let (greeting, timeout) = (&replica.greeting, Duration::from_secs(node.settings.repl_timeout));
    let socket = node.clients[replica.client].socket().ok_or(ErrorKind::NotConnected)?;
    let mut sink = Patient::new(socket.try_clone()?, timeout)?;
    keep_backlog(node);
    let mut header = Header::new(node, replication::position(node));
    if greeting.is_valkey && header.options.format == Format::Redis74 {
        header.options.format = Format::Valkey9;
    }
    if greeting.wants_no_functions {
        header.libraries.clear();
    }
    // Not every replica reads the stream's database from the snapshot.
    node.replication.must_select = true;
    let history = &node.replication.history;
    let answer =
        (!greeting.is_old).then(|| format!("+FULLRESYNC {} {}\r\n", history.id, history.offset));
    replica.sent = history.offset;
    replica.awaits_mark = greeting.takes_eof_mark && node.settings.repl_diskless_sync;
    let mark = replica.awaits_mark.then(|| random_id(&mut node.rng));
    SnapshotJob::start(node, greeting.wants_no_keys.then(SlotSet::new).as_ref(), move |feed| {
        sink.write_all(answer.unwrap_or_default().as_bytes())?;
        match mark {
            Some(mark) => send_between_marks(&mut sink, &mark, header, feed)?,
            None => send_through_file(&mut sink, header, feed)?,
        }
        Ok(sink.sent_bytes)
    })
}

fn send_between_marks(
    sink: &mut Patient,
    mark: &str,
    header: Header,
    feed: Feed,
) -> io::Result<()> {
    sink.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
    drop(header.write_rdb(BufWriter::with_capacity(BUFFER_BYTES, &mut *sink), feed)?);
    sink.write_all(mark.as_bytes())
}

fn send_through_file(sink: &mut Patient, header: Header, feed: Feed) -> io::Result<()> {
    let mut file = nameless_file()?;
    let target = KeepingAlive { file: &file, sink, last_sign: time::now() };
    drop(header.write_rdb(BufWriter::with_capacity(BUFFER_BYTES, target), feed)?);
    sink.write_all(format!("${}\r\n", file.stream_position()?).as_bytes())?;
    file.rewind()?;
    io::copy(&mut io::BufReader::with_capacity(BUFFER_BYTES, file), sink).map(drop)
}

/// Writes a file, and meanwhile sends the replica empty lines so that it does not give up.
struct KeepingAlive<'a> {
    file: &'a File,
    sink: &'a mut Patient,
    last_sign: Instant,
}

impl Write for KeepingAlive<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if time::since(self.last_sign) > KEEP_ALIVE_INTERVAL {
            self.last_sign = time::now();
            self.sink.write_all(b"\n")?;
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Blocking writes to a socket that the node's loop needs to stay non-blocking.
struct Patient {
    socket: Stream,
    poll: Poll,
    timeout: Duration,
    sent_bytes: u64,
}

impl Patient {
    fn new(socket: Stream, timeout: Duration) -> io::Result<Self> {
        let poll = Poll::new(1)?;
        poll.register_writer(&socket, Token(0))?;
        Ok(Patient { socket, poll, timeout, sent_bytes: 0 })
    }
}

impl Write for Patient {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match self.socket.send(bytes) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
                outcome => return outcome.inspect(|count| self.sent_bytes += *count as u64),
            }
            let (mut events, started) = (Vec::new(), time::now());
            self.poll.wait(self.timeout, &mut events)?;
            if events.is_empty() && time::since(started) >= self.timeout {
                return Err(io::Error::new(
                    ErrorKind::TimedOut,
                    "it has read nothing for repl-timeout",
                ));
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
