//! Sorts commands into one transaction for each master, so that the masters work in parallel.
//!
//! No slot is in two transactions of a batch. So they may run in any order, and one that was
//! turned away can be sent again by itself.

use std::collections::{BTreeMap, HashMap};

use slotmesh_protocol::command::{self, Cmd, Spec};
use slotmesh_protocol::resp::{Argv, OwnedArgv, encode_command};
use slotmesh_protocol::slot::Slot;

use super::quoted;
use crate::Error;

/// A transaction of this size holds up a node for about a millisecond.
const LANE_COMMANDS: usize = 512;
const LANE_BYTES: usize = 256 << 10;

pub(super) struct Command {
    pub(super) db: u32,
    pub(super) spec: &'static Spec,
    pub(super) words: OwnedArgv,
}

/// Redis replicates an approximate stream trim (`~`) as an exact one, but keeps its `LIMIT` option.
/// A client may not send `LIMIT` with an exact trim, so this finds the option for removal.
fn position_of_void_limit(argv: Argv) -> Option<usize> {
    let is = |at: usize, word: &[u8]| argv.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word));
    let (mut at, mut limit, mut is_exact) = (2, None, false);
    loop {
        at += if is(at, b"NOMKSTREAM") {
            1
        } else if is(at, b"LIMIT") {
            limit = Some(at);
            2
        } else if (is(at, b"MAXLEN") || is(at, b"MINID")) && is(at + 1, b"=") {
            is_exact = true;
            3
        } else {
            return limit.filter(|_| is_exact);
        };
    }
}

impl Command {
    pub(super) fn new(
        db: u32,
        words: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Self, Error> {
        let mut words = OwnedArgv::from_iter(words);
        let spec = command::lookup(words.argv()).map_err(|_| {
            let name = quoted(words.argv().get(0).unwrap_or_default());
            Error::Failed(format!("the source ran {name}, which slotmesh does not have"))
        })?;
        if matches!(spec.id, Cmd::Xadd | Cmd::Xtrim)
            && let Some(at) = position_of_void_limit(words.argv())
        {
            let argv = words.argv();
            words = argv.iter().take(at).chain(argv.iter().skip(at + 2)).collect();
        }
        Ok(Command { db, spec, words })
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let argv = self.words.argv();
        self.spec.key_positions(argv).filter_map(move |(position, _)| argv.get(position))
    }

    /// `SORT` reads the keys that its patterns stand for.
    fn may_touch_any_key(&self) -> bool {
        self.spec.id == Cmd::Sort || self.keys().next().is_none()
    }

    pub(super) fn bytes(&self) -> usize {
        self.words.byte_len()
    }
}

/// The transaction for one master.
#[derive(Default)]
pub(super) struct Lane {
    /// With a `SELECT` wherever the database changes.
    pub(super) commands: Vec<Command>,
    bytes: usize,
}

impl Lane {
    fn push(&mut self, command: Command) -> Result<(), Error> {
        if self.commands.last().map_or(0, |last| last.db) != command.db {
            self.commands.push(Command::new(command.db, ["SELECT", &command.db.to_string()])?);
        }
        self.bytes += command.bytes();
        self.commands.push(command);
        Ok(())
    }

    /// The slot whose owner is sent it.
    pub(super) fn slot(&self) -> Slot {
        self.commands.iter().flat_map(Command::keys).next().map(Slot::of).unwrap_or_default()
    }

    /// As `MESH EXEC`.
    pub(super) fn encode(&self) -> Vec<u8> {
        let counts =
            Vec::from_iter(self.commands.iter().map(|it| it.words.argv().len().to_string()));
        let mut words: Vec<&[u8]> = vec![b"MESH", b"EXEC", b"0"];
        for (command, count) in self.commands.iter().zip(&counts) {
            words.push(count.as_bytes());
            words.extend(command.words.argv());
        }
        let mut request = Vec::with_capacity(self.bytes);
        encode_command(&mut request, &words);
        request
    }
}

#[derive(Default)]
pub(super) struct Batch {
    lanes: BTreeMap<usize, Lane>,
    lane_of: HashMap<Slot, usize>,
    /// It holds a command that may touch keys that it does not name.
    is_exclusive: bool,
}

impl Batch {
    /// Adds commands that stay together. They are given back if the batch must be sent first,
    /// which an empty one never must.
    pub(super) fn add(
        &mut self,
        commands: Vec<Command>,
        owner: impl Fn(Slot) -> usize,
    ) -> Result<Option<Vec<Command>>, Error> {
        let slots = Vec::from_iter(commands.iter().flat_map(Command::keys).map(Slot::of));
        let is_exclusive = commands.iter().any(Command::may_touch_any_key);
        let first = slots.first().copied().unwrap_or_default();
        let index = self.lane_of.get(&first).copied().unwrap_or_else(|| owner(first));
        let is_full =
            |lane: &Lane| lane.commands.len() >= LANE_COMMANDS || lane.bytes >= LANE_BYTES;
        let must_wait = self.is_exclusive
            || (is_exclusive && !self.lanes.is_empty())
            || self.lanes.get(&index).is_some_and(is_full)
            || slots.iter().any(|slot| self.lane_of.get(slot).is_some_and(|&other| other != index));
        if must_wait {
            return Ok(Some(commands));
        }
        self.is_exclusive = is_exclusive;
        self.lane_of.extend(slots.into_iter().map(|slot| (slot, index)));
        for command in commands {
            self.lanes.entry(index).or_default().push(command)?;
        }
        Ok(None)
    }

    pub(super) fn take(&mut self) -> Vec<Lane> {
        std::mem::take(self).lanes.into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the batch takes the command. `a` is on one master, and `b` and `f` on the other.
    fn takes(batch: &mut Batch, db: u32, text: &str) -> bool {
        let command = Command::new(db, text.split(' ')).unwrap();
        batch.add(vec![command], |slot| slot.index() / 8192).unwrap().is_none()
    }

    #[test]
    fn a_slot_is_never_in_two_transactions() {
        let mut batch = Batch::default();
        assert!(takes(&mut batch, 0, "SET f 1") && takes(&mut batch, 3, "RENAME a b"));
        assert!(takes(&mut batch, 3, "INCR b"), "it follows the rename, on the other master");
        assert!(!takes(&mut batch, 0, "COPY a f"));
        let names = |lane: Lane| Vec::from_iter(lane.commands.iter().map(|it| it.spec.name));
        let lanes = Vec::from_iter(batch.take().into_iter().map(names));
        assert_eq!(lanes, [vec!["set"], vec!["select", "rename", "incr"]]);
    }

    #[test]
    fn a_command_that_may_touch_any_key_goes_alone() {
        let mut batch = Batch::default();
        assert!(takes(&mut batch, 0, "SET a 1") && !takes(&mut batch, 0, "FLUSHALL"));
        assert!(!takes(&mut batch, 0, "SORT b GET * STORE f"));
        batch.take();
        assert!(takes(&mut batch, 0, "SWAPDB 0 1") && !takes(&mut batch, 0, "SET a 1"));
    }
}
