//! Commands that name no key and concern every master.

use slotmesh_host::random;
use slotmesh_protocol::command::{Cmd, Merge};
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::slot::{CURSOR_SLOT_SHIFT, Slot};

use super::replies::{bulk, encode, is_error, is_null, items};
use super::{Abort, Attempt, Batch, Encoded};
use crate::dispatch::Request;
use crate::mesh::reach;
use crate::mesh::wire::Action;

pub(super) async fn run(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    attempt.is_irrevocable |= reach::bypasses_drafts(request) && attempt.has_written;
    if request.spec.id == Cmd::Scan {
        return scan(attempt, request).await;
    }
    let mut batch = Batch::default();
    attempt
        .layout
        .shards()
        .for_each(|shard| batch.add(shard, Action::Run, attempt.caller.db, request.argv));
    let mut replies = attempt.replies(batch).await?;
    if request.spec.id == Cmd::Randomkey {
        random::generator().shuffle(&mut replies);
        replies.sort_by_key(|reply| is_null(reply));
        replies.truncate(1);
    }
    Ok(merge(attempt, request.spec.merge, replies))
}

pub(super) fn merge(attempt: &Attempt, rule: Merge, mut replies: Vec<Encoded>) -> Encoded {
    if replies.len() == 1 {
        return replies.swap_remove(0);
    }
    let values = replies.iter().filter_map(|reply| Some(Value::parse(reply).ok()??.0));
    let merged = rule.apply(values.collect());
    encode(attempt.protocol, |reply| merged.write(reply))
}

/// Scans at the owner of the cursor's slot, up to the next slot that it does not own.
async fn scan(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    let cursor = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u64>().ok();
    let first = cursor(&request.argv[1]).map_or(0, |cursor| cursor >> CURSOR_SLOT_SHIFT);
    let mut slots = Slot::all().skip(first as usize).peekable();
    let shard = attempt.owner(slots.peek().copied().unwrap_or(Slot::of(b"")))?;
    let reply = attempt.run_at(shard, request.argv).await?;
    let [next, keys] = items(&reply)[..] else { return Ok(reply) };
    let Some(next) = bulk(next).and_then(cursor).filter(|_| !is_error(&reply)) else {
        return Ok(reply);
    };

    let foreign = slots.find(|slot| attempt.layout.owner(*slot) != Some(shard));
    let bound = foreign.map(|slot| u64::from(slot.get()) << CURSOR_SLOT_SHIFT);
    let next = bound.filter(|bound| next == 0 || next >= *bound).unwrap_or(next);
    Ok(encode(attempt.protocol, |reply| {
        reply.array(2);
        reply.bulk(next.to_string());
        reply.raw(keys);
    }))
}
