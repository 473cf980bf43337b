//! What makes many nodes one Redis for a proxy's clients.
//!
//! Requests come on a [`link`], and the [`gate`] decides how each runs. One that spans nodes is
//! led by a [`coordinator`] on the node that got it, which talks through [`peers`] to the
//! [`participant`] on each node, itself included. `docs/cross-shard.md` has the whole story.

mod backlog;
mod barrier;
mod coordinator;
mod exec;
mod fence;
mod gate;
mod layout;
mod link;
mod locks;
mod participant;
mod peers;
mod port;
mod reach;
mod report;
mod slow_scripts;
mod tasks;
mod trial;
mod wire;

use std::rc::Rc;
use std::time::Duration;

pub(crate) use backlog::note_reply;
pub(crate) use exec::{intent, requests_within, route};
pub(crate) use fence::{check_fence, fence_after, mark_refusal};
pub(crate) use gate::{Interception, intercept, take_turn};
pub(crate) use layout::forget as forget_layout;
pub(crate) use link::{
    Presence, SessionLink, defer_if_link, deliver_if_session, link_awaiting, mark_if_deferred,
    queue_behind_deferred, release_if_session, sessions_of, switch_session,
};
pub(crate) use participant::check_service;
pub(crate) use participant::holds_any;
pub(crate) use peers::on_event;
pub(crate) use report::PART;
use slotmesh_commands::ExpiredKeys;
use slotmesh_protocol::command::Cmd;
pub(crate) use trial::{escapes_trial, has_escaped, is_overdue};
pub(crate) use wire::try_again;

use crate::clients::{self, ClientId, Interruption, Role};
use crate::dispatch::{Caller, Family, Request};
use crate::node::Node;
use crate::{blocking, transaction};

pub(crate) const HANDLERS: Family = &[
    (Cmd::MeshLink, link::open),
    (Cmd::MeshCancel, link::cancel),
    (Cmd::MeshResume, fence::resume),
    (Cmd::MeshExec, exec::exec),
    (Cmd::MeshAll, exec::all),
    (Cmd::MeshLock, participant::lock),
    (Cmd::MeshStep, participant::step),
    (Cmd::MeshUnlock, participant::unlock),
    (Cmd::MeshWait, participant::wait),
];

/// How many messages this node may send itself in one turn, so that its sockets get theirs.
const ROUNDS_PER_TURN: usize = 64;

/// Who waits for a lock, or holds one.
#[derive(Clone, Copy)]
enum Claimant {
    /// An ordinary request, which runs and lets go as soon as it is granted.
    Request(ClientId),
    Hold(participant::Holder),
    /// A request that will claim everything, for this long, once the earlier claims have ended.
    Barrier {
        client: ClientId,
        patience: Duration,
    },
    /// A coordinator's `MESH LOCK DRAIN`, which is answered once they have.
    Drain(ClientId),
}

#[derive(Default)]
pub(crate) struct Mesh {
    locks: locks::Locks<Claimant>,
    /// The client whose claim has just been granted.
    turn_holder: Option<ClientId>,
    /// Requests that start again when a long script or a reservation has ended.
    put_off: Vec<ClientId>,
    barriers: Vec<barrier::Queued>,
    trial: trial::Trial,
    slow_scripts: slow_scripts::SlowScripts,
    holds: participant::Holds,
    tasks: tasks::Tasks,
    peers: peers::Peers,
    layout: Option<Rc<layout::Layout>>,
    last_session: u64,
    counters: report::Counters,
}

impl Mesh {
    fn new_session(&mut self) -> u64 {
        self.last_session += 1;
        self.last_session
    }
}

/// How long locks outlast the last word from their coordinator, and a coordinator waits for a
/// participant. It leaves room for a tick within the node timeout.
fn lease(node: &Node) -> Duration {
    Duration::from_millis(node.settings.cluster_node_timeout / 5 * 4)
}

/// Whether a cross-shard operation or a move holds `key`, so that nothing else may change it.
#[inline]
pub(crate) fn is_locked(node: &Node, key: &[u8]) -> bool {
    (!node.mesh.locks.is_empty() && node.mesh.locks.is_held(key))
        || crate::migration::is_untouchable(node, key)
}

/// What a command that walks the keyspace does with expired keys. It waits for no lock, so it must
/// not delete one that a draft may have renewed.
pub(crate) fn expiry_in_walks(node: &Node, usual: ExpiredKeys) -> ExpiredKeys {
    match usual {
        ExpiredKeys::Delete if !node.mesh.locks.is_empty() => ExpiredKeys::Hide,
        usual => usual,
    }
}

/// Whether no cross-shard operation is under way here. During a pause of writes, those that have
/// begun still commit, so the replication offset is final only once this holds.
pub(crate) fn is_quiet(node: &Node) -> bool {
    node.mesh.holds.len() == 0
}

/// Whether a request carries on or ends something that was begun before a pause.
pub(crate) fn outlasts_pause(node: &Node, caller: &Caller, request: Request) -> bool {
    match request.spec.id {
        // A try must never wait, so it goes through and is told that the keys are busy.
        Cmd::MeshLock => {
            node.mesh.holds.includes(caller)
                || request.argv.get(2) == Some(wire::Manner::Try.word().as_bytes())
        }
        Cmd::MeshCancel => true,
        _ => gate::is_from_coordinator(request),
    }
}

/// How many blocking commands over several shards this node coordinates.
pub(crate) fn blocked(node: &Node) -> usize {
    node.mesh.tasks.blocking_len()
}

pub(crate) fn interrupt(node: &mut Node, id: ClientId, how: Interruption) -> bool {
    node.mesh.tasks.interrupt(id, how)
}

/// `SCRIPT KILL`, for the scripts that this node coordinates. It says whether there were any.
pub(crate) fn kill_slow_scripts(node: &Node) -> bool {
    node.mesh.tasks.kill_slow_scripts()
}

pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    if matches!(node.clients[id].role, Role::Link(_)) {
        participant::forget_link(node, id);
        blocking::forget_link(node, id);
        node.watches
            .held_by(id)
            .into_iter()
            .for_each(|watcher| transaction::unwatch(node, watcher));
    }
}

pub(crate) fn tick(node: &mut Node) {
    layout::forget(node);
    peers::tick(node);
    let (lease, now) = (lease(node), node.clock.now());
    let is_silent = |link: &ClientId| {
        node.clients
            .get(*link)
            .is_some_and(|it| it.socket().is_some() && now - it.last_active > lease)
    };
    let links = node.mesh.holds.links().chain(node.blocking.reserving_links());
    for link in Vec::from_iter(links.filter(is_silent)) {
        tracing::warn!("Freeing the locks of a coordinator that has fallen silent");
        clients::close(node, link);
    }
}

pub(crate) fn turn(node: &mut Node) {
    if node.cluster.is_none() {
        return;
    }
    node.mesh.tasks.ring_alarms(node.clock.now());
    barrier::turn(node);
    for id in std::mem::take(&mut node.mesh.put_off) {
        clients::retry(node, id);
        clients::serve(node, id);
    }
    for _ in 0..ROUNDS_PER_TURN {
        // Blocked clients come before those who wait for the lock on the same key.
        blocking::serve_ready(node);
        grant_locks(node);
        if !has_work(node) {
            break;
        }
        peers::collect_own(node);
        tasks::run_runnable(node);
        peers::flush(node);
    }
    node.mesh.tasks.next_alarm().into_iter().for_each(|at| node.net.wake_at(at));
}

/// Whether something is left that no event will announce.
pub(crate) fn has_work(node: &Node) -> bool {
    let mesh = &node.mesh;
    mesh.tasks.has_runnable()
        || mesh.peers.has_output()
        || mesh.locks.may_grant()
        || node.blocking.has_ready()
        || peers::has_own_answers(node)
}

fn grant_locks(node: &mut Node) {
    loop {
        let locks = &mut node.mesh.locks;
        let claimant = match locks.next_granted() {
            Some((ticket, claimant @ Claimant::Request(_))) => {
                locks.release(ticket);
                Some(claimant)
            }
            Some((_, claimant)) => Some(claimant),
            None => locks.next_drained(),
        };
        match claimant {
            Some(Claimant::Request(id)) => gate::give_turn(node, id),
            Some(Claimant::Hold(holder)) => participant::on_granted(node, holder),
            Some(Claimant::Barrier { client, patience }) => {
                barrier::on_drained(node, client, patience)
            }
            Some(Claimant::Drain(id)) => clients::resume(node, id, |reply| reply.ok()),
            None => return,
        }
    }
}
