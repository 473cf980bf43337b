//! Reads a client's socket and runs the requests that are whole.
//!
//! A pipeline is taken in batches: first the requests are parsed and their keys prefetched, then
//! they run, so that the cache misses of a batch overlap.

use std::mem::{swap, take};

use slotmesh_net::poll::Event;
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::link::SessionHeader;
use slotmesh_protocol::resp::{Argv, Protocol, RequestLimits, RequestParser};
use slotmesh_protocol::stream::Received;
use smallvec::SmallVec;

use super::input::{Queued, Unread};
use super::{Client, ClientId, Role, Suspension, close, close_after_reply, push};
use crate::dispatch::{self, Request};
use crate::mesh;
use crate::node::Node;
use crate::{access, replication};

/// The room for one read. A client with more to say is read again in the next turn.
const READ_BYTES: usize = 64 * 1024;
/// The largest buffer that is kept for the next read.
const MAX_SHARED_BYTES: usize = 4 << 20;
const BATCH_REQUESTS: usize = 32;
/// How many batches of one client run before other clients get a turn.
const BATCHES_PER_TURN: usize = 256;

/// Buffers that all clients share.
#[derive(Default)]
pub(super) struct Scratch {
    bytes: Vec<u8>,
    parsers: Vec<RequestParser>,
}

/// Where a parsed request lies, and the session header that came before it.
struct Frame {
    header: Option<SessionHeader>,
    start: usize,
    end: usize,
}

type Frames = SmallVec<[Frame; BATCH_REQUESTS]>;

pub(crate) fn on_event(node: &mut Node, index: usize, event: &Event) {
    let Some(client) = node.clients.all.get_mut(index) else { return };
    let id = client.id;
    let unread = &mut client.input.unread;
    match *unread {
        Unread::Ended => {}
        _ if event.has_ended() => *unread = Unread::UpToEnd,
        Unread::Nothing if event.is_readable() => *unread = Unread::Some,
        _ => {}
    }
    if event.is_writable() && client.output.unblock() {
        node.clients.make_unflushed(id);
    }
    if event.is_writable() && matches!(node.clients[id].role, Role::Replica) {
        replication::on_writable(node, id);
    }
    serve(node, id);
}

/// Serves the clients that have work left over, or have been resumed.
pub(crate) fn run_ready(node: &mut Node) {
    // One at a time, so that the rest can be served from inside a long script of one.
    for _ in 0..node.clients.ready.len() {
        let Some(id) = node.clients.ready.pop_front() else { return };
        if let Some(client) = node.clients.get_mut(id) {
            client.is_listed_ready = false;
            serve(node, id);
        }
    }
}

/// Puts a request behind those that a session has waiting.
pub(crate) fn enqueue(node: &mut Node, id: ClientId, argv: Argv, db: usize, protocol: Protocol) {
    node.clients[id].input.push_back(Queued { argv: argv.to_owned(), db, protocol });
}

/// Reads and runs what a client has sent, as far as it can now.
pub(crate) fn serve(node: &mut Node, id: ClientId) {
    let Some(client) = node.clients.get_mut(id).filter(|it| !it.is_running && !it.is_closed())
    else {
        return;
    };
    client.is_running = true;
    let (mut bytes, mut consumed) =
        (take(&mut client.input.bytes), take(&mut client.input.consumed));
    if matches!(client.input.unread, Unread::Some | Unread::UpToEnd) {
        read(node, id, &mut bytes);
    }
    node.clock.read();
    run_queue(node, id);
    let has_more = run_bytes(node, id, &bytes, &mut consumed);
    if node.clients[id].output.len() > 0 {
        node.clients.make_unflushed(id);
    }

    let spare = node.clients[id].input.keep_rest(bytes, consumed).unwrap_or_default();
    if (node.clients.scratch.bytes.capacity()..=MAX_SHARED_BYTES).contains(&spare.capacity()) {
        node.clients.scratch.bytes = spare;
    }
    node.clients[id].is_running = false;
    plan_next(node, id, has_more);
}

fn read(node: &mut Node, id: ClientId, bytes: &mut Vec<u8>) {
    let shared = &mut node.clients.scratch.bytes;
    if bytes.capacity() < READ_BYTES {
        shared.extend_from_slice(bytes);
        *bytes = take(shared);
    }
    bytes.reserve(READ_BYTES);
    let before = bytes.len();
    let client = &mut node.clients[id];
    let Some(socket) = client.socket() else { return };
    let unread = match socket.receive(bytes) {
        Ok(Received::Nothing) => Unread::Nothing,
        Ok(Received::All) if client.input.unread == Unread::Some => Unread::Nothing,
        Ok(Received::All | Received::Some) => client.input.unread,
        // What a client sent before it reset the connection still runs.
        Ok(Received::End) | Err(_) => Unread::Ended,
    };
    client.input.unread = unread;
    node.stats.reads += 1;
    if bytes.len() > before {
        client.last_active = node.clock.now();
        node.stats.bytes_in += (bytes.len() - before) as u64;
    }
}

/// Decides what becomes of a client that has run all that it can for now.
fn plan_next(node: &mut Node, id: ClientId, has_more: bool) {
    let client = &node.clients[id];
    if client.input.len() > node.settings.client_query_buffer_limit && !client.may_run() {
        tracing::warn!(id = id.number(), "Closing a client at client-query-buffer-limit");
        node.stats.query_limit_disconnections += 1;
        return close(node, id);
    }
    let waits = client.suspended.as_ref().map(|suspended| suspended.reason);
    let may_block = |cmd: Cmd| cmd.spec().flags.contains(Flags::BLOCKING);
    match (client.input.unread, waits) {
        (Unread::Some | Unread::UpToEnd, _) => node.clients.make_ready(id),
        // Whoever has left must not take an element from a queue.
        (Unread::Ended, Some(Suspension::Keys | Suspension::Replicas | Suspension::Pause)) => {
            close(node, id);
        }
        (Unread::Ended, Some(Suspension::Mesh)) if client.last_command.is_some_and(may_block) => {
            close(node, id);
        }
        (Unread::Ended, Some(Suspension::Mesh)) => {
            node.clients[id].presence = mesh::Presence::Left;
        }
        _ if has_more => node.clients.make_ready(id),
        (Unread::Ended, _) if client.may_run() => close_after_reply(node, id),
        (_, None) if !client.input.has_queue() => mesh::release_if_session(node, id),
        _ => {}
    }
}

fn run_queue(node: &mut Node, id: ClientId) {
    while node.clients[id].input.has_queue() && node.clients[id].may_run() {
        let client = &mut node.clients[id];
        let Some(Queued { argv, db, protocol }) = client.input.pop() else { return };
        client.db = db;
        client.output.reply.set_protocol(protocol);
        dispatch::process(node, id, argv.argv(), Request::parse(argv.argv()));
        mesh::take_turn(node, id);
        mesh::deliver_if_session(node, id);
    }
}

/// Runs requests from `bytes`, and says whether it stopped only to give others a turn.
fn run_bytes(node: &mut Node, id: ClientId, bytes: &[u8], consumed: &mut usize) -> bool {
    if *consumed == bytes.len() {
        return false;
    }
    let mut parsers = take(&mut node.clients.scratch.parsers);
    parsers.resize_with(BATCH_REQUESTS, RequestParser::default);
    let has_more =
        (0..BATCHES_PER_TURN).all(|_| run_batch(node, id, bytes, consumed, &mut parsers));
    node.clients.scratch.parsers = parsers;
    has_more
}

/// The limits for a client that has logged in.
#[inline]
pub(crate) fn request_limits(node: &Node) -> RequestLimits {
    RequestLimits {
        max_bulk_bytes: node.settings.proto_max_bulk_len,
        max_request_bytes: node.settings.client_query_buffer_limit,
        ..RequestLimits::default()
    }
}

/// Runs one batch, and says whether another may follow.
fn run_batch(
    node: &mut Node,
    id: ClientId,
    bytes: &[u8],
    consumed: &mut usize,
    parsers: &mut [RequestParser],
) -> bool {
    if !node.clients[id].may_run() {
        return false;
    }
    let limits =
        RequestLimits { unauthenticated: access::must_log_in(node, id), ..request_limits(node) };
    let mut frames = Frames::new();
    let client = &mut node.clients[id];
    if let Err(error) = parse_batch(client, bytes, *consumed, &limits, parsers, &mut frames) {
        tracing::debug!(id = id.number(), error, "Closing a client");
        let error = slotmesh_commands::Error::text(format!("ERR {error}"));
        push(node, id, |reply| reply.error(error.as_bytes()));
        crate::stats::count_rejection(node, None, &error);
        close_after_reply(node, id);
        return false;
    }

    let mut requests = SmallVec::<[_; BATCH_REQUESTS]>::new();
    node.net.pace.count(&mut client.input.counted, frames.len() as u32);
    for (frame, parser) in frames.iter().zip(parsers.iter()) {
        let argv = parser.argv(&bytes[frame.start..frame.end]);
        requests.push((argv, Request::parse(argv).map(Request::with_hashed_key)));
    }
    if requests.len() > 1 {
        let keys = requests.iter().filter_map(|(_, request)| request.as_ref().ok()?.hashed);
        node.data.keyspace().prefetch(client.db, keys);
    }
    for (frame, (argv, request)) in frames.iter().zip(requests) {
        if !node.clients[id].may_run() {
            // The parser may be part-way into a request that lies beyond the one we stop at.
            node.clients[id].input.parser = RequestParser::default();
            return false;
        }
        *consumed = frame.end;
        if let Some(header) = frame.header {
            mesh::switch_session(node, id, header);
        }
        if !argv.is_empty() {
            dispatch::process(node, id, argv, request);
        }
    }
    !frames.is_empty() && *consumed < bytes.len()
}

/// Fills `frames`, with each one's arguments in the parser of the same index. Only the first
/// request can fail: one before it might change the limits, or make the connection a link.
fn parse_batch(
    client: &mut Client,
    bytes: &[u8],
    mut position: usize,
    limits: &RequestLimits,
    parsers: &mut [RequestParser],
    frames: &mut Frames,
) -> Result<(), String> {
    let is_link = matches!(client.role, Role::Link(_));
    let parser = &mut client.input.parser;
    for finished in parsers {
        let mut header = None;
        if bytes.get(position) == Some(&SessionHeader::MARK) {
            if is_link {
                let Some(whole) = bytes[position..].first_chunk() else { break };
                header = Some(SessionHeader::decode(whole));
                position += SessionHeader::LEN;
            } else if !frames.is_empty() {
                break;
            }
        }
        match parser.parse(&bytes[position..], limits) {
            Ok(Some(len)) => {
                swap(parser, finished);
                frames.push(Frame { header, start: position, end: position + len });
                position += len;
            }
            Err(error) if frames.is_empty() => return Err(error.to_string()),
            Ok(None) | Err(_) => break,
        }
    }
    Ok(())
}
