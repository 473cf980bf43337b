//! Commands that need several values side by side, such as `SINTERSTORE`, `RENAME` and `BITOP`.
//!
//! The shard with most of the input is the *host*. It borrows the other keys, runs the ordinary
//! command, and gives back those that have changed. A key that is only overwritten is never
//! shipped to the host: a stand-in says whether it exists.

use std::collections::BTreeMap;

use slotmesh_protocol::command::{Cmd, Group, KeyFlags};
use slotmesh_protocol::number::parse_i64;

use super::replies::{bulk, integer, items};
use super::{Abort, Attempt, Batch, Encoded};
use crate::dispatch::Request;
use crate::mesh::layout::Shard;
use crate::mesh::locks::Footprint;
use crate::mesh::reach::sort_patterns;
use crate::mesh::wire::Action;

/// Each key with its database, and whether the command reads its value.
type Operands<'a> = BTreeMap<(usize, &'a [u8]), bool>;

pub(super) async fn run(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    let operands = operands(attempt, request);
    let host = choose_host(attempt, request, &operands).await?;
    run_at_host(attempt, host, request, &operands).await
}

/// `SORT` with patterns, each of which names a key for every element.
pub(super) async fn sort(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    let key = &request.argv[1];
    let elements =
        attempt.on_keys(Action::Rehearse, &[&[b"SORT_RO", key, b"BY", b"nosort"]]).await?.concat();
    let (patterns, elements) = (sort_patterns(request), items(&elements));
    let keys_of = |element| patterns.iter().map(move |pattern| pattern_key(pattern, element));
    let named = Vec::from_iter(elements.into_iter().filter_map(bulk).flat_map(keys_of));
    attempt.reach(Footprint::of(named.iter().map(Vec::as_slice))).await?;

    let mut operands = operands(attempt, request);
    operands.extend(named.iter().map(|key| ((attempt.caller.db, key.as_slice()), true)));
    run_at_host(attempt, attempt.shard_of(key)?, request, &operands).await
}

/// The key that `pattern` names for `element`, without any `->field`.
fn pattern_key(pattern: &[u8], element: &[u8]) -> Vec<u8> {
    let star = memchr::memchr(b'*', pattern).unwrap_or(0);
    let rest = &pattern[star + 1..];
    let arrow = memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
    [&pattern[..star], element, &rest[..arrow.unwrap_or(rest.len())]].concat()
}

fn operands<'a>(attempt: &Attempt, request: Request<'a>) -> Operands<'a> {
    let mut operands = Operands::new();
    for (position, flags) in request.spec.key_positions(request.argv) {
        let is_copy_target = request.spec.id == Cmd::Copy && position == 2;
        let db =
            copy_database(request).filter(|db| is_copy_target && *db < attempt.layout.databases);
        let key = request.argv.get(position).unwrap_or_default();
        *operands.entry((db.unwrap_or(attempt.caller.db), key)).or_default() |=
            !flags.contains(KeyFlags::OW);
    }
    operands
}

fn copy_database(request: Request) -> Option<usize> {
    let option = request.argv.skip(3).iter().rposition(|word| word.eq_ignore_ascii_case(b"DB"))?;
    usize::try_from(parse_i64(request.argv.get(option + 4)?)?).ok()
}

async fn choose_host(
    attempt: &mut Attempt,
    request: Request<'_>,
    operands: &Operands<'_>,
) -> Result<Shard, Abort> {
    let measures: &[&[u8]] = match request.spec.group {
        Group::Set => &[b"SCARD"],
        Group::SortedSet => &[b"SCARD", b"ZCARD"],
        _ => &[b"STRLEN"],
    };
    let (mut batch, mut shards, mut weights) = (Batch::default(), Vec::new(), BTreeMap::new());
    for ((db, key), _) in operands.iter().filter(|(_, is_read)| **is_read) {
        let shard = attempt.shard_of(key)?;
        weights.insert(shard, 0);
        for measure in measures {
            batch.add(shard, Action::Rehearse, *db, [*measure, key]);
            shards.push(shard);
        }
    }
    if weights.len() > 1 {
        for (shard, size) in shards.into_iter().zip(attempt.replies(batch).await?) {
            *weights.entry(shard).or_default() += integer(&size).unwrap_or(0);
        }
    }
    let heaviest = weights.into_iter().max_by_key(|(_, weight)| *weight).map(|(shard, _)| shard);
    heaviest.map_or_else(|| attempt.shard_of(request.keys().next().unwrap_or_default()), Ok)
}

async fn run_at_host(
    attempt: &mut Attempt,
    host: Shard,
    request: Request<'_>,
    operands: &Operands<'_>,
) -> Result<Encoded, Abort> {
    // The host's own keys are probed too, which puts those that are not declared in its draft.
    let (mut fetches, mut owners) = (Batch::default(), Vec::new());
    for (&(db, key), is_read) in operands {
        let owner = attempt.shard_of(key)?;
        fetches.add(
            owner,
            if *is_read && owner != host { Action::Fetch } else { Action::Probe },
            db,
            [key],
        );
        owners.push((owner, db, key));
    }
    let parcels = attempt.step(fetches).await?;
    let (foreign, parcels): (Vec<_>, Vec<_>) =
        owners.into_iter().zip(parcels).filter(|((owner, ..), _)| *owner != host).unzip();

    let mut work = Batch::default();
    for (&(_, db, key), parcel) in foreign.iter().zip(parcels) {
        work.add(host, Action::Borrow, db, [key, &parcel.unwrap_or_default()]);
    }
    work.add(host, Action::Run, attempt.caller.db, request.argv);
    foreign.iter().for_each(|&(_, db, key)| work.add(host, Action::Return, db, [key]));
    let mut results = attempt.step(work).await?.into_iter().skip(foreign.len());
    let reply = results.next().flatten().unwrap_or_default();

    let mut puts = Batch::default();
    for (&(owner, db, key), parcel) in foreign.iter().zip(results) {
        parcel.into_iter().for_each(|parcel| puts.add(owner, Action::Put, db, [key, &parcel]));
    }
    attempt.step(puts).await.map(|_| reply)
}
