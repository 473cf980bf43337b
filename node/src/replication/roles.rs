//! Changing between master and replica.

use std::net::SocketAddr;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::MasterAddress;

use super::backlog::Backlog;
use super::history::random_id;
use super::replica::Upstream;
use super::{confirmation, divergence, master, waits};
use crate::dispatch::{Call, Nesting};
use crate::node::Node;
use crate::{blocking, cluster, effects};

/// Takes up the history of the file that was loaded, and the role that the node had.
pub(crate) fn start(node: &mut Node) -> Result<(), crate::Error> {
    if node.cluster.is_some() && node.settings.replicaof.is_some() {
        return Err(crate::Error::Settings("replicaof is not allowed in cluster mode".into()));
    }
    let is_replica = node.settings.replicaof.is_some() || cluster::is_replica(node);
    let (is_from_aof, has_keys) =
        (node.persistence.is_from_aof, node.data.keyspace().total_len() > 0);
    let (replication, id) = (&mut node.replication, random_id(&mut node.rng));
    match node.persistence.loaded_position.take() {
        Some(position) => {
            replication.history.restart(position.id, position.offset);
            if position.divergence.is_some() && is_replica {
                replication.history.is_inexact = true;
            } else if position.divergence.is_some() {
                replication.history.restart(id, position.offset);
            } else if !is_from_aof {
                replication.history.branch(id);
            } else if is_replica {
                replication.history.is_inexact = true;
            } else {
                replication.history.succeed(id);
            }
            replication.history.divergence = position.divergence;
            replication.backlog = Some(Backlog::starting_at(position.offset));
            (replication.stream_db, replication.must_select) = (Some(position.db), true);
            replication.last_replica_left = Some(node.clock.now());
            // An AOF has every write, so a restart from one loses nothing that was not lost before.
            replication.lost_from = if is_from_aof {
                position.lost_from
            } else {
                Some(position.offset.saturating_add(1))
            };
        }
        // Replicas are sent nothing that the AOF has not been given first.
        None if is_from_aof && has_keys => {
            // In a cluster, any offset ranks these keys above a node that has none.
            replication.history.restart(id, node.cluster.is_some().into());
            replication.is_unplaced = true;
        }
        None => (replication.history.id, replication.lost_from) = (id, Some(0)),
    }
    if is_replica {
        become_replica(node, node.settings.replicaof.clone());
        node.replication.upstream.iter_mut().for_each(|it| it.is_data_from_it = true);
    } else {
        divergence::accept(node);
    }
    confirmation::reconfigure(node);
    node.refresh_rules();
    Ok(())
}

/// Becomes a replica of whichever master is at this address now. Without one it connects nowhere.
pub(crate) fn follow(node: &mut Node, master: Option<SocketAddr>) {
    become_replica(
        node,
        master.map(|it| MasterAddress { host: it.ip().to_string(), port: it.port() }),
    );
}

pub(super) fn become_replica(node: &mut Node, address: Option<MasterAddress>) {
    if let Some(MasterAddress { host, port }) = &address {
        tracing::info!(host, port, "Replicating");
    }
    match node.replication.upstream.take() {
        Some(old) => old.close(node),
        None => {
            confirmation::give_up(node);
            blocking::unblock_all(node);
            waits::end_all(node);
        }
    }
    if node.cluster.is_none() {
        node.settings.replicaof.clone_from(&address);
    }
    node.replication.lost_from = None;
    node.replication.upstream = Some(Upstream::new(address, node.clock.now()));
    node.net.wake_at(node.clock.now());
    node.refresh_rules();
}

/// Becomes a master. The other replicas of the old one can go on from where they are.
pub(crate) fn lead(node: &mut Node) {
    let Some(upstream) = node.replication.upstream.take() else { return };
    tracing::info!(offset = node.replication.history.offset, "Now a master");
    upstream.close(node);
    master::drop_replicas(node);
    divergence::accept(node);
    let replication = &mut node.replication;
    let id = random_id(&mut node.rng);
    if replication.history.is_inexact {
        replication.history.restart(id, replication.history.offset);
    } else {
        replication.history.id = replication.id_to_offer().to_owned();
        replication.history.branch(id);
    }
    replication.must_select = true;
    replication.last_write_offset = replication.history.offset;
    replication.last_replica_left = Some(node.clock.now());
    node.settings.replicaof = None;
    confirmation::reconfigure(node);
    node.refresh_rules();
}

/// `REPLICAOF host port` and `REPLICAOF NO ONE`.
pub(super) fn replicaof(node: &mut Node, call: &mut Call) -> CommandResult {
    if node.cluster.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed in cluster mode."));
    }
    if node.replication.failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    // Earlier commands of a transaction belong to the stream that is ending.
    effects::pass_on_log_so_far(node);
    let host = String::from_utf8_lossy(call.args.bytes()?).into_owned();
    if host.eq_ignore_ascii_case("no") && call.args.accept("ONE") {
        // Redis's sentinels promote in a transaction, and by an `INFO` that may be seconds old.
        if call.caller.nesting != Nesting::None {
            divergence::check_promotion(node)?;
        }
        lead(node);
    } else {
        let port =
            call.args.integer_or(0..=u16::MAX.into(), Error::new("ERR Invalid master port"))?;
        let address = Some(MasterAddress { host, port: port as u16 });
        let is_refused =
            node.replication.upstream.as_ref().is_some_and(Upstream::is_ahead_of_master);
        if address == node.settings.replicaof && !is_refused {
            call.reply.status("OK Already connected to specified master");
            return Ok(());
        }
        become_replica(node, address);
    }
    call.reply.ok();
    Ok(())
}
