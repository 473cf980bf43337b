//! Chooses how one command is run across shards.

use slotmesh_protocol::command::{Cmd, Flags, Route};
use slotmesh_protocol::resp::Reply;

use super::{Abort, Attempt, Encoded, everywhere, lending, lists, split, streams};
use crate::dispatch::{self, Request};
use crate::effects;
use crate::mesh::layout::Shard;
use crate::mesh::reach::{self, Reach};

/// The shard that can run the command by itself, if there is one.
pub(super) fn only_shard(attempt: &Attempt, request: Request) -> Result<Option<Shard>, Abort> {
    match Reach::of(request) {
        Reach::Subscribers(slot) => attempt.owner(slot).map(Some),
        Reach::Keys => {
            let mut only = None;
            for key in request.keys() {
                let shard = attempt.shard_of(key)?;
                if only.replace(shard).is_some_and(|other| other != shard) {
                    return Ok(None);
                }
            }
            Ok(only)
        }
        _ => Ok(None),
    }
}

/// Runs any command but a script, locking what it needs.
pub(super) async fn run(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    let reply = run_where_due(attempt, request).await;
    attempt.record(request);
    reply
}

async fn run_where_due(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    attempt.has_written |= request.has(Flags::WRITE);
    attempt.reach(reach::footprint(request)).await?;
    if let Some(shard) = only_shard(attempt, request)? {
        return attempt.run_at(shard, request.argv).await;
    }
    // What such a command brings from another shard must fit, even in the middle of a script.
    let before = std::mem::replace(&mut attempt.always_checks_memory, true);
    let reply = match Reach::of(request) {
        Reach::Keyspace | Reach::Masters => everywhere::run(attempt, request).await,
        Reach::Undeclared => lending::sort(attempt, request).await,
        Reach::Keys if request.keys().next().is_some() => run_spanning(attempt, request).await,
        _ => Ok(run_here(attempt, request).await),
    };
    attempt.always_checks_memory = before;
    reply
}

async fn run_spanning(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    use Cmd::*;
    match request.spec.id {
        _ if request.spec.route == Route::Split => split::by_shard(attempt, request).await,
        Msetnx => split::set_if_none_exists(attempt, request).await,
        Smove => split::move_member(attempt, request).await,
        Lmove | Blmove | Rpoplpush | Brpoplpush => lists::move_item(attempt, request).await,
        Blpop | Brpop | Bzpopmin | Bzpopmax | Lmpop | Blmpop | Zmpop | Bzmpop => {
            lists::pop_first(attempt, request).await
        }
        Xread | Xreadgroup => streams::read(attempt, request).await,
        _ => lending::run(attempt, request).await,
    }
}

/// Runs a command that touches no key on this node.
async fn run_here(attempt: &mut Attempt, request: Request<'_>) -> Encoded {
    let (spec, argv) = (request.spec, request.argv.to_owned());
    let (mut caller, mut reply) = (attempt.caller, Reply::new(attempt.protocol));
    let work = attempt.port.ask(move |node| {
        let request = Request::new(spec, argv.argv());
        effects::as_unit(node, &mut caller, |node, caller| {
            dispatch::execute(node, caller, request, &mut reply)
        });
        (caller.db, reply.into_bytes())
    });
    let (db, reply) = work.await;
    attempt.caller.db = db;
    reply
}
