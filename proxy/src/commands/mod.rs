//! Sorts requests: those that go to a node as they are, and those that the proxy has a plan for.

mod clients;
mod config;
mod connection;
mod debug;
mod fanout;
mod info;
mod migrate;
mod reports;
mod scan;
mod scripts;
mod server;
mod transaction;
mod wait;
mod watch;

pub(crate) use clients::{describe as describe_client, on_or_off};
use slotmesh_protocol::command::{self, Cmd, Flags, Group, LookupError, Route, Spec};
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, OwnedArgv, ProtocolError, Reply};
pub(crate) use transaction::Transaction;
pub(crate) use wait::Written;
pub(crate) use watch::Watches;

use crate::access;
use crate::feeds::Topic;
use crate::session::{ClientKey, FollowUp, Life, ReplyMode};
use crate::task::Cx;
use crate::worker::Worker;

pub(crate) const SYNTAX_ERROR: &str = "ERR syntax error";
pub(crate) const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

/// Whether a request was taken up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Flow {
    Taken,
    /// Nothing was done. It is offered again when the client is next served.
    Later,
}

/// The error is the reply, code first.
pub(crate) type Outcome<T = ()> = Result<T, String>;

/// A command that is answered on the spot.
pub(crate) type Local = fn(&mut Worker, ClientKey, Argv<'_>, &mut Reply) -> Outcome;

pub(crate) fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

pub(crate) fn integer(word: &[u8]) -> Outcome<i64> {
    parse_i64(word).ok_or_else(|| NOT_AN_INTEGER.into())
}

pub(crate) fn text(word: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(word)
}

/// For a subcommand whose arguments the command table does not check.
fn subcommand_error(argv: Argv<'_>) -> String {
    let (command, word) = (text(&argv[0]).to_ascii_uppercase(), text(&argv[1]));
    let word = String::from_iter(word.chars().take(128));
    format!("ERR unknown subcommand or wrong number of arguments for '{word}'. Try {command} HELP.")
}

impl Worker {
    /// Takes up one request, whose bytes are `request`.
    #[inline]
    pub(crate) fn dispatch(&mut self, client: ClientKey, argv: Argv<'_>, request: &[u8]) -> Flow {
        let spec = match command::lookup(argv) {
            Ok(spec) if spec.group != Group::Mesh => spec,
            Ok(_) => return self.reject(client, argv, LookupError::UnknownCommand),
            Err(error) => return self.reject(client, argv, error),
        };
        if !self.sessions[client].login.has_every_right()
            && let Some(flow) = self.guard(client, spec, argv)
        {
            if flow == Flow::Taken {
                self.end_caching_choice(client, Some(spec));
            }
            return flow;
        }
        let session = &self.sessions[client];
        let is_plain = request[0] == b'*'
            && session.transaction.is_none()
            && session.listener.is_none()
            && session.tracking.is_none()
            && !session.replies.is_discarding()
            && self.routes.is_known();
        if is_plain {
            self.route(client, spec, argv, request)
        } else {
            self.screen(client, spec, argv)
        }
    }

    /// Applies the rules of the client's state, and puts an inline request in the usual form.
    #[inline(never)]
    fn screen(&mut self, client: ClientKey, spec: &'static Spec, argv: Argv<'_>) -> Flow {
        if spec.id == Cmd::RestoreAsking {
            // A cluster's node sends it for MIGRATE, and a standalone server has no slot to ask for.
            let plain = OwnedArgv::from_iter([&b"RESTORE"[..]].into_iter().chain(argv.skip(1)));
            return self.screen(client, Cmd::Restore.spec(), plain.argv());
        }
        let session = &mut self.sessions[client];
        if session.replies.is_discarding() && session.transaction.is_none() {
            // Nobody is left to be told what a read finds, or to be given what a pop takes.
            if spec.flags.contains(Flags::READONLY) {
                return Flow::Taken;
            } else if spec.flags.contains(Flags::BLOCKING) {
                session.life = Life::Closing;
                return Flow::Taken;
            }
        }
        if !self.has_own_messages(client)
            || (spec.id == Cmd::Reset && !self.has_unsubscribed(client))
        {
            return Flow::Later;
        }
        if let Some(error) = self.objection(client, spec) {
            self.fail_transaction(client);
            self.refuse(client, Some(spec.id), error);
            self.end_caching_choice(client, Some(spec));
            return Flow::Taken;
        }
        let needs_no_node = spec.group == Group::Connection
            && spec.route == Route::Proxy
            && !matches!(spec.id, Cmd::Select | Cmd::ClientTracking)
            && !self.awaits_users(client, spec, argv);
        if !self.routes.is_known() && !needs_no_node {
            return self.await_routes(client, spec);
        }
        if self.sessions[client].transaction.is_some() && spec.is_queued() {
            self.expect_own_messages(client, spec, argv);
            return self.queue(client, spec, argv);
        }
        if !self.is_ready_to_track(client, spec) {
            return Flow::Later;
        }
        let mut request = self.pools.replies.take();
        argv.encode(&mut request);
        let flow = self.route(client, spec, argv, &request);
        self.pools.replies.give(request);
        if flow == Flow::Taken {
            self.expect_own_messages(client, spec, argv);
            self.track(client, spec, argv);
            self.end_caching_choice(client, Some(spec));
        }
        flow
    }

    fn objection(&self, client: ClientKey, spec: &Spec) -> Option<String> {
        use Cmd::*;
        let session = &self.sessions[client];
        let suits_subscriber =
            matches!(spec.id, Ping | Quit | Reset) || Topic::of(spec.id).is_some();
        if session.hears_only_messages() && !suits_subscriber && session.agenda.is_empty() {
            Some(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / \
                 RESET are allowed in this context",
                spec.name
            ))
        } else if session.is_monitor()
            && spec.flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE)
        {
            Some("ERR Replica can't interact with the keyspace".into())
        } else {
            None
        }
    }

    /// Holds a request until a seed has said what kind of cluster this is.
    pub(crate) fn await_routes(&mut self, client: ClientKey, spec: &Spec) -> Flow {
        let deadline = self.sessions[client].last_active + self.settings.failover_hold;
        if self.now < deadline {
            self.wake_at(client, deadline);
            return Flow::Later;
        }
        self.refuse(
            client,
            Some(spec.id),
            "CLUSTERDOWN the proxy has not reached any of its seeds",
        );
        Flow::Taken
    }

    #[inline]
    fn route(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        request: &[u8],
    ) -> Flow {
        match spec.route {
            Route::Key if spec.group != Group::Scripting => {
                self.forward(client, spec, argv, request)
            }
            Route::Split => self.forward_split(client, spec, argv, request),
            _ => self.route_special(client, spec, argv, request),
        }
    }

    #[inline(never)]
    fn route_special(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        request: &[u8],
    ) -> Flow {
        use Cmd::*;
        if let Some(error) = server::refusal(spec, argv) {
            self.refuse(client, Some(spec.id), error);
            return Flow::Taken;
        }
        if let Some((topic, subscribing)) = Topic::of(spec.id) {
            return self
                .plan(client, spec, argv, move |cx, argv| topic.change(cx, argv, subscribing));
        }
        match spec.id {
            // A monitor must not see these before the requests ahead of them.
            Ping | Echo if self.is_monitored() && !self.settle(client) => Flow::Later,
            Ping => self.answer(client, spec, argv, connection::ping),
            Echo => self.answer(client, spec, argv, connection::echo),
            Multi => self.answer(client, spec, argv, transaction::multi),
            Exec => self.exec_in_view(client, spec, argv),
            ClientNoTouch => self.plan(client, spec, argv, clients::set_no_touch),
            Eval | EvalRo => self.forward_script(client, spec, argv, request),
            Watch => self.plan(client, spec, argv, watch::watch),
            Wait | Waitaof => self.plan(client, spec, argv, wait::wait),
            Scan => self.plan(client, spec, argv, scan::scan),
            Info => self.plan(client, spec, argv, info::info),
            Randomkey => self.plan(client, spec, argv, |cx, _| fanout::random_key(cx)),
            SlowlogGet => self.plan(client, spec, argv, fanout::slow_log),
            ScriptLoad | ScriptFlush => self.plan(client, spec, argv, scripts::change_cache),
            Monitor => self.plan(client, spec, argv, |cx, _| crate::feeds::monitor(cx)),
            ClientList => self.plan(client, spec, argv, clients::list),
            ClientKill => self.plan(client, spec, argv, clients::kill),
            ClientUnblock => self.plan(client, spec, argv, clients::unblock),
            ClientTracking => self.plan(client, spec, argv, crate::feeds::set_tracking),
            AclLog => self.plan(client, spec, argv, access::show_log),
            AclSave => self.plan(client, spec, argv, access::save),
            ConfigGet => self.plan(client, spec, argv, config::get),
            ConfigSet => self.plan(client, spec, argv, config::set),
            ConfigRewrite => self.plan(client, spec, argv, config::rewrite),
            Debug => self.plan(client, spec, argv, debug::debug),
            Migrate => self.plan(client, spec, argv, migrate::migrate),
            RestoreAsking => self.screen(client, spec, argv),
            MemoryStats | LatencyHistogram | LatencyLatest | LatencyHistory | LatencyGraph => {
                self.plan(client, spec, argv, move |cx, argv| reports::merged(cx, spec, argv))
            }
            AclSetuser | AclDeluser | AclLoad => {
                self.plan(client, spec, argv, move |cx, argv| access::change(cx, spec, argv))
            }
            // The hub has every subscriber.
            PubsubChannels | PubsubNumpat | PubsubNumsub | AclCat | AclGenpass => {
                self.forward(client, spec, argv, request)
            }
            _ => match spec.route {
                Route::AllMasters | Route::AllNodes => {
                    self.plan(client, spec, argv, move |cx, argv| fanout::spread(cx, spec, argv))
                }
                Route::Proxy | Route::Refused => self.answer_when_settled(client, spec, argv),
                _ => self.forward(client, spec, argv, request),
            },
        }
    }

    /// Runs `EXEC`, and shows it to monitors if no node gets it.
    fn exec_in_view(&mut self, client: ClientKey, spec: &Spec, argv: Argv<'_>) -> Flow {
        let session = &self.sessions[client];
        let (was_open, calls) = (session.transaction.is_some(), session.calls_in_flight);
        let flow = self.exec(client);
        let session = &self.sessions[client];
        if flow == Flow::Taken && session.calls_in_flight == calls && !session.recovery.is_holding()
        {
            if was_open {
                self.show_unsent_multi(client);
            }
            self.show_monitors(client, spec, argv);
        }
        flow
    }

    /// Runs a command as a task.
    fn plan<F: Future<Output = Outcome<Vec<u8>>> + 'static>(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        body: impl FnOnce(Cx, OwnedArgv) -> F,
    ) -> Flow {
        if !self.settle(client) {
            return Flow::Later;
        }
        self.show_monitors(client, spec, argv);
        self.start_task(client, Some(spec.id), |cx| {
            let outcome = body(cx, argv.to_owned());
            async {
                outcome.await.unwrap_or_else(|error| {
                    let mut reply = Reply::default();
                    reply.error(error);
                    reply.into_bytes()
                })
            }
        })
    }

    /// Whether a client has nothing under way. If it has, it is served again when that has ended.
    pub(crate) fn settle(&mut self, client: ClientKey) -> bool {
        let session = &mut self.sessions[client];
        if !session.is_settled() {
            session.order.close();
        }
        session.is_settled()
    }

    /// These may change the state that requests under way were sent in, so they wait for them.
    fn answer_when_settled(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
    ) -> Flow {
        if !self.settle(client) {
            return Flow::Later;
        }
        let local = connection::handler(spec.id)
            .or_else(|| clients::handler(spec.id))
            .or_else(|| access::handler(spec.id));
        self.answer(client, spec, argv, local.unwrap_or(server::describe))
    }

    fn answer(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        local: Local,
    ) -> Flow {
        self.sessions[client].last_command = Some(spec.id);
        let mut reply = self.new_reply(client);
        let outcome = local(self, client, argv, &mut reply);
        match (spec.id, outcome.is_ok()) {
            // It is shown when the transaction ends.
            (Cmd::Multi, true) => {}
            (Cmd::Discard, true) => {
                self.show_unsent_multi(client);
                self.show_monitors(client, spec, argv);
            }
            _ => self.show_monitors(client, spec, argv),
        }
        if let Err(error) = outcome {
            reply.clear();
            reply.error(error);
        }
        let skips_next =
            spec.id == Cmd::ClientReply && self.sessions[client].reply_mode == ReplyMode::SkipNext;
        self.respond(client, Some(spec.id), reply);
        if skips_next {
            self.sessions[client].reply_mode = ReplyMode::SkipNext;
        }
        Flow::Taken
    }

    #[cold]
    fn reject(&mut self, client: ClientKey, argv: Argv<'_>, error: LookupError) -> Flow {
        let Some(name) = argv.get(0) else { return Flow::Taken };
        self.counters.events.bad_requests.add(1);
        // To a client, the commands between proxies and nodes do not exist.
        let error = if is(name, "mesh") { LookupError::UnknownCommand } else { error };
        if is(name, "post") || is(name, "host:") {
            self.drop_client(client, "it sent HTTP, as a web page that attacks Redis does");
        } else if error == LookupError::Arity(Cmd::Exec) {
            self.abort_transaction(client, &error.message(argv)[b"ERR ".len()..]);
        } else {
            self.fail_transaction(client);
            self.refuse(client, error.spec().map(|spec| spec.id), error.message(argv));
        }
        self.end_caching_choice(client, error.spec());
        Flow::Taken
    }

    /// Answers bytes that are not RESP, and closes the connection after the replies before that.
    #[cold]
    pub(crate) fn reject_stream(&mut self, client: ClientKey, error: ProtocolError) {
        self.counters.events.bad_requests.add(1);
        self.refuse(client, None, format!("ERR {error}"));
        self.sessions[client].life = Life::Closing;
    }

    /// Takes the steps on a client's agenda, and says whether it got through them.
    pub(crate) fn follow_agenda(&mut self, client: ClientKey) -> bool {
        while self.settle(client) {
            match self.sessions[client].agenda.pop_front() {
                None => return true,
                Some(FollowUp::Emit(_)) if self.sessions[client].reply_mode == ReplyMode::Off => {}
                Some(FollowUp::Emit(bytes)) => self.emit_held(client, &bytes),
                Some(FollowUp::Release(messages)) => {
                    self.sessions[client].replies.waiting_bytes -= messages.len();
                    self.emit_held(client, &messages);
                }
                Some(FollowUp::Run(command)) => {
                    let mut request = Vec::new();
                    command.argv().encode(&mut request);
                    if self.dispatch(client, command.argv(), &request) == Flow::Later {
                        self.sessions[client].agenda.push_front(FollowUp::Run(command));
                        return false;
                    }
                }
            }
        }
        false
    }
}
