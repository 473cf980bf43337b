//! Whether two copies of a key are the same, however each is encoded.

use slotmesh_store::stream::{Group, StreamId};
use slotmesh_store::{Entry, HashRef, StreamRef, ValueRef};

#[derive(Clone, Copy)]
pub(super) struct Clock {
    /// What has expired by now counts as gone, whether or not it has been deleted.
    pub(super) now_ms: u64,
    /// Otherwise only whether a key expires is compared.
    pub(super) compares_times: bool,
}

/// How the cluster's copy differs from the source's.
pub(super) fn difference(
    source: Option<&Entry>,
    cluster: Option<&Entry>,
    clock: Clock,
) -> Option<&'static str> {
    let lives = |entry: &&Entry| entry.expires_at_ms().is_none_or(|at| at > clock.now_ms);
    let expiry = |entry: &Entry| entry.expires_at_ms().map(|at| clock.compares_times.then_some(at));
    match (source, cluster) {
        (None, cluster) => cluster.filter(lives).map(|_| "is only in the cluster"),
        (source, None) => source.filter(lives).map(|_| "is missing from the cluster"),
        (Some(a), Some(b)) if !is_same(a.value(), b.value(), clock) => Some("has another value"),
        (Some(a), Some(b)) => (expiry(a) != expiry(b)).then_some("has another expiry time"),
    }
}

fn is_same(a: ValueRef, b: ValueRef, clock: Clock) -> bool {
    match (a, b) {
        (ValueRef::String(a), ValueRef::String(b)) => a == b,
        (ValueRef::List(a), ValueRef::List(b)) => a.iter().eq(b.iter()),
        (ValueRef::Set(a), ValueRef::Set(b)) => {
            a.len() == b.len() && a.iter().all(|member| b.contains(&member))
        }
        (ValueRef::SortedSet(a), ValueRef::SortedSet(b)) => a.iter().eq(b.iter()),
        (ValueRef::Hash(a), ValueRef::Hash(b)) => includes(a, b, clock) && includes(b, a, clock),
        (ValueRef::Stream(a), ValueRef::Stream(b)) => is_same_stream(a, b),
        _ => false,
    }
}

fn includes(whole: HashRef, part: HashRef, clock: Clock) -> bool {
    part.iter().all(|(field, value)| {
        let expiry = part.expires_at_ms(field);
        expiry.is_some_and(|at| at <= clock.now_ms)
            || (whole.get(field) == Some(value) && whole.expires_at_ms(field) == expiry)
    })
}

/// Idle consumers and counts of entries read are left out: Redis does not replicate them exactly.
fn is_same_stream(a: StreamRef, b: StreamRef) -> bool {
    let has_same_entries = a.len() == b.len()
        && a.iter().zip(b.iter()).all(|(a, b)| a.id == b.id && a.fields().eq(b.fields()));
    has_same_entries
        && a.history().last_id == b.history().last_id
        && a.groups().map(outline).eq(b.groups().map(outline))
}

type Claim<'a> = (StreamId, &'a [u8], u64);

fn outline<'a>((name, group): (&'a [u8], &'a Group)) -> (&'a [u8], StreamId, Vec<Claim<'a>>) {
    let pending = group.pending(StreamId::ZERO..=StreamId::MAX);
    (
        name,
        group.last_delivered,
        pending.map(|(id, it)| (id, it.consumer(), it.deliveries)).collect(),
    )
}
