//! What code declares about itself: its `#!` line, and its flags.

use crate::Error;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 2;
        const ALLOW_STALE = 4;
        const NO_CLUSTER = 8;
        const ALLOW_CROSS_SLOT_KEYS = 16;
    }
}

const NAMES: [(Flags, &str); 5] = [
    (Flags::NO_WRITES, "no-writes"),
    (Flags::ALLOW_OOM, "allow-oom"),
    (Flags::ALLOW_STALE, "allow-stale"),
    (Flags::NO_CLUSTER, "no-cluster"),
    (Flags::ALLOW_CROSS_SLOT_KEYS, "allow-cross-slot-keys"),
];

impl Flags {
    pub(crate) fn named(name: &[u8]) -> Option<Flags> {
        NAMES.iter().find(|(_, known)| known.as_bytes() == name).map(|&(flag, _)| flag)
    }

    /// As FUNCTION LIST shows them.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |&(flag, _)| self.contains(flag)).map(|(_, name)| name)
    }

    /// The flags of an EVAL script, or `None` if it has no `#!` line and so follows the old rules.
    pub fn of_script(body: &[u8]) -> Result<Option<Flags>, Error> {
        if !body.starts_with(b"#!") {
            return Ok(None);
        }
        if !body.contains(&b'\n') {
            return Err(Error::new("Invalid script shebang"));
        }
        let words =
            shebang_words(body).ok_or_else(|| Error::new("Invalid engine in script shebang"))?;
        if words[0] != "#!lua" {
            return Err(Error::new(format!("Unexpected engine in script shebang: {}", words[0])));
        }
        let mut flags = Flags::empty();
        for word in &words[1..] {
            let names = word
                .strip_prefix("flags=")
                .ok_or_else(|| Error::new(format!("Unknown lua shebang option: {word}")))?;
            for name in names.split(',').filter(|_| !names.is_empty()) {
                flags |= Flags::named(name.as_bytes()).ok_or_else(|| {
                    Error::new(format!("Unexpected flag in script shebang: {name}"))
                })?;
            }
        }
        Ok(Some(flags))
    }
}

/// The name that a library's `#!` line gives it.
pub(crate) fn library_name(code: &[u8]) -> Result<String, Error> {
    if !code.starts_with(b"#!") {
        return Err(Error::new("Missing library metadata"));
    }
    let words = shebang_words(code).ok_or_else(|| Error::new("Invalid library metadata"))?;
    let mut name = None;
    for word in &words[1..] {
        let (_, value) =
            word.split_once('=')
                .filter(|(key, _)| key.eq_ignore_ascii_case("name"))
                .ok_or_else(|| Error::new(format!("Invalid metadata value given: {word}")))?;
        if name.replace(value).is_some() {
            return Err(Error::new(
                "Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or_else(|| Error::new("Library name was not given"))?;
    if !is_valid_name(name.as_bytes()) {
        return Err(Error::new(INVALID_NAME));
    }
    match &words[0][2..] {
        engine if engine.eq_ignore_ascii_case("lua") => Ok(name.to_owned()),
        engine => Err(Error::new(format!("Engine '{engine}' not found"))),
    }
}

/// Redis says this of function names too.
pub(crate) const INVALID_NAME: &str = "Library names can only contain letters, numbers, or \
    underscores(_) and must be at least one character long";

pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// The code after any `#!` line. The newline stays, so that line numbers hold.
pub(crate) fn without_shebang(code: &[u8]) -> &[u8] {
    match code.starts_with(b"#!").then(|| memchr::memchr(b'\n', code)) {
        Some(Some(end)) => &code[end..],
        _ => code,
    }
}

/// The words of the first line, without quotes. `None` if the line or a quote does not end.
fn shebang_words(code: &[u8]) -> Option<Vec<String>> {
    let line = String::from_utf8_lossy(&code[..memchr::memchr(b'\n', code)?]);
    let (mut words, mut word, mut quote) = (Vec::new(), String::new(), None);
    for letter in line.chars().chain([' ']) {
        match (quote, letter) {
            (None, '"' | '\'') => quote = Some(letter),
            (Some(open), _) if open == letter => quote = None,
            (None, _) if letter.is_ascii_whitespace() => {
                words.extend((!word.is_empty()).then(|| std::mem::take(&mut word)));
            }
            _ => word.push(letter),
        }
    }
    quote.is_none().then_some(words)
}
