//! A script's result as a RESP reply.

use slotmesh_core::resp::{Protocol, Reply, ReplyBudget};

use super::{is_relayed_error, trim_newlines, until_nul};
use crate::vm::numbers::to_integer;
use crate::vm::{Kind, Lua};

/// About what an element takes beside its text.
const ELEMENT_BYTES: usize = 8;

/// Pops the value on top into the session's reply. No Lua code runs meanwhile.
pub(crate) fn write_reply(lua: &mut Lua) {
    let session = lua.session();
    if lua.kind(-1) == Kind::Table && lua.get_field_if(-1, "err", Kind::String) {
        lua.pop(1);
        session.relays_error.set(is_relayed_error(lua));
    }
    let mut reply = session.reply.borrow_mut();
    write_value(lua, &mut reply);
    if session.reply_budget.get().is_exceeded() {
        *reply = Reply::new(reply.protocol());
        reply.error(ReplyBudget::EXCEEDED_AFTER_RUNNING);
    }
}

/// Counts an element with this much text, and says whether it may be written.
fn spend(lua: &Lua, text_bytes: usize) -> bool {
    let mut budget = lua.session().reply_budget.get();
    let fits = budget.spend(text_bytes + ELEMENT_BYTES);
    lua.session().reply_budget.set(budget);
    fits
}

fn write_value(lua: &mut Lua, reply: &mut Reply) {
    // A table can hold another many times over, so the reply may be far larger than the heap.
    lua.work(1);
    lua.allow_buffer(reply.len());
    let below = lua.top() - 1;
    let kind = lua.kind(-1);
    let fits = spend(lua, if kind == Kind::String { lua.bytes(-1).len() } else { 0 });
    match kind {
        _ if !fits => {}
        Kind::String => reply.bulk(lua.bytes(-1)),
        Kind::Number => reply.integer(to_integer(lua.number(-1))),
        Kind::Boolean if lua.session().protocol.get() == Protocol::Resp3 => {
            reply.boolean(lua.is_true(-1));
        }
        Kind::Boolean if lua.is_true(-1) => reply.integer(1),
        Kind::Table if !lua.can_nest() => reply.error("ERR reached lua stack limit"),
        Kind::Table => write_table(lua, reply),
        _ => reply.null(),
    }
    lua.pop(lua.top() - below);
}

/// A field with one of these names makes a table stand for another RESP type.
fn write_table(lua: &mut Lua, reply: &mut Reply) {
    let start = reply.len();
    if lua.get_field_if(-1, "err", Kind::String) {
        reply.error(trim_newlines(until_nul(lua.bytes(-1))));
    } else if lua.get_field_if(-1, "ok", Kind::String) {
        reply.raw(b"+");
        reply.buffer_mut().extend(on_one_line(until_nul(lua.bytes(-1))));
        reply.raw(b"\r\n");
    } else if lua.get_field_if(-1, "double", Kind::Number) {
        reply.double(lua.number(-1));
    } else if lua.get_field_if(-1, "big_number", Kind::String) {
        reply.big_number(&on_one_line(lua.bytes(-1)).collect::<Vec<u8>>());
    } else if get_verbatim(lua) {
        let format = until_nul(lua.bytes(-2));
        let format = std::array::from_fn(|index| *format.get(index).unwrap_or(&b' '));
        reply.verbatim_as(&format, lua.bytes(-1));
    } else if lua.get_field_if(-1, "map", Kind::Table) {
        let (open, pairs) = (reply.open(), write_entries(lua, reply, true));
        return reply.close_map(open, pairs);
    } else if lua.get_field_if(-1, "set", Kind::Table) {
        let (open, len) = (reply.open(), write_entries(lua, reply, false));
        return reply.close_set(open, len);
    } else {
        return write_array(lua, reply);
    }
    spend(lua, reply.len() - start);
}

fn on_one_line(text: &[u8]) -> impl Iterator<Item = u8> {
    text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte })
}

/// Leaves the format and the text on top, if the table has both.
fn get_verbatim(lua: &mut Lua) -> bool {
    let table = lua.top();
    let found = lua.get_field_if(-1, "verbatim_string", Kind::Table)
        && lua.get_field_if(-1, "format", Kind::String)
        && lua.get_field_if(-2, "string", Kind::String);
    if !found {
        lua.pop(lua.top() - table);
    }
    found
}

/// Counts as it writes, since the collector may take entries from a weak table at any time.
fn write_entries(lua: &mut Lua, reply: &mut Reply, with_values: bool) -> usize {
    let mut count = 0;
    lua.push_nil();
    while lua.next(-2) {
        lua.push_copy(-2);
        write_value(lua, reply);
        if with_values {
            write_value(lua, reply);
        } else {
            lua.pop(1);
        }
        count += 1;
    }
    count
}

/// An array ends at its first nil.
fn write_array(lua: &mut Lua, reply: &mut Reply) {
    let mut len = 0;
    while lua.get_item(-1, len + 1) != Kind::Nil {
        lua.pop(1);
        len += 1;
    }
    lua.pop(1);
    reply.array(len as usize);
    for position in 1..=len {
        lua.get_item(-1, position);
        write_value(lua, reply);
    }
}
