//! The commands on keys of any type, and on whole databases.

mod databases;
mod expiry;
mod inspect;
mod relocate;
pub(crate) mod scan;
#[cfg(test)]
mod tests;

pub(crate) use expiry::{Clock, Conditions, expire_at, invalid_expiry};
pub use inspect::encoding_of;
pub(crate) use inspect::help;
use slotmesh_core::command::Cmd;

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Copy, relocate::copy),
    (Cmd::Dbsize, databases::dbsize),
    (Cmd::Del, relocate::del),
    (Cmd::Exists, inspect::exists),
    (Cmd::Expire, |cx, args| expiry::set(cx, args, Clock::Seconds)),
    (Cmd::Expireat, |cx, args| expiry::set(cx, args, Clock::UnixSeconds)),
    (Cmd::Expiretime, |cx, args| expiry::get(cx, args, Clock::UnixSeconds)),
    (Cmd::Flushall, databases::flushall),
    (Cmd::Flushdb, databases::flushdb),
    (Cmd::Keys, scan::keys),
    (Cmd::Move, relocate::move_key),
    (Cmd::ObjectEncoding, inspect::encoding),
    (Cmd::ObjectFreq, inspect::frequency),
    (Cmd::ObjectHelp, inspect::help),
    (Cmd::ObjectIdletime, inspect::idle_time),
    (Cmd::ObjectRefcount, inspect::reference_count),
    (Cmd::Persist, expiry::persist),
    (Cmd::Pexpire, |cx, args| expiry::set(cx, args, Clock::Milliseconds)),
    (Cmd::Pexpireat, |cx, args| expiry::set(cx, args, Clock::UnixMilliseconds)),
    (Cmd::Pexpiretime, |cx, args| expiry::get(cx, args, Clock::UnixMilliseconds)),
    (Cmd::Pttl, |cx, args| expiry::get(cx, args, Clock::Milliseconds)),
    (Cmd::Randomkey, scan::randomkey),
    (Cmd::Rename, relocate::rename),
    (Cmd::Renamenx, relocate::renamenx),
    (Cmd::Scan, scan::scan),
    (Cmd::Swapdb, databases::swapdb),
    (Cmd::Touch, inspect::touch),
    (Cmd::Ttl, |cx, args| expiry::get(cx, args, Clock::Seconds)),
    (Cmd::Type, inspect::kind),
    (Cmd::Unlink, relocate::del),
];
