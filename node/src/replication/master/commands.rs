//! `REPLCONF`, `PSYNC` and `SYNC`: what a replica asks of its master.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::topology::NodeId;

use super::{Greeting, Phase, Replica};
use crate::clients::{ClientId, Role};
use crate::cluster;
use crate::dispatch::Call;
use crate::node::Node;
use crate::replication::{self, Replication, divergence, lead};

const MAX_HOST_BYTES: usize = 255;
pub(in crate::replication) const BEHIND: &str = "BEHIND The master has restarted without writes that \
    the replica holds. On the replica, REPLICAOF NO ONE keeps them and REPLICAOF host port discards them.";

pub(in crate::replication) fn replconf(node: &mut Node, call: &mut Call) -> CommandResult {
    let id = call.caller.client;
    if !call.args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    while let Some(option) = call.args.keyword() {
        match option.upper() {
            b"ACK" | b"GETACK"
                if !matches!(node.clients[id].role, Role::Normal | Role::Replica)
                    || !call.caller.may_wait() =>
            {
                return Err(Error::new("ERR this connection is not a replica"));
            }
            b"ACK" => {
                let offset = call.args.count()? as u64;
                let fsynced = call.args.accept("FACK").then(|| call.args.count().ok()).flatten();
                acknowledge(node, id, offset, fsynced.map(|offset| offset as u64));
                return Ok(());
            }
            b"GETACK" => return Ok(()),
            upper => {
                let greeting = node.replication.greetings.entry(id).or_default();
                let unknown =
                    || Error::joined(&[b"ERR Unrecognized REPLCONF option: ", option.original()]);
                greeting.set(upper, call.args.bytes()?).ok_or_else(unknown)??;
            }
        }
    }
    call.reply.ok();
    Ok(())
}

impl Greeting {
    /// `None` for an option that is not known.
    fn set(&mut self, option: &[u8], value: &[u8]) -> Option<CommandResult> {
        let number = || parse_i64(value).ok_or(Error::NOT_INTEGER);
        match option {
            b"LISTENING-PORT" => return Some(number().map(|port| self.port = port as u16)),
            b"RDB-ONLY" => return Some(number().map(|only| self.wants_snapshot_only = only != 0)),
            b"IP-ADDRESS"
                if value.len() > MAX_HOST_BYTES || !value.iter().all(u8::is_ascii_graphic) =>
            {
                return Some(Err(Error::new(
                    "ERR REPLCONF ip-address provided by replica instance is not a host",
                )));
            }
            b"IP-ADDRESS" => self.ip = Some(String::from_utf8_lossy(value).into()),
            b"CAPA" => {
                self.takes_eof_mark |= value.eq_ignore_ascii_case(b"eof");
                self.takes_new_id |= value.eq_ignore_ascii_case(b"psync2");
                self.keeps_history |= value.eq_ignore_ascii_case(b"keep-history");
                self.node_id =
                    value.strip_prefix(b"node-id:").and_then(NodeId::parse).or(self.node_id);
            }
            b"VERSION" => self.is_valkey = true,
            b"RDB-FILTER-ONLY" if value.is_empty() || value.eq_ignore_ascii_case(b"functions") => {
                (self.wants_no_keys, self.wants_no_functions) = (true, value.is_empty());
            }
            _ => return None,
        }
        Some(Ok(()))
    }
}

fn acknowledge(node: &mut Node, id: ClientId, offset: u64, fsynced: Option<u64>) {
    let replication = &mut node.replication;
    let Some(replica) = replication.replicas.iter_mut().find(|it| it.client == id) else { return };
    (replica.acked, replica.last_ack) =
        (replica.acked.max(offset.min(replica.sent)), node.clock.now());
    replica.acked_fsync = replica.acked_fsync.max(fsynced);
    replica.has_acked = true;
}

/// `PSYNC id offset [FAILOVER]` and `SYNC`.
pub(in crate::replication) fn sync(node: &mut Node, call: &mut Call) -> CommandResult {
    let (id, is_old) = (call.caller.client, call.args.spec().id == Cmd::Sync);
    if !node.clients[id].is_plain() || !call.caller.may_wait() {
        return Err(Error::new("ERR this connection cannot become a replica"));
    }
    let asked = if is_old { None } else { Some((call.args.bytes()?, call.args.integer()?)) };
    if call.args.accept("FAILOVER") {
        take_over(node, asked.map(|(id, _)| id).unwrap_or_default())?;
    }
    check_can_serve(node)?;
    let greeting =
        Greeting { is_old, ..node.replication.greetings.remove(&id).unwrap_or_default() };
    if greeting.wants_no_keys && !greeting.wants_snapshot_only {
        return Err(Error::new("ERR Filtered replica requires RDB-only"));
    }
    if greeting.keeps_history && asked.is_some_and(|(stream, next)| has_lost(node, stream, next)) {
        // With a stream of its own in its AOF, this master is still behind after another restart.
        replication::keep_backlog(node);
        node.replication.last_replica_left = None;
        return Err(Error::new(BEHIND));
    }
    let resumed = asked.and_then(|(stream, next)| resume_point(node, stream, next));
    let replication = &mut node.replication;
    // Once the offset has moved, master and replica both go by the new ID.
    replication.wants_acks |= replication.history.best_known_id() != replication.history.id;
    if resumed.is_some() {
        replication.counters.partial_syncs += 1;
        let new_id = if greeting.takes_new_id { replication.history.id.as_str() } else { "" };
        call.reply.status(format!("CONTINUE {new_id}").trim_end());
    } else {
        replication.counters.full_syncs += 1;
        replication.counters.refused_partial_syncs +=
            u64::from(asked.is_some_and(|it| it.0 != b"?"));
    }
    tracing::info!(port = greeting.port, offset = resumed, "A replica asks for the stream");
    let client = &mut node.clients[id];
    client.role = Role::Replica;
    let no_delay = !node.settings.repl_disable_tcp_nodelay;
    client.socket().into_iter().for_each(|socket| drop(socket.socket().set_tcp_nodelay(no_delay)));
    replication.replicas.push(Replica {
        client: id,
        greeting,
        phase: if resumed.is_some() { Phase::Online } else { Phase::Waiting },
        sent: resumed.unwrap_or(0),
        spool: None,
        has_caught_up: resumed.is_some(),
        awaits_mark: false,
        has_acked: false,
        is_blocked: false,
        acked: 0,
        acked_fsync: None,
        last_ack: node.clock.now(),
    });
    Ok(())
}

/// The offset from which a replica that wants byte `next` of `stream` can be served, if it can.
fn resume_point(node: &Node, stream: &[u8], next: i64) -> Option<u64> {
    let (offset, replication) = (u64::try_from(next).ok()?.checked_sub(1)?, &node.replication);
    let is_kept = replication.backlog.as_ref()?.start() <= offset;
    (is_kept && replication.history.descends_from(stream, offset)).then_some(offset)
}

/// Whether a replica that wants byte `next` of `stream` holds writes that this master has lost.
fn has_lost(node: &Node, stream: &[u8], next: i64) -> bool {
    let Replication { lost_from, history, .. } = &node.replication;
    let Ok(offset) = u64::try_from(next.saturating_sub(1)) else { return false };
    lost_from.is_some_and(|first| offset >= first)
        && !history.descends_from(stream, offset)
        && !history.succeeds(stream)
}

fn check_can_serve(node: &Node) -> CommandResult {
    if node.replication.failover.is_some() {
        Err(Error::new("NOMASTERLINK Can't SYNC while failing over"))
    } else if replication::is_replica(node) && !replication::is_linked(node) {
        Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"))
    } else if !cluster::may_feed_replicas(node) {
        Err(Error::new("NOMASTERLINK Can't SYNC while a replica may hold more than this master"))
    } else {
        Ok(())
    }
}

/// The master hands over to this node, in a `FAILOVER`.
fn take_over(node: &mut Node, stream: &[u8]) -> CommandResult {
    if !replication::is_replica(node) || node.cluster.is_some() {
        return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
    }
    if stream != node.replication.history.id.as_bytes() {
        return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
    }
    divergence::check_promotion(node)?;
    lead(node);
    Ok(())
}
