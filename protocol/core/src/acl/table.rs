//! All the users of a server, as they travel between nodes and proxies.

use std::collections::BTreeMap;

use super::{BadRule, DEFAULT_NAME, RuleError, User, is_word};
use crate::resp::{Reply, Value};

/// No name or rule has this byte.
const SEPARATOR: u8 = b'\n';
/// A version is `unix_ms * COUNTED_CHANGES + changes % COUNTED_CHANGES`.
const COUNTED_CHANGES: u64 = 1000;

/// Users by name. The default one is always among them.
#[derive(Clone, PartialEq, Eq)]
pub struct Table {
    /// Raised by each change through a proxy, and 0 on a node that has had none since it started.
    pub version: u64,
    users: BTreeMap<Vec<u8>, User>,
}

impl Default for Table {
    /// The users of a server that has been given none.
    fn default() -> Self {
        Table { version: 0, users: [(DEFAULT_NAME.into(), User::open())].into() }
    }
}

impl Table {
    /// If `users` lacks the default one, that is off.
    pub fn new(version: u64, users: impl IntoIterator<Item = (Vec<u8>, User)>) -> Self {
        let mut users = BTreeMap::from_iter(users);
        users.entry(DEFAULT_NAME.into()).or_insert_with(|| User::new(false));
        Table { version, users }
    }

    pub fn get(&self, name: &[u8]) -> Option<&User> {
        self.users.get(name)
    }

    pub fn default_user(&self) -> &User {
        &self.users[DEFAULT_NAME]
    }

    /// The version that the table has after one more change. It includes the time, so that changes
    /// on two sides of a partition get different versions and the later one wins.
    pub fn next_version(&self, unix_ms: u64) -> u64 {
        unix_ms.max(self.version / COUNTED_CHANGES + 1) * COUNTED_CHANGES
            + (self.version + 1) % COUNTED_CHANGES
    }

    /// Whether no other table came between `earlier` and this one.
    pub fn follows(&self, earlier: &Table) -> bool {
        self.version > earlier.version && (self.version - earlier.version) % COUNTED_CHANGES == 1
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &User)> {
        self.users.iter().map(|(name, user)| (&name[..], user))
    }

    pub fn put(&mut self, name: &[u8], user: User) {
        self.users.insert(name.into(), user);
    }

    /// Deletes a user other than the default one, and says whether there was one.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_NAME && self.users.remove(name).is_some()
    }

    /// Whether replacing this table by `next` would make this login fail, or take away its
    /// unrestricted rights. A `password` of `None` stands for a client that does not log in.
    pub fn shuts_out(&self, next: &Table, name: &[u8], password: Option<&[u8]>) -> bool {
        let standing = |table: &Table| {
            let lets_in = |user: &&User| password.map_or(user.is_open(), |it| user.accepts(it));
            table.get(name).filter(lets_in).map(User::is_unrestricted)
        };
        standing(next) < standing(self)
    }

    /// The version, and then an [entry] for each user.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let entries = self.iter().map(|(name, user)| entry(name, user.rule_list()));
        [self.version.to_string().into_bytes()].into_iter().chain(entries).collect()
    }

    pub fn of_words<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Option<Table> {
        let version = u64::try_from(crate::number::parse_i64(words.next()?)?).ok()?;
        Some(Table::new(version, words.map(read_entry).collect::<Option<Vec<_>>>()?))
    }

    /// Writes [`Table::words`] as one array.
    pub fn write(&self, reply: &mut Reply) {
        let words = self.words();
        reply.array(words.len());
        words.into_iter().for_each(|word| reply.bulk(word));
    }

    pub fn of_reply(reply: &Value) -> Option<Table> {
        let words = reply.as_array()?.iter().map(Value::as_bytes).collect::<Option<Vec<_>>>()?;
        Table::of_words(words.into_iter())
    }
}

/// A user as one string: its name and each rule, on lines of their own.
pub fn entry(name: &[u8], rules: Vec<Vec<u8>>) -> Vec<u8> {
    [vec![name.to_vec()], rules].concat().join(&SEPARATOR)
}

pub fn read_entry(entry: &[u8]) -> Option<(Vec<u8>, User)> {
    let mut lines = entry.split(|byte| *byte == SEPARATOR);
    let name = lines.next().filter(|name| is_word(name))?;
    Some((name.into(), User::new(false).changed(lines, false).ok()?))
}

/// The result of applying `ACL SETUSER name rule...` to the user `before`, or the error reply.
pub fn set_user<'a>(
    name: &[u8],
    before: Option<&User>,
    rules: impl IntoIterator<Item = &'a [u8]>,
    all_channels: bool,
) -> Result<User, Vec<u8>> {
    if !is_word(name) {
        return Err(b"ERR Usernames can't contain spaces or null characters".into());
    }
    let fresh = User::new(all_channels);
    before.unwrap_or(&fresh).changed(rules, all_channels).map_err(|BadRule { rule, cause }| {
        let text = cause.to_string();
        match cause {
            RuleError::OpenSelector => {
                [b"ERR ", text.as_bytes(), b" starting at '", &rule, b"'."].concat()
            }
            _ => [b"ERR Error in ACL SETUSER modifier '", &rule[..], b"': ", text.as_bytes()]
                .concat(),
        }
    })
}
