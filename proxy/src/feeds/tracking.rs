//! `CLIENT TRACKING` and its companions: what each client wants to be told of.

use slotmesh_protocol::command::{Cmd, Flags, Spec};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply};

use crate::commands::{Outcome, SYNTAX_ERROR, integer, is, on_or_off, text};
use crate::routes::Dialect;
use crate::session::{ClientKey, Session};
use crate::task::Cx;
use crate::worker::Worker;

/// How many prefixes a client may track. Each change of a key is compared with all of them.
const MAX_PREFIXES: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Tracking {
    pub(super) redirect: Option<u64>,
    pub(super) redirect_is_broken: bool,
    pub(super) broadcast: bool,
    pub(super) prefixes: Vec<Vec<u8>>,
    pub(super) no_loop: bool,
    opt_in: bool,
    opt_out: bool,
    /// Whether `CLIENT CACHING` has made an exception of the next command.
    excepted: bool,
}

impl Tracking {
    fn parse(options: Argv<'_>) -> Outcome<Tracking> {
        let mut tracking = Tracking::default();
        let mut options = options.iter();
        while let Some(option) = options.next() {
            match text(option).to_ascii_lowercase().as_str() {
                "bcast" => tracking.broadcast = true,
                "optin" => tracking.opt_in = true,
                "optout" => tracking.opt_out = true,
                "noloop" => tracking.no_loop = true,
                "prefix" => tracking.prefixes.push(options.next().ok_or(SYNTAX_ERROR)?.to_vec()),
                "redirect" => {
                    let id = integer(options.next().ok_or(SYNTAX_ERROR)?)?;
                    if tracking.redirect.replace(id as u64).is_some() {
                        return Err(
                            "ERR A client can only redirect to a single other client".into()
                        );
                    }
                }
                _ => return Err(SYNTAX_ERROR.into()),
            }
        }
        Ok(tracking)
    }

    /// Checks the options against each other and against those in force, whose prefixes stay.
    fn succeed(mut self, current: Option<&Tracking>) -> Outcome<Tracking> {
        let switches = |mode: &str| {
            format!(
                "ERR You can't switch {mode} before disabling tracking for this client, and then \
                 re-enabling it with a different mode."
            )
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err("ERR PREFIX option requires BCAST mode to be enabled".into());
        } else if current.is_some_and(|current| current.broadcast != self.broadcast) {
            return Err(switches("BCAST mode on/off"));
        } else if self.broadcast && (self.opt_in || self.opt_out) {
            return Err("ERR OPTIN and OPTOUT are not compatible with BCAST".into());
        } else if self.opt_in && self.opt_out {
            return Err("ERR You can't use both OPTIN and OPTOUT".into());
        } else if current
            .is_some_and(|old| (old.opt_in && self.opt_out) || (old.opt_out && self.opt_in))
        {
            return Err(switches("OPTIN/OPTOUT mode"));
        }
        let mut prefixes = current.map(|current| current.prefixes.clone()).unwrap_or_default();
        if self.broadcast && self.prefixes.is_empty() {
            prefixes = vec![Vec::new()];
        }
        for prefix in self.prefixes {
            if let Some(other) = prefixes
                .iter()
                .find(|other| other.starts_with(&prefix) || prefix.starts_with(other))
            {
                return Err(format!(
                    "ERR Prefix '{}' overlaps with an existing prefix '{}'. Prefixes for a single \
                     client must not overlap.",
                    text(&prefix),
                    text(other)
                ));
            } else if prefixes.len() == MAX_PREFIXES {
                return Err(format!("ERR a client can track at most {MAX_PREFIXES} prefixes"));
            }
            prefixes.push(prefix);
        }
        self.prefixes = prefixes;
        Ok(self)
    }

    /// Whether the keys that the client reads next are to be remembered.
    fn remembers_reads(&self) -> bool {
        !self.broadcast && if self.opt_in { self.excepted } else { !self.excepted }
    }
}

impl Session {
    /// The ID that invalidations go to: 0 for the client itself, and -1 if it is not tracking.
    pub(crate) fn redirection(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.unwrap_or(0) as i64)
    }
}

pub(crate) async fn set_tracking(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let tracking = Tracking::parse(argv.argv().skip(3))?;
    if let Some(id) = tracking.redirect {
        let found =
            cx.ask_workers(move |worker| Vec::from_iter(worker.clients_by_id.get(&id).map(|_| 1)));
        if found.await.concat().is_empty() {
            return Err("ERR The client ID you want redirect to does not exist".into());
        }
    }
    if !on_or_off(&argv.argv()[2])? {
        cx.with(|worker, client| worker.stop_tracking(client)).await;
        return Ok(cx.reply(Reply::ok));
    }
    if tracking.no_loop && cx.routes().dialect != Dialect::Mesh {
        return Err("ERR NOLOOP through the proxy needs slotmesh nodes".into());
    }
    let started = cx.with(|worker, client| {
        let session = &mut worker.sessions[client];
        session.tracking = Some(Box::new(tracking.succeed(session.tracking.as_deref())?));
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
    let tracking = worker.sessions[client].tracking.as_mut().ok_or(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    )?;
    let (is_valid, choice, mode) = match &argv[2] {
        word if is(word, "yes") => (tracking.opt_in, "YES", "OPTIN"),
        word if is(word, "no") => (tracking.opt_out, "NO", "OPTOUT"),
        _ => return Err(SYNTAX_ERROR.into()),
    };
    if !is_valid {
        return Err(format!(
            "ERR CLIENT CACHING {choice} is only valid when tracking is enabled in {mode} mode."
        ));
    }
    tracking.excepted = true;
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
    let tracking = session.tracking.as_deref().cloned().unwrap_or_default();
    let flags = [
        ("on", session.tracking.is_some()),
        ("off", session.tracking.is_none()),
        ("bcast", tracking.broadcast),
        ("optin", tracking.opt_in),
        ("caching-yes", tracking.opt_in && tracking.excepted),
        ("optout", tracking.opt_out),
        ("caching-no", tracking.opt_out && tracking.excepted),
        ("noloop", tracking.no_loop),
        ("broken_redirect", tracking.redirect_is_broken),
    ];
    let flags = flags.iter().filter(|(_, is_set)| *is_set);
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.clone().count());
    flags.for_each(|(flag, _)| reply.bulk(flag));
    reply.bulk("redirect");
    reply.integer(session.redirection());
    reply.bulk("prefixes");
    reply.array(tracking.prefixes.len());
    tracking.prefixes.iter().for_each(|prefix| reply.bulk(prefix));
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
            tracking.excepted = false;
        }
    }
}
