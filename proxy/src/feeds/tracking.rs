//! `CLIENT TRACKING` and its companions: what each client wants to be told of.

use slotmesh_protocol::command::{Cmd, Flags, Spec};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply};
use slotmesh_protocol::tracking::{Asked, NO_SUCH_TARGET, Options, describe, make_exception};

use super::script_reads::ScriptReads;
use crate::commands::{Outcome, on_or_off};
use crate::routes::Dialect;
use crate::session::{ClientKey, Session};
use crate::task::Cx;
use crate::worker::Worker;

/// A redirection is to a client's ID.
pub(crate) type Tracking = Options<u64>;

impl Session {
    /// The ID that invalidations go to: 0 for the client itself, and -1 if it is not tracking.
    pub(crate) fn redirection(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.unwrap_or(0) as i64)
    }
}

pub(crate) async fn set_tracking(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let asked = Asked::parse(argv.argv().skip(3))?;
    let redirect = asked.redirect.map(|id| id as u64);
    if let Some(id) = redirect {
        let found =
            cx.ask_workers(move |worker| Vec::from_iter(worker.clients_by_id.get(&id).map(|_| 1)));
        if found.await.concat().is_empty() {
            return Err(NO_SUCH_TARGET.into());
        }
    }
    if !on_or_off(&argv.argv()[2])? {
        cx.with(|worker, client| worker.stop_tracking(client)).await;
        return Ok(cx.reply(Reply::ok));
    }
    if asked.skips_own_writes && cx.routes().dialect != Dialect::Mesh {
        return Err("ERR NOLOOP through the proxy needs slotmesh nodes".into());
    }
    let started = cx.with(move |worker, client| {
        let session = &mut worker.sessions[client];
        session.tracking = Some(Box::new(asked.turn_on(session.tracking.as_deref(), redirect)?));
        worker.start_tracking(client);
        Outcome::Ok(worker.settings.connect_timeout)
    });
    // A feed that starts later than this invalidates everything when it does.
    cx.until(|worker, _| worker.tracker.is_complete(), started.await?).await;
    Ok(cx.reply(Reply::ok))
}

pub(crate) fn set_caching(
    worker: &mut Worker,
    client: ClientKey,
    argv: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    make_exception(worker.sessions[client].tracking.as_deref_mut(), &argv[2])?;
    reply.ok();
    Ok(())
}

pub(crate) fn get_redirection(
    worker: &mut Worker,
    client: ClientKey,
    _: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    reply.integer(worker.sessions[client].redirection());
    Ok(())
}

pub(crate) fn describe_tracking(
    worker: &mut Worker,
    client: ClientKey,
    _: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    let session = &worker.sessions[client];
    describe(session.tracking.as_deref(), session.redirection(), reply);
    Ok(())
}

impl Worker {
    /// Remembers the keys of a read. It has not left the proxy yet, so no later change is missed.
    pub(crate) fn track(&mut self, client: ClientKey, spec: &Spec, argv: Argv<'_>) {
        let session = &mut self.sessions[client];
        let (Some(tracking), Some(state)) =
            (&session.tracking, self.tracker.clients.get_mut(&client))
        else {
            return;
        };
        let (id, remembers) = (session.id, tracking.remembers_reads());
        let keys = spec.key_positions(argv).map(|(at, _)| &argv[at]);
        let reads = spec.flags.contains(Flags::READONLY) || spec.runs_script();
        state.has_read |= reads;
        if spec.runs_script() && remembers {
            state.script_reads = ScriptReads::Counted;
            self.tracker.note_script();
        }
        // Redis sends the invalidation of a client's own write before the next reply.
        if !spec.flags.contains(Flags::READONLY)
            && keys.clone().any(|key| self.tracker.has_reader(key, id))
        {
            session.order.close();
        }
        // Where nodes do not report what a script reads, its declared keys must do.
        if reads && remembers && !(spec.runs_script() && self.learns_script_reads()) {
            keys.for_each(|key| self.remember_reader(id, key));
        }
    }

    /// `CLIENT CACHING` lasts for one command other than `CLIENT`, or for one transaction. The spec
    /// is `None` for a command that is not known.
    pub(crate) fn end_caching_choice(&mut self, client: ClientKey, spec: Option<&Spec>) {
        let session = &mut self.sessions[client];
        if let Some(tracking) = &mut session.tracking
            && session.transaction.is_none()
            && spec.and_then(Spec::parent).is_none_or(|parent| parent.id != Cmd::Client)
        {
            tracking.has_exception = false;
        }
    }
}
