//! Secrets that are kept out of the settings: `NAME-file PATH` and `NAME-env VARIABLE`.

use std::path::Path;

use crate::error::Origin;
use crate::kind::{Occurrence, Problem};
use crate::source::text;
use crate::table::{Setting, Table};

/// Where a secret is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Store {
    File,
    Environment,
}

/// A secret that was fetched, and how to name it again.
#[derive(Clone, PartialEq, Eq)]
pub struct Fetched {
    pub(crate) setting: &'static str,
    pub(crate) store: Store,
    pub(crate) reference: String,
    pub(crate) value: String,
}

impl Fetched {
    /// Fetches a secret and gives it to its setting.
    pub(crate) fn assign<S>(
        settings: &mut S,
        row: &'static Setting<S>,
        store: Store,
        words: &[&str],
        origin: &Origin,
    ) -> Result<Fetched, Problem> {
        let value = store.fetch(words, origin)?;
        row.assign(settings, &[&value], Occurrence::First)?;
        Ok(Fetched { setting: &row.name, store, reference: words.concat(), value })
    }
}

impl Store {
    pub const ALL: [Store; 2] = [Store::File, Store::Environment];

    pub fn suffix(self) -> &'static str {
        match self {
            Store::File => "-file",
            Store::Environment => "-env",
        }
    }

    /// The secret setting that a directive of this name fetches, if it does.
    pub fn named<S: Table>(name: &str) -> Option<(&'static Setting<S>, Store)> {
        let name = name.to_ascii_lowercase();
        Store::ALL.into_iter().find_map(|store| {
            let row = S::find(name.strip_suffix(store.suffix())?)?;
            (row.secret && S::find(&name).is_none()).then_some((row, store))
        })
    }

    /// A relative path starts at the settings file that gives it. No error repeats the reference,
    /// which may be the secret itself, put there by mistake.
    pub fn fetch(self, words: &[&str], origin: &Origin) -> Result<String, Problem> {
        let [reference] = words else { return Err("takes one name".into()) };
        match (self, origin) {
            (Store::Environment, _) => {
                let value = std::env::var(reference).ok().filter(|value| !value.is_empty());
                value.ok_or_else(|| "the variable is not set, is empty, or is not text".into())
            }
            (Store::File, Origin::CommandLine) => read_secret_file(Path::new(reference)),
            (Store::File, Origin::File(path) | Origin::Line(path, _)) => {
                read_secret_file(&path.with_file_name("").join(reference))
            }
        }
    }
}

/// The one line of a file, without its line end. An empty file is an error, and never "no password".
pub fn read_secret_file(path: &Path) -> Result<String, String> {
    let content = text::read(path).map_err(|cause| format!("cannot read the file: {cause}"))?;
    match content.trim_end_matches('\n') {
        "" => Err("the file is empty".into()),
        secret if secret.contains('\n') => Err("the file has more than one line".into()),
        secret if text::is_damaged(secret) => Err(text::NOT_TEXT.into()),
        secret => Ok(secret.into()),
    }
}
