//! This node's part of a `SCAN`, `DBSIZE` or `KEYS` that a proxy puts together from all masters.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::{Reply, Value};
use slotmesh_protocol::slot::{CURSOR_SLOT_SHIFT, SLOT_COUNT, Slot, SlotSet};

use crate::dispatch::{self, Call, Request};
use crate::node::Node;

fn slot_of(cursor: &[u8]) -> Option<usize> {
    let cursor: u64 = str::from_utf8(cursor).ok()?.parse().ok()?;
    Some(((cursor >> CURSOR_SLOT_SHIFT) as usize).min(SLOT_COUNT))
}

/// Whether every key of a slot is on this node.
fn is_whole(node: &Node, slot: Slot) -> bool {
    super::view(node).is_none_or(|view| view.owns(slot) && view.migrating_to(slot).is_none())
}

/// `MESH LOCAL DBSIZE|KEYS ...` gives the bitmap of the slots that are wholly here, and the reply.
pub(super) fn local(node: &mut Node, call: &mut Call) -> CommandResult {
    let request = Request::parse(call.args.rest()).ok();
    let request = request.filter(|it| matches!(it.spec.id, Cmd::Dbsize | Cmd::Keys));
    let request = request.ok_or(Error::SYNTAX)?;
    let view = super::enabled_view(node)?;
    let slots = match view.has_open_moves() {
        // Keys that move one by one could be missed on both nodes, or found on both.
        true => &SlotSet::new(),
        false => view.myself().slots(),
    };
    call.reply.array(2);
    call.reply.bulk(slots.as_bytes());
    dispatch::execute(node, call.caller, request, call.reply);
    Ok(())
}

/// `MESH SCAN` is as `SCAN`, but stops at the first slot that is not wholly here, and gives that
/// as the cursor.
pub(super) fn scan(node: &mut Node, call: &mut Call) -> CommandResult {
    let request = Request::new(Cmd::Scan.spec(), call.args.argv().skip(1));
    let first = slot_of(&request.argv[1]).ok_or(Error::new("ERR invalid cursor"))?;
    if Slot::all().nth(first).is_some_and(|slot| !is_whole(node, slot)) {
        return Err(crate::mesh::try_again("the cursor's slot is elsewhere, or on its way"));
    }
    let mut own = Reply::new(call.reply.protocol());
    dispatch::execute(node, call.caller, request, &mut own);
    let page = Value::parse(own.as_bytes()).ok().flatten().map(|(page, _)| page);
    let Some([Value::Bulk(next), Value::Array(keys)]) = page.as_ref().and_then(Value::as_array)
    else {
        call.reply.raw(own.as_bytes());
        return Ok(());
    };

    let last = slot_of(next).filter(|_| next != b"0").unwrap_or(SLOT_COUNT);
    let foreign = Slot::all().take(last + 1).skip(first).find(|&slot| !is_whole(node, slot));
    call.reply.array(2);
    match foreign {
        Some(slot) => call.reply.bulk_integer(i64::from(slot.get()) << CURSOR_SLOT_SHIFT),
        None => call.reply.bulk(next),
    }
    let keys = keys.iter().filter_map(Value::as_bytes);
    let keys = keys.filter(|key| foreign.is_none_or(|foreign| Slot::of(key) < foreign));
    let list = call.reply.open();
    let count = keys.map(|key| call.reply.bulk(key)).count();
    call.reply.close_array(list, count);
    Ok(())
}
