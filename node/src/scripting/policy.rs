//! What a script may do: whether it can start, and which of its calls are let through.
//!
//! There is no rollback, so whatever could refuse a write (memory, disk, replicas) is asked before
//! the first one and never after. A script with flags is asked at its start; one without is asked
//! when it first tries to write.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_lua::Flags as ScriptFlags;
use slotmesh_protocol::command::{Flags, LookupError};
use slotmesh_protocol::resp::{Argv, Reply};
use slotmesh_protocol::slot::Slot;

use super::prepare::with_declared;
use crate::dispatch::{self, Caller, Intent, Request};
use crate::node::Node;
use crate::{access, cluster, memory, persistence, replication, stats};

/// The rules of one run.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    /// `None` for a script without a `#!` line.
    declared: Option<ScriptFlags>,
    is_read_only: bool,
    has_written: bool,
    /// The slot of the keys so far, where they must all be in one.
    slot: Option<Slot>,
}

/// Through a proxy the cluster is one Redis, so only a cluster-aware client meets its rules.
fn sees_cluster(node: &Node, caller: &Caller) -> bool {
    node.cluster.is_some() && !caller.is_session() && !caller.is_replay()
}

fn check_state(node: &mut Node, request: Request, flags: Flags) -> CommandResult {
    replication::check(node, Intent(flags))?;
    persistence::check(node, request.spec.id, Intent(flags))?;
    memory::make_room(node, Intent(flags))
}

impl Policy {
    pub(super) fn admit(
        node: &mut Node,
        caller: &Caller,
        request: Request,
        declared: Option<ScriptFlags>,
    ) -> CommandResult<Policy> {
        let has = |flag| declared.is_some_and(|declared| declared.contains(flag));
        let is_read_only_command = request.has(Flags::READONLY);
        let mut slot = None;
        if sees_cluster(node, caller) {
            if has(ScriptFlags::NO_CLUSTER) {
                return Err(Error::new(
                    "ERR Can not run script on cluster, 'no-cluster' flag is set.",
                ));
            }
            slot = request.keys().next().map(Slot::of);
        }
        if is_read_only_command && declared.is_some() && !has(ScriptFlags::NO_WRITES) {
            return Err(Error::new(
                "ERR Can not execute a script with write flag using *_ro command.",
            ));
        }
        if !caller.is_replay() {
            // Dispatch has asked already, unless the code was loaded by the same transaction.
            let flags = request.spec.flags - Flags::STALE;
            check_state(node, request, declared.map_or(flags, |it| with_declared(flags, it)))?;
        }
        let is_read_only = is_read_only_command || has(ScriptFlags::NO_WRITES);
        Ok(Policy { declared, is_read_only, has_written: false, slot })
    }

    /// Whether a write has been let through, after which the script can no longer be killed.
    pub(crate) fn has_written(&self) -> bool {
        self.has_written
    }

    fn has(&self, flag: ScriptFlags) -> bool {
        self.declared.is_some_and(|declared| declared.contains(flag))
    }

    fn check(&mut self, node: &mut Node, caller: &Caller, request: Request) -> CommandResult {
        if request.has(Flags::NOSCRIPT) {
            return Err(Error::new("ERR This Redis command is not allowed from script"));
        }
        if caller.is_replay() {
            return Ok(());
        }
        let flags = request.spec.flags;
        if self.has(ScriptFlags::ALLOW_STALE) {
            replication::check(node, Intent(flags - Flags::WRITE))
                .map_err(|_| Error::new("ERR Can not execute the command on a stale replica"))?;
        }
        access::check(node, caller, request)?;
        if self.is_read_only && request.has(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        if request.has(Flags::WRITE) && !self.has_written && self.declared.is_none() {
            check_state(node, request, flags)?;
        }
        if sees_cluster(node, caller) {
            self.check_placement(node, caller, request)?;
        }
        Ok(())
    }

    fn check_placement(
        &mut self,
        node: &mut Node,
        caller: &Caller,
        request: Request,
    ) -> CommandResult {
        let Some(slot) = request.keys().next().map(Slot::of) else { return Ok(()) };
        cluster::route(node, caller, &[request], Intent(request.spec.flags)).map_err(|error| {
            Error::new(if error.as_bytes().starts_with(b"CLUSTERDOWN") {
                "ERR Script attempted to access a key while the cluster is down"
            } else {
                "ERR Script attempted to access a non local key in a cluster node"
            })
        })?;
        let keeps_to_one = self.declared.is_some() && !self.has(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
        if keeps_to_one && *self.slot.get_or_insert(slot) != slot {
            return Err(Error::new(
                "ERR Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }
}

/// Vets a command that a script asks for; `caller` is nested as a script. An error is the answer
/// to give the script. For a proxy's session this does not look at where the keys live.
pub(crate) fn check_call<'a>(
    node: &mut Node,
    caller: &Caller,
    policy: &mut Policy,
    argv: Argv<'a>,
) -> CommandResult<Request<'a>> {
    let (spec, error) = match Request::parse(argv) {
        Ok(request) => match policy.check(node, caller, request) {
            Ok(()) => {
                policy.has_written |= request.has(Flags::WRITE);
                return Ok(request);
            }
            Err(error) => (Some(request.spec), error),
        },
        Err(error @ LookupError::Arity(_)) => {
            (error.spec(), Error::new("ERR Wrong number of args calling Redis command from script"))
        }
        Err(_) => (None, Error::new("ERR Unknown Redis command called from script")),
    };
    stats::count_rejection(node, spec.map(|spec| spec.id), &error);
    dispatch::note_failure(node, caller, argv, &error);
    Err(error)
}

/// Writes the answer to `redis.acl_check_cmd`.
pub(crate) fn answer_access_check(node: &mut Node, caller: &Caller, argv: Argv, reply: &mut Reply) {
    match Request::parse(argv) {
        Ok(request) => reply.integer(access::permits(node, caller, request).into()),
        Err(LookupError::Arity(_)) => {
            reply.error("ERR Wrong number of args for redis.acl_check_cmd()")
        }
        Err(_) => reply.error("ERR Invalid command passed to redis.acl_check_cmd()"),
    }
}
