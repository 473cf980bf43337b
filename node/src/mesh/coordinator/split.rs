//! Commands that come apart into one for each shard.

use std::collections::BTreeMap;

use slotmesh_commands::Error;
use slotmesh_protocol::command::{Cmd, Merge};
use slotmesh_protocol::resp::{Reply, ReplyBudget};

use super::replies::{encode, integer, is_error, items};
use super::{Abort, Attempt, Batch, Encoded};
use crate::dispatch::Request;
use crate::mesh::wire::Action;

/// `MGET`, `MSET`, `DEL`, `EXISTS`, `UNLINK` and `TOUCH`.
pub(super) async fn by_shard(
    attempt: &mut Attempt,
    request: Request<'_>,
) -> Result<Encoded, Abort> {
    let words = Vec::from_iter(request.argv.skip(1));
    let step = request.spec.key_step();
    if !words.len().is_multiple_of(step) {
        let error = Error::arity(request.spec.name);
        return Ok(encode(attempt.protocol, |reply| reply.error(error.as_bytes())));
    }
    scatter(attempt, request.spec.id, &Vec::from_iter(words.chunks(step))).await
}

/// Runs `cmd` on each shard with that shard's groups of arguments, each of which starts with a key.
async fn scatter(attempt: &mut Attempt, cmd: Cmd, groups: &[&[&[u8]]]) -> Result<Encoded, Abort> {
    let mut shares = BTreeMap::<_, Vec<usize>>::new();
    for (index, group) in groups.iter().enumerate() {
        shares.entry(attempt.shard_of(group[0])?).or_default().push(index);
    }
    let mut batch = Batch::default();
    for (shard, indices) in &shares {
        let arguments = indices.iter().flat_map(|index| groups[*index]).copied();
        let argv = [cmd.spec().name.as_bytes()].into_iter().chain(arguments);
        batch.add(*shard, Action::Run, attempt.caller.db, argv);
    }
    let replies = attempt.replies(batch).await?;
    if cmd.spec().merge != Merge::ByKey || replies.iter().any(|reply| is_error(reply)) {
        return Ok(super::everywhere::merge(attempt, cmd.spec().merge, replies));
    }
    let mut values = vec![&[][..]; groups.len()];
    for (indices, reply) in shares.values().zip(&replies) {
        indices.iter().zip(items(reply)).for_each(|(index, value)| values[*index] = value);
    }
    let mut budget = attempt.budget;
    Ok(encode(attempt.protocol, |reply| {
        if !values.iter().all(|value| budget.spend(value.len())) {
            return reply.error(ReplyBudget::EXCEEDED);
        }
        reply.array(values.len());
        values.iter().for_each(|value| reply.raw(value));
    }))
}

/// `MSETNX`
pub(super) async fn set_if_none_exists(
    attempt: &mut Attempt,
    request: Request<'_>,
) -> Result<Encoded, Abort> {
    let words = Vec::from_iter(request.argv.skip(1));
    if !words.len().is_multiple_of(2) {
        return by_shard(attempt, request).await;
    }
    let keys = Vec::from_iter(words.chunks(2).map(|pair| &pair[..1]));
    let is_free = integer(&scatter(attempt, Cmd::Exists, &keys).await?) == Some(0);
    if is_free {
        scatter(attempt, Cmd::Mset, &Vec::from_iter(words.chunks(2))).await?;
    }
    Ok(encode(attempt.protocol, |reply: &mut Reply| reply.integer(is_free.into())))
}

/// `SMOVE`
pub(super) async fn move_member(
    attempt: &mut Attempt,
    request: Request<'_>,
) -> Result<Encoded, Abort> {
    let (source, target, member) = (&request.argv[1], &request.argv[2], &request.argv[3]);
    let looks: [&[&[u8]]; 3] =
        [&[b"SCARD", source], &[b"SCARD", target], &[b"SISMEMBER", source, member]];
    let mut replies = attempt.on_keys(Action::Rehearse, &looks).await?;
    // A missing source is answered 0, whatever the target holds.
    let is_final = |(index, reply): (usize, &Encoded)| {
        is_error(reply) || index != 1 && integer(reply) == Some(0)
    };
    if let Some(index) = replies.iter().enumerate().position(is_final) {
        return Ok(replies.swap_remove(index));
    }
    let moves: [&[&[u8]]; 2] = [&[b"SREM", source, member], &[b"SADD", target, member]];
    Ok(attempt.on_keys(Action::Run, &moves).await?.swap_remove(0))
}
