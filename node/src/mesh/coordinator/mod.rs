//! Leads a request whose keys lie on several nodes, so that it is one atomic step.
//!
//! An [`Attempt`] locks the known keys node by node in the order of node IDs, so attempts cannot
//! deadlock. It runs each command where its data lives, on drafts, and then commits everywhere.
//!
//! A script may ask for a key that nobody knew of. That lock is out of order, so it is only tried.
//! If the key is busy the drafts are dropped and a new attempt starts with the key among the known
//! ones. After a few such attempts the next locks everything, and cannot fail that way.

mod attempt;
mod commands;
mod everywhere;
mod lending;
mod lists;
mod replies;
mod script;
mod split;
mod streams;
mod waiting;

use std::rc::Rc;
use std::time::Duration;

use attempt::{Abort, Attempt, Batch};
use replies::{encode, is_null};
use slotmesh_host::time;
use slotmesh_protocol::command::{Cmd, Flags, Spec};
use slotmesh_protocol::link::TRY_AGAIN;
use slotmesh_protocol::resp::{OwnedArgv, Protocol, Reply, ReplyBudget};
use waiting::Waiting;

use super::exec::{Transaction, inner_request};
use super::locks::Footprint;
use super::port::Port;
use super::reach;
use super::wire::{Action, Manner, Verdict};
use super::{barrier, layout};
use crate::clients::{self, Client, Suspension, Transport};
use crate::dispatch::{Caller, Nesting, Request};
use crate::node::Node;
use crate::stats::{self, Transcript};

const ATTEMPTS_BEFORE_LOCKING_ALL: usize = 4;
/// How long a blocking command gives way to a client that was blocked before it.
const YIELD_TIME: Duration = Duration::from_millis(1);

/// A reply in RESP.
type Encoded = Vec<u8>;

pub(super) struct Job {
    caller: Caller,
    spec: &'static Spec,
    argv: OwnedArgv,
    protocol: Protocol,
    /// Whether proxies are to be shown what it runs. They see one attempt only.
    is_monitored: bool,
}

impl Job {
    pub(super) fn of(caller: &Caller, request: Request, protocol: Protocol) -> Self {
        let argv = request.argv.to_owned();
        Job { caller: *caller, spec: request.spec, argv, protocol, is_monitored: false }
    }

    fn request(&self) -> Request<'_> {
        Request::new(self.spec, self.argv.argv())
    }

    /// The job as a transaction. Any other is one of a single command.
    fn parts(&self) -> Result<Transaction<'_>, Abort> {
        let alone = |request| Transaction { watched: Vec::new(), requests: vec![request] };
        let parts = match self.spec.id {
            Cmd::MeshExec => Transaction::parse(self.request()),
            Cmd::MeshAll => inner_request(self.argv.argv().skip(2)).map(alone),
            _ => Ok(alone(self.request())),
        };
        parts.map_err(|error| Abort::Refused(error.to_string()))
    }
}

pub(super) fn start(node: &mut Node, caller: &Caller, mut job: Job) {
    let client = clients::suspend(node, caller, Suspension::Mesh, None);
    // Commands run as a stand-in with the same rights, which lasts even if the proxy does not.
    let mut stand_in = Client::new(Transport::Internal, node.clock.now());
    (stand_in.login, stand_in.peer) =
        (node.clients[caller.client].login.clone(), node.clients[client].peer);
    (job.caller.client, job.caller.is_part) = (node.clients.add(stand_in), true);
    let is_blocking = job.request().has(Flags::BLOCKING);
    job.is_monitored = stats::is_monitored_by_proxy(node);
    node.mesh.counters.operations += 1;
    stats::before_command(node, &job.caller, job.request());
    node.mesh.tasks.spawn(client, is_blocking, |port| lead(port, job));
}

async fn lead(port: Rc<Port>, mut job: Job) -> Encoded {
    let mut waiting = Waiting::default();
    let outcome = try_until_done(&port, &mut job, &mut waiting).await;
    waiting.end(&port);
    port.leave(move |node| clients::close(node, job.caller.client));
    outcome.unwrap_or_else(|abort| encode(job.protocol, |reply| explain(&port, &job, abort, reply)))
}

async fn try_until_done(
    port: &Rc<Port>,
    job: &mut Job,
    waiting: &mut Waiting,
) -> Result<Encoded, Abort> {
    let mut wanted = Footprint::of([]);
    let Transaction { watched, requests } = job.parts()?;
    wanted.add(Footprint::of(watched.iter().map(|(_, key)| *key)));
    requests.into_iter().for_each(|request| wanted.add(reach::footprint(request)));
    let (mut conflicts, mut patience) = (0, barrier::FIRST_PATIENCE);
    loop {
        let mut attempt = Attempt::begin(port, job.caller, job.protocol).await;
        attempt.patience = patience;
        attempt.transcript = job.is_monitored.then(Transcript::default);
        let outcome = perform(&mut attempt, job, &wanted, waiting).await;
        let (transcript, last_db) = (attempt.transcript.take(), attempt.caller.db);
        let outcome = attempt.end(outcome).await;
        if let (Some(transcript), Ok(_) | Err(Abort::Refused(_) | Abort::Unknown(_))) =
            (transcript, &outcome)
        {
            let transaction = (job.spec.id == Cmd::MeshExec).then_some((job.caller, last_db));
            port.leave(move |node| transcript.publish(node, transaction));
            job.is_monitored = false;
        }
        match outcome {
            Ok(Some(reply)) => return Ok(reply),
            Ok(None) => waiting.wait(port).await?,
            Err(Abort::Reserved) => port.sleep_until(time::now() + YIELD_TIME).await,
            Err(Abort::Impatient) => patience *= 2,
            Err(Abort::Contended(more)) => {
                conflicts += 1;
                port.leave(|node| node.mesh.counters.restarts += 1);
                wanted.add(if conflicts < ATTEMPTS_BEFORE_LOCKING_ALL {
                    more
                } else {
                    Footprint::Everything
                });
            }
            Err(abort) => return Err(abort),
        }
    }
}

/// Does the job under its locks. `None` means that a blocking command has begun to wait.
async fn perform(
    attempt: &mut Attempt,
    job: &mut Job,
    wanted: &Footprint,
    waiting: &mut Waiting,
) -> Result<Option<Encoded>, Abort> {
    let Transaction { watched, requests } = job.parts()?;
    attempt.may_write = requests.iter().any(|it| it.has(Flags::WRITE | Flags::MAY_REPLICATE));
    let is_blocking = job.request().has(Flags::BLOCKING);
    let is_newcomer = is_blocking && job.request().has(Flags::WRITE) && !waiting.has_begun();
    let manner = if is_newcomer { Manner::Yield } else { Manner::Queue };
    if attempt.lock(wanted, manner, &watched).await? == Verdict::Changed {
        return Ok(Some(encode(job.protocol, Reply::null_array)));
    }
    let mut replies = run_all(attempt, &requests).await?;
    if job.spec.id == Cmd::MeshExec {
        replies.insert(0, encode(job.protocol, |reply| reply.array(requests.len())));
    }
    let reply = replies.concat();
    drop(replies);
    if is_blocking {
        // Whoever has left must not take an element.
        attempt.check_not_interrupted()?;
        if is_null(&reply) && waiting.arm(attempt, job).await? {
            return Ok(None);
        }
    }
    Ok(Some(reply))
}

/// Runs commands in order. Those that each lie on one node share one step per node.
async fn run_all(attempt: &mut Attempt, requests: &[Request<'_>]) -> Result<Vec<Encoded>, Abort> {
    let (mut replies, mut batch, mut budget) = (Vec::new(), Batch::default(), attempt.budget);
    let mut add = |more: Vec<Encoded>| {
        let fits = more.iter().all(|reply| budget.spend(reply.len()));
        replies.extend(more);
        fits.then_some(()).ok_or_else(|| Abort::Refused(ReplyBudget::EXCEEDED.into()))
    };
    attempt.caller.nesting = Nesting::Transaction;
    for request in requests {
        if let Some(shard) = commands::only_shard(attempt, *request)? {
            attempt.has_written |= request.has(Flags::WRITE);
            attempt.record(*request);
            batch.add(shard, Action::Run, attempt.caller.db, request.argv);
            continue;
        }
        add(attempt.replies(std::mem::take(&mut batch)).await?)?;
        add(vec![match request.spec.runs_script() {
            true => script::run(attempt, *request).await?,
            false => commands::run(attempt, *request).await?,
        }])?;
    }
    add(attempt.replies(batch).await?)?;
    Ok(replies)
}

/// Writes the reply of a job that has been aborted.
fn explain(port: &Port, job: &Job, abort: Abort, reply: &mut Reply) {
    let error = match abort {
        Abort::Interrupted(how) => return how.reply(reply),
        Abort::Unknown(cause) => {
            port.leave(|node| node.mesh.counters.unknown_outcomes += 1);
            format!(
                "UNKNOWN A shard failed part-way, so the command may have run in part ({cause})"
            )
        }
        Abort::Uncoordinated(cause) => {
            format!("CROSSSLOT Keys in request lie on a node that cannot be coordinated ({cause})")
        }
        Abort::Lost(cause) => format!("{TRY_AGAIN}{cause}"),
        Abort::Contended(_) | Abort::Reserved | Abort::Impatient => {
            format!("{TRY_AGAIN}the keys are busy")
        }
        Abort::Refused(error) if job.spec.id == Cmd::MeshExec => {
            format!("EXECABORT Transaction discarded because of: {error}")
        }
        Abort::Refused(error) => error,
    };
    // Whatever went wrong may come of a change of owners.
    port.leave(layout::forget);
    reply.error(error);
}
