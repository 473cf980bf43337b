//! `CLIENT TRACKING` and its companions: what each client wants to be told of.

use slotmesh_protocol::command::{Cmd, Flags, Spec};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply};
use slotmesh_protocol::tracking::{Asked, NO_SUCH_TARGET, Options, describe, make_exception};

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
        let session = &self.sessions[client];
        let reads = spec.flags.contains(Flags::READONLY)
            || matches!(spec.id, Cmd::Eval | Cmd::Evalsha | Cmd::Fcall);
        if reads && session.tracking.as_ref().is_some_and(|tracking| tracking.remembers_reads()) {
            let id = session.id;
            spec.key_positions(argv).for_each(|(at, _)| self.remember_reader(id, &argv[at]));
        }
    }

    /// `CLIENT CACHING` lasts for one command, or for one transaction.
    pub(crate) fn end_caching_choice(&mut self, client: ClientKey, spec: &Spec) {
        let session = &mut self.sessions[client];
        if let Some(tracking) = &mut session.tracking
            && session.transaction.is_none()
            && spec.id != Cmd::ClientCaching
        {
            tracking.has_exception = false;
        }
    }
}
