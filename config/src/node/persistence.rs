//! Directives that say where and when data is saved.

use std::path::PathBuf;

use crate::kind::{Kind, Occurrence, Problem, join};

/// Save once `seconds` have passed, if there were at least `changes` writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

pub(super) struct SavePoints;

impl Kind<Vec<SavePoint>> for SavePoints {
    const IS_LIST: bool = true;

    fn parse(&self, text: &str) -> Result<Vec<SavePoint>, Problem> {
        let point = |pair: &[&str]| {
            let number = |index: usize| pair.get(index)?.parse::<u32>().ok().map(u64::from);
            Some(SavePoint {
                seconds: number(0).filter(|seconds| *seconds > 0)?,
                changes: number(1)?,
            })
        };
        let words: Vec<&str> = text.split_whitespace().collect();
        Ok(words.chunks(2).map(point).collect::<Option<_>>().ok_or("Invalid save parameters")?)
    }

    /// The first `save` replaces the defaults, later ones add to it, and `save ""` clears them all.
    fn update(
        &self,
        points: &mut Vec<SavePoint>,
        text: &str,
        occurrence: Occurrence,
    ) -> Result<(), Problem> {
        let new = self.parse(text)?;
        if occurrence == Occurrence::First || new.is_empty() {
            points.clear();
        }
        points.extend(new);
        Ok(())
    }

    fn show(&self, points: &Vec<SavePoint>) -> String {
        join(points.iter().flat_map(|point| [point.seconds, point.changes]), " ")
    }
}

/// How a signal shuts the node down: the options of `SHUTDOWN`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShutdownFlags {
    /// `save` or `nosave`. With neither, the node saves if it has save points.
    pub save: Option<bool>,
    pub now: bool,
    pub force: bool,
}

pub(super) struct ShutdownWords;

impl Kind<ShutdownFlags> for ShutdownWords {
    const IS_LIST: bool = true;

    fn parse(&self, text: &str) -> Result<ShutdownFlags, Problem> {
        let mut flags = ShutdownFlags::default();
        for word in text.to_ascii_lowercase().split(' ') {
            match word {
                "default" => {}
                "save" | "nosave" if flags.save == Some(word != "save") => {
                    return Err(
                        "shutdown options SAVE and NOSAVE can't be used simultaneously".into()
                    );
                }
                "save" | "nosave" => flags.save = Some(word == "save"),
                "now" => flags.now = true,
                "force" => flags.force = true,
                _ => return Err(
                    "argument(s) must be one of the following: default, save, nosave, now, force"
                        .into(),
                ),
            }
        }
        Ok(flags)
    }

    fn show(&self, flags: &ShutdownFlags) -> String {
        let save = flags.save.map(|save| if save { "save" } else { "nosave" });
        let words = [save, flags.now.then_some("now"), flags.force.then_some("force")];
        if *flags == ShutdownFlags::default() {
            "default".into()
        } else {
            join(words.iter().flatten(), " ")
        }
    }
}

/// A directory that exists, made absolute.
pub(super) struct Directory;

impl Kind<PathBuf> for Directory {
    fn parse(&self, text: &str) -> Result<PathBuf, Problem> {
        match std::fs::canonicalize(text) {
            Ok(path) if path.is_dir() => Ok(path),
            Ok(_) => Err("Not a directory".into()),
            // The default must parse even where the working directory is gone.
            Err(_) if text == "." => Ok(text.into()),
            Err(error) => Err(error.to_string().split(" (os error").take(1).collect()),
        }
    }

    fn show(&self, path: &PathBuf) -> String {
        path.display().to_string()
    }
}

/// A name within `dir`. It carries the directive's name, which Redis's errors repeat.
pub(super) struct FileName(pub &'static str);

impl Kind<String> for FileName {
    fn parse(&self, text: &str) -> Result<String, Problem> {
        match text {
            "" => Err(format!("{} can't be empty", self.0)),
            _ if text.contains(['/', '\\']) || text == "." || text == ".." => {
                Err(format!("{} can't be a path, just a filename", self.0))
            }
            _ => Ok(text.into()),
        }
    }

    fn show(&self, name: &String) -> String {
        name.clone()
    }
}
