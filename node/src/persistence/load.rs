//! Reads an RDB into a fresh keyspace, and puts that in the place of the node's data.

use std::io::BufRead;

use slotmesh_commands::UsagePolicy;
use slotmesh_rdb::{Item, Reader, Usage};
use slotmesh_store::{Key, Keyspace, Packing};

use super::aof::{PositionRef, place};
use crate::node::Node;
use crate::{effects, scripting};

/// Progress is reported each time this much more has been read.
pub(super) const PROGRESS_BYTES: u64 = 512 * 1024;

/// The AUX field in which an AOF's base, or any file of a replica that has diverged, holds its
/// place. Unlike `repl-offset`, it lets nobody resume a stream.
pub(super) const PLACE_FIELD: &str = "slotmesh-aof-place";
/// The AUX field of a base after which no command may fail unless an annotation says so.
pub(super) const STRICT_FIELD: &str = "slotmesh-aof-strict";
/// The AUX field that every file of ours has.
pub(super) const VERSION_FIELD: &str = "slotmesh-ver";

/// The place in a replication stream at which a snapshot was taken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StreamPosition {
    pub(crate) id: String,
    pub(crate) offset: u64,
    /// The database that the stream has selected there.
    pub(crate) db: usize,
    /// Only in an AOF: the first offset of earlier streams that its writer may have lost.
    pub(crate) lost_from: Option<u64>,
    /// Why the writer, a replica, could not apply the next write.
    pub(crate) divergence: Option<String>,
}

impl StreamPosition {
    pub(super) fn place(&self) -> PositionRef<'_> {
        let StreamPosition { id, offset, lost_from, divergence, .. } = self;
        PositionRef {
            id,
            offset: *offset,
            lost_from: *lost_from,
            divergence: divergence.as_deref(),
        }
    }

    pub(super) fn into_aux(self) -> Vec<(&'static str, String)> {
        if self.divergence.is_some() {
            return vec![(PLACE_FIELD, self.place().annotation().trim_end().into())];
        }
        let (db, offset) = (self.db.to_string(), self.offset.to_string());
        vec![("repl-stream-db", db), ("repl-id", self.id), ("repl-offset", offset)]
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum LoadError {
    #[error(transparent)]
    Format(#[from] slotmesh_rdb::Error),
    #[error("at offset {offset}: it uses database {db}, and `databases` is only {databases}")]
    NoSuchDatabase { offset: u64, db: u64, databases: usize },
    #[error("at offset {offset}: it holds a key twice")]
    Duplicate { offset: u64 },
}

/// What loading needs to know of the node. It can be sent to another thread.
#[derive(Clone, Copy)]
pub(crate) struct Loader {
    databases: usize,
    packing: Packing,
    usage: UsagePolicy,
    now_ms: u64,
    /// Leaves out expired keys, unless the file continues a replication stream, in which their
    /// deletion must appear.
    pub(super) drops_expired: bool,
}

pub(crate) struct Loaded {
    pub(crate) keyspace: Keyspace,
    pub(crate) libraries: Vec<Vec<u8>>,
    pub(crate) position: Option<StreamPosition>,
    /// The database that the stream has selected, even if this node has no such database.
    pub(crate) stream_db: Option<usize>,
    /// The value of [`PLACE_FIELD`].
    pub(super) aof_place: String,
    pub(super) is_by_slotmesh: bool,
    pub(super) is_strict_base: bool,
    pub(crate) bytes: u64,
    expired_keys: usize,
}

impl Loaded {
    pub(super) fn empty(databases: usize) -> Loaded {
        let keyspace = Keyspace::new(databases);
        Loaded {
            keyspace,
            libraries: Vec::new(),
            position: None,
            stream_db: None,
            aof_place: String::new(),
            is_by_slotmesh: false,
            is_strict_base: false,
            bytes: 0,
            expired_keys: 0,
        }
    }
}

impl Loader {
    pub(crate) fn new(node: &Node) -> Loader {
        Loader {
            databases: node.settings.databases,
            packing: node.data.rules.packing,
            usage: node.data.rules.usage,
            now_ms: node.clock.unix_ms(),
            drops_expired: false,
        }
    }

    /// Reads up to the file's last byte and no further, telling `progress` the offset now and then.
    pub(crate) fn read(
        self,
        source: impl BufRead,
        mut progress: impl FnMut(u64),
    ) -> Result<Loaded, LoadError> {
        let mut reader = Reader::new(source, &self.packing)?;
        let (mut keyspace, mut libraries) = (Keyspace::new(self.databases), Vec::new());
        let (mut id, mut stream_offset, mut stream_db) = (None, None, None);
        let (mut reported, mut expired_keys, mut aof_place) = (0, 0, String::new());
        let (mut is_by_slotmesh, mut is_strict_base) = (false, false);
        while let Some(item) = reader.next_item()? {
            let offset = reader.offset();
            match item {
                Item::Aux { name, value } => match (&name[..], String::from_utf8(value)) {
                    (b"repl-id", Ok(text)) => id = Some(text),
                    (b"repl-offset", Ok(text)) => stream_offset = text.parse().ok(),
                    (b"repl-stream-db", Ok(text)) => stream_db = text.parse().ok(),
                    (name, Ok(text)) if name == PLACE_FIELD.as_bytes() => aof_place = text,
                    (name, _) if name == VERSION_FIELD.as_bytes() => is_by_slotmesh = true,
                    (name, _) if name == STRICT_FIELD.as_bytes() => is_strict_base = true,
                    _ => {}
                },
                Item::Function(source) => libraries.push(source),
                Item::Key { entry, .. }
                    if self.drops_expired
                        && id.is_none()
                        && entry.expires_at_ms().is_some_and(|at_ms| at_ms < self.now_ms) =>
                {
                    expired_keys += 1;
                }
                Item::Key { db, entry, usage } => {
                    if db >= self.databases as u64 {
                        let databases = self.databases;
                        return Err(LoadError::NoSuchDatabase { offset, db, databases });
                    }
                    entry.set_usage(self.usage_bits(usage));
                    let name = smallvec::SmallVec::<[u8; 64]>::from_slice(entry.key());
                    if keyspace.insert(db as usize, Key::new(&name), entry).is_some() {
                        return Err(LoadError::Duplicate { offset });
                    }
                }
            }
            if offset - reported >= PROGRESS_BYTES {
                reported = offset;
                progress(offset);
            }
        }
        let db = stream_db.filter(|db| *db < self.databases);
        let mut noted = None;
        place::follow(&mut noted, aof_place.as_bytes());
        let position = noted.filter(|it| it.divergence.is_some()).or_else(|| {
            let (id, offset, db) = (id?, stream_offset?, db?);
            Some(StreamPosition { id, offset, db, lost_from: None, divergence: None })
        });
        Ok(Loaded {
            keyspace,
            libraries,
            position,
            stream_db,
            aof_place,
            is_by_slotmesh,
            is_strict_base,
            bytes: reader.offset(),
            expired_keys,
        })
    }

    fn usage_bits(self, saved: Option<Usage>) -> u32 {
        match (saved, self.usage) {
            (Some(Usage::IdleSeconds(seconds)), UsagePolicy::Recency) => {
                UsagePolicy::idle_for(seconds, self.now_ms)
            }
            (Some(Usage::Frequency(count)), UsagePolicy::Frequency { .. }) => {
                UsagePolicy::with_frequency(count, self.now_ms)
            }
            _ => self.usage.fresh(self.now_ms),
        }
    }
}

/// Replaces the node's keys and functions. Watchers, trackers and blocked clients hear of it, and
/// an AOF starts afresh; replicas do not. If a library does not compile, nothing changes.
pub(crate) fn install(node: &mut Node, loaded: Loaded) -> Result<(), String> {
    replace_data(node, loaded)?;
    super::aof::restart(node);
    Ok(())
}

pub(super) fn replace_data(node: &mut Node, loaded: Loaded) -> Result<(), String> {
    if let Err(cause) = scripting::replace_libraries(node, loaded.libraries) {
        node.data.reaper().discard(loaded.keyspace);
        return Err(format!("a function library cannot be loaded: {cause}"));
    }
    node.persistence.last_load = (loaded.keyspace.total_len(), loaded.expired_keys);
    let (databases, scope) = (0..node.settings.databases, node.scope(0));
    for db in databases.clone() {
        if node.data.keyspace().len(db) > 0 {
            node.data.db(scope).flush(db);
        }
    }
    effects::pass_on_changes(node, None);
    let garbage = node.data.keyspace_mut().replace(loaded.keyspace);
    node.data.reaper().discard(garbage);
    for db in databases {
        if node.data.keyspace().len(db) > 0 {
            // To those who wait on keys, new contents are like a swap.
            node.data.db(scope).swap(db, db);
        }
    }
    effects::pass_on_own(node);
    Ok(())
}
