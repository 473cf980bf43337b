//! The commands on hashes.

mod expiry;
mod fields;
mod random;
mod read;
#[cfg(test)]
mod tests;
mod write;

use slotmesh_core::command::Cmd;

use crate::Event;
use crate::handlers::Family;
use crate::keys::Clock;

const HSET: Event = Event::hash("hset");
const HDEL: Event = Event::hash("hdel");

pub(crate) const HANDLERS: Family = &[
    (Cmd::Hdel, write::hdel),
    (Cmd::Hexists, read::hexists),
    (Cmd::Hexpire, |cx, args| expiry::hexpire(cx, args, Clock::Seconds)),
    (Cmd::Hexpireat, |cx, args| expiry::hexpire(cx, args, Clock::UnixSeconds)),
    (Cmd::Hexpiretime, |cx, args| expiry::httl(cx, args, Clock::UnixSeconds)),
    (Cmd::Hget, read::hget),
    (Cmd::Hgetall, read::hgetall),
    (Cmd::Hgetdel, write::hgetdel),
    (Cmd::Hgetex, expiry::hgetex),
    (Cmd::Hincrby, write::hincrby),
    (Cmd::Hincrbyfloat, write::hincrbyfloat),
    (Cmd::Hkeys, read::hkeys),
    (Cmd::Hlen, read::hlen),
    (Cmd::Hmget, read::hmget),
    (Cmd::Hmset, write::hmset),
    (Cmd::Hpersist, expiry::hpersist),
    (Cmd::Hpexpire, |cx, args| expiry::hexpire(cx, args, Clock::Milliseconds)),
    (Cmd::Hpexpireat, |cx, args| expiry::hexpire(cx, args, Clock::UnixMilliseconds)),
    (Cmd::Hpexpiretime, |cx, args| expiry::httl(cx, args, Clock::UnixMilliseconds)),
    (Cmd::Hpttl, |cx, args| expiry::httl(cx, args, Clock::Milliseconds)),
    (Cmd::Hrandfield, random::hrandfield),
    (Cmd::Hscan, read::hscan),
    (Cmd::Hset, write::hset),
    (Cmd::Hsetex, expiry::hsetex),
    (Cmd::Hsetnx, write::hsetnx),
    (Cmd::Hstrlen, read::hstrlen),
    (Cmd::Httl, |cx, args| expiry::httl(cx, args, Clock::Seconds)),
    (Cmd::Hvals, read::hvals),
];
