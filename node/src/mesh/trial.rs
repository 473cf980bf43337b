//! Runs a script on this node in the hope that it needs no other.
//!
//! A script may build key names that it did not declare, so where it reaches is known only as it
//! runs. Most stay on one node, and pay only for a note of each key's first state. One that reaches
//! further, or for a locked key, is undone before anyone has seen it, and run by a coordinator.

use slotmesh_protocol::command::Group;
use slotmesh_protocol::resp::Reply;

use super::reach::Reach;
use crate::dispatch::{Caller, Nesting, Request};
use crate::node::Node;
use crate::{cluster, effects};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Trial {
    #[default]
    Off,
    On,
    Escaped,
}

/// Runs `work` as one unit, and says whether it stayed here. If not, it has left no trace.
pub(super) fn run(
    node: &mut Node,
    caller: &mut Caller,
    reply: &mut Reply,
    work: impl FnOnce(&mut Node, &mut Caller, &mut Reply),
) -> bool {
    let (reply_start, db) = (reply.len(), caller.db);
    effects::as_unit(node, caller, |node, caller| {
        node.mesh.trial = Trial::On;
        node.data.begin_trial();
        work(node, caller, reply);
        let has_stayed = std::mem::take(&mut node.mesh.trial) == Trial::On;
        if has_stayed {
            node.data.keep_trial();
        } else {
            node.data.undo_trial();
            reply.truncate(reply_start);
            caller.db = db;
        }
        has_stayed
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
        node.mesh.trial = Trial::Escaped;
    }
    has_escaped(node)
}

/// Whether the running script is to be dropped at once, to start again under a coordinator.
#[inline]
pub(crate) fn has_escaped(node: &Node) -> bool {
    node.mesh.trial == Trial::Escaped
}
