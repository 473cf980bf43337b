//! Changing the lines of a settings file, and replacing it safely.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::{conf, yaml};

/// Removes a key and the lines of its value, as [`remove_lines`] does.
pub(crate) fn remove_yaml_entry(lines: &mut Vec<String>, is_named: impl Fn(&str) -> bool) -> usize {
    let mut inside = false;
    remove_lines(lines, |line| {
        if let Some(key) = yaml::key_of(line) {
            inside = is_named(key);
        }
        inside && conf::key_of(line).is_some()
    })
}

/// Removes the matching lines. Returns where the first one was, or else the end.
pub(crate) fn remove_lines(
    lines: &mut Vec<String>,
    mut matches: impl FnMut(&str) -> bool,
) -> usize {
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
pub(crate) fn replace_file(path: &Path, text: &str) -> io::Result<()> {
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
