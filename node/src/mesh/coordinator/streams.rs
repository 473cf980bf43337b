//! `XREAD` and `XREADGROUP` over streams on several shards.

use slotmesh_protocol::command::Flags;
use slotmesh_protocol::resp::{Argv, OwnedArgv, Value};

use super::replies::{encode, is_error, is_null, items};
use super::{Abort, Attempt, Batch, Encoded};
use crate::dispatch::Request;
use crate::mesh::wire::Action;

/// The command up to `STREAMS`, its keys, and their IDs.
fn parts(request: Request<'_>) -> (Argv<'_>, Argv<'_>, Argv<'_>) {
    let (argv, count) = (request.argv, request.keys().count());
    let first = request.spec.first_key(argv).unwrap_or(argv.len());
    (argv.take(first), argv.skip(first).take(count), argv.skip(first + count))
}

pub(super) async fn read(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    // A group must not be read from unless every stream passes its checks.
    let rehearsal = request.has(Flags::WRITE).then_some(Action::Rehearse);
    let mut replies = Vec::new();
    for action in rehearsal.into_iter().chain([Action::Run]) {
        replies = read_each(attempt, request, action).await?;
        if let Some(index) = replies.iter().position(|reply| is_error(reply)) {
            return Ok(replies.swap_remove(index));
        }
    }
    replies.retain(|reply| !is_null(reply));
    Ok(encode(attempt.protocol, |reply| {
        match replies.len() {
            0 => reply.null_array(),
            count if reply.is_resp3() => reply.map(count),
            count => reply.array(count),
        }
        replies.iter().flat_map(|stream| items(stream)).for_each(|item| reply.raw(item));
    }))
}

async fn read_each(
    attempt: &mut Attempt,
    request: Request<'_>,
    action: Action,
) -> Result<Vec<Encoded>, Abort> {
    let ((options, keys, ids), mut batch) = (parts(request), Batch::default());
    for (key, id) in keys.iter().zip(ids) {
        batch.add(
            attempt.shard_of(key)?,
            action,
            attempt.caller.db,
            options.iter().chain([key, id]),
        );
    }
    attempt.replies(batch).await
}

/// The argument of the last `BLOCK`, if there is one.
pub(super) fn block_argument(request: Request<'_>) -> Option<&[u8]> {
    let (mut words, mut found) = (parts(request).0.skip(1).iter(), None);
    while let Some(word) = words.next() {
        match word.to_ascii_uppercase().as_slice() {
            b"BLOCK" => found = words.next(),
            b"COUNT" => drop(words.next()),
            b"GROUP" => drop(words.nth(1)),
            _ => {}
        }
    }
    found
}

/// The command with each `$` replaced by the stream's last ID, so that it can be run again later.
pub(super) async fn pin_ids(
    attempt: &mut Attempt,
    request: Request<'_>,
) -> Result<OwnedArgv, Abort> {
    let (options, keys, ids) = parts(request);
    let mut batch = Batch::default();
    for (key, _) in keys.iter().zip(ids).filter(|(_, id)| *id == b"$") {
        batch.add(
            attempt.shard_of(key)?,
            Action::Rehearse,
            attempt.caller.db,
            [&b"XINFO"[..], b"STREAM", key],
        );
    }
    let mut last_ids = attempt.replies(batch).await?.into_iter().map(|info| last_id(&info));
    let mut argv = OwnedArgv::from_iter(options.iter().chain(keys));
    for id in ids {
        let pinned = (id == b"$").then(|| last_ids.next().flatten().unwrap_or(b"0-0".into()));
        argv.push(pinned.as_deref().unwrap_or(id));
    }
    Ok(argv)
}

fn last_id(info: &[u8]) -> Option<Vec<u8>> {
    let mut fields = items(info).into_iter().map(|item| Some(Value::parse(item).ok()??.0));
    fields.find(|field| field.as_ref().and_then(Value::as_str) == Some("last-generated-id"))?;
    Some(fields.next()??.as_bytes()?.to_vec())
}
