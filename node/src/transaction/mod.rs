//! `MULTI`, `EXEC` and `WATCH` on one node.

mod watches;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::{Cmd, Flags, Spec};
use slotmesh_protocol::resp::{OwnedArgv, Reply, ReplyBudget};
pub(crate) use watches::{Watcher, Watches, is_intact, on_change, unwatch};

use crate::clients::{self, Client, ClientId};
use crate::cluster::{self, Placement};
use crate::dispatch::{self, Call, Caller, Family, Intent, Nesting, Request};
use crate::node::Node;
use crate::{access, stats};

pub(crate) const HANDLERS: Family = &[
    (Cmd::Multi, multi),
    (Cmd::Exec, exec),
    (Cmd::Discard, discard),
    (Cmd::Watch, watch),
    (Cmd::Unwatch, unwatch_all),
    (Cmd::MeshWatch, watch),
    (Cmd::MeshUnwatch, unwatch_all),
];

/// The commands of an open transaction, bounded by `client-query-buffer-limit`.
pub(crate) struct Queue {
    commands: Vec<(&'static Spec, OwnedArgv)>,
    bytes: usize,
    intent: Intent,
    /// A command was refused, so `EXEC` will be.
    is_doomed: bool,
}

impl Queue {
    pub(crate) fn len(&self) -> usize {
        self.commands.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn intent(&self) -> Intent {
        self.intent
    }

    pub(crate) fn requests(&self) -> impl ExactSizeIterator<Item = Request<'_>> {
        self.commands.iter().map(|(spec, argv)| Request::new(spec, argv.argv()))
    }
}

#[inline]
pub(crate) fn queue_if_open(
    node: &mut Node,
    caller: &Caller,
    request: Request,
    reply: &mut Reply,
) -> bool {
    let is_queued = node.clients[caller.client].transaction.is_some() && request.spec.is_queued();
    if is_queued {
        queue(node, caller, request);
        reply.status("QUEUED");
    }
    is_queued
}

fn queue(node: &mut Node, caller: &Caller, request: Request) {
    let intent = Intent::of(node, caller, request);
    let queue = node.clients[caller.client].transaction.as_mut();
    let Some(queue) = queue.filter(|queue| !queue.is_doomed) else { return };
    let argv = request.argv.to_owned();
    queue.bytes += size_of_val(&argv) + argv.byte_len() + request.argv.len() * size_of::<&[u8]>();
    queue.intent = queue.intent.and(intent);
    queue.commands.push((request.spec, argv));
    if queue.bytes > node.settings.client_query_buffer_limit && !caller.is_replay() {
        tracing::warn!("Closing a client whose transaction is past client-query-buffer-limit");
        node.stats.query_limit_disconnections += 1;
        clients::close(node, caller.client);
    }
}

pub(crate) fn doom_if_open(client: &mut Client) {
    if let Some(queue) = &mut client.transaction {
        queue.is_doomed = true;
    }
}

/// Where the queued commands can run.
pub(crate) fn route(node: &mut Node, caller: &Caller) -> CommandResult<Placement> {
    let Some(queue) = node.clients[caller.client].transaction.take() else {
        return Ok(Placement::Here);
    };
    let placement = cluster::route(node, caller, &Vec::from_iter(queue.requests()), queue.intent);
    node.clients[caller.client].transaction = Some(queue);
    placement
}

/// Ends a transaction whose `EXEC` was refused for `cause`, and gives the error to answer with.
pub(crate) fn refuse_exec(node: &mut Node, caller: &Caller, cause: &Error) -> Error {
    const ROUTING_CODES: [&[u8]; 5] =
        [b"MOVED ", b"ASK ", b"TRYAGAIN ", b"CLUSTERDOWN ", b"CROSSSLOT "];
    let is_routing = ROUTING_CODES.iter().any(|code| cause.as_bytes().starts_with(code));
    // A proxy sends the transaction again, and its watches must still stand then.
    if caller.is_session() && (is_routing || cause.as_bytes().starts_with(b"LOADING ")) {
        return cause.clone();
    }
    end(node, caller);
    if is_routing {
        return cause.clone();
    }
    let text = cause.as_bytes().strip_prefix(b"ERR ").unwrap_or(cause.as_bytes());
    Error::joined(&[b"EXECABORT Transaction discarded because of: ", text])
}

/// Drops the caller's queued commands and watches.
pub(crate) fn end(node: &mut Node, caller: &Caller) {
    node.clients[caller.client].transaction = None;
    unwatch(node, Watcher::of(caller));
}

pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    unwatch(node, Watcher::Client(id));
}

/// Runs the commands of a transaction, and replies with their replies.
///
/// Past `max-combined-reply`, a read is answered with an error and not run. A write must run all
/// the same. Writes have a budget of their own, so that reads cannot cost a pop its reply.
pub(crate) fn run<'a>(
    node: &mut Node,
    caller: &mut Caller,
    requests: impl ExactSizeIterator<Item = Request<'a>>,
    reply: &mut Reply,
) {
    let mut inner = caller.nested(Nesting::Transaction);
    let [mut reads, mut writes] = [ReplyBudget::new(node.settings.max_combined_reply); 2];
    reply.array(requests.len());
    for request in requests {
        let is_read = request.has(Flags::READONLY) && !request.has(Flags::MAY_REPLICATE);
        // The user's rights may have changed since the command was queued.
        if let Err(error) = access::check(node, &inner, request) {
            reply.error(error.as_bytes());
            stats::count_rejection(node, Some(request.spec.id), &error);
        } else if is_read && reads.is_exceeded() {
            reply.error(ReplyBudget::EXCEEDED);
        } else {
            let start = reply.len();
            dispatch::execute(node, &mut inner, request, reply);
            let (budget, error) = match is_read {
                true => (&mut reads, ReplyBudget::EXCEEDED),
                false => (&mut writes, ReplyBudget::EXCEEDED_AFTER_RUNNING),
            };
            if reply.len() - start > error.len() && !budget.spend(reply.len() - start) {
                reply.truncate(start);
                reply.error(error);
            }
        }
    }
    caller.db = inner.db;
}

fn multi(node: &mut Node, call: &mut Call) -> CommandResult {
    let transaction = &mut node.clients[call.caller.client].transaction;
    if transaction.is_some() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    let queue = Queue { commands: Vec::new(), bytes: 0, intent: Intent::empty(), is_doomed: false };
    *transaction = Some(Box::new(queue));
    call.reply.ok();
    Ok(())
}

fn exec(node: &mut Node, call: &mut Call) -> CommandResult {
    let queue = node.clients[call.caller.client].transaction.take();
    let queue = queue.ok_or(Error::new("ERR EXEC without MULTI"))?;
    let is_intact = is_intact(node, Watcher::of(call.caller), &[]);
    end(node, call.caller);
    if queue.is_doomed {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_intact {
        run(node, call.caller, queue.requests(), call.reply);
    } else {
        call.reply.null_array();
    }
    Ok(())
}

fn discard(node: &mut Node, call: &mut Call) -> CommandResult {
    if node.clients[call.caller.client].transaction.is_none() {
        return Err(Error::new("ERR DISCARD without MULTI"));
    }
    end(node, call.caller);
    call.reply.ok();
    Ok(())
}

fn watch(node: &mut Node, call: &mut Call) -> CommandResult {
    if node.clients[call.caller.client].transaction.is_some() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    for key in call.args.rest() {
        watches::watch(node, call.caller, key);
    }
    call.reply.ok();
    Ok(())
}

fn unwatch_all(node: &mut Node, call: &mut Call) -> CommandResult {
    unwatch(node, Watcher::of(call.caller));
    call.reply.ok();
    Ok(())
}
