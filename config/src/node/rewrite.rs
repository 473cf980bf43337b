//! `CONFIG REWRITE`: makes the settings file say what the running node believes.
//!
//! Only the lines of settings that differ are touched, so comments, order and spelling survive.
//! The new text is read back and compared before it replaces the file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::NodeSettings;
use crate::source::{Syntax, conf, text, yaml};
use crate::table::{Setting, Table};

type Row = Setting<NodeSettings>;

/// Why the file was left as it was. Displays as Redis's error reply, `ERR` included.
#[derive(Debug, thiserror::Error)]
pub enum RewriteError {
    #[error("ERR The server is running without a config file")]
    NoFile,
    #[error("ERR Rewriting config file: {0}")]
    Io(#[from] io::Error),
    #[error("ERR Rewriting config file: {0}")]
    Invalid(#[from] crate::Error),
    #[error("ERR Rewriting config file: its layout does not allow '{0}' to be changed")]
    Layout(&'static str),
}

impl NodeSettings {
    /// Writes these settings to the file that they were loaded from, atomically, in its syntax.
    pub fn rewrite(&self) -> Result<(), RewriteError> {
        let path = self.file.as_deref().ok_or(RewriteError::NoFile)?;
        let old = match text::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            other => other?,
        };
        let syntax = Syntax::of(path, &old);
        let mut lines: Vec<String> = old.lines().map(String::from).collect();
        for row in self.differences(path, &old, syntax)? {
            match syntax {
                Syntax::RedisConf => self.edit_conf(&mut lines, row),
                Syntax::Yaml => self.edit_yaml(&mut lines, row),
            }
        }
        let new = lines.join("\n") + "\n";
        if let Some(row) = self.differences(path, &new, syntax)?.first() {
            return Err(RewriteError::Layout(&row.name));
        }
        Ok(replace_file(path, &new)?)
    }

    fn differences(
        &self,
        path: &Path,
        text: &str,
        syntax: Syntax,
    ) -> Result<Vec<&'static Row>, crate::Error> {
        let written = Self::accept(&mut syntax.parse(path, text)?)?;
        Ok(Self::table().iter().filter(|row| (row.show)(self) != (row.show)(&written)).collect())
    }

    fn edit_conf(&self, lines: &mut Vec<String>, row: &Row) {
        let spell = |words: &Vec<String>| {
            let words: Vec<String> = words.iter().map(|word| conf::quote(word)).collect();
            format!("{} {}", row.name, words.join(" "))
        };
        let mut new: Vec<String> = (row.lines)(self).iter().map(spell).collect();
        let mut place =
            remove_lines(lines, |line| conf::key_of(line).is_some_and(|key| row.is_named(key)));
        let is_include = |line: &String| {
            conf::key_of(line).is_some_and(|key| key.eq_ignore_ascii_case("include"))
        };
        // An included file may set the same directive: come after it, and undo its save points.
        if let Some(include) = lines.iter().rposition(is_include) {
            place = place.max(include + 1);
            if row.name == "save" && !self.save.is_empty() {
                new.insert(0, "save \"\"".into());
            }
        }
        lines.splice(place..place, new);
    }

    fn edit_yaml(&self, lines: &mut Vec<String>, row: &Row) {
        let mut inside = false;
        let place = remove_lines(lines, |line| {
            if let Some(key) = yaml::key_of(line) {
                inside = row.is_named(key);
            }
            inside && conf::key_of(line).is_some()
        });
        lines.insert(place, format!("{}: {}", row.name, yaml::quote(&(row.show)(self))));
    }
}

/// Removes the matching lines. Returns where the first one was, or else the end.
fn remove_lines(lines: &mut Vec<String>, mut matches: impl FnMut(&str) -> bool) -> usize {
    let mut first = None;
    for line in std::mem::take(lines) {
        if matches(&line) {
            first.get_or_insert(lines.len());
        } else {
            lines.push(line);
        }
    }
    first.unwrap_or(lines.len())
}

/// Keeps the file's permissions, and a symbolic link that points to it.
fn replace_file(path: &Path, text: &str) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let temporary = path.with_added_extension(format!("{}.tmp", std::process::id()));
    let write = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(text.as_bytes())?;
        if let Ok(old) = fs::metadata(&path) {
            file.set_permissions(old.permissions())?;
        }
        file.sync_all()?;
        fs::rename(&temporary, &path)?;
        path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())
    };
    write().inspect_err(|_| drop(fs::remove_file(&temporary)))
}
