//! The commands on lists.

mod edit;
mod ends;
mod read;
#[cfg(test)]
mod tests;

use slotmesh_core::command::Cmd;
use slotmesh_store::End::{Back, Front};

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Blmove, ends::blmove),
    (Cmd::Blmpop, ends::blmpop),
    (Cmd::Blpop, |cx, args| ends::blocking_pop(cx, args, Front)),
    (Cmd::Brpop, |cx, args| ends::blocking_pop(cx, args, Back)),
    (Cmd::Brpoplpush, ends::brpoplpush),
    (Cmd::Lindex, read::lindex),
    (Cmd::Linsert, edit::linsert),
    (Cmd::Llen, read::llen),
    (Cmd::Lmove, ends::lmove),
    (Cmd::Lmpop, ends::lmpop),
    (Cmd::Lpop, |cx, args| ends::pop(cx, args, Front)),
    (Cmd::Lpos, read::lpos),
    (Cmd::Lpush, |cx, args| ends::push(cx, args, Front)),
    (Cmd::Lpushx, |cx, args| ends::push_if_exists(cx, args, Front)),
    (Cmd::Lrange, read::lrange),
    (Cmd::Lrem, edit::lrem),
    (Cmd::Lset, edit::lset),
    (Cmd::Ltrim, edit::ltrim),
    (Cmd::Rpop, |cx, args| ends::pop(cx, args, Back)),
    (Cmd::Rpoplpush, ends::rpoplpush),
    (Cmd::Rpush, |cx, args| ends::push(cx, args, Back)),
    (Cmd::Rpushx, |cx, args| ends::push_if_exists(cx, args, Back)),
];
