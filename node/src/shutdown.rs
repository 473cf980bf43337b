//! Stopping the node, for `SHUTDOWN` or a signal, without losing a write.
//!
//! Writes are paused, a master of a cluster hands over to a replica, replicas catch up, and the
//! data is saved. All but the last end at `shutdown-timeout`. If the save fails, the node stays up.

use std::time::Instant;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::ShutdownFlags;
use slotmesh_host::process;
use slotmesh_protocol::command::Cmd;

use crate::clients::{self, ClientId, Suspension};
use crate::dispatch::{Call, Family, Intent};
use crate::host::Signal;
use crate::node::Node;
use crate::pause::{self, Extent, Purpose};
use crate::{cluster, mesh, persistence, replication, scripting};

pub(crate) const HANDLERS: Family = &[(Cmd::Shutdown, shutdown)];

const FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

#[derive(Default)]
pub(crate) enum Shutdown {
    #[default]
    NotAsked,
    Draining {
        flags: ShutdownFlags,
        deadline: Option<Instant>,
        askers: Vec<ClientId>,
    },
    Complete,
}

impl Shutdown {
    pub(crate) fn is_complete(&self) -> bool {
        matches!(self, Shutdown::Complete)
    }

    /// How much longer a shutdown that has begun will wait.
    pub(crate) fn time_left(&self, now: Instant) -> Option<std::time::Duration> {
        let Shutdown::Draining { deadline, .. } = self else { return None };
        Some(deadline.unwrap_or(now).saturating_duration_since(now))
    }
}

pub(crate) fn on_signals(node: &mut Node) {
    let flags = match node.net.signals.take() {
        Some(Signal::Terminate) => node.settings.shutdown_on_sigterm,
        Some(Signal::Interrupt) => node.settings.shutdown_on_sigint,
        None => return,
    };
    tracing::info!("Received a signal to shut down");
    begin(node, flags, None);
}

fn shutdown(node: &mut Node, call: &mut Call) -> CommandResult {
    let (mut flags, mut aborts) = (ShutdownFlags::default(), false);
    while let Some(word) = call.args.keyword() {
        match word.upper() {
            b"NOSAVE" if flags.save != Some(true) => flags.save = Some(false),
            b"SAVE" if flags.save != Some(false) => flags.save = Some(true),
            b"NOW" => flags.now = true,
            b"FORCE" => flags.force = true,
            b"ABORT" => aborts = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if aborts && flags != ShutdownFlags::default() {
        return Err(Error::SYNTAX);
    }
    if aborts {
        return abort(node).map(|()| call.reply.ok());
    }
    if !call.caller.may_wait() {
        return Err(Error::new("ERR SHUTDOWN is not allowed here"));
    }
    if flags.save != Some(false) {
        scripting::check_not_busy(node, Cmd::Shutdown, Intent::empty())?;
    }
    let asker = clients::suspend(node, call.caller, Suspension::Work, None);
    begin(node, flags, Some(asker));
    Ok(())
}

fn begin(node: &mut Node, flags: ShutdownFlags, asker: Option<ClientId>) {
    let mut deadline = node.clock.after_ms(node.settings.shutdown_timeout * 1000);
    let mut askers = Vec::from_iter(asker);
    match &mut node.shutdown {
        Shutdown::Complete => return,
        Shutdown::Draining { deadline: earlier, askers: others, .. } => {
            deadline = *earlier;
            askers.append(others);
        }
        Shutdown::NotAsked => {}
    }
    node.shutdown = Shutdown::Draining { flags, deadline, askers };
    pause::begin(node, Purpose::Shutdown, Extent::Writes, None);
}

fn abort(node: &mut Node) -> CommandResult {
    let Shutdown::Draining { askers, .. } = std::mem::take(&mut node.shutdown) else {
        return Err(Error::new("ERR No shutdown in progress."));
    };
    tracing::warn!("Not shutting down after all");
    pause::lift(node, Purpose::Shutdown);
    askers.into_iter().for_each(|id| clients::resume(node, id, |reply| reply.error(FAILED)));
    Ok(())
}

pub(crate) fn turn(node: &mut Node) {
    let Shutdown::Draining { flags, deadline, .. } = node.shutdown else { return };
    let is_late = deadline.is_some_and(|deadline| deadline <= node.clock.now());
    if !(flags.now || is_late || is_drained(node)) {
        return;
    }
    match persistence::close(node, flags) {
        Err(cause) if !flags.force => {
            tracing::error!(%cause, "Cannot save the data");
            let _ = abort(node);
        }
        _ => {
            tracing::info!("Shut down");
            node.shutdown = Shutdown::Complete;
        }
    }
}

/// Ends the process from inside a script or load that may never return. Nothing can be saved
/// there, so this is only for `SHUTDOWN NOSAVE`, or while the files are still being loaded.
pub(crate) fn turn_meanwhile(node: &mut Node) {
    if let Shutdown::Draining { flags, .. } = node.shutdown
        && (flags.save == Some(false) || persistence::is_loading(node))
    {
        let _ = persistence::close(node, ShutdownFlags { save: Some(false), ..flags });
        tracing::info!("Shut down without saving");
        process::exit(0);
    }
}

fn is_drained(node: &mut Node) -> bool {
    mesh::is_quiet(node) && cluster::hand_over(node) && replication::replicas_have_all(node)
}
