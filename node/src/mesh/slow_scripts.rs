//! Moves a slow script off the link that it came on.
//!
//! A request runs on its link's own client, and nothing else on that link is read or answered until
//! it ends. So behind a runaway script the proxy's other clients would get silence instead of `BUSY`.
//! A deferred request has a client of its own and leaves the link free, but deferring every script
//! would slow them all. So a script on trial that takes a tenth of `busy-reply-threshold` is undone,
//! deferred and started again, and from then on that script is deferred before it starts.

use std::time::{Duration, Instant};

use slotmesh_host::hash::HashSet;
use slotmesh_protocol::command::Cmd;

use super::exec::requests_within;
use crate::clients::{self, Role, Suspension};
use crate::dispatch::{Caller, Request};
use crate::node::Node;

const THRESHOLD_DIVISOR: u32 = 10;
/// All are forgotten when this many are known.
const MAX_SLOW_SCRIPTS: usize = 1024;

/// Hashes of the text, SHA-1 or function name by which each slow script was called.
#[derive(Default)]
pub(super) struct SlowScripts(HashSet<u64>);

impl SlowScripts {
    fn names_in(&self, request: Request) -> Vec<u64> {
        let requests =
            if request.spec.id == Cmd::MeshExec { requests_within(request) } else { vec![request] };
        let scripts = requests.into_iter().filter(|it| it.spec.runs_script());
        scripts.map(|it| self.0.hasher().hash_one(&it.argv[1])).collect()
    }

    pub(super) fn remember(&mut self, request: Request) {
        if self.0.len() >= MAX_SLOW_SCRIPTS {
            self.0.clear();
        }
        self.0.extend(self.names_in(request));
    }
}

fn is_on_link(node: &Node, caller: &Caller) -> bool {
    matches!(node.clients[caller.client].role, Role::Link(_))
}

/// Whether a request that is about to run on its link has a script that was slow before.
pub(super) fn is_known(node: &Node, caller: &Caller, request: Request) -> bool {
    let slow = &node.mesh.slow_scripts;
    !slow.0.is_empty()
        && is_on_link(node, caller)
        && slow.names_in(request).iter().any(|name| slow.0.contains(name))
}

/// When a trial that begins now must leave its link, if it is on one.
pub(super) fn deadline(node: &Node, caller: &Caller) -> Option<Instant> {
    let threshold = Duration::from_millis(node.settings.busy_reply_threshold);
    let applies = !threshold.is_zero() && is_on_link(node, caller);
    node.clock.now().checked_add(threshold / THRESHOLD_DIVISOR).filter(|_| applies)
}

/// Has the request start again on a client of its own.
pub(super) fn defer(node: &mut Node, caller: &Caller, request: Request) {
    let id = clients::postpone(node, caller, request.argv, Suspension::Mesh);
    clients::retry(node, id);
}
