//! Runs a script on this node in the hope that it needs no other.
//!
//! A script may build key names that it did not declare, so where it reaches is known only as it
//! runs. Most stay on one node, and pay only for a note of each key's first state. One that reaches
//! further, or for a locked key, is undone before anyone has seen it, and run by a coordinator.

use std::time::Instant;

use slotmesh_protocol::command::Group;
use slotmesh_protocol::resp::Reply;

use super::reach::Reach;
use super::slow_scripts;
use crate::dispatch::{Caller, Nesting, Request};
use crate::node::Node;
use crate::{cluster, effects, stats};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Trial {
    #[default]
    Off,
    /// With the time at which it must leave its link, if it runs on one.
    On(Option<Instant>),
    Escaped(Escape),
}

/// Why a trial was undone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Escape {
    /// It reached for another node, or for a locked key.
    Elsewhere,
    /// It held up its link for too long; see [`slow_scripts`].
    TooSlow,
}

/// Runs `work` as one unit. If it escapes, it has left no trace.
pub(super) fn run(
    node: &mut Node,
    caller: &mut Caller,
    reply: &mut Reply,
    work: impl FnOnce(&mut Node, &mut Caller, &mut Reply),
) -> Option<Escape> {
    let (reply_start, db) = (reply.len(), caller.db);
    effects::as_unit(node, caller, |node, caller| {
        node.mesh.trial = Trial::On(slow_scripts::deadline(node, caller));
        node.data.begin_trial();
        stats::begin_trial(node);
        work(node, caller, reply);
        let Trial::Escaped(escape) = std::mem::take(&mut node.mesh.trial) else {
            node.data.keep_trial();
            stats::end_trial(node, None);
            return None;
        };
        node.data.undo_trial();
        stats::end_trial(node, Some(caller.client));
        reply.truncate(reply_start);
        caller.db = db;
        Some(escape)
    })
}

/// Whether a command must not run, because the trial that it is part of has failed.
#[inline]
pub(crate) fn escapes_trial(node: &mut Node, caller: &Caller, request: Request) -> bool {
    // Other clients are answered during a long script, and are no part of its trial.
    if node.mesh.trial == Trial::Off || caller.nesting == Nesting::None {
        return false;
    }
    let is_here = |key| cluster::serves_key(node, caller.db, key) && !super::is_locked(node, key);
    let stays = match Reach::of(request) {
        Reach::Anywhere => true,
        Reach::Keys => request.keys().all(is_here),
        Reach::Undeclared => request.spec.group == Group::Scripting,
        Reach::Subscribers(_) | Reach::Keyspace | Reach::Masters => false,
    };
    if !stays {
        node.mesh.trial = Trial::Escaped(Escape::Elsewhere);
    }
    has_escaped(node)
}

/// Ends a trial that has been on its link for too long, and says whether it did.
#[inline]
pub(crate) fn is_overdue(node: &mut Node) -> bool {
    let is_overdue = matches!(node.mesh.trial, Trial::On(Some(at)) if node.clock.now() >= at);
    if is_overdue {
        node.mesh.trial = Trial::Escaped(Escape::TooSlow);
    }
    is_overdue
}

/// Whether the running script is to be dropped at once, to start again in another way.
#[inline]
pub(crate) fn has_escaped(node: &Node) -> bool {
    matches!(node.mesh.trial, Trial::Escaped(_))
}
