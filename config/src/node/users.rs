//! The lines that declare users, in the settings or in an ACL file. What their rules mean is not
//! known here.

use std::io;
use std::path::Path;

use crate::error::{Error, Origin};
use crate::source::edit::replace_file;
use crate::source::{Directive, conf, text};

/// `user NAME RULE...`. A rule may be a password, so this has no `Debug`.
#[derive(Clone)]
pub struct UserLine {
    pub name: String,
    pub rules: Vec<String>,
    pub origin: Origin,
}

/// Lines are equal if they say the same, wherever they stand.
impl PartialEq for UserLine {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.rules == other.rules
    }
}

impl UserLine {
    /// Reads `NAME RULE...`, unless it is blank or would not survive being written.
    pub fn of_text(line: &str) -> Option<Self> {
        Self::of_words(line.split_ascii_whitespace(), &Origin::CommandLine).ok()
    }

    fn of_words<'a>(
        words: impl IntoIterator<Item = &'a str>,
        origin: &Origin,
    ) -> Result<Self, Error> {
        let words = Vec::from_iter(words.into_iter().map(String::from));
        let fail = |problem| Error::at_key(origin, "user", problem);
        if words.iter().any(|word| text::is_damaged(word)) {
            return Err(fail(text::NOT_TEXT));
        }
        let (name, rules) = words.split_first().ok_or_else(|| fail("needs a name and rules"))?;
        Ok(UserLine { name: name.clone(), rules: rules.into(), origin: origin.clone() })
    }

    /// The values are the words of one line or, as in a YAML list, each a whole line.
    pub(crate) fn of_directive(given: &Directive) -> Result<Vec<Self>, Error> {
        let Directive { values, origin, .. } = given;
        if values.first().is_some_and(|first| !first.contains(' ')) {
            return Ok(vec![Self::of_words(values.iter().map(String::as_str), origin)?]);
        }
        values.iter().map(|line| Self::of_words(line.split_ascii_whitespace(), origin)).collect()
    }

    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        [&self.name].into_iter().chain(&self.rules).map(String::as_str)
    }

    pub(super) fn text(&self) -> String {
        Vec::from_iter(self.words()).join(" ")
    }

    /// Reads an ACL file. Its words are apart by spaces, and quotes have no meaning in it.
    pub fn read_file(path: &Path) -> Result<Vec<Self>, Error> {
        let text =
            text::read(path).map_err(|cause| Error::new(&Origin::File(path.into()), cause))?;
        let read_line = |(index, line): (usize, &str)| {
            let origin = Origin::Line(path.into(), index + 1);
            Some(match conf::key_of(line)?.eq_ignore_ascii_case("user") {
                true => Self::of_words(line.split_ascii_whitespace().skip(1), &origin),
                false => Err(Error::new(&origin, "should start with user keyword")),
            })
        };
        text.lines().enumerate().filter_map(read_line).collect()
    }

    /// Replaces an ACL file, atomically.
    pub fn write_file(path: &Path, lines: &[Self]) -> io::Result<()> {
        let text = String::from_iter(lines.iter().map(|line| format!("user {}\n", line.text())));
        replace_file(&std::path::absolute(path)?, &text)
    }
}
