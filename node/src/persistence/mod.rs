//! The node's files: RDB snapshots and the AOF.
//!
//! [`snapshot`] and [`load`] also serve whoever sends the data over a socket.

mod aof;
pub(crate) mod databases;
mod history;
mod info;
mod load;
mod save;
mod snapshot;
mod staged_file;

use std::io;

pub(crate) use aof::{PositionRef, buffered_bytes, feed, fsynced_offset, note_may_fail, reads_log};
pub(crate) use load::{Loaded, Loader, StreamPosition, install};
use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::ShutdownFlags;
use slotmesh_host::process;
use slotmesh_protocol::command::{Cmd, Flags};
pub(crate) use snapshot::{Feed, Header, SnapshotJob};

use crate::admin::Part;
use crate::dispatch::{Family, Intent};
use crate::event_loop;
use crate::node::Node;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Bgrewriteaof, aof::bgrewriteaof),
    (Cmd::Bgsave, save::bgsave),
    (Cmd::Lastsave, save::lastsave),
    (Cmd::Save, save::save),
];

pub(crate) const PART: Part = Part {
    info: info::info,
    metrics: info::metrics,
    ready: |node| if is_loading(node) { Err("the data is being loaded".into()) } else { Ok(()) },
    reconfigure: aof::reconfigure,
    reset_stats: |node| {
        node.persistence.saves.history.reset_stats();
        node.persistence.aof.history.reset_stats();
    },
    debug: &[("LOADAOF", aof::debug_loadaof), ("RELOAD", save::debug_reload)],
};

const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");
const CANNOT_SAVE: Error = Error::new(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is configured \
     to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). \
     Please check the Redis logs for details about the RDB error.",
);

#[derive(Default)]
pub(crate) struct Persistence {
    saves: save::Saves,
    aof: aof::Aof,
    loading: Option<Loading>,
    /// The keys that the last load kept, and those that it found expired.
    last_load: (usize, usize),
    /// Where in a replication stream the file loaded at start-up was saved. An AOF reaches at
    /// least that far.
    pub(crate) loaded_position: Option<StreamPosition>,
    /// Whether the AOF was what loaded at start-up.
    pub(crate) is_from_aof: bool,
}

struct Loading {
    started_at_ms: u64,
    total_bytes: u64,
    read_bytes: u64,
}

/// Loads the AOF if it is turned on and exists, and otherwise the RDB file.
pub(crate) fn start(node: &mut Node) -> Result<(), crate::Error> {
    crate::host::survive_file_size_limit()?;
    let mut position = None;
    if node.settings.appendonly && aof::load_at_start(node, &mut position)? {
        (node.persistence.is_from_aof, node.persistence.loaded_position) = (true, position);
    } else {
        save::load_at_start(node)?;
    }
    end_loading(node);
    if node.settings.appendonly {
        aof::open_at_start(node)?;
    }
    let saves = &mut node.persistence.saves;
    (saves.saved_changes, saves.saved_at_ms) = (node.data.changed_items(), node.clock.unix_ms());
    saves.is_flushed = false;
    Ok(())
}

/// Refuses commands with `LOADING` until [`end_loading`].
fn begin_loading(node: &mut Node, total_bytes: u64) {
    let started_at_ms = node.clock.unix_ms();
    node.persistence.loading = Some(Loading { started_at_ms, total_bytes, read_bytes: 0 });
}

/// Notes how far a load on this thread has come, and answers clients and the bus.
fn serve_while_loading(node: &mut Node, read_bytes: u64) {
    if let Some(loading) = &mut node.persistence.loading {
        loading.read_bytes = read_bytes;
    }
    event_loop::serve_meanwhile(node);
}

fn end_loading(node: &mut Node) {
    node.persistence.loading = None;
}

#[inline]
pub(crate) fn is_loading(node: &Node) -> bool {
    node.persistence.loading.is_some()
}

/// Refuses with `LOADING` or `MISCONF`. As in Redis, `PING` is refused with the writes, so that
/// health checks notice.
#[inline]
pub(crate) fn check(node: &mut Node, cmd: Cmd, intent: Intent) -> CommandResult {
    if is_loading(node) && !intent.has(Flags::LOADING) {
        return Err(LOADING);
    }
    if !intent.has(Flags::WRITE) && cmd != Cmd::Ping {
        return Ok(());
    }
    check_disk(node)
}

fn check_disk(node: &Node) -> CommandResult {
    let settings = &node.settings;
    if node.persistence.saves.history.failures > 0
        && settings.stop_writes_on_bgsave_error
        && !settings.save.is_empty()
    {
        return Err(CANNOT_SAVE);
    }
    match node.persistence.aof.failure() {
        Some(cause) => Err(Error::text(format!("MISCONF Errors writing to the AOF file: {cause}"))),
        None => Ok(()),
    }
}

/// Like Redis, a node with save points saves at once, so that a crash cannot bring the keys back.
pub(crate) fn note_flushall(node: &mut Node) {
    node.persistence.saves.is_flushed = true;
}

/// Syncs the AOF and saves as `flags` say, before the process ends. The node can go on after an error.
pub(crate) fn close(node: &mut Node, flags: ShutdownFlags) -> io::Result<()> {
    if is_loading(node) {
        return Ok(());
    }
    save::cancel(node);
    let synced = aof::close(node, flags.save != Some(false));
    if flags.save.unwrap_or(!node.settings.save.is_empty()) {
        save::save_now(node)?;
    }
    synced
}

pub(crate) fn tick(node: &mut Node) {
    if !is_loading(node) {
        save::tick(node);
        aof::tick(node);
    }
}

pub(crate) fn turn(node: &mut Node) {
    snapshot::tidy(node);
    save::turn(node);
    aof::turn(node);
    // A replica cannot refuse its master's writes, so this is its only way to take none.
    if !node.settings.replica_ignore_disk_write_errors
        && crate::replication::is_replica(node)
        && let Err(cause) = check_disk(node)
    {
        tracing::error!(%cause, "Exiting, as replica-ignore-disk-write-errors is no");
        process::exit(1);
    }
}

#[inline]
pub(crate) fn before_replies(node: &mut Node) {
    aof::flush(node);
}
