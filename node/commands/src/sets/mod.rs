//! The commands on sets.

mod algebra;
mod members;
#[cfg(test)]
mod tests;

use slotmesh_core::command::Cmd;

use crate::handlers::Family;
use algebra::Operation::{Difference, Intersection, Union};

pub(crate) const HANDLERS: Family = &[
    (Cmd::Sadd, members::sadd),
    (Cmd::Scard, members::scard),
    (Cmd::Sdiff, |cx, args| Difference.reply(cx, args)),
    (Cmd::Sdiffstore, |cx, args| Difference.store(cx, args)),
    (Cmd::Sinter, |cx, args| Intersection.reply(cx, args)),
    (Cmd::Sintercard, algebra::sintercard),
    (Cmd::Sinterstore, |cx, args| Intersection.store(cx, args)),
    (Cmd::Sismember, members::sismember),
    (Cmd::Smembers, members::smembers),
    (Cmd::Smismember, members::smismember),
    (Cmd::Smove, members::smove),
    (Cmd::Spop, members::spop),
    (Cmd::Srandmember, members::srandmember),
    (Cmd::Srem, members::srem),
    (Cmd::Sscan, members::sscan),
    (Cmd::Sunion, |cx, args| Union.reply(cx, args)),
    (Cmd::Sunionstore, |cx, args| Union.store(cx, args)),
];
