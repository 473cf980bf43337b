//! `MESH WAIT`: a coordinator's place in the lines of blocked clients.

use slotmesh_commands::{CommandResult, Error, Wait};
use slotmesh_protocol::command::{self, Cmd, Flags, Group};
use slotmesh_store::Kind;

use super::holder;
use crate::blocking;
use crate::dispatch::Call;
use crate::mesh::wire;
use crate::node::Node;

/// `MESH WAIT ARM command key...` is answered when a key may have something for that command.
/// `MESH WAIT END session` gives up the place. `MESH WAIT PING` is a sign of life.
pub(in crate::mesh) fn wait(node: &mut Node, call: &mut Call) -> CommandResult {
    let (link, _) = holder(call.caller)?;
    match call.args.bytes()? {
        b"ARM" => return arm(node, call),
        b"END" => blocking::end_remote(node, (link, wire::session(&mut call.args)?)),
        b"PING" => {}
        _ => return Err(Error::SYNTAX),
    }
    call.reply.ok();
    Ok(())
}

fn arm(node: &mut Node, call: &mut Call) -> CommandResult {
    let spec = command::find(call.args.bytes()?).ok_or(Error::SYNTAX)?;
    let kind = match spec.group {
        Group::List => Kind::List,
        Group::SortedSet => Kind::SortedSet,
        Group::Stream => Kind::Stream,
        _ => return Err(Error::SYNTAX),
    };
    let wait = Wait {
        wakes_on_loss: spec.id == Cmd::Xreadgroup,
        ..Wait::new(call.args.rest(), kind, None)
    };
    blocking::arm_remote(
        node,
        call.caller,
        holder(call.caller)?,
        wait,
        spec.flags.contains(Flags::WRITE),
    );
    Ok(())
}
