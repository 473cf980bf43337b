//! `CONFIG REWRITE`: makes the settings file say what the running node believes.
//!
//! Only the lines of settings that differ are touched, so comments, order and spelling survive.
//! The new text is read back and compared before it replaces the file.

use std::io;
use std::path::Path;

use super::NodeSettings;
use crate::secret::Store;
use crate::source::edit::{remove_lines, remove_yaml_entry, replace_file};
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
        let written = Self::read_back(path, syntax, &old)?;
        for row in self.differences(&written) {
            match syntax {
                Syntax::RedisConf => self.edit_conf(&mut lines, row),
                Syntax::Yaml => self.edit_yaml(&mut lines, row),
            }
        }
        if written.users != self.users {
            self.edit_users(&mut lines, syntax);
        }
        let new = lines.join("\n") + "\n";
        let written = Self::read_back(path, syntax, &new)?;
        if let Some(row) = self.differences(&written).next() {
            return Err(RewriteError::Layout(&row.name));
        }
        if written.users != self.users {
            return Err(RewriteError::Layout("user"));
        }
        Ok(replace_file(path, &new)?)
    }

    /// What a text says, but for the secrets that it only points to.
    fn read_back(path: &Path, syntax: Syntax, text: &str) -> Result<Self, crate::Error> {
        let mut directives = syntax.parse(path, text)?;
        directives.retain(|given| Store::named::<Self>(&given.name).is_none());
        Self::accept(&mut directives)
    }

    fn differences(&self, written: &Self) -> impl Iterator<Item = &'static Row> {
        let own = Self::table().iter().filter(|row| !self.fetched.contains(&row.name.as_str()));
        own.filter(|row| (row.show)(self) != (row.show)(written))
    }

    fn edit_users(&self, lines: &mut Vec<String>, syntax: Syntax) {
        let is_user = |key: &str| key.eq_ignore_ascii_case("user");
        let mut new = Vec::new();
        let place = match syntax {
            Syntax::RedisConf => {
                for user in &self.users {
                    new.push(format!(
                        "user {}",
                        Vec::from_iter(user.words().map(conf::quote)).join(" ")
                    ));
                }
                remove_lines(lines, |line| conf::key_of(line).is_some_and(is_user))
            }
            Syntax::Yaml => {
                new.extend(self.users.first().map(|_| "user:".into()));
                new.extend(self.users.iter().map(|it| format!("  - {}", yaml::quote(&it.text()))));
                remove_yaml_entry(lines, is_user)
            }
        };
        lines.splice(place..place, new);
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
        let place = remove_yaml_entry(lines, |key| row.is_named(key));
        lines.insert(place, format!("{}: {}", row.name, yaml::quote(&(row.show)(self))));
    }
}
