//! `FAILOVER`: a standalone master changes places with a replica, losing no write.

use std::time::Instant;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::MasterAddress;

use super::master::Replica;
use super::{become_replica, is_replica, lead};
use crate::dispatch::Call;
use crate::node::Node;
use crate::pause::{self, Extent, Purpose};

/// Writes are paused while there is one. Once a replica has caught up, this node follows it, and
/// tells it in the handshake to take over.
#[derive(Default)]
pub(super) struct Failover {
    target: Option<MasterAddress>,
    deadline: Option<Instant>,
    is_forced: bool,
}

/// `FAILOVER [TO host port [FORCE]] [ABORT] [TIMEOUT ms]`
pub(super) fn failover(node: &mut Node, call: &mut Call) -> CommandResult {
    if node.cluster.is_some() {
        return Err(Error::new(
            "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if call.args.len() == 1 && call.args.accept("ABORT") {
        node.replication.failover.as_ref().ok_or(Error::new("ERR No failover in progress."))?;
        abort(node, "the operator has aborted it");
    } else {
        let failover = parse(node, call)?;
        check(node, &failover)?;
        (node.replication.failover, node.replication.wants_acks) = (Some(failover), true);
        super::ask_for_acks(node);
        pause::begin(node, Purpose::Failover, Extent::Writes, None);
    }
    call.reply.ok();
    Ok(())
}

fn parse(node: &Node, call: &mut Call) -> CommandResult<Failover> {
    let mut failover = Failover::default();
    while let Some(word) = call.args.keyword() {
        match word.upper() {
            b"TIMEOUT" if failover.deadline.is_none() => {
                let ms = u64::try_from(call.args.integer()?).ok().filter(|ms| *ms > 0);
                failover.deadline = node
                    .clock
                    .after_ms(ms.ok_or(Error::new("ERR FAILOVER timeout must be greater than 0"))?);
            }
            b"TO" if failover.target.is_none() => {
                let host = String::from_utf8_lossy(call.args.bytes()?).into();
                failover.target = Some(MasterAddress {
                    host,
                    port: call.args.integer()?.try_into().unwrap_or(0),
                });
            }
            b"FORCE" if !failover.is_forced => failover.is_forced = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(failover)
}

fn check(node: &Node, failover: &Failover) -> CommandResult {
    let replicas = &node.replication.replicas;
    let target = failover
        .target
        .as_ref()
        .map(|target| replicas.iter().find(|it| address(node, it) == *target));
    Err(Error::new(match target {
        _ if node.replication.failover.is_some() => "ERR FAILOVER already in progress.",
        _ if is_replica(node) => "ERR FAILOVER is not valid when server is a replica.",
        _ if replicas.is_empty() => "ERR FAILOVER requires connected replicas.",
        _ if failover.is_forced && (failover.deadline.is_none() || target.is_none()) => {
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "ERR FAILOVER target replica is not online.",
        _ => return Ok(()),
    }))
}

fn address(node: &Node, replica: &Replica) -> MasterAddress {
    MasterAddress { host: replica.host(node), port: replica.greeting.port }
}

pub(super) fn turn(node: &mut Node) {
    let Some(failover) = node.replication.failover.as_ref().filter(|_| !is_replica(node)) else {
        return;
    };
    let has_all = |replica: &&Replica| {
        replica.is_in_sync() && replica.acked == node.replication.history.offset
    };
    let mut ready =
        node.replication.replicas.iter().filter(has_all).map(|replica| address(node, replica));
    let heir =
        ready.find(|address| failover.target.as_ref().is_none_or(|target| target == address));
    let is_late = failover.deadline.is_some_and(|deadline| deadline <= node.clock.now());
    match heir.or(failover.target.clone().filter(|_| is_late && failover.is_forced)) {
        Some(heir) => become_replica(node, Some(heir)),
        None if is_late => abort(node, "no replica has caught up in time"),
        None => {}
    }
}

pub(super) fn end(node: &mut Node) {
    if node.replication.failover.take().is_some() {
        pause::lift(node, Purpose::Failover);
    }
}

pub(super) fn abort(node: &mut Node, cause: &str) {
    if node.replication.failover.is_some() {
        tracing::warn!(cause, "The failover is aborted");
        end(node);
        lead(node);
    }
}

/// As `INFO` names it.
pub(super) fn state_name(node: &Node) -> &'static str {
    match node.replication.failover {
        None => "no-failover",
        Some(_) if is_replica(node) => "failover-in-progress",
        Some(_) => "waiting-for-sync",
    }
}
