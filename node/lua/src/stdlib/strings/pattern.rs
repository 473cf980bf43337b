//! Lua 5.1's patterns. Stock matching can overflow the C stack, and can backtrack for years with no
//! way to stop it; this one watches its depth and counts its steps.

use crate::vm::Lua;

const MAX_CAPTURES: usize = 32;

#[derive(Clone, Copy)]
pub(super) enum Capture {
    Open(usize),
    Text(usize, usize),
    Position(usize),
}

/// The end of the match, `None` if there is none, or what is wrong with the pattern.
type Outcome = Result<Option<usize>, &'static str>;

pub(super) struct Matcher<'a> {
    pub(super) subject: &'a [u8],
    captures: [Capture; MAX_CAPTURES],
    capture_count: usize,
}

impl<'a> Matcher<'a> {
    pub(super) fn new(subject: &'a [u8]) -> Matcher<'a> {
        Matcher { subject, captures: [Capture::Open(0); _], capture_count: 0 }
    }

    /// The captures of the latest match.
    pub(super) fn captures(&self) -> &[Capture] {
        &self.captures[..self.capture_count]
    }

    /// Where a match that begins at `start` ends.
    pub(super) fn match_at(
        &mut self,
        lua: &mut Lua,
        start: usize,
        pattern: &[u8],
    ) -> Option<usize> {
        self.capture_count = 0;
        self.advance(lua, start, pattern).unwrap_or_else(|error| lua.fail(error))
    }

    fn advance(&mut self, lua: &Lua, mut at: usize, mut pattern: &[u8]) -> Outcome {
        if !lua.has_native_stack() {
            return Err("pattern too complex");
        }
        loop {
            lua.work(1);
            let step = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(lua, at, rest, Capture::Position(at)),
                [b'(', rest @ ..] => return self.open(lua, at, rest, Capture::Open(at)),
                [b')', rest @ ..] => return self.close(lua, at, rest),
                [b'%', b'b', open, close, rest @ ..] => {
                    self.balanced(lua, at, *open, *close).map(|end| (end, rest))
                }
                [b'%', b'b', ..] => return Err("unbalanced pattern"),
                [b'%', b'f', rest @ ..] => self.frontier(lua, at, rest)?.map(|rest| (at, rest)),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => {
                    self.repeated_capture(lua, at, *digit)?.map(|end| (end, rest))
                }
                _ => match split_class(lua, pattern)? {
                    (class, [b'?', rest @ ..]) => {
                        if self.accepts(lua, at, class)
                            && let Some(end) = self.advance(lua, at + 1, rest)?
                        {
                            return Ok(Some(end));
                        }
                        Some((at, rest))
                    }
                    (class, [b'*', rest @ ..]) => return self.longest(lua, at, 0, class, rest),
                    (class, [b'+', rest @ ..]) => return self.longest(lua, at, 1, class, rest),
                    (class, [b'-', rest @ ..]) => return self.shortest(lua, at, class, rest),
                    (class, rest) => self.accepts(lua, at, class).then_some((at + 1, rest)),
                },
            };
            let Some(step) = step else { return Ok(None) };
            (at, pattern) = step;
        }
    }

    #[inline]
    fn accepts(&self, lua: &Lua, at: usize, class: &[u8]) -> bool {
        self.subject.get(at).is_some_and(|&byte| match class {
            [b'.'] => true,
            [literal] => *literal == byte,
            [b'%', name] => is_in_named_class(byte, *name),
            _ => {
                lua.work(class.len());
                is_in_set(byte, class)
            }
        })
    }

    fn longest(
        &mut self,
        lua: &Lua,
        at: usize,
        least: usize,
        class: &[u8],
        rest: &[u8],
    ) -> Outcome {
        let most = (at..).take_while(|&at| self.accepts(lua, at, class)).count();
        lua.work(most);
        for count in (least..most + 1).rev() {
            if let Some(end) = self.advance(lua, at + count, rest)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn shortest(&mut self, lua: &Lua, mut at: usize, class: &[u8], rest: &[u8]) -> Outcome {
        loop {
            let end = self.advance(lua, at, rest)?;
            if end.is_some() || !self.accepts(lua, at, class) {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, lua: &Lua, at: usize, rest: &[u8], capture: Capture) -> Outcome {
        *self.captures.get_mut(self.capture_count).ok_or("too many captures")? = capture;
        self.capture_count += 1;
        let end = self.advance(lua, at, rest)?;
        self.capture_count -= usize::from(end.is_none());
        Ok(end)
    }

    fn close(&mut self, lua: &Lua, at: usize, rest: &[u8]) -> Outcome {
        let innermost = self.captures().iter().enumerate().rev().find_map(|entry| match entry {
            (index, Capture::Open(start)) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or("invalid pattern capture")?;
        self.captures[index] = Capture::Text(start, at);
        let end = self.advance(lua, at, rest)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&self, lua: &Lua, at: usize, open: u8, close: u8) -> Option<usize> {
        let inside = self.subject[at..].strip_prefix(&[open])?;
        let mut depth = 1usize;
        let len = inside.iter().position(|&byte| {
            lua.work(1);
            depth = if byte == close { depth - 1 } else { depth + usize::from(byte == open) };
            depth == 0
        })?;
        Some(at + len + 2)
    }

    /// The pattern after the frontier's set, if the subject enters that set at `at`.
    fn frontier<'p>(
        &self,
        lua: &Lua,
        at: usize,
        pattern: &'p [u8],
    ) -> Result<Option<&'p [u8]>, &'static str> {
        if !pattern.starts_with(b"[") {
            return Err("missing '[' after '%f' in pattern");
        }
        let (set, rest) = split_class(lua, pattern)?;
        let is_inside = |at: usize| is_in_set(*self.subject.get(at).unwrap_or(&0), set);
        Ok((!is_inside(at.wrapping_sub(1)) && is_inside(at)).then_some(rest))
    }

    fn repeated_capture(&self, lua: &Lua, at: usize, digit: u8) -> Outcome {
        match self.captures().get(usize::from(digit.wrapping_sub(b'1'))) {
            None | Some(Capture::Open(_)) => Err("invalid capture index"),
            Some(Capture::Position(_)) => Ok(None),
            Some(&Capture::Text(start, end)) => {
                lua.work_on_bytes(end - start);
                let is_repeated = self.subject[at..].starts_with(&self.subject[start..end]);
                Ok(is_repeated.then_some(at + end - start))
            }
        }
    }
}

/// Splits off the item that matches one byte: a literal, `.`, `%a` or `[set]`.
#[inline]
fn split_class<'p>(lua: &Lua, pattern: &'p [u8]) -> Result<(&'p [u8], &'p [u8]), &'static str> {
    let len = match pattern {
        [b'%'] => return Err("malformed pattern (ends with '%')"),
        [b'%', ..] => 2,
        [b'[', rest @ ..] => {
            // The first member may itself be `]`.
            let mut end = if rest.starts_with(b"^") { 2 } else { 1 };
            loop {
                let member = pattern.get(end).ok_or("malformed pattern (missing ']')")?;
                end += if *member == b'%' { 2 } else { 1 };
                if pattern.get(end) == Some(&b']') {
                    lua.work(end);
                    break end + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(len))
}

/// `set` includes its brackets.
fn is_in_set(byte: u8, set: &[u8]) -> bool {
    let is_negated = set[1] == b'^';
    let mut members = &set[1 + usize::from(is_negated)..];
    loop {
        let (is_member, rest) = match members {
            [] | [_] => return is_negated,
            [b'%', name, rest @ ..] => (is_in_named_class(byte, *name), rest),
            [low, b'-', high, _, ..] => ((*low..=*high).contains(&byte), &members[3..]),
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        if is_member {
            return !is_negated;
        }
        members = rest;
    }
}

fn is_in_named_class(byte: u8, name: u8) -> bool {
    let is_member = match name.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == name,
    };
    is_member == name.is_ascii_lowercase()
}
