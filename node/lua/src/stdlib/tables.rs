//! Guards on the `table` library: no writes to read-only tables, and no loop that cannot be killed.

use super::read_only::{guard_read, guard_write};
use crate::vm::{Kind, Lua, upvalue};

/// The longest sequence Lua can store as an array. A position, or the `#` of a table with holes,
/// can claim thirty times more while using no memory, and C would walk it all without a pause.
const MAX_SPAN: i64 = 1 << 26;

/// Changes the library, which is on top.
pub(super) fn amend(lua: &mut Lua) {
    lua.guard(&[
        ("insert", |lua| guard_shift(lua, 3)),
        ("remove", |lua| guard_shift(lua, 2)),
        ("sort", guard_sort),
        ("foreachi", |lua| {
            guard_span(lua, 1);
            count_calls(lua);
        }),
        ("foreach", |lua| {
            guard_read(lua);
            count_calls(lua);
        }),
        ("concat", count_items),
        ("maxn", count_items),
    ]);
}

fn count_items(lua: &mut Lua) {
    lua.check_kind(1, Kind::Table);
    lua.work(lua.len(1));
}

/// Checks a walk from `first` to the table's end.
fn guard_span(lua: &mut Lua, first: i32) {
    lua.check_kind(1, Kind::Table);
    let len = lua.len(1) as i64;
    let span = len - i64::from(first);
    if span > MAX_SPAN || len >= i64::from(i32::MAX) {
        lua.fail("too many positions to visit in table");
    }
    lua.work(span.max(0) as usize);
}

/// With this many arguments, the second is a position from which items are moved.
fn guard_shift(lua: &mut Lua, arguments: i32) {
    guard_write(lua);
    if lua.argument_count() >= arguments
        && lua.kind(1) == Kind::Table
        && lua.is_numeric(2)
        && let Some(position) = lua.optional_int(2)
        // `remove` ignores a position before the first.
        && (arguments == 3 || position >= 1)
    {
        guard_span(lua, position);
    }
}

/// The sort is quadratic on hostile input, so each comparison has to count as work.
fn guard_sort(lua: &mut Lua) {
    guard_write(lua);
    guard_span(lua, 1);
    if lua.argument_kind(2) == Kind::Nil {
        lua.pop(lua.top() - 1);
        lua.push_closure(is_less, 0);
    } else {
        count_calls(lua);
    }
}

fn is_less(lua: &mut Lua) -> i32 {
    lua.work_on_bytes(if lua.kind(1) == Kind::String { lua.bytes(1).len() } else { 0 });
    let is_less = lua.is_less(1, 2);
    lua.push_boolean(is_less);
    1
}

/// A native callback in the second argument runs no instructions, so it is wrapped to count.
fn count_calls(lua: &mut Lua) {
    if lua.argument_kind(2) == Kind::Function && !lua.is_script_function(2) {
        lua.push_copy(2);
        lua.push_closure(call_counted, 1);
        lua.replace(2);
    }
}

fn call_counted(lua: &mut Lua) -> i32 {
    lua.work(100);
    lua.push_copy(upvalue(1));
    lua.insert(1);
    lua.call(lua.top() - 1, 1);
    1
}
