//! The commands on strings.

mod counters;
mod get;
mod lcs;
mod ranges;
mod set;
#[cfg(test)]
mod tests;

use slotmesh_core::command::Cmd;

pub(crate) use ranges::{clamp_range, pad};

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Append, ranges::append),
    (Cmd::Decr, counters::decr),
    (Cmd::Decrby, counters::decrby),
    (Cmd::Get, get::get),
    (Cmd::Getdel, get::getdel),
    (Cmd::Getex, get::getex),
    (Cmd::Getrange, ranges::getrange),
    (Cmd::Getset, set::getset),
    (Cmd::Incr, counters::incr),
    (Cmd::Incrby, counters::incrby),
    (Cmd::Incrbyfloat, counters::incrbyfloat),
    (Cmd::Lcs, lcs::lcs),
    (Cmd::Mget, get::mget),
    (Cmd::Mset, set::mset),
    (Cmd::Msetnx, set::msetnx),
    (Cmd::Psetex, set::psetex),
    (Cmd::Set, set::set),
    (Cmd::Setex, set::setex),
    (Cmd::Setnx, set::msetnx),
    (Cmd::Setrange, ranges::setrange),
    (Cmd::Strlen, ranges::strlen),
    (Cmd::Substr, ranges::getrange),
];
