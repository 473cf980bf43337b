//! A whole transaction in one request, as a proxy sends it:
//! `MESH EXEC watched (db key)... (argc argument...)...`

use slotmesh_commands::{Args, CommandResult, Error};
use slotmesh_protocol::command::{Cmd, Flags, Group};
use slotmesh_protocol::resp::Argv;

use super::{gate, trial};
use crate::cluster::{self, Placement};
use crate::dispatch::{Call, Caller, Intent, Request};
use crate::node::Node;
use crate::stats;
use crate::transaction::{self, Watcher};

pub(super) struct Transaction<'a> {
    pub(super) watched: Vec<(usize, &'a [u8])>,
    pub(super) requests: Vec<Request<'a>>,
}

impl<'a> Transaction<'a> {
    pub(super) fn parse(request: Request<'a>) -> CommandResult<Self> {
        let mut args = Args::new(request.spec, request.argv);
        let watched = (0..args.count()?).map(|_| Ok((args.count()?, args.key()?)));
        let watched = watched.collect::<CommandResult<_>>()?;
        let mut requests = Vec::new();
        while !args.is_empty() {
            let len = args.count()?;
            requests.push(inner_request(args.take(len)?)?);
        }
        Ok(Transaction { watched, requests })
    }
}

/// The command inside `MESH ALL`, or one of those inside `MESH EXEC`.
pub(super) fn inner_request(argv: Argv) -> CommandResult<Request> {
    let request = Request::parse(argv).map_err(|error| Error::text(error.message(argv)))?;
    let is_stateful = request.spec.group == Group::Transactions && request.spec.id != Cmd::Unwatch;
    if is_stateful || request.has(Flags::NO_MULTI) {
        return Err(Error::new("ERR Command not allowed inside a transaction"));
    }
    Ok(request)
}

/// The commands inside `MESH EXEC` or `MESH ALL`. A malformed one has none.
pub(crate) fn requests_within(request: Request) -> Vec<Request> {
    match request.spec.id {
        Cmd::MeshExec => Transaction::parse(request).map(|it| it.requests).unwrap_or_default(),
        _ => Vec::from_iter(inner_request(request.argv.skip(2))),
    }
}

/// What a `MESH` request may do. A malformed one does nothing but fail.
pub(crate) fn intent(node: &mut Node, caller: &Caller, request: Request) -> Intent {
    let requests = match request.spec.id {
        Cmd::MeshExec | Cmd::MeshAll => requests_within(request),
        // A lock may lead to writes, so a pause of writes holds back new ones.
        Cmd::MeshLock if !node.mesh.holds.includes(caller) => {
            return Intent(request.spec.flags | Flags::MAY_REPLICATE);
        }
        // An operation that holds locks here is put off during a long script, instead of refused.
        _ if gate::is_from_coordinator(request) => {
            return Intent(request.spec.flags | Flags::ALLOW_BUSY | Flags::MAY_REPLICATE);
        }
        _ => return Intent(request.spec.flags),
    };
    requests.into_iter().fold(Intent::empty(), |all, it| all.and(Intent::of(node, caller, it)))
}

/// Where a `MESH EXEC` can run.
pub(crate) fn route(
    node: &mut Node,
    caller: &Caller,
    request: Request,
    intent: Intent,
) -> CommandResult<Placement> {
    let transaction = Transaction::parse(request)?;
    let placement = cluster::route(node, caller, &transaction.requests, intent)?;
    let watches_here = transaction.watched.iter().all(|(_, key)| super::layout::owns(node, key));
    Ok(if watches_here { placement } else { Placement::Spanning })
}

/// Runs a transaction that needs no other node.
pub(super) fn exec(node: &mut Node, call: &mut Call) -> CommandResult {
    let Transaction { watched, requests } = Transaction::parse(call.request())?;
    let watcher = Watcher::of(call.caller);
    // The link's database is set by its headers alone.
    let mut caller = *call.caller;
    stats::show_bracket(node, &caller, "MULTI");
    if transaction::is_intact(node, watcher, &watched) {
        transaction::run(node, &mut caller, requests.into_iter(), call.reply);
    } else {
        call.reply.null_array();
    }
    stats::show_bracket(node, &caller, "EXEC");
    if !trial::has_escaped(node) {
        transaction::unwatch(node, watcher);
    }
    Ok(())
}

/// `MESH ALL` on a standalone server, which is the only master.
pub(super) fn all(node: &mut Node, call: &mut Call) -> CommandResult {
    let request = inner_request(call.args.rest())?;
    let mut caller = call.caller.nested(crate::dispatch::Nesting::Transaction);
    crate::dispatch::execute(node, &mut caller, request, call.reply);
    Ok(())
}
