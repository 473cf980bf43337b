//! Decides how an admitted request runs: at once, once its keys are free, or under a coordinator.

use slotmesh_protocol::command::{Cmd, Flags, Group};
use slotmesh_protocol::resp::Reply;

use super::coordinator::{self, Job};
use super::exec::Transaction;
use super::locks::Footprint;
use super::reach::{self, Reach};
use super::trial::Escape;
use super::{Claimant, barrier, layout, slow_scripts, trial};
use crate::clients::{self, ClientId, Suspension};
use crate::cluster::{self, Placement};
use crate::dispatch::{self, Caller, Request};
use crate::migration;
use crate::node::Node;
use crate::transaction::Watcher;

pub(crate) enum Interception {
    /// The request is to run as usual.
    None,
    /// It has run, or will be answered later.
    Taken,
    /// It will be processed again from the start.
    Postponed,
}

/// A command on keys of this node, while nothing is locked, costs only these comparisons.
#[inline]
pub(crate) fn intercept(
    node: &mut Node,
    caller: &mut Caller,
    request: Request,
    placement: Placement,
    reply: &mut Reply,
) -> Interception {
    let is_plain = request.spec.only_key().is_some() && !request.has(Flags::BLOCKING);
    if node.cluster.is_none() || is_plain && node.mesh.locks.is_empty() || caller.is_replay() {
        return Interception::None;
    }
    consider(node, caller, request, placement, reply)
}

fn consider(
    node: &mut Node,
    caller: &mut Caller,
    request: Request,
    placement: Placement,
    reply: &mut Reply,
) -> Interception {
    let has_turn = take_turn(node, caller.client);
    let must_let_others_go = request.has(Flags::BLOCKING)
        && request.has(Flags::WRITE)
        && request.keys().any(|key| node.blocking.is_reserved(caller.db, key));
    // A coordinator's message cannot be refused during a long script, as its locks would stay.
    if must_let_others_go || node.unit.is_open() && is_from_coordinator(request) {
        let id = clients::postpone(node, caller, request.argv, Suspension::Mesh);
        node.mesh.put_off.push(id);
        return Interception::Postponed;
    }
    let plan = plan(node, caller, request, placement);
    if plan == Plan::Coordinate {
        coordinator::start(node, caller, Job::of(caller, request, reply.protocol()));
        return Interception::Taken;
    }
    if !has_turn && let Some(footprint) = contended_footprint(node, caller, request) {
        let id = clients::postpone(node, caller, request.argv, Suspension::Mesh);
        match footprint {
            Footprint::Everything => barrier::drain(node, id, barrier::FIRST_PATIENCE),
            keys => drop(node.mesh.locks.claim(Claimant::Request(id), keys)),
        }
        return Interception::Postponed;
    }
    if slow_scripts::is_known(node, caller, request) {
        slow_scripts::defer(node, caller, request);
        return Interception::Postponed;
    }
    if plan == Plan::Run {
        return Interception::None;
    }
    let run = |node: &mut Node, caller: &mut Caller, reply: &mut Reply| {
        dispatch::execute(node, caller, request, reply);
    };
    match trial::run(node, caller, reply, run) {
        None => {}
        Some(Escape::Elsewhere) => {
            coordinator::start(node, caller, Job::of(caller, request, reply.protocol()));
        }
        Some(Escape::TooSlow) => {
            node.mesh.slow_scripts.remember(request);
            slow_scripts::defer(node, caller, request);
            return Interception::Postponed;
        }
    }
    Interception::Taken
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Plan {
    Run,
    /// Run here, and start again under a coordinator if it reaches for another node.
    Try,
    Coordinate,
}

fn plan(node: &Node, caller: &Caller, request: Request, placement: Placement) -> Plan {
    match request.spec.id {
        _ if !caller.is_session() => Plan::Run,
        _ if placement == Placement::Spanning => Plan::Coordinate,
        Cmd::MeshAll => Plan::Coordinate,
        Cmd::MeshExec => {
            let Ok(transaction) = Transaction::parse(request) else { return Plan::Run };
            let plans = transaction.requests.iter().map(|request| plan_by_reach(node, *request));
            plans.max_by_key(|plan| *plan as u8).unwrap_or(Plan::Run)
        }
        _ if Reach::of(request) == Reach::Undeclared => plan_by_reach(node, request),
        _ => Plan::Run,
    }
}

/// The plan for a command whose declared keys are all on this node.
fn plan_by_reach(node: &Node, request: Request) -> Plan {
    match Reach::of(request) {
        Reach::Anywhere | Reach::Keys => Plan::Run,
        _ if layout::is_alone(node) && node.mesh.locks.is_empty() && !has_moves(node) => Plan::Run,
        Reach::Undeclared if request.spec.group == Group::Scripting => Plan::Try,
        _ => Plan::Coordinate,
    }
}

/// Whether a key of this node's slots may be out of reach.
fn has_moves(node: &Node) -> bool {
    migration::has_frozen(node) || cluster::view(node).is_some_and(|view| view.has_open_moves())
}

pub(super) fn is_from_coordinator(request: Request) -> bool {
    use Cmd::{MeshLock, MeshStep, MeshUnlock, MeshWait};
    matches!(request.spec.id, MeshLock | MeshStep | MeshUnlock | MeshWait)
}

/// What the request must wait for, if anything.
fn contended_footprint(node: &Node, caller: &Caller, request: Request) -> Option<Footprint> {
    let locks = &node.mesh.locks;
    if locks.is_empty() {
        return None;
    }
    if request.spec.only_key().is_some() && !locks.is_contended(request.keys()) {
        return None;
    }
    let watched = || Footprint::of(node.watches.keys(Watcher::of(caller)));
    let with = |mut all: Footprint, request| {
        all.add(local_footprint(caller, request));
        all
    };
    let footprint = match request.spec.id {
        Cmd::Exec => {
            node.clients[caller.client].transaction.as_ref()?.requests().fold(watched(), with)
        }
        Cmd::MeshExec => {
            Transaction::parse(request).ok()?.requests.into_iter().fold(watched(), with)
        }
        // A transaction that has locked everything may have written past its drafts.
        Cmd::MeshLocal => Footprint::of([]),
        _ if request.spec.has_keys() || Reach::of(request) == Reach::Keyspace => {
            local_footprint(caller, request)
        }
        _ => return None,
    };
    (footprint == Footprint::Everything || locks.is_contended(footprint.keys()))
        .then_some(footprint)
}

fn local_footprint(caller: &Caller, request: Request) -> Footprint {
    // Only a session's script is run on trial, which checks each key as it comes.
    let may_touch_any = Reach::of(request) == Reach::Undeclared && !caller.is_session();
    if may_touch_any || reach::rewrites_keyspace(request) {
        Footprint::Everything
    } else {
        Footprint::of(request.keys())
    }
}

/// Runs a request whose claim has been granted. Nothing else is granted meanwhile.
pub(super) fn give_turn(node: &mut Node, id: ClientId) {
    node.mesh.turn_holder = Some(id);
    clients::retry(node, id);
    clients::serve(node, id);
    node.mesh.turn_holder = None;
}

/// A turn is for one request, even if that is refused before it comes to the gate.
pub(crate) fn take_turn(node: &mut Node, id: ClientId) -> bool {
    node.mesh.turn_holder.take_if(|holder| *holder == id).is_some()
}
