//! Picks the writes to moving slots out of the log, and keeps them until they can be sent.
//!
//! A command whose keys all move is sent as it is. One that also has other keys, as a proxy's can,
//! would not give the same result on the target, so the keys that it wrote are marked *stale* and
//! sent whole later. So are the keys of commands that come while the buffer is full, which keeps a
//! slow copy under heavy writes from needing more memory than the names of the written keys.

use std::collections::VecDeque;
use std::mem::take;

use slotmesh_commands::Effects;
use slotmesh_host::hash::HashSet;
use slotmesh_host::simulation::is_sabotaged;
use slotmesh_protocol::command::{Cmd, KeyFlags};
use slotmesh_protocol::resp::{RequestLimits, RequestParser, encode_command};
use slotmesh_protocol::slot::{Slot, SlotSet};
use slotmesh_store::{Key, Keyspace, List};

use super::pieces::{Chunk, PIECE_BYTES};
use super::sender::Parcel;
use crate::dispatch::Request;
use crate::node::Node;

const MAX_BUFFERED_CHUNKS: usize = 512;
const MAX_COMMAND_BYTES: usize = 8 * PIECE_BYTES;
/// The names of stale keys. A move fails if they outgrow this.
const MAX_STALE_BYTES: usize = 256 << 20;
const STALE_KEYS_PER_PARCEL: usize = 512;

type DbKey = (usize, Vec<u8>);

pub(super) struct Changes {
    slots: SlotSet,
    full: VecDeque<Vec<u8>>,
    open: Chunk,
    stale: HashSet<DbKey>,
    stale_bytes: usize,
    parser: RequestParser,
}

/// Takes in the log of a unit that has just ended.
#[inline]
pub(crate) fn on_log(node: &mut Node, effects: &Effects) {
    if let Some(changes) = &mut node.migration.changes
        && !is_sabotaged("move-changes")
    {
        changes.note_all(node.data.keyspace(), effects);
    }
}

impl Changes {
    pub(super) fn new(slots: SlotSet) -> Changes {
        let (full, open, stale, parser) = Default::default();
        Changes { slots, full, open, stale, stale_bytes: 0, parser }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.full.is_empty() && self.open.bytes.is_empty() && self.stale.is_empty()
    }

    pub(super) fn has_overflowed(&self) -> bool {
        self.stale_bytes > MAX_STALE_BYTES
    }

    /// What to send next. A stale key is read only once every earlier command has gone before it.
    pub(super) fn next_parcel(&mut self, keyspace: &Keyspace) -> Option<Parcel> {
        let commands = self.full.pop_front().unwrap_or_else(|| take(&mut self.open).bytes);
        if !commands.is_empty() {
            return Some(Parcel::Commands(commands));
        }
        let places = self.stale.extract_if(|_| true).take(STALE_KEYS_PER_PARCEL);
        let keys = Vec::from_iter(places.map(|(db, key)| {
            self.stale_bytes -= size_of::<DbKey>() + key.len();
            let entry = keyspace.get(db, Key::new(&key)).cloned();
            (db, key, entry)
        }));
        (!keys.is_empty()).then_some(Parcel::Replacements(keys))
    }

    fn note_all(&mut self, keyspace: &Keyspace, effects: &Effects) {
        let unlimited = isize::MAX as usize;
        let limits = RequestLimits {
            max_bulk_bytes: unlimited,
            max_request_bytes: unlimited,
            ..RequestLimits::default()
        };
        let (mut parser, count) = (take(&mut self.parser), effects.log().len());
        for (index, (db, bytes)) in effects.log().enumerate() {
            parser.parse(bytes, &limits).ok().flatten().expect("the log holds whole commands");
            let request = Request::parse(parser.argv(bytes)).expect("the log holds known commands");
            self.note(keyspace, db, request, bytes, index + 1 == count);
        }
        self.parser = parser;
    }

    fn moves(&self, key: &[u8]) -> bool {
        self.slots.contains(Slot::of(key))
    }

    /// `is_last` is whether the keyspace is as this command left it.
    fn note(
        &mut self,
        keyspace: &Keyspace,
        db: usize,
        request: Request,
        bytes: &[u8],
        is_last: bool,
    ) {
        let moving = request.keys().filter(|key| self.moves(key)).count();
        if moving == 0 {
            return;
        }
        let changes_db = matches!(request.spec.id, Cmd::Move | Cmd::Copy);
        let is_stale = |key: &[u8]| changes_db || self.stale.contains(&(db, key.to_vec()));
        let may_send = (self.stale.is_empty() || !request.keys().any(is_stale))
            && self.full.len() < MAX_BUFFERED_CHUNKS
            && bytes.len() <= MAX_COMMAND_BYTES;
        // The patterns of a SORT stand for keys that it does not name.
        let is_whole = moving == request.keys().count() && request.spec.id != Cmd::Sort;
        if may_send && is_whole {
            self.open.on(db).extend_from_slice(bytes);
        } else if !(may_send && self.send_half(keyspace, db, request, is_last).is_some()) {
            self.mark_stale(if changes_db { 0..keyspace.databases() } else { db..db + 1 }, request);
        }
        if self.open.bytes.len() >= PIECE_BYTES {
            self.full.push_back(take(&mut self.open).bytes);
        }
    }

    /// Sends the moving half of a command that passes one item between two keys, so that a busy
    /// queue need not be sent whole again and again.
    fn send_half(
        &mut self,
        keyspace: &Keyspace,
        db: usize,
        request: Request,
        is_last: bool,
    ) -> Option<()> {
        let (argv, is_left) = (request.argv, |word: &[u8]| word.eq_ignore_ascii_case(b"LEFT"));
        let (from, to) = (argv.get(1)?, argv.get(2)?);
        let ends = match request.spec.id {
            Cmd::Smove => None,
            Cmd::Rpoplpush => Some((false, true)),
            Cmd::Lmove => Some((is_left(argv.get(3)?), is_left(argv.get(4)?))),
            _ => return None,
        };
        let words: &[&[u8]] = match (ends, self.moves(from)) {
            (None, true) => &[b"SREM", from, argv.get(3)?],
            (None, false) => &[b"SADD", to, argv.get(3)?],
            (Some((true, _)), true) => &[b"LPOP", from],
            (Some((false, _)), true) => &[b"RPOP", from],
            (Some((_, to_left)), false) => {
                let list = keyspace.get(db, Key::new(to)).filter(|_| is_last)?.get::<List>()?;
                match to_left {
                    true => &[b"LPUSH", to, list.get(0)?],
                    false => &[b"RPUSH", to, list.get(list.len() - 1)?],
                }
            }
        };
        encode_command(self.open.on(db), words);
        Some(())
    }

    fn mark_stale(&mut self, databases: std::ops::Range<usize>, request: Request) {
        let positions = request.spec.key_positions(request.argv);
        let written = positions.filter(|(_, it)| !it.intersects(KeyFlags::RO | KeyFlags::NOT_KEY));
        for key in written.filter_map(|(position, _)| request.argv.get(position)) {
            for db in databases.clone() {
                if self.moves(key) && self.stale.insert((db, key.to_vec())) {
                    self.stale_bytes += size_of::<DbKey>() + key.len();
                }
            }
        }
    }
}
