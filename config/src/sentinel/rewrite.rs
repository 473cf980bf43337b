//! Writes a sentinel's state into its settings file. Only `sentinel` lines are touched.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::{SentinelState, take};
use crate::source::edit::{remove_yaml_entry, replace_file};
use crate::source::{Syntax, conf, text, yaml};

/// The file that a sentinel was started with.
#[derive(Clone, Default, PartialEq)]
pub struct SentinelFile {
    path: PathBuf,
    text_at_start: String,
}

impl SentinelFile {
    pub(super) fn new(path: PathBuf, text_at_start: String) -> Self {
        Self { path: std::path::absolute(&path).unwrap_or(path), text_at_start }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Replaces the file atomically, and returns once it is on disk.
    ///
    /// Edits to other lines survive. A file that is gone, or that no longer parses, is made again
    /// from its text at start-up: a sentinel that cannot save cannot vote.
    pub fn save(&self, state: &SentinelState) -> io::Result<()> {
        let current = text::read(&self.path).ok().filter(|text| !text.trim().is_empty());
        let new = match current.and_then(|text| self.edit(&text, state).ok()) {
            Some(new) => new,
            None => self.edit(&self.text_at_start, state)?,
        };
        replace_file(&self.path, &new)
    }

    /// The text with `state` in it, provided that it reads back.
    fn edit(&self, old: &str, state: &SentinelState) -> io::Result<String> {
        let syntax = Syntax::of(&self.path, old);
        let lines = match syntax {
            Syntax::RedisConf => edit_conf(old, state),
            Syntax::Yaml => edit_yaml(old, state),
        };
        let new = lines.join("\n") + "\n";
        let mut directives = syntax.parse(&self.path, &new).map_err(io::Error::other)?;
        let written =
            SentinelState::read_back(&take(&mut directives, "sentinel"), &self.path, &new);
        if written.map_err(io::Error::other)?.id != state.id {
            return Err(io::Error::other("its layout does not allow 'sentinel' to be changed"));
        }
        Ok(new)
    }
}

/// Each line stays where it is, and so beside its comment. New ones go at the end.
fn edit_conf(old: &str, state: &SentinelState) -> Vec<String> {
    let wanted = state.lines();
    let mut unplaced = BTreeMap::from_iter(wanted.iter().map(|line| (&line.subject[..], line)));
    let mut lines = Vec::new();
    for line in old.lines() {
        if !conf::key_of(line).is_some_and(|key| key.eq_ignore_ascii_case("sentinel")) {
            lines.push(line.into());
            continue;
        }
        let mut words = conf::split(line).unwrap_or_default();
        words.iter_mut().take(2).for_each(|word| word.make_ascii_lowercase());
        let subject = (2..=words.len())
            .map(|end| &words[1..end])
            .find_map(|start| unplaced.get(start).map(|&line| &line.subject[..]));
        let new = subject.and_then(|subject| unplaced.remove(subject));
        lines.extend(new.map(|new| format!("sentinel {}", new.text())));
    }
    let rest =
        wanted.iter().filter(|line| line.is_needed && unplaced.contains_key(&line.subject[..]));
    lines.extend(rest.map(|line| format!("sentinel {}", line.text())));
    lines
}

fn edit_yaml(old: &str, state: &SentinelState) -> Vec<String> {
    let mut lines = Vec::from_iter(old.lines().map(String::from));
    let place = remove_yaml_entry(&mut lines, |key| key.eq_ignore_ascii_case("sentinel"));
    let item = |text: String| {
        let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || " ._-".contains(c));
        format!("  - {}", if is_plain { text } else { yaml::quote(&text) })
    };
    let items = state.lines().into_iter().filter(|line| line.is_needed);
    let entry = ["sentinel:".into()].into_iter().chain(items.map(|line| item(line.text())));
    lines.splice(place..place, entry);
    lines
}
