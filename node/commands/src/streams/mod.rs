//! The commands on streams.

mod claim;
mod groups;
mod ids;
mod info;
mod pending;
mod range;
mod read;
#[cfg(test)]
mod tests;
mod visit;
mod write;

use slotmesh_core::command::Cmd;

use crate::handlers::Family;
use crate::keys::help;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Xack, pending::xack),
    (Cmd::Xadd, write::xadd),
    (Cmd::Xautoclaim, claim::xautoclaim),
    (Cmd::Xclaim, claim::xclaim),
    (Cmd::Xdel, write::xdel),
    (Cmd::XgroupCreate, groups::create),
    (Cmd::XgroupCreateconsumer, groups::create_consumer),
    (Cmd::XgroupDelconsumer, groups::delete_consumer),
    (Cmd::XgroupDestroy, groups::destroy),
    (Cmd::XgroupHelp, help),
    (Cmd::XgroupSetid, groups::set_id),
    (Cmd::XinfoConsumers, info::consumers),
    (Cmd::XinfoGroups, info::groups),
    (Cmd::XinfoHelp, help),
    (Cmd::XinfoStream, info::stream),
    (Cmd::Xlen, range::xlen),
    (Cmd::Xpending, pending::xpending),
    (Cmd::Xrange, range::xrange),
    (Cmd::Xread, read::xread),
    (Cmd::Xreadgroup, read::xreadgroup),
    (Cmd::Xrevrange, range::xrevrange),
    (Cmd::Xsetid, write::xsetid),
    (Cmd::Xtrim, write::xtrim),
];
