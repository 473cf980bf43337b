//! Settings as YAML: one mapping from names to values or lists of values.

use std::fmt;
use std::path::Path;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_yaml::{Mapping, Value};

use super::{Directive, text};
use crate::error::{Error, Origin};

pub(crate) fn parse(path: &Path, text: &str) -> Result<Vec<Directive>, Error> {
    let invalid = |error: serde_yaml::Error| {
        let is_duplicate = error.to_string().starts_with("duplicate entry");
        let line = first_repeat(text).filter(|_| is_duplicate);
        let line = line.or(error.location().map(|at| at.line()));
        let line = line.map(|line| Origin::Line(path.into(), line));
        Error::new(&line.unwrap_or_else(|| Origin::File(path.into())), error)
    };
    let shapes = match serde_yaml::from_str(text).map_err(invalid)? {
        Value::Null => return Ok(Vec::new()),
        Value::Mapping(shapes) => shapes,
        _ => {
            let line = text.lines().position(|line| super::conf::key_of(line).is_some());
            let origin = Origin::Line(path.into(), line.unwrap_or(0) + 1);
            return Err(Error::new(&origin, "expected YAML lines of the form 'name: value'"));
        }
    };
    let entries = serde_yaml::Deserializer::from_str(text).deserialize_map(AsWritten(&shapes));
    let directive = |(name, values): (String, Vec<String>)| {
        let origin = line_of(text, &name)
            .map_or(Origin::File(path.into()), |line| Origin::Line(path.into(), line));
        if values.iter().any(|value| text::is_damaged(value)) {
            return Err(Error::at_key(&origin, &name, text::NOT_TEXT));
        }
        let is_null = shapes.get(&name).is_some_and(Value::is_null);
        let seems_swallowed =
            values == [""] && (is_null || has_marked_value(line_at(text, &origin)));
        Ok(Directive { seems_swallowed, ..Directive::new(name, values, origin) })
    };
    let mut directives = Vec::new();
    for entry in entries.map_err(invalid)? {
        let given = directive(entry)?;
        let is_list_of_lines = given.values.first().is_some_and(|first| first.contains(' '));
        if given.name.eq_ignore_ascii_case("user") && is_list_of_lines {
            let mut origins = item_origins(&given.name, path, text);
            for item in &given.values {
                let origin = origins.next().unwrap_or_else(|| given.origin.clone());
                if loses_a_hash(line_at(text, &origin), item) {
                    let problem = "YAML takes # for a comment, so put this line in quotes";
                    return Err(Error::at_key(&origin, &given.name, problem));
                }
                let words = item.split_ascii_whitespace().map(String::from).collect();
                directives.push(Directive::new(given.name.clone(), words, origin));
            }
        } else {
            directives.push(given);
        }
    }
    Ok(directives)
}

/// The first line that opens a setting again. The parser gives only where their mapping starts.
fn first_repeat(text: &str) -> Option<usize> {
    let mut seen = std::collections::HashSet::new();
    let is_repeat = |line| key_of(line).is_some_and(|key| !seen.insert(key));
    text.lines().position(is_repeat).map(|index| index + 1)
}

fn line_at<'a>(text: &'a str, origin: &Origin) -> &'a str {
    let Origin::Line(_, number) = origin else { return "" };
    text.lines().nth(number - 1).unwrap_or_default()
}

/// Whether what follows a key begins as a comment, an anchor or a tag does, with no space after.
fn has_marked_value(line: &str) -> bool {
    let value = line.split_once(':').map_or("", |(_, value)| value.trim());
    value.strip_prefix(['#', '&', '!']).is_some_and(|rest| rest.starts_with(|c| c != ' '))
}

/// Whether a user's line has a password's hash that is not in the `item` read from it.
fn loses_a_hash(line: &str, item: &str) -> bool {
    const HASH_DIGITS: usize = 64;
    let hashes = line.split_ascii_whitespace().filter_map(|word| word.strip_prefix('#'));
    hashes.filter(|hash| hash.len() == HASH_DIGITS).any(|hash| !item.contains(hash))
}

/// Where the items of a setting stand, if it is a list with an item on each line.
pub(crate) fn item_origins(name: &str, path: &Path, text: &str) -> impl Iterator<Item = Origin> {
    (1..)
        .zip(text.lines())
        .skip_while(move |(_, line)| key_of(line) != Some(name))
        .skip(1)
        .take_while(|(_, line)| key_of(line).is_none())
        .filter(|(_, line)| line.trim_start().starts_with('-'))
        .map(|(number, _)| Origin::Line(path.into(), number))
}

/// A second pass that takes each scalar as it was written, so that the password `0x10` does not
/// become `16`. It needs the first pass to know which values are lists.
struct AsWritten<'a>(&'a Mapping);

impl<'de> Visitor<'de> for AsWritten<'_> {
    type Value = Vec<(String, Vec<String>)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a mapping of settings")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut entries = Vec::new();
        let mut shapes = self.0.values();
        while let Some(name) = map.next_key()? {
            let values = match shapes.next() {
                Some(Value::Sequence(_)) => map.next_value()?,
                _ => vec![map.next_value::<Option<String>>()?.unwrap_or_default()],
            };
            entries.push((name, values));
        }
        Ok(entries)
    }
}

/// The setting that a line opens, if it opens one.
pub(crate) fn key_of(line: &str) -> Option<&str> {
    let (key, _) = line.split_once(':').filter(|_| !line.starts_with([' ', '\t', '#', '-']))?;
    Some(key.trim_end().trim_matches(['"', '\'']))
}

fn line_of(text: &str, name: &str) -> Option<usize> {
    let opens = text.lines().position(|line| key_of(line) == Some(name));
    let mentions =
        || text.lines().position(|line| !line.trim_start().starts_with('#') && line.contains(name));
    opens.or_else(mentions).map(|index| index + 1)
}

/// Writes a value on one line so that it reads back the same.
pub(crate) fn quote(value: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-".contains(c);
    let is_special = value.is_empty() || value == "-" || value.eq_ignore_ascii_case("null");
    if !is_special && value.chars().all(is_plain) {
        return value.into();
    }
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        ' '..='~' => c.into(),
        _ => format!("\\U{:08x}", u32::from(c)),
    };
    format!("\"{}\"", value.chars().map(escape).collect::<String>())
}
