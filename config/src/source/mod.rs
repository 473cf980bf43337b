//! Where settings are written. Each reader turns its syntax into a list of [`Directive`]s.

pub(crate) mod conf;
pub(crate) mod edit;
mod flags;
pub(crate) mod text;
pub(crate) mod yaml;

use std::path::{Path, PathBuf};

pub use flags::take_switch;

use crate::error::{Error, Origin};

/// One setting as it was written, not yet checked.
pub(crate) struct Directive {
    pub name: String,
    pub values: Vec<String>,
    pub origin: Origin,
    /// Whether YAML found no value where one may be meant, as in `password: #x` or `password: null`.
    pub seems_swallowed: bool,
}

impl Directive {
    fn new(name: String, values: Vec<String>, origin: Origin) -> Self {
        Self { name, values, origin, seems_swallowed: false }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Syntax {
    Yaml,
    RedisConf,
}

impl Syntax {
    /// YAML if the name says so, or if the first line with content does.
    pub fn of(path: &Path, text: &str) -> Self {
        let named_yaml = path.extension().is_some_and(|end| end == "yaml" || end == "yml");
        let first_word = text
            .lines()
            .filter_map(|line| line.split_whitespace().next())
            .find(|word| !word.starts_with('#'));
        let looks_yaml = first_word
            .is_some_and(|word| word.ends_with(':') || word == "---" || word.starts_with('{'));
        if named_yaml || looks_yaml { Self::Yaml } else { Self::RedisConf }
    }

    pub fn parse(self, path: &Path, text: &str) -> Result<Vec<Directive>, Error> {
        match self {
            Self::Yaml => yaml::parse(path, text),
            Self::RedisConf => conf::parse(path, text),
        }
    }
}

/// What a command line of the form `[FILE] [--NAME VALUE...]...` asks for.
pub(crate) struct Invocation {
    pub file: Option<PathBuf>,
    /// The file's directives, then the flags', which therefore win.
    pub directives: Vec<Directive>,
}

impl Invocation {
    pub fn read(
        args: &[impl AsRef<str>],
        syntax: fn(&Path, &str) -> Syntax,
    ) -> Result<Self, Error> {
        let args: Vec<&str> = args.iter().map(AsRef::as_ref).collect();
        let (file, flags) = match args.split_first() {
            Some((first, rest)) if !first.starts_with("--") => (Some(PathBuf::from(first)), rest),
            _ => (None, &args[..]),
        };
        let mut directives = Vec::new();
        if let Some(path) = &file {
            let text =
                text::read(path).map_err(|error| Error::new(&Origin::File(path.clone()), error))?;
            directives = syntax(path, &text).parse(path, &text)?;
        }
        directives.extend(flags::parse(flags)?);
        Ok(Self { file, directives })
    }

    /// The error for a setting that has no default and was not given.
    pub fn missing(&self, key: &str, advice: &str) -> Error {
        Error::at_key(&self.file.clone().map_or(Origin::CommandLine, Origin::File), key, advice)
    }
}
