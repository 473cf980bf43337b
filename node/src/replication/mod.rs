//! Masters and replicas, over Redis's own protocol.
//!
//! A master writes one stream of commands, whose bytes are counted by the *offset* and whose
//! recent part is kept in the [`backlog`]. A replica applies the stream and keeps the same bytes,
//! so any node can serve any other from where it left off, or else send it a snapshot.

mod backlog;
mod confirmation;
mod divergence;
mod failover;
mod history;
mod master;
mod replica;
mod report;
mod roles;
mod waits;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use backlog::Backlog;
pub(crate) use confirmation::{count_writes, hold_reply};
pub(crate) use divergence::has_diverged;
pub(crate) use replica::on_event;
pub(crate) use report::PART;
use roles::become_replica;
pub(crate) use roles::{follow, lead, start};
use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::hash::HashMap;
use slotmesh_host::simulation::is_sabotaged;
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::resp::encode_command;
use slotmesh_protocol::topology::NodeId;
pub(crate) use waits::interrupt as interrupt_wait;

use crate::clients::ClientId;
use crate::dispatch::{Caller, Family, Intent};
use crate::node::Node;
use crate::pause::Purpose;
use crate::persistence::{PositionRef, StreamPosition};

/// The bytes received from masters, and those sent to replicas.
pub(crate) fn traffic(node: &Node) -> (u64, u64) {
    (node.replication.counters.bytes_in, node.replication.counters.bytes_out)
}

pub(crate) const HANDLERS: Family = &[
    (Cmd::Failover, failover::failover),
    (Cmd::Psync, master::sync),
    (Cmd::Replconf, master::replconf),
    (Cmd::Replicaof, roles::replicaof),
    (Cmd::Role, report::role),
    (Cmd::Slaveof, roles::replicaof),
    (Cmd::Sync, master::sync),
    (Cmd::Wait, waits::wait),
    (Cmd::Waitaof, waits::waitaof),
];

/// How often an empty line is sent during a full sync, when there is nothing else to say.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const GET_ACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

#[derive(Default)]
pub(crate) struct Replication {
    history: history::History,
    /// Without one, the history names no stream that another node could hold.
    backlog: Option<Backlog>,
    /// The database that the stream has selected.
    stream_db: Option<usize>,
    /// The next command is preceded by `SELECT` in any case.
    must_select: bool,
    last_write_offset: u64,
    /// On a node that has been a master since it last started without an AOF: the first offset of
    /// the run before that which its files did not cover. The AOF carries it over restarts.
    lost_from: Option<u64>,
    /// The data came from an AOF that names no place in a stream.
    is_unplaced: bool,
    /// `None` on a master.
    upstream: Option<replica::Upstream>,
    replicas: Vec<master::Replica>,
    greetings: HashMap<ClientId, master::Greeting>,
    /// How many replicas are being sent a snapshot.
    transfers: usize,
    last_replica_left: Option<Instant>,
    last_ping: Option<Instant>,
    wants_acks: bool,
    waits: BTreeMap<ClientId, waits::Wait>,
    confirmation: confirmation::Confirmation,
    failover: Option<failover::Failover>,
    counters: report::Counters,
}

impl Replication {
    #[inline]
    fn append(&mut self, bytes: &[u8]) {
        self.history.offset += bytes.len() as u64;
        self.backlog.iter_mut().for_each(|backlog| backlog.append(bytes));
    }

    /// How far the data has come, if another node could know its stream.
    #[inline]
    pub(crate) fn place(&self) -> Option<PositionRef<'_>> {
        let history = &self.history;
        let id = if self.upstream.is_some() { history.best_known_id() } else { &history.id };
        self.backlog.as_ref().map(|_| PositionRef {
            id,
            offset: history.offset,
            lost_from: self.lost_from,
            divergence: history.divergence.as_deref(),
        })
    }

    fn link_mut(&mut self) -> Option<&mut replica::MasterLink> {
        self.upstream.as_mut()?.link_mut()
    }

    /// The ID under which to ask a master for the rest of the stream.
    fn id_to_offer(&self) -> &str {
        if self.failover.is_some() { &self.history.id } else { self.history.best_known_id() }
    }
}

#[inline]
pub(crate) fn is_replica(node: &Node) -> bool {
    node.replication.upstream.is_some()
}

/// Whether this is a replica that has finished its sync with its present master, and has a link.
#[inline]
pub(crate) fn is_linked(node: &Node) -> bool {
    node.replication.upstream.as_ref().is_some_and(|upstream| upstream.link().is_some())
}

/// Whether no reply waits for a replica under `sync-replication`.
pub(crate) fn is_settled(node: &Node) -> bool {
    node.replication.confirmation.is_settled()
}

/// How much of the stream a master has written, or a replica has applied.
pub(crate) fn offset(node: &Node) -> u64 {
    node.replication.history.offset
}

/// Where in a stream the data stands, for a snapshot to record.
pub(crate) fn position(node: &Node) -> Option<StreamPosition> {
    let replication = &node.replication;
    let PositionRef { id, offset, divergence, .. } =
        replication.place().filter(|_| !replication.history.is_inexact || has_diverged(node))?;
    Some(StreamPosition {
        id: id.into(),
        offset,
        db: replication.stream_db.unwrap_or(0),
        lost_from: None,
        divergence: divergence.map(str::to_owned),
    })
}

/// Whether the node started with keys from an AOF that names no offset to compare.
pub(crate) fn started_unplaced(node: &Node) -> bool {
    node.replication.is_unplaced
}

/// The memory of the stream within `repl-backlog-size`.
pub(crate) fn backlog_bytes(node: &Node) -> usize {
    let allocated = node.replication.backlog.as_ref().map_or(0, Backlog::allocated_bytes);
    allocated.min(node.settings.repl_backlog_size)
}

/// The memory of the stream beyond that, which is kept for replicas that are behind.
pub(crate) fn buffered_bytes(node: &Node) -> usize {
    node.replication.backlog.as_ref().map_or(0, Backlog::allocated_bytes) - backlog_bytes(node)
}

/// Whether [`feed`] has a use for commands.
pub(crate) fn reads_log(node: &Node) -> bool {
    node.replication.backlog.is_some() && !is_replica(node)
}

/// Adds a command, in RESP, to the stream. A replica passes on its master's bytes instead.
#[inline]
pub(crate) fn feed(node: &mut Node, db: usize, command: &[u8]) {
    let replication = &mut node.replication;
    if replication.upstream.is_some() {
        return;
    }
    if replication.stream_db.replace(db) != Some(db) || replication.must_select {
        let mut select = Vec::new();
        encode_command(&mut select, &[b"SELECT", db.to_string().as_bytes()]);
        replication.append(&select);
        replication.must_select = false;
    }
    if !(is_sabotaged("replica-stream") && replication.history.offset.is_multiple_of(31)) {
        replication.append(command);
    }
    replication.last_write_offset = replication.history.offset;
}

/// The caller's unit has just been fed: its `WAIT` is for the present offset.
#[inline]
pub(crate) fn note_write(node: &mut Node, caller: &Caller) {
    node.clients[caller.client].write_offset = node.replication.history.offset;
}

/// Starts the stream, under an ID that nobody can have seen.
fn keep_backlog(node: &mut Node) {
    let replication = &mut node.replication;
    if replication.backlog.is_none() {
        let offset = replication.history.offset;
        replication.history.restart(history::random_id(&mut node.rng), offset);
        replication.backlog = Some(Backlog::starting_at(offset));
        node.refresh_rules();
    }
}

/// Refuses with `NOREPLICAS`, `READONLY` or `MASTERDOWN`.
#[inline]
pub(crate) fn check(node: &mut Node, intent: Intent) -> CommandResult {
    let (settings, writes) = (&node.settings, intent.has(Flags::WRITE));
    if !is_replica(node) {
        if writes && good_replicas(node).is_some_and(|count| count < settings.min_replicas_to_write)
        {
            return Err(Error::new("NOREPLICAS Not enough good replicas to write."));
        }
        return if writes { confirmation::check(node) } else { Ok(()) };
    }
    if writes && settings.replica_read_only {
        Err(Error::new("READONLY You can't write against a read only replica."))
    } else if !settings.replica_serve_stale_data && !is_linked(node) && !intent.has(Flags::STALE) {
        Err(Error::new(
            "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
        ))
    } else {
        Ok(())
    }
}

/// How many replicas count for `min-replicas-to-write`, if that is in force.
#[inline]
fn good_replicas(node: &Node) -> Option<usize> {
    let max_lag = node.settings.min_replicas_max_lag;
    let is_good = |it: &&master::Replica| {
        it.is_online() && (node.clock.now() - it.last_ack).as_secs() <= max_lag
    };
    let is_in_force = node.settings.min_replicas_to_write > 0 && max_lag > 0;
    is_in_force.then(|| node.replication.replicas.iter().filter(is_good).count())
}

/// Has the replicas say how far they are, and gives the offset of the last write.
pub(crate) fn request_acks(node: &mut Node) -> u64 {
    node.replication.wants_acks = true;
    node.replication.last_write_offset.min(offset(node))
}

/// The replicas that are online and have acknowledged `offset`, each by its cluster ID if it gave one.
pub(crate) fn replicas_at(node: &Node, offset: u64) -> impl Iterator<Item = Option<NodeId>> {
    let replicas = node.replication.replicas.iter();
    replicas.filter(move |it| it.is_online() && it.acked >= offset).map(|it| it.greeting.node_id)
}

/// Asked on each turn of a shutdown.
pub(crate) fn replicas_have_all(node: &mut Node) -> bool {
    let replication = &node.replication;
    let lags = |it: &master::Replica| {
        it.is_online() && it.sends_acks() && it.acked < replication.last_write_offset
    };
    let has_all = is_replica(node) || !replication.replicas.iter().any(lags);
    node.replication.wants_acks |= !has_all && node.replication.last_write_offset == offset(node);
    has_all && is_settled(node)
}

pub(crate) fn on_writable(node: &mut Node, id: ClientId) {
    master::on_writable(node, id);
}

pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    master::forget_client(node, id);
    replica::forget_client(node, id);
}

pub(crate) fn tick(node: &mut Node) {
    master::tick(node);
    replica::tick(node);
    ping_replicas(node);
    drop_unused_backlog(node);
}

fn ping_replicas(node: &mut Node) {
    let (now, period) =
        (node.clock.now(), Duration::from_secs(node.settings.repl_ping_replica_period));
    if may_add_to_stream(node) && now - *node.replication.last_ping.get_or_insert(now) >= period {
        node.replication.last_ping = Some(now);
        node.replication.append(PING);
    }
}

fn drop_unused_backlog(node: &mut Node) {
    let (replication, ttl) =
        (&node.replication, Duration::from_secs(node.settings.repl_backlog_ttl));
    // In a cluster the history is what tells a restarted master from a replica that holds more.
    let needs_offsets = node.cluster.is_some() || node.settings.sync_replication;
    let is_unused = replication.replicas.is_empty() && reads_log(node) && !needs_offsets;
    let is_over = |since| !ttl.is_zero() && node.clock.now() - since >= ttl;
    if is_unused && replication.last_replica_left.is_some_and(is_over) {
        (node.replication.backlog, node.replication.lost_from) = (None, None);
        node.refresh_rules();
    }
}

/// A failover needs an offset that stands still, and so does the last save.
fn may_add_to_stream(node: &Node) -> bool {
    let must_stand_still = node.pause.is_on(Purpose::Failover) || node.shutdown.is_complete();
    reads_log(node) && !node.replication.replicas.is_empty() && !must_stand_still
}

fn ask_for_acks(node: &mut Node) {
    if node.replication.wants_acks && may_add_to_stream(node) {
        node.replication.wants_acks = false;
        node.replication.append(GET_ACK);
    }
}

pub(crate) fn turn(node: &mut Node) {
    replica::turn(node);
    master::turn(node);
    confirmation::turn(node);
    failover::turn(node);
}

/// Replicas are sent a write before its client is answered.
#[inline]
pub(crate) fn before_replies(node: &mut Node) {
    if !node.replication.waits.is_empty() && !node.unit.is_open() {
        waits::end_satisfied(node);
    }
    if node.replication.backlog.is_none() {
        return;
    }
    ask_for_acks(node);
    master::send_all(node);
    let Replication { backlog, replicas, history, .. } = &mut node.replication;
    let kept_from = history.offset.saturating_sub(node.settings.repl_backlog_size as u64);
    let needed_from =
        replicas.iter().filter_map(master::Replica::needs_from).fold(kept_from, u64::min);
    backlog.iter_mut().for_each(|backlog| backlog.trim_to(needed_from));
}
