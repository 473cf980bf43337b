//! A script that has run past `busy-reply-threshold`: others get `BUSY`, and may kill it.

use std::time::{Duration, Instant};

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::time;
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::resp::{OwnedArgv, Reply};

use super::Policy;
use crate::dispatch::{Call, Caller, Intent, Request};
use crate::event_loop;
use crate::node::Node;

/// How often a busy script stops for the node to answer its sockets.
const SERVE_INTERVAL: Duration = Duration::from_millis(1);

const BUSY_SCRIPT: Error = Error::new(
    "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
);
const BUSY_FUNCTION: Error = Error::new(
    "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
);
const HAS_WRITTEN: Error = Error::new(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
     either wait the script termination or kill the server in a hard way using the SHUTDOWN \
     NOSAVE command.",
);
const IS_REPLAYED: Error = Error::new(
    "UNKILLABLE The busy script was sent by a master instance in the context of replication and \
     cannot be killed.",
);

pub(super) struct Busy {
    /// The request, if it is for a function.
    function_call: Option<OwnedArgv>,
    started: Instant,
    is_replayed: bool,
    has_written: bool,
    is_killed: bool,
}

impl Busy {
    fn error(&self) -> Error {
        if self.function_call.is_some() { BUSY_FUNCTION } else { BUSY_SCRIPT }
    }
}

/// Keeps the time of one run.
pub(super) struct Watchdog {
    started: Instant,
    /// When the sockets are next due; `None` if the threshold is turned off.
    due: Option<Instant>,
}

impl Watchdog {
    pub(super) fn start(node: &Node) -> Watchdog {
        let threshold_ms = node.settings.busy_reply_threshold;
        let due = node.clock.after_ms(threshold_ms).filter(|_| threshold_ms > 0);
        Watchdog { started: node.clock.now(), due }
    }

    /// Serves the sockets if that is due, and says whether somebody has killed the script.
    #[inline]
    pub(super) fn is_killed(
        &mut self,
        node: &mut Node,
        caller: &Caller,
        request: Request,
        policy: &Policy,
    ) -> bool {
        crate::cluster::keep_alive(node);
        if self.due.is_none_or(|due| node.clock.now() < due) {
            return false;
        }
        let busy = node.scripting.busy.get_or_insert_with(|| self.become_busy(caller, request));
        busy.has_written = policy.has_written();
        event_loop::serve_meanwhile(node);
        self.due = Some(node.clock.read() + SERVE_INTERVAL);
        node.scripting.busy.as_ref().is_some_and(|busy| busy.is_killed)
    }

    #[cold]
    fn become_busy(&self, caller: &Caller, request: Request) -> Busy {
        let name = match request.spec.id {
            Cmd::Eval | Cmd::EvalRo => slotmesh_lua::Sha::of(&request.argv[1]).to_string(),
            _ => request.argv[1].escape_ascii().to_string(),
        };
        tracing::warn!(script = name, "A script is slow: clients get BUSY until it ends");
        let is_function = matches!(request.spec.id, Cmd::Fcall | Cmd::FcallRo);
        Busy {
            function_call: is_function.then(|| request.argv.to_owned()),
            started: self.started,
            is_replayed: caller.is_replay(),
            has_written: false,
            is_killed: false,
        }
    }

    pub(super) fn stop(self, node: &mut Node) {
        if let Some(busy) = node.scripting.busy.take() {
            let elapsed_ms = time::since(self.started).as_millis();
            tracing::warn!(elapsed_ms, killed = busy.is_killed, "The slow script has ended");
        }
    }
}

/// Refuses with `BUSY`, unless the intent has `ALLOW_BUSY`. The node still gives its ID, without
/// which no new link from a proxy or another node would open.
#[inline]
pub(crate) fn check_not_busy(node: &Node, cmd: Cmd, intent: Intent) -> CommandResult {
    match &node.scripting.busy {
        Some(busy) if !intent.has(Flags::ALLOW_BUSY) && cmd != Cmd::ClusterMyid => {
            Err(busy.error())
        }
        _ => Ok(()),
    }
}

/// `SCRIPT KILL` and `FUNCTION KILL`, each for its own kind.
pub(super) fn kill(node: &mut Node, call: &mut Call) -> CommandResult {
    if node.scripting.busy.is_none() && crate::mesh::kill_slow_scripts(node) {
        call.reply.ok();
        return Ok(());
    }
    let busy = node.scripting.busy.as_mut();
    let busy = busy.ok_or(Error::new("NOTBUSY No scripts in execution right now."))?;
    if busy.is_replayed {
        return Err(IS_REPLAYED);
    }
    if busy.has_written {
        return Err(HAS_WRITTEN);
    }
    if busy.function_call.is_some() != (call.args.spec().id == Cmd::FunctionKill) {
        return Err(busy.error());
    }
    busy.is_killed = true;
    call.reply.ok();
    Ok(())
}

/// The `running_script` of `FUNCTION STATS`.
pub(super) fn describe_function(node: &Node, reply: &mut Reply) -> CommandResult {
    let Some(busy) = &node.scripting.busy else {
        reply.null();
        return Ok(());
    };
    let argv = busy.function_call.as_ref().ok_or(BUSY_SCRIPT)?.argv();
    reply.map(3);
    reply.bulk("name");
    reply.bulk(&argv[1]);
    reply.bulk("command");
    reply.array(argv.len());
    argv.iter().for_each(|word| reply.bulk(word));
    reply.bulk("duration_ms");
    reply.count(time::since(busy.started).as_millis() as usize);
    Ok(())
}
