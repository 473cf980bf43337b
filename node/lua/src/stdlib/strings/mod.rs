//! The functions of `string` whose stock versions can run for ever or crash.

mod pattern;

use std::ops::Range;

use super::base::push_joined;
use crate::redis::until_nul;
use crate::vm::{Kind, Lua, upvalue};
use pattern::{Capture, Matcher};

/// Changes the library, which is on top.
pub(super) fn amend(lua: &mut Lua) {
    lua.define(&[
        ("find", find),
        ("match", first_match),
        ("gmatch", all_matches),
        ("gfind", all_matches),
        ("gsub", substitute),
        ("rep", repeat),
    ]);
}

fn repeat(lua: &mut Lua) -> i32 {
    let text = lua.check_bytes(1);
    let count = (lua.check_integer(2) as i32).max(0) as usize;
    let len = text.len().saturating_mul(count);
    lua.allow_buffer(len);
    // Short texts go out many at a time.
    let mut block = [0; 256];
    let copies = block.len().checked_div(text.len()).unwrap_or(0).min(count);
    let block = &mut block[..copies * text.len()];
    block.iter_mut().zip(text.iter().cycle()).for_each(|(place, &byte)| *place = byte);
    let unit = if block.is_empty() { text } else { block };
    lua.begin_text();
    while lua.text_len() < len {
        lua.write(&unit[..unit.len().min(len - lua.text_len())]);
    }
    lua.push_text();
    1
}

/// The subject, the pattern and the offset at which to start.
fn search_arguments<'a>(lua: &mut Lua<'a>) -> (&'a [u8], &'a [u8], usize) {
    let (subject, pattern) = (lua.check_bytes(1), lua.check_bytes(2));
    let len = subject.len() as i64;
    let start = match lua.optional_integer(3).unwrap_or(1) {
        position @ 0.. => position - 1,
        position => position + len,
    };
    (subject, pattern, start.clamp(0, len) as usize)
}

/// Whether the pattern begins with `^`, and the rest of it. In Lua 5.1 a NUL ends a pattern.
fn split_anchor(pattern: &[u8]) -> (bool, &[u8]) {
    match until_nul(pattern) {
        [b'^', rest @ ..] => (true, rest),
        pattern => (false, pattern),
    }
}

fn search(
    lua: &mut Lua,
    matcher: &mut Matcher,
    from: usize,
    (is_anchored, pattern): (bool, &[u8]),
) -> Option<Range<usize>> {
    let last = if is_anchored { from } else { matcher.subject.len() };
    (from..last + 1).find_map(|start| Some(start..matcher.match_at(lua, start, pattern)?))
}

fn find(lua: &mut Lua) -> i32 {
    let (subject, pattern, from) = search_arguments(lua);
    let is_plain = (lua.argument_count() >= 4 && lua.is_true(4))
        || !until_nul(pattern).iter().any(|byte| b"^$*+?.([%-".contains(byte));
    let mut matcher = Matcher::new(subject);
    let found = if is_plain {
        let offset = memchr::memmem::find(&subject[from..], pattern);
        lua.work_on_bytes(offset.unwrap_or(subject.len()) + pattern.len());
        offset.map(|offset| from + offset..from + offset + pattern.len())
    } else {
        search(lua, &mut matcher, from, split_anchor(pattern))
    };
    let Some(found) = found else {
        lua.push_nil();
        return 1;
    };
    lua.push_count(found.start + 1);
    lua.push_count(found.end);
    if matcher.captures().is_empty() { 2 } else { 2 + push_captures(lua, &matcher, &found) }
}

fn first_match(lua: &mut Lua) -> i32 {
    let (subject, pattern, from) = search_arguments(lua);
    let mut matcher = Matcher::new(subject);
    let Some(found) = search(lua, &mut matcher, from, split_anchor(pattern)) else {
        lua.push_nil();
        return 1;
    };
    push_captures(lua, &matcher, &found)
}

fn all_matches(lua: &mut Lua) -> i32 {
    lua.check_bytes(1);
    lua.check_bytes(2);
    lua.push_copy(1);
    lua.push_copy(2);
    lua.push_count(0);
    lua.push_closure(next_match, 3);
    1
}

/// The iterator of `gmatch`, which holds the subject, the pattern and the next offset.
fn next_match(lua: &mut Lua) -> i32 {
    lua.push_copy(upvalue(1));
    lua.push_copy(upvalue(2));
    let (mut matcher, pattern) = (Matcher::new(lua.pin_bytes(-2)), until_nul(lua.pin_bytes(-1)));
    let from = lua.number(upvalue(3)) as usize;
    let Some(found) = search(lua, &mut matcher, from, (false, pattern)) else { return 0 };
    lua.push_count(found.end + usize::from(found.is_empty()));
    lua.replace(upvalue(3));
    push_captures(lua, &matcher, &found)
}

/// A pattern without captures captures the whole match.
fn push_capture(lua: &mut Lua, matcher: &Matcher, index: usize, found: &Range<usize>) {
    match matcher.captures().get(index) {
        None if index == 0 => lua.push_bytes(&matcher.subject[found.clone()]),
        None => lua.fail("invalid capture index"),
        Some(Capture::Open(_)) => lua.fail("unfinished capture"),
        Some(Capture::Position(offset)) => lua.push_count(offset + 1),
        Some(&Capture::Text(start, end)) => lua.push_bytes(&matcher.subject[start..end]),
    }
}

fn push_captures(lua: &mut Lua, matcher: &Matcher, found: &Range<usize>) -> i32 {
    let count = matcher.captures().len().max(1);
    if !lua.reserve(count as i32) {
        lua.fail("stack overflow (too many captures)");
    }
    (0..count).for_each(|index| push_capture(lua, matcher, index, found));
    count as i32
}

fn substitute(lua: &mut Lua) -> i32 {
    let (subject, (is_anchored, pattern)) = (lua.check_bytes(1), split_anchor(lua.check_bytes(2)));
    let limit = lua.optional_int(4).map_or(usize::MAX, |limit| limit.max(0) as usize);
    let template = match lua.argument_kind(3) {
        Kind::String | Kind::Number => Some(lua.pin_bytes(3)),
        Kind::Function | Kind::Table => None,
        _ => lua.bad_argument(3, "string/function/table expected"),
    };
    // A function or table may run code that builds strings too, so then the pieces wait in a table.
    let mut pieces = template.is_none().then(|| Pieces::push(lua));
    let mut matcher = Matcher::new(subject);
    let (mut from, mut copied, mut count) = (0, 0, 0);
    lua.begin_text();
    while count < limit && (count == 0 || !is_anchored) {
        let Some(found) = search(lua, &mut matcher, from, (is_anchored, pattern)) else { break };
        let before = &subject[copied..found.start];
        if let Some(pieces) = &mut pieces {
            pieces.add_bytes(lua, before);
            push_replacement(lua, &matcher, &found);
            pieces.add_top(lua);
        } else {
            lua.write(before);
            write_template(lua, template.unwrap_or_default(), &matcher, &found);
        }
        (from, copied, count) = (found.end + usize::from(found.is_empty()), found.end, count + 1);
    }
    if let Some(mut pieces) = pieces {
        pieces.add_bytes(lua, &subject[copied..]);
        push_joined(lua, pieces.table, pieces.count);
    } else {
        lua.write(&subject[copied..]);
        lua.push_text();
    }
    lua.push_count(count);
    2
}

struct Pieces {
    table: i32,
    count: i32,
}

impl Pieces {
    fn push(lua: &mut Lua) -> Pieces {
        lua.push_table(0);
        Pieces { table: lua.top(), count: 0 }
    }

    fn add_top(&mut self, lua: &mut Lua) {
        self.count += 1;
        lua.set_item(self.table, self.count);
    }

    fn add_bytes(&mut self, lua: &mut Lua, bytes: &[u8]) {
        if !bytes.is_empty() {
            lua.push_bytes(bytes);
            self.add_top(lua);
        }
    }
}

/// Asks the function or table in the third argument.
fn push_replacement(lua: &mut Lua, matcher: &Matcher, found: &Range<usize>) {
    if lua.kind(3) == Kind::Table {
        push_capture(lua, matcher, 0, found);
        lua.look_up(3);
    } else {
        lua.push_copy(3);
        let count = push_captures(lua, matcher, found);
        lua.call(count, 1);
    }
    if !lua.is_true(-1) {
        lua.pop(1);
        lua.push_bytes(&matcher.subject[found.clone()]);
    } else if !lua.is_text(-1) {
        let kind = lua.kind(-1).name();
        lua.fail(format_args!("invalid replacement value (a {kind})"));
    }
}

fn write_template(lua: &mut Lua, mut template: &[u8], matcher: &Matcher, found: &Range<usize>) {
    while let Some(percent) = memchr::memchr(b'%', template) {
        lua.write(&template[..percent]);
        // After a final `%`, Lua 5.1 reads the NUL that ends the string.
        match *template.get(percent + 1).unwrap_or(&0) {
            b'0' => lua.write(&matcher.subject[found.clone()]),
            digit @ b'1'..=b'9' => {
                push_capture(lua, matcher, usize::from(digit - b'1'), found);
                lua.write(lua.bytes(-1));
                lua.pop(1);
            }
            literal => lua.write([literal]),
        }
        template = template.get(percent + 2..).unwrap_or_default();
    }
    lua.write(template);
}
