//! `MULTI` and `EXEC`. The proxy queues the commands and sends them as one request, so neither
//! its death nor the client's can leave half a transaction.

use std::collections::{BTreeMap, BTreeSet};

use slotmesh_protocol::acl::Occasion;
use slotmesh_protocol::command::{Cmd, Flags, Group, Route, Spec};
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{
    Argv, Header, OwnedArgv, Reply, encode_command, frame_len, write_bulk, write_header,
};

use super::{Flow, Outcome, Watches, connection, fanout, server};
use crate::forward::{CROSSSLOT, Channel, Effect, Plan, Reach, Refusal, Target};
use crate::routes::{Dialect, Routes};
use crate::session::{ClientKey, FollowUp, Order};
use crate::task::{Cx, Request, is_error};
use crate::worker::Worker;

/// What a command or argument is reckoned to add to a transaction besides its bytes.
const FRAMING_BYTES: usize = 32;
const SCRIPT_AMONG_USERS: &str = "EXECABORT Transaction discarded because of: it has a script of \
    a user with limited rights, and commands of another user";

#[derive(Default)]
pub(crate) struct Transaction {
    commands: Vec<(&'static Spec, OwnedArgv)>,
    /// The replies of those that their user may no longer run, by their places.
    denials: BTreeMap<usize, Vec<u8>>,
    /// Whose rules the nodes must apply to what its scripts call.
    binding: Binding,
    bytes: usize,
    /// Whether a command was refused instead of queued.
    failed: bool,
    /// Whether it began in front of nodes that can run any command across shards.
    is_coordinated: bool,
}

#[derive(Default)]
enum Binding {
    #[default]
    None,
    Rules(Vec<u8>),
    /// A node binds a whole transaction to one user's rules, and an `AUTH` in this one calls for two.
    Conflict,
}

impl Transaction {
    pub(super) fn len(&self) -> usize {
        self.commands.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    fn for_nodes(&self) -> impl Iterator<Item = (&'static Spec, Argv<'_>)> {
        let allowed =
            self.commands.iter().enumerate().filter(|(at, _)| !self.denials.contains_key(at));
        let commands = allowed.map(|(_, (spec, argv))| (*spec, argv.argv()));
        commands.filter(|(spec, _)| runs_on_nodes(spec, self.is_coordinated))
    }

    pub(crate) fn has(&self, test: impl Fn(&Spec) -> bool) -> bool {
        self.commands.iter().any(|(spec, _)| test(spec))
    }

    fn reach(&self, watches: Option<&Watches>, routes: &Routes) -> Reach {
        let mut reach = Reach::default();
        self.for_nodes().for_each(|(spec, argv)| reach.add_command(spec, argv, routes));
        let watched = watches.into_iter().flat_map(|watches| &watches.keys);
        watched.for_each(|(_, key)| reach.add(routes.slot_of(key), routes));
        let is_global = self.for_nodes().any(|(spec, _)| {
            spec.id == Cmd::Scan || (spec.route == Route::AllMasters && spec.id != Cmd::ScriptLoad)
        });
        reach.many_slots |= (is_global && routes.dialect != Dialect::Standalone)
            || watches.is_some_and(|watches| watches.spans_slots);
        reach
    }

    /// `MESH EXEC`, with the watched keys and then each command behind its length.
    fn encode_for_mesh(&self, watches: Option<&Watches>) -> Vec<u8> {
        let watched = || watches.into_iter().flat_map(|watches| &watches.keys);
        let write_number = |out: &mut Vec<u8>, number: usize| {
            write_bulk(out, itoa::Buffer::new().format(number).as_bytes());
        };
        let arguments: usize = self.for_nodes().map(|(_, argv)| 1 + argv.len()).sum();
        let mut out = Vec::with_capacity(self.bytes + FRAMING_BYTES);
        write_header(&mut out, b'*', 3 + 2 * watched().count() + arguments);
        write_bulk(&mut out, b"MESH");
        write_bulk(&mut out, b"EXEC");
        write_number(&mut out, watched().count());
        for (db, key) in watched() {
            write_number(&mut out, usize::from(*db));
            write_bulk(&mut out, key);
        }
        for (_, argv) in self.for_nodes() {
            write_number(&mut out, argv.len());
            argv.iter().for_each(|argument| write_bulk(&mut out, argument));
        }
        out
    }

    /// `MULTI` to `EXEC`, and the number of commands before the last.
    fn encode_for_stock(&self, db: u16) -> (Vec<u8>, u32) {
        let mut out = Vec::with_capacity(self.bytes + FRAMING_BYTES);
        encode_command(&mut out, &[b"MULTI"]);
        let queued = self.for_nodes().map(|(_, argv)| argv.encode(&mut out)).count();
        let selects = self.has(|spec| spec.id == Cmd::Select);
        if selects {
            // Others use the connection next.
            encode_command(&mut out, &[b"SELECT", db.to_string().as_bytes()]);
        }
        encode_command(&mut out, &[b"EXEC"]);
        (out, 1 + queued as u32 + u32::from(selects))
    }

    /// Lays out `EXEC`'s reply from the node's, with the proxy's own commands run in their places.
    /// Also gives the database that is selected at the end, if any is.
    fn interleave(mut self, reply: &[u8]) -> Option<(Vec<FollowUp>, Option<u16>)> {
        let header = Header::parse(reply).ok()??;
        if header.kind != b'*' || reply.starts_with(b"*-") {
            return None;
        }
        let (mut rest, mut db) = (&reply[header.len..], None);
        let mut opening = Vec::new();
        write_header(&mut opening, b'*', self.len());
        let mut steps = vec![FollowUp::Emit(opening)];
        let mut has_flushed_scripts = false;
        for (at, (spec, argv)) in self.commands.into_iter().enumerate() {
            if let Some(denial) = self.denials.remove(&at) {
                steps.push(FollowUp::Emit(denial));
                continue;
            }
            if !runs_on_nodes(spec, self.is_coordinated) {
                has_flushed_scripts |= spec.id == Cmd::ScriptFlush;
                steps.push(FollowUp::Run(without_waiting(spec, argv)));
                continue;
            }
            let item = rest.split_off(..frame_len(rest).ok()??)?;
            if spec.id == Cmd::Select && !is_error(item) {
                db = parse_i64(&argv.argv()[1]).and_then(|db| db.try_into().ok());
            }
            match steps.last_mut() {
                // The flush comes after the atomic step, and would undo it.
                _ if has_flushed_scripts && spec.id == Cmd::ScriptLoad => {
                    steps.push(FollowUp::Run(argv))
                }
                Some(FollowUp::Emit(bytes)) => bytes.extend_from_slice(item),
                _ => steps.push(FollowUp::Emit(item.to_vec())),
            }
        }
        Some((steps, db))
    }
}

/// Whether a queued command is part of the atomic step. The proxy runs the others right after it.
fn runs_on_nodes(spec: &Spec, is_coordinated: bool) -> bool {
    use Cmd::*;
    match spec.id {
        Publish | Select | Ping | Echo | Time | Randomkey | ScriptLoad => true,
        Scan | PubsubChannels | PubsubNumsub | PubsubNumpat | PubsubShardchannels
        | PubsubShardnumsub | ScriptExists | FunctionLoad | FunctionDelete | FunctionFlush
        | FunctionRestore | FunctionList | FunctionDump => is_coordinated,
        id => matches!(spec.route, Route::Key | Route::Split) || fanout::is_global(id),
    }
}

/// Nothing waits inside a transaction.
fn without_waiting(spec: &Spec, argv: OwnedArgv) -> OwnedArgv {
    if !matches!(spec.id, Cmd::Wait | Cmd::Waitaof) {
        return argv;
    }
    let argv = argv.argv();
    argv.take(argv.len() - 1).iter().chain([&b"1"[..]]).collect()
}

pub(super) fn multi(
    worker: &mut Worker,
    client: ClientKey,
    _: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    let transaction = &mut worker.sessions[client].transaction;
    if transaction.is_some() {
        return Err("ERR MULTI calls can not be nested".into());
    }
    let is_coordinated = worker.routes.dialect == Dialect::Mesh;
    *transaction = Some(Box::new(Transaction { is_coordinated, ..Transaction::default() }));
    reply.ok();
    Ok(())
}

pub(super) fn discard(
    worker: &mut Worker,
    client: ClientKey,
    _: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    worker.sessions[client].transaction.take().ok_or("ERR DISCARD without MULTI")?;
    worker.unwatch(client);
    reply.ok();
    Ok(())
}

impl Worker {
    /// Dooms the client's transaction, if it has one.
    pub(crate) fn fail_transaction(&mut self, client: ClientKey) {
        if let Some(transaction) = &mut self.sessions[client].transaction {
            **transaction = Transaction { failed: true, ..Transaction::default() };
        }
    }

    /// Answers an `EXEC` that is itself refused.
    pub(crate) fn abort_transaction(&mut self, client: ClientKey, cause: &[u8]) {
        self.sessions[client].transaction = None;
        self.unwatch(client);
        let error = [b"EXECABORT Transaction discarded because of: ", cause].concat();
        self.refuse(client, None, error);
    }

    /// Checks each command by the user that it will run as. The rights may have changed since it was
    /// queued, and an `AUTH` or `HELLO` before it may change the user.
    fn check_again(&mut self, client: ClientKey, transaction: &mut Transaction) {
        let own_login = self.sessions[client].login.clone();
        let (mut mandates, mut script_mandate) = (BTreeSet::new(), None);
        for (at, (spec, argv)) in transaction.commands.iter().enumerate() {
            if transaction.denials.contains_key(&at) {
                continue;
            }
            if let Err(error) = self.check_rights(client, spec, argv.argv(), Occasion::Exec) {
                let mut reply = Reply::default();
                reply.error(error);
                transaction.denials.insert(at, reply.into_bytes());
            } else if let Some(login) = connection::login_by(self, spec.id, argv.argv()) {
                self.sessions[client].login = login;
            } else if runs_on_nodes(spec, transaction.is_coordinated) {
                let mandate = self.mandate_of(client).map(<[u8]>::to_vec);
                script_mandate = script_mandate.or(mandate.clone().filter(|_| spec.runs_script()));
                mandates.insert(mandate);
            }
        }
        self.sessions[client].login = own_login;
        transaction.binding = match script_mandate {
            None => Binding::None,
            Some(_) if mandates.len() > 1 => Binding::Conflict,
            Some(rules) => Binding::Rules(rules),
        };
    }

    pub(super) fn queue(&mut self, client: ClientKey, spec: &'static Spec, argv: Argv<'_>) -> Flow {
        let mut reply = self.new_reply(client);
        match self.try_queue(client, spec, argv) {
            Ok(()) => reply.raw(b"+QUEUED\r\n"),
            Err(error) => {
                self.fail_transaction(client);
                reply.error(error);
            }
        }
        self.respond(client, None, reply);
        Flow::Taken
    }

    fn try_queue(&mut self, client: ClientKey, spec: &'static Spec, argv: Argv<'_>) -> Outcome {
        server::refusal(spec, argv).map_or(Ok(()), Err)?;
        if spec.flags.contains(Flags::NO_MULTI) {
            return Err("ERR Command not allowed inside a transaction".into());
        }
        let transaction = self.sessions[client].transaction.get_or_insert_default();
        if !transaction.failed {
            let argv = argv.to_owned();
            transaction.bytes += argv.byte_len() + (argv.argv().len() + 1) * FRAMING_BYTES;
            transaction.commands.push((spec, argv));
        }
        if transaction.bytes > self.settings.max_request_size / 2 {
            return Err("ERR the transaction exceeds half of max-request-size".into());
        }
        Ok(())
    }

    pub(super) fn exec(&mut self, client: ClientKey) -> Flow {
        let Some(mut transaction) = self.sessions[client].transaction.take() else {
            self.refuse(client, Some(Cmd::Exec), "ERR EXEC without MULTI");
            return Flow::Taken;
        };
        transaction.binding = Binding::None;
        if !self.sessions[client].login.has_every_right()
            || transaction.has(|spec| matches!(spec.id, Cmd::Auth | Cmd::Hello))
        {
            self.check_again(client, &mut transaction);
        }
        let is_simple = self.sessions[client].watches.is_none()
            && transaction.denials.is_empty()
            && !transaction.has(|spec| {
                !runs_on_nodes(spec, transaction.is_coordinated) || spec.id == Cmd::Select
            });
        if !is_simple && !self.settle(client) {
            self.sessions[client].transaction = Some(transaction);
            return Flow::Later;
        }
        let (request, reach) = match self.prepare_exec(client, &transaction) {
            Ok(prepared) => prepared,
            Err(reply) => {
                self.unwatch(client);
                self.respond(client, Some(Cmd::Exec), reply);
                return Flow::Taken;
            }
        };
        if !is_simple {
            self.note_reach(client, reach, request.plan.effect != Effect::Read);
            self.note_contents(client, &transaction);
            self.sessions[client].agenda.push_back(FollowUp::Release(Vec::new()));
            return self
                .start_task(client, Some(Cmd::Exec), |cx| finish_exec(cx, request, *transaction));
        }
        let publishes = transaction.has(|spec| spec.group == Group::PubSub);
        let order = match self.order_of(reach) {
            Order::Free | Order::InSlot if !publishes => Order::InSlot,
            _ => Order::Alone,
        };
        let commands = transaction.for_nodes().map(|(spec, _)| spec.id).collect();
        self.sessions[client].replies.expect_transaction(commands);
        let flow = self.start(client, Cmd::Exec, request.plan, reach, order, &request.bytes);
        match flow {
            Flow::Taken => self.note_contents(client, &transaction),
            Flow::Later => {
                self.sessions[client].replies.forget_expected_transaction();
                self.sessions[client].transaction = Some(transaction);
            }
        }
        flow
    }

    /// The request that runs a transaction, or else the reply that says why it does not run.
    fn prepare_exec(
        &self,
        client: ClientKey,
        transaction: &Transaction,
    ) -> Result<(Request, Reach), Reply> {
        let session = &self.sessions[client];
        let watches = session.watches.as_deref();
        let is_mesh = self.routes.dialect == Dialect::Mesh;
        let reach = transaction.reach(watches, &self.routes);
        let pinned = watches.and_then(|watches| watches.pinned).map(|link| &self.links[link]);
        let lane = session.plain_lane(false);
        let is_watched = match pinned {
            Some(link) => !is_mesh && link.lane == lane,
            None => is_mesh,
        };
        let mut refusal = Reply::new(session.protocol);
        if transaction.failed {
            refusal.error("EXECABORT Transaction discarded because of previous errors.");
        } else if matches!(transaction.binding, Binding::Conflict) {
            refusal.error(SCRIPT_AMONG_USERS);
        } else if reach.many_slots && !is_mesh {
            refusal.error(CROSSSLOT);
        } else if watches.is_some_and(|watches| watches.lost || !is_watched) {
            refusal.null_array();
        }
        if !refusal.is_empty() {
            return Err(refusal);
        }
        let writes = transaction.for_nodes().any(|(spec, _)| Effect::of(spec) != Effect::Read);
        let mut plan =
            Plan::to_slot(reach.slot(), if writes { Effect::Write } else { Effect::Read });
        if let Some(link) = pinned {
            (plan.target, plan.channel) = (Target::Node(link.backend), Channel::Pinned);
        }
        plan.runs_script = transaction.has(Spec::runs_script);
        if let Binding::Rules(rules) = &transaction.binding {
            let bytes = Self::with_mandate(rules, &transaction.encode_for_mesh(watches));
            return Ok((Request { plan, bytes }, reach));
        } else if is_mesh {
            return Ok((Request { plan, bytes: transaction.encode_for_mesh(watches) }, reach));
        }
        let (bytes, preamble) = transaction.encode_for_stock(session.db);
        Ok((Request { plan: Plan { preamble, ..plan }, bytes }, reach))
    }

    /// Does for the commands inside a transaction what is done for each one outside.
    fn note_contents(&mut self, client: ClientKey, transaction: &Transaction) {
        for (spec, argv) in transaction.for_nodes() {
            self.track(client, spec, argv);
            match spec.id {
                Cmd::Eval | Cmd::EvalRo => self.spread_script(client, &argv[1]),
                Cmd::ScriptLoad => self.spread_script(client, &argv[2]),
                _ => {}
            }
        }
    }
}

/// Runs a transaction that has watches to end, or that changes the client's own state.
async fn finish_exec(cx: Cx, request: Request, transaction: Transaction) -> Vec<u8> {
    let plan = request.plan;
    let mut reply = cx.call(request).await;
    // A stock node's watch cannot follow the slot, so the client is told to start again.
    let is_refused = Refusal::read(&reply, &plan).is_some();
    if is_refused && plan.channel == Channel::Pinned {
        reply = cx.reply(Reply::null_array);
    }
    let counters = cx.with(|worker, _| worker.counters.clone()).await;
    counters.traffic.count_within(transaction.for_nodes().map(|(spec, _)| spec.id), &reply);
    let (steps, db) = transaction.interleave(&reply).unzip();
    // One that did not run may have left a watch on a node that has since lost the key.
    let ended_watches = plan.channel != Channel::Pinned && steps.is_some();
    cx.with(move |worker, client| {
        if ended_watches {
            worker.sessions[client].watches = None;
        }
        worker.unwatch(client);
        if let Some(Some(db)) = db {
            worker.sessions[client].db = db;
        }
    })
    .await;
    let Some(steps) = steps else { return reply };
    cx.then(steps).await;
    Vec::new()
}
