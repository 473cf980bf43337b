//! Taking one item from lists or sorted sets on several shards. Only that item travels.

use slotmesh_protocol::command::{Cmd, Group};
use slotmesh_protocol::resp::OwnedArgv;

use super::replies::{bulk, integer, is_error};
use super::{Abort, Attempt, Encoded};
use crate::dispatch::Request;
use crate::mesh::wire::Action;

/// `LMOVE`, `RPOPLPUSH` and their blocking forms.
pub(super) async fn move_item(
    attempt: &mut Attempt,
    request: Request<'_>,
) -> Result<Encoded, Abort> {
    let argv = request.argv;
    let (source, target) = (&argv[1], &argv[2]);
    // The same command, from the source to itself, checks the arguments and names the item.
    let mut in_place = Vec::from_iter(argv);
    in_place[2] = source;
    let mut replies = attempt.on_keys(Action::Rehearse, &[&in_place, &[b"LLEN", target]]).await?;
    let Some(item) = bulk(&replies[0]) else { return Ok(replies.swap_remove(0)) };
    if is_error(&replies[1]) {
        return Ok(replies.swap_remove(1));
    }
    let is_left =
        |position| argv.get(position).is_some_and(|end| end.eq_ignore_ascii_case(b"LEFT"));
    let (from_left, to_left) = match request.spec.id {
        Cmd::Lmove | Cmd::Blmove => (is_left(3), is_left(4)),
        _ => (false, true),
    };
    let pop: &[&[u8]] = &[if from_left { b"LPOP" } else { b"RPOP" }, source];
    let push: &[&[u8]] = &[if to_left { b"LPUSH" } else { b"RPUSH" }, target, item];
    Ok(attempt.on_keys(Action::Run, &[pop, push]).await?.swap_remove(0))
}

/// The commands that pop from the first key that has something. They run on that key alone.
pub(super) async fn pop_first(
    attempt: &mut Attempt,
    request: Request<'_>,
) -> Result<Encoded, Abort> {
    let length: &[u8] = if request.spec.group == Group::List { b"LLEN" } else { b"ZCARD" };
    let looks = Vec::from_iter(request.keys().map(|key| [length, key]));
    let lengths =
        attempt.on_keys(Action::Rehearse, &Vec::from_iter(looks.iter().map(|it| &it[..]))).await?;
    let key = looks[lengths.iter().position(|reply| integer(reply) != Some(0)).unwrap_or(0)][1];

    let first = request.spec.first_key(request.argv).unwrap_or(1);
    let mut argv: OwnedArgv = match request.spec.id {
        Cmd::Lmpop | Cmd::Blmpop | Cmd::Zmpop | Cmd::Bzmpop => {
            request.argv.take(first - 1).iter().chain([&b"1"[..]]).collect()
        }
        _ => request.argv.take(first).to_owned(),
    };
    argv.push(key);
    argv.extend(request.argv.skip(first + looks.len()));
    if argv.argv().len() == first + 1 {
        // The end to pop from is missing. That is a syntax error, not one of arity.
        argv.push(b"");
    }
    attempt.run_at(attempt.shard_of(key)?, argv.argv()).await
}
