//! Protects the keys and functions that the cluster held before the import.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use slotmesh_protocol::command::Cmd;

use super::batch::Command;
use super::feed::number;
use super::quoted;
use crate::Error;

/// The most existing keys that can be tracked. Each takes up to 40 bytes of memory.
pub(super) const MAX_EXISTING_KEYS: u64 = 50_000_000;

#[derive(Default)]
pub(super) struct Guard {
    pub(super) may_replace: bool,
    pub(super) has_functions: bool,
    /// For each database, the fingerprints of the old keys that the source has not named yet.
    untouched: BTreeMap<u32, HashSet<[u64; 2]>>,
    hashers: [RandomState; 2],
}

impl Guard {
    pub(super) fn protect(&mut self, db: u32, key: &[u8]) {
        let fingerprint = self.fingerprint(key);
        self.untouched.entry(db).or_default().insert(fingerprint);
    }

    pub(super) fn protects(&self, db: u32, key: &[u8]) -> bool {
        self.untouched.get(&db).is_some_and(|keys| keys.contains(&self.fingerprint(key)))
    }

    fn fingerprint(&self, key: &[u8]) -> [u64; 2] {
        self.hashers.each_ref().map(|hasher| hasher.hash_one(key))
    }

    /// The commands to run in place of the source's: an old key is deleted before its first use.
    pub(super) fn admit(&mut self, commands: Vec<Command>) -> Result<Vec<Command>, Error> {
        if self.untouched.is_empty() && !self.has_functions {
            return Ok(commands);
        }
        let mut admitted = Vec::new();
        for mut command in commands {
            self.check_reach(&command)?;
            for (db, key) in places(&command) {
                if self.release(db, key)? {
                    admitted.push(Command::new(db, [b"UNLINK", key])?);
                }
            }
            let argv = command.words.argv();
            if self.may_replace && command.spec.id == Cmd::FunctionLoad {
                command = Command::new(
                    0,
                    [b"FUNCTION", &b"LOAD"[..], b"REPLACE", &argv[argv.len() - 1]],
                )?;
            }
            admitted.push(command);
        }
        Ok(admitted)
    }

    /// Whether the key was an old one, which from now on is the source's.
    fn release(&mut self, db: u32, key: &[u8]) -> Result<bool, Error> {
        let fingerprint = self.fingerprint(key);
        let is_old = self.untouched.get_mut(&db).is_some_and(|keys| keys.remove(&fingerprint));
        if is_old && !self.may_replace {
            let key = quoted(key);
            return Err(Error::Failed(format!(
                "the source has written {key} in database {db}, which the cluster had before"
            )));
        }
        Ok(is_old)
    }

    /// Refuses a command that would wipe what it does not name.
    fn check_reach(&self, command: &Command) -> Result<(), Error> {
        let has_keys = |db: &u32| self.untouched.get(db).is_some_and(|keys| !keys.is_empty());
        let is_harmful = match command.spec.id {
            Cmd::Flushall => self.untouched.keys().any(has_keys),
            Cmd::Flushdb => has_keys(&command.db),
            Cmd::Swapdb => command.words.argv().iter().filter_map(number).any(|db| has_keys(&db)),
            Cmd::FunctionFlush | Cmd::FunctionRestore => self.has_functions,
            _ => false,
        };
        if is_harmful {
            let name = command.spec.name;
            return Err(Error::Failed(format!(
                "the source has run {name}, which would destroy what the cluster had before"
            )));
        }
        Ok(())
    }
}

/// The keys of a command, each with its database.
fn places(command: &Command) -> Vec<(u32, &[u8])> {
    let (argv, db) = (command.words.argv(), command.db);
    let word = |position: usize| argv.get(position).unwrap_or_default();
    let other = |position: usize| argv.get(position).and_then(number).unwrap_or(db);
    match command.spec.id {
        Cmd::Move => vec![(db, word(1)), (other(2), word(1))],
        Cmd::Copy => {
            let option = (3..argv.len()).find(|&at| argv[at].eq_ignore_ascii_case(b"DB"));
            vec![(db, word(1)), (option.map_or(db, |at| other(at + 1)), word(2))]
        }
        _ => command.keys().map(|key| (db, key)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admit(guard: &mut Guard, db: u32, text: &str) -> Option<Vec<(u32, &'static str)>> {
        let admitted = guard.admit(vec![Command::new(db, text.split(' ')).unwrap()]).ok()?;
        Some(admitted.iter().map(|it| (it.db, it.spec.name)).collect())
    }

    fn guard(may_replace: bool) -> Guard {
        let mut guard = Guard { may_replace, ..Guard::default() };
        guard.protect(2, b"old");
        guard
    }

    #[test]
    fn nothing_reaches_an_old_key() {
        let harmful = [
            (2, "DEL x old"),
            (0, "MOVE old 2"),
            (0, "COPY x old DB 2"),
            (0, "SWAPDB 0 2"),
            (0, "FLUSHALL"),
        ];
        for (db, text) in harmful {
            assert_eq!(admit(&mut guard(false), db, text), None, "{text}");
        }
        for (db, text) in [(0, "SET old 1"), (1, "FLUSHDB"), (2, "COPY x old DB 0")] {
            assert!(admit(&mut guard(false), db, text).is_some(), "{text}");
        }
    }

    #[test]
    fn an_old_key_is_deleted_once_before_it_is_replaced() {
        let mut guard = guard(true);
        assert_eq!(admit(&mut guard, 2, "FLUSHDB"), None);
        assert_eq!(admit(&mut guard, 2, "RPUSH old a"), Some(vec![(2, "unlink"), (2, "rpush")]));
        assert_eq!(admit(&mut guard, 2, "RPUSH old b"), Some(vec![(2, "rpush")]));
    }
}
