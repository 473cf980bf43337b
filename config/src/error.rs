//! What is wrong with a setting, and where it was written.

use std::fmt;
use std::path::PathBuf;

/// The place that a setting came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A file as a whole.
    File(PathBuf),
    /// A line of a file, counted from 1.
    Line(PathBuf, usize),
    CommandLine,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => write!(f, "{}", path.display()),
            Self::Line(path, line) => write!(f, "{}:{line}", path.display()),
            Self::CommandLine => f.write_str("command line"),
        }
    }
}

/// A setting that stops start-up. It does not repeat the value of a secret.
#[derive(Debug, thiserror::Error)]
#[error("{origin}: {problem}")]
pub struct Error {
    pub origin: Origin,
    pub problem: String,
}

impl Error {
    pub(crate) fn new(origin: &Origin, problem: impl fmt::Display) -> Self {
        Self { origin: origin.clone(), problem: problem.to_string() }
    }

    pub(crate) fn at_key(origin: &Origin, key: &str, problem: impl fmt::Display) -> Self {
        Self::new(origin, format_args!("'{}': {problem}", key.escape_debug()))
    }
}
