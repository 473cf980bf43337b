//! Applies the master's stream, and acknowledges it.

use std::io::{self, ErrorKind};
use std::mem::take;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use slotmesh_config::PropagationErrorBehavior as OnError;
use slotmesh_host::process;
use slotmesh_protocol::resp::{Argv, RequestLimits, RequestParser, encode_command};
use slotmesh_protocol::stream::{Received, Stream};

use crate::clients::{self, Client, ClientId, Role};
use crate::net::Source;
use crate::node::Node;
use crate::persistence::databases;
use crate::replication::divergence;
use crate::{cluster, dispatch, persistence};

/// How much is applied before other clients get a turn.
const READ_BYTES: usize = 256 * 1024;
const ACK_INTERVAL: Duration = Duration::from_secs(1);

pub(in crate::replication) struct MasterLink {
    socket: Stream<TcpStream>,
    pub(super) client: ClientId,
    /// From the end of the last whole command or transaction. The master's own limits bound it.
    input: Vec<u8>,
    /// How much of `input` is queued in an open transaction.
    queued: usize,
    parser: RequestParser,
    pub(super) is_readable: bool,
    pub(super) opened: Instant,
    pub(in crate::replication) last_heard: Instant,
    /// The rest of an acknowledgement that the socket did not take.
    output: Vec<u8>,
    ack_due: Instant,
    acked_fsync: Option<u64>,
}

impl MasterLink {
    pub(super) fn open(
        node: &mut Node,
        socket: Stream<TcpStream>,
        input: Vec<u8>,
    ) -> io::Result<Self> {
        node.net.register(&socket, Source::Replication(0))?;
        let now = node.clock.now();
        let mut client = Client::internal(Role::Master, now);
        (client.peer, client.local) = (socket.peer_address(), socket.local_address());
        client.db =
            node.replication.stream_db.filter(|db| *db < node.settings.databases).unwrap_or(0);
        Ok(MasterLink {
            socket,
            client: node.clients.add(client),
            input,
            queued: 0,
            parser: RequestParser::default(),
            is_readable: true,
            opened: now,
            last_heard: now,
            output: Vec::new(),
            ack_due: now,
            acked_fsync: None,
        })
    }

    /// Says how many bytes came.
    fn read(&mut self) -> io::Result<usize> {
        self.input.reserve(READ_BYTES);
        let before = self.input.len();
        while self.is_readable && self.input.len() == before {
            match self.socket.receive(&mut self.input)? {
                Received::End => return Err(io::Error::other("the master closed it")),
                Received::Nothing => self.is_readable = false,
                Received::All | Received::Some => {}
            }
        }
        Ok(self.input.len() - before)
    }

    fn write(&mut self) -> io::Result<()> {
        match self.socket.send(&self.output) {
            Ok(count) => drop(self.output.drain(..count)),
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
            Err(cause) => return Err(cause),
        }
        Ok(())
    }
}

/// Reads and applies once, and acknowledges if that is due.
pub(super) fn turn(node: &mut Node) -> io::Result<()> {
    let now = node.clock.now();
    let Some(link) = node.replication.link_mut() else { return Ok(()) };
    if link.is_readable {
        let outcome = link.read();
        if let Ok(count @ 1..) = outcome {
            link.last_heard = now;
            node.net.wake_at(now);
            node.replication.counters.bytes_in += count as u64;
        }
        // What came with the handshake is applied even if the link has ended since.
        apply(node)?;
        outcome?;
    }
    acknowledge(node)
}

fn apply(node: &mut Node) -> io::Result<()> {
    let limits = RequestLimits {
        max_bulk_bytes: isize::MAX as usize,
        max_request_bytes: isize::MAX as usize,
        ..Default::default()
    };
    let Some(link) = node.replication.link_mut() else { return Ok(()) };
    let (mut input, mut parser) = (take(&mut link.input), take(&mut link.parser));
    let (client, mut position, mut applied) = (link.client, link.queued, 0);
    let mut wants_ack = false;
    while let Some(len) =
        parser.parse(&input[position..], &limits).map_err(|cause| diverge(node, cause))?
    {
        if node.clients[client].is_closed() {
            return Err(io::Error::other("it was closed here"));
        }
        let argv = parser.argv(&input[position..]);
        wants_ack |= run(node, client, argv).map_err(|cause| diverge(node, cause))?;
        position += len;
        // The offset never stands inside a transaction, so that a new link can start from it.
        if node.clients[client].transaction.is_none() {
            node.replication.append(&input[applied..position]);
            if missing_database(node).is_none() {
                node.replication.stream_db = Some(node.clients[client].db);
            }
            applied = position;
        }
    }
    input.drain(..applied);
    input.shrink_to(2 * READ_BYTES.max(input.len()));
    let now = node.clock.now();
    node.clients[client].last_active = now;
    wants_ack |= applied > 0 && node.settings.sync_replication;
    if let Some(link) = node.replication.link_mut().filter(|link| link.client == client) {
        (link.input, link.parser, link.queued) = (input, parser, position - applied);
        link.ack_due = if wants_ack { now } else { link.ack_due };
    }
    Ok(())
}

/// A snapshot can leave the stream in a database that this node lacks, until the next `SELECT`.
fn missing_database(node: &Node) -> Option<usize> {
    node.replication.stream_db.filter(|db| *db >= node.settings.databases)
}

fn check_database(node: &mut Node, argv: Argv) -> Result<(), String> {
    databases::check(node, argv)?;
    let Some(db) = missing_database(node) else { return Ok(()) };
    let is = |name: &[u8]| argv.get(0).is_none_or(|it| it.eq_ignore_ascii_case(name));
    if is(b"PING") || is(b"REPLCONF") {
        Ok(())
    } else if is(b"SELECT") {
        node.replication.stream_db = None;
        Ok(())
    } else {
        databases::check_index(node, db as i64)
    }
}

/// Runs one command of the stream, and says whether it asks for an acknowledgement.
fn run(node: &mut Node, client: ClientId, argv: Argv) -> Result<bool, String> {
    let is = |at: usize, word: &[u8]| argv.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word));
    if is(0, b"REPLCONF") {
        return Ok(true);
    }
    // Valkey tells its replicas of slots that it is moving. That changes no key.
    if argv.is_empty() || is(0, b"CLUSTER") && is(1, b"SETSLOT") {
        return Ok(false);
    }
    check_database(node, argv)?;
    let Err(failure) = dispatch::replay(node, client, argv) else { return Ok(false) };
    node.replication.counters.unexpected_errors += 1;
    if node.settings.propagation_error_behavior != OnError::Ignore {
        tracing::error!(
            %failure,
            "Cannot apply a write from the master: stopping, as propagation-error-behavior says"
        );
        process::exit(1);
    }
    Err(failure.to_string())
}

/// Gives the error that ends the link.
fn diverge(node: &mut Node, cause: impl std::fmt::Display) -> io::Error {
    let reason = cause.to_string().replace(char::is_control, " ");
    divergence::diverge(node, &reason);
    io::Error::other(format!("the master's stream cannot be applied: {reason}"))
}

fn acknowledge(node: &mut Node) -> io::Result<()> {
    let (now, offset) = (node.clock.now(), node.replication.history.offset);
    let (fsynced, may_acknowledge) =
        (persistence::fsynced_offset(node), cluster::may_acknowledge(node));
    let Some(link) = node.replication.link_mut() else { return Ok(()) };
    if may_acknowledge
        && link.output.is_empty()
        && (now >= link.ack_due || fsynced != link.acked_fsync)
    {
        let (offset, on_disk) = (offset.to_string(), fsynced.unwrap_or(0).to_string());
        let words = [&b"REPLCONF"[..], b"ACK", offset.as_bytes(), b"FACK", on_disk.as_bytes()];
        encode_command(&mut link.output, &words[..if fsynced.is_some() { 5 } else { 3 }]);
        (link.ack_due, link.acked_fsync) = (now + ACK_INTERVAL, fsynced);
    }
    if link.output.is_empty() { Ok(()) } else { link.write() }
}

pub(super) fn close(node: &mut Node, link: MasterLink) {
    clients::close(node, link.client);
}
