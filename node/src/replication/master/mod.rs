//! Serving replicas. A replica can do so too, passing on its master's bytes unchanged.

mod commands;
mod spool;
mod stream;
mod transfer;

use std::net::Shutdown;
use std::time::{Duration, Instant};

pub(super) use commands::{BEHIND, replconf, sync};
use slotmesh_net::socket::shutdown;
use slotmesh_protocol::topology::NodeId;
pub(super) use stream::send_all;

use super::KEEP_ALIVE_INTERVAL;
use crate::clients::{self, ClientId};
use crate::node::Node;
use crate::persistence::SnapshotJob;

/// What a client has said with `REPLCONF` before it asks for the stream.
#[derive(Default)]
pub(super) struct Greeting {
    pub(super) port: u16,
    pub(super) ip: Option<String>,
    pub(super) node_id: Option<NodeId>,
    takes_eof_mark: bool,
    takes_new_id: bool,
    keeps_history: bool,
    /// Valkey writes hash fields that expire in a format of its own.
    is_valkey: bool,
    wants_snapshot_only: bool,
    wants_no_keys: bool,
    wants_no_functions: bool,
    /// It asked with `SYNC`, and knows nothing of offsets.
    is_old: bool,
}

pub(super) enum Phase {
    /// For its earlier replies to be sent, or for another snapshot to end.
    Waiting,
    Transferring(SnapshotJob<u64>),
    /// It finds the end mark only at the end of a read, so nothing may follow until it says so.
    Loading,
    Online,
}

pub(super) struct Replica {
    pub(super) client: ClientId,
    pub(super) greeting: Greeting,
    pub(super) phase: Phase,
    /// The offset up to which the backlog has been sent, or spooled.
    sent: u64,
    spool: Option<spool::Spool>,
    /// It has been sent everything at least once since its snapshot.
    has_caught_up: bool,
    /// Its snapshot ends with a mark, rather than starting with a length.
    awaits_mark: bool,
    has_acked: bool,
    is_blocked: bool,
    pub(super) acked: u64,
    pub(super) acked_fsync: Option<u64>,
    pub(super) last_ack: Instant,
}

impl Replica {
    pub(super) fn is_online(&self) -> bool {
        matches!(self.phase, Phase::Online)
    }

    /// Whether it has said that it has loaded its snapshot, and is being sent the stream.
    pub(super) fn is_in_sync(&self) -> bool {
        self.is_online() && self.has_acked
    }

    pub(super) fn sends_acks(&self) -> bool {
        !self.greeting.is_old
    }

    /// The offset after which it still needs the backlog.
    pub(super) fn needs_from(&self) -> Option<u64> {
        (!matches!(self.phase, Phase::Waiting)).then_some(self.sent)
    }

    /// The host that it says it can be reached at, or else the one that it connects from.
    pub(super) fn host(&self, node: &Node) -> String {
        let peer =
            || node.clients.get(self.client)?.peer.map(|peer| peer.ip().to_canonical().to_string());
        self.greeting.ip.clone().or_else(peer).unwrap_or_default()
    }
}

/// Runs `work` on each replica, and drops those for which it fails.
fn for_each(node: &mut Node, mut work: impl FnMut(&mut Node, &mut Replica) -> Result<(), String>) {
    let mut replicas = std::mem::take(&mut node.replication.replicas);
    for replica in &mut replicas {
        if !node.clients[replica.client].is_closed()
            && let Err(cause) = work(node, replica)
        {
            let (host, port) = (replica.host(node), replica.greeting.port);
            tracing::warn!(host, port, cause, "Dropping a replica");
            clients::close(node, replica.client);
        }
    }
    node.replication.replicas = replicas;
}

pub(super) fn turn(node: &mut Node) {
    for_each(node, transfer::advance);
}

pub(super) fn tick(node: &mut Node) {
    let (now, timeout) = (node.clock.now(), Duration::from_secs(node.settings.repl_timeout));
    for_each(node, |node, replica| {
        if matches!(replica.phase, Phase::Waiting) && now - replica.last_ack > KEEP_ALIVE_INTERVAL {
            replica.last_ack = now;
            clients::push(node, replica.client, |reply| reply.raw(b"\n"));
        }
        let expects_acks =
            matches!(replica.phase, Phase::Loading | Phase::Online) && replica.sends_acks();
        let is_silent =
            now - node.clients[replica.client].last_active.max(replica.last_ack) > timeout;
        if expects_acks && is_silent {
            Err("it has been silent for repl-timeout".into())
        } else {
            Ok(())
        }
    });
}

pub(super) fn on_writable(node: &mut Node, id: ClientId) {
    let replica = node.replication.replicas.iter_mut().find(|replica| replica.client == id);
    replica.into_iter().for_each(|replica| replica.is_blocked = false);
}

/// Makes every replica ask again, because the stream has a new ID.
pub(super) fn drop_replicas(node: &mut Node) {
    for id in Vec::from_iter(node.replication.replicas.iter().map(|replica| replica.client)) {
        clients::close(node, id);
        forget_client(node, id);
    }
}

pub(super) fn forget_client(node: &mut Node, id: ClientId) {
    node.replication.greetings.remove(&id);
    let Some(replica) = node.replication.replicas.extract_if(.., |it| it.client == id).next()
    else {
        return;
    };
    node.replication.last_replica_left = Some(node.clock.now());
    if let Phase::Transferring(job) = replica.phase {
        // The snapshot's thread has the socket open too.
        node.clients[id]
            .socket()
            .into_iter()
            .for_each(|socket| drop(shutdown(socket, Shutdown::Both)));
        drop(job.cancel(node));
        node.replication.transfers -= 1;
    }
}
