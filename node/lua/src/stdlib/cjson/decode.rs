//! `cjson.decode`, which accepts what cjson accepts and words its errors the same way.

use super::{Settings, Switch, check_one_argument, settings};
use crate::vm::Lua;
use crate::vm::numbers::parse_prefix;

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Punctuation(u8),
    /// Its bytes are in the interpreter's text buffer.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        }
    }
}

struct Decoder<'a> {
    /// Ends in a NUL, which `at` never passes.
    text: &'a [u8],
    at: usize,
    token_start: usize,
    settings: Settings,
}

pub(super) fn decode(lua: &mut Lua) -> i32 {
    check_one_argument(lua);
    if matches!(lua.check_bytes(1), [0, _, ..] | [_, 0, ..]) {
        lua.fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let text = lua.pin_bytes_with_nul(1);
    let mut decoder = Decoder { text, at: 0, token_start: 0, settings: settings(lua) };
    let token = decoder.next_token(lua);
    decoder.push_value(lua, token, 0);
    match decoder.next_token(lua) {
        Token::End => 1,
        token => decoder.unexpected(lua, "the end", token),
    }
}

impl Decoder<'_> {
    fn unexpected(&self, lua: &mut Lua, expected: &str, token: Token) -> ! {
        let (found, position) = (token.name(), self.token_start + 1);
        lua.fail(format_args!("Expected {expected} but found {found} at character {position}"))
    }

    fn push_value(&mut self, lua: &mut Lua, token: Token, depth: i32) {
        match token {
            Token::String => lua.push_text(),
            Token::Number(number) => lua.push_number(number),
            Token::Boolean(value) => lua.push_boolean(value),
            Token::Null => lua.push_null(),
            Token::Punctuation(open @ (b'{' | b'[')) => self.push_table(lua, open, depth + 1),
            _ => self.unexpected(lua, "value", token),
        }
    }

    fn push_table(&mut self, lua: &mut Lua, open: u8, depth: i32) {
        if depth > self.settings.decode_max_depth || !lua.can_nest() {
            let at = self.at;
            lua.fail(format_args!(
                "Found too many nested data structures ({depth}) at character {at}"
            ));
        }
        let (close, expected) = match open {
            b'{' => (Token::Punctuation(b'}'), "comma or object end"),
            _ => (Token::Punctuation(b']'), "comma or array end"),
        };
        lua.push_table(0);
        let mut token = self.next_token(lua);
        if token == close {
            return;
        }
        for position in 1.. {
            if open == b'{' {
                self.add_member(lua, token, depth);
            } else {
                self.push_value(lua, token, depth);
                lua.set_item(-2, position);
            }
            token = match self.next_token(lua) {
                Token::Punctuation(b',') => self.next_token(lua),
                token if token == close => return,
                token => self.unexpected(lua, expected, token),
            };
        }
    }

    fn add_member(&mut self, lua: &mut Lua, key: Token, depth: i32) {
        if key != Token::String {
            self.unexpected(lua, "object key string", key);
        }
        lua.push_text();
        match self.next_token(lua) {
            Token::Punctuation(b':') => {}
            token => self.unexpected(lua, "colon", token),
        }
        let token = self.next_token(lua);
        self.push_value(lua, token, depth);
        lua.set(-3);
    }

    fn next_token(&mut self, lua: &Lua) -> Token {
        lua.work(1);
        while matches!(self.text[self.at], b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
        self.token_start = self.at;
        let rest = &self.text[self.at..];
        let (token, len) = match rest {
            [0, ..] => (Token::End, 0),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => {
                (Token::Punctuation(*byte), 1)
            }
            [b'"', ..] => return self.read_string(lua),
            _ if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            _ if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            _ if rest.starts_with(b"null") => (Token::Null, 4),
            _ => self.read_number(rest),
        };
        self.at += len;
        token
    }

    fn read_number(&self, text: &[u8]) -> (Token, usize) {
        let is_lenient = self.settings.decode_invalid_numbers == Switch::On;
        let failure = match text[0] {
            b'-' | b'0'..=b'9' if is_lenient || !is_beyond_json(text) => None,
            b'-' | b'0'..=b'9' => Some("invalid number"),
            _ if is_lenient && is_beyond_json(text) => None,
            _ => Some("invalid token"),
        };
        match failure.map_or_else(|| Ok(parse_prefix(text)), Err) {
            Ok((_, 0)) => (Token::Invalid("invalid number"), 0),
            Ok((number, len)) => (Token::Number(number), len),
            Err(reason) => (Token::Invalid(reason), 0),
        }
    }

    fn read_string(&mut self, lua: &Lua) -> Token {
        lua.begin_text();
        self.at += 1;
        loop {
            let rest = &self.text[self.at..];
            let plain = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or_default();
            lua.write(&rest[..plain]);
            self.at += plain;
            let escape = match &rest[plain..] {
                [b'"', ..] => {
                    self.at += 1;
                    return Token::String;
                }
                escape @ [b'\\', b'u', ..] => {
                    unicode_escape(escape).ok_or("invalid unicode escape code")
                }
                [b'\\', code, ..] => short_escape(*code).ok_or("invalid escape code"),
                _ => Err("unexpected end of string"),
            };
            match escape {
                Ok((letter, len)) => {
                    lua.write(letter.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += len;
                }
                Err(reason) => {
                    self.token_start = self.at;
                    return Token::Invalid(reason);
                }
            }
        }
    }
}

/// Whether this starts a number that C reads and JSON forbids: `+1`, `01`, `0x1`, `inf`, `nan`.
fn is_beyond_json(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        _ if text[0] == b'+' => true,
        rest => rest.get(..3).is_some_and(|word| {
            word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"nan")
        }),
    }
}

fn short_escape(code: u8) -> Option<(char, usize)> {
    let letter = match code {
        b'"' | b'\\' | b'/' => char::from(code),
        b'b' => '\x08',
        b't' => '\t',
        b'n' => '\n',
        b'f' => '\x0c',
        b'r' => '\r',
        _ => return None,
    };
    Some((letter, 2))
}

/// `\uXXXX`, or two of them that form a surrogate pair.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).take(2).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    let letter = char::decode_utf16(units).next()?.ok()?;
    Some((letter, 6 * letter.len_utf16()))
}
