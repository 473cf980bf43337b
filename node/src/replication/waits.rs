//! `WAIT` and `WAITAOF`.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::resp::Reply;

use super::is_replica;
use crate::clients::{self, ClientId, Interruption, Suspension};
use crate::dispatch::Call;
use crate::node::Node;
use crate::{blocking, persistence};

#[derive(Clone, Copy)]
pub(super) struct Wait {
    offset: u64,
    replicas: i64,
    /// For `WAITAOF`: whether this node's own disk is waited for.
    on_disk: Option<bool>,
}

impl Wait {
    /// Whether the writes are on this node's disk, and how many replicas have them.
    fn progress(&self, node: &Node) -> (bool, usize) {
        let online = node.replication.replicas.iter().filter(|replica| replica.is_in_sync());
        let reached = online
            .filter_map(|it| if self.on_disk.is_some() { it.acked_fsync } else { Some(it.acked) });
        let is_on_disk =
            persistence::fsynced_offset(node).is_some_and(|offset| offset >= self.offset);
        (is_on_disk, reached.filter(|offset| *offset >= self.offset).count())
    }

    fn is_over(&self, node: &Node) -> bool {
        let (is_on_disk, replicas) = self.progress(node);
        replicas as i64 >= self.replicas && (is_on_disk || self.on_disk != Some(true))
    }

    fn answer(&self, node: &Node) -> impl FnOnce(&mut Reply) + use<> {
        let ((is_on_disk, replicas), is_for_disk) = (self.progress(node), self.on_disk.is_some());
        move |reply| {
            if is_for_disk {
                reply.array(2);
                reply.integer(is_on_disk.into());
            }
            reply.count(replicas);
        }
    }
}

pub(super) fn wait(node: &mut Node, call: &mut Call) -> CommandResult {
    if is_replica(node) {
        return Err(Error::new(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 \
             if a replica is configured to be writable (which is not the default) writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let (replicas, timeout_ms) =
        (call.args.integer()?, call.args.timeout_ms(node.clock.unix_ms())?);
    begin(node, call, replicas, None, timeout_ms);
    Ok(())
}

pub(super) fn waitaof(node: &mut Node, call: &mut Call) -> CommandResult {
    let (on_disk, replicas) = (call.args.integer_in(0..=1)? == 1, call.args.count()? as i64);
    let timeout_ms = call.args.timeout_ms(node.clock.unix_ms())?;
    if is_replica(node) {
        return Err(Error::new(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if on_disk && !node.settings.appendonly {
        return Err(Error::new(
            "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    begin(node, call, replicas, Some(on_disk), timeout_ms);
    Ok(())
}

fn begin(
    node: &mut Node,
    call: &mut Call,
    replicas: i64,
    on_disk: Option<bool>,
    timeout_ms: Option<u64>,
) {
    // A session's writes may have come by any link, so it waits for everyone's.
    let offset = match call.caller.is_session() {
        true => node.replication.last_write_offset,
        false => node.clients[call.caller.client].write_offset,
    };
    let wait = Wait { offset: offset.min(node.replication.history.offset), replicas, on_disk };
    if wait.is_over(node) || !call.caller.may_wait() {
        return wait.answer(node)(call.reply);
    }
    let deadline = timeout_ms.and_then(|ms| node.clock.after_ms(ms));
    let client = clients::suspend(node, call.caller, Suspension::Replicas, deadline);
    node.replication.waits.insert(client, wait);
    node.replication.wants_acks = true;
}

pub(super) fn end_satisfied(node: &mut Node) {
    let over = node.replication.waits.iter().filter(|(_, wait)| wait.is_over(node));
    for id in Vec::from_iter(over.map(|(id, _)| *id)) {
        interrupt(node, id, Interruption::Timeout);
    }
}

pub(crate) fn interrupt(node: &mut Node, id: ClientId, how: Interruption) {
    match (node.replication.waits.remove(&id), how) {
        (Some(_), Interruption::Unblocked) => clients::resume(node, id, |reply| how.reply(reply)),
        (Some(wait), _) => clients::resume(node, id, wait.answer(node)),
        (None, _) => {}
    }
}

/// Ends every wait, because the node has become a replica.
pub(super) fn end_all(node: &mut Node) {
    for id in std::mem::take(&mut node.replication.waits).into_keys() {
        clients::resume(node, id, |reply| reply.error(blocking::ROLE_CHANGED.as_bytes()));
    }
}
