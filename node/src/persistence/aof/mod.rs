//! The append-only file: a base, and increments that log every write since.
//!
//! The settings say whether there should be one, and [`turn`] makes it so.

mod appender;
mod directory;
mod durability;
mod failures;
pub(super) mod place;
mod plain;
mod replay;
mod rewrite;

use std::io;

use appender::Appender;
use directory::Directory;
pub(crate) use place::PositionRef;
pub(super) use replay::{debug_loadaof, load_at_start};
pub(super) use rewrite::bgrewriteaof;
use slotmesh_aof::Part;
use slotmesh_config::AppendFsync;
use slotmesh_host::fs::OpenOptions;
use slotmesh_host::fs::{self, File};
use slotmesh_host::process;

use super::history::History;
use crate::node::Node;
use crate::{Error, replication};

/// A replica takes its master's writes even while the disk refuses them. Past this much, it lets
/// go of them and starts the AOF afresh.
const MAX_UNWRITTEN_BYTES: usize = 1 << 30;

#[derive(Default)]
pub(super) struct Aof {
    /// Open while there is a log or a rewrite.
    directory: Option<Directory>,
    log: Option<Log>,
    rewrite: Option<rewrite::Rewrite>,
    is_scheduled: bool,
    /// `dir` has been set since the last turn.
    may_have_moved: bool,
    pub(super) history: History,
    /// The size of the files before the one that is being appended to.
    closed_bytes: u64,
    /// The size of all files after the last rewrite, or at start-up.
    pub(super) rewritten_bytes: u64,
}

struct Log {
    appender: Appender,
    part: Part,
    /// Not until the first rewrite has given it a base to follow.
    is_listed: bool,
}

impl Aof {
    fn appender(&self) -> Option<&Appender> {
        self.log.as_ref().map(|log| &log.appender)
    }

    #[inline]
    pub(super) fn failure(&self) -> Option<&str> {
        self.appender()?.failure()
    }

    /// Whether a sync has failed, so that only a rewrite can make the files whole.
    fn needs_rewrite(&self) -> bool {
        self.appender().is_some_and(|appender| appender.durability.failure().is_some())
    }

    /// Leaves word of a failed sync for the next start, or takes it back.
    fn mark_directory(&mut self) {
        let needs_rewrite = self.needs_rewrite();
        if self.log.as_ref().is_some_and(|log| log.is_listed) {
            self.directory.iter_mut().for_each(|directory| directory.mark_unsynced(needs_rewrite));
        }
    }

    pub(super) fn size_bytes(&self) -> u64 {
        self.closed_bytes + self.appender().map_or(0, |appender| appender.file_bytes)
    }

    pub(super) fn unwritten_bytes(&self) -> usize {
        self.appender().map_or(0, |appender| appender.buffer.len())
    }

    pub(super) fn pending_syncs(&self) -> usize {
        self.appender().map_or(0, Appender::pending_syncs)
    }

    /// `None` unless a rewrite is running.
    pub(super) fn keys_rewritten(&self) -> Option<usize> {
        self.rewrite.as_ref().map(|rewrite| rewrite.job.keys_sent())
    }

    pub(super) fn is_rewrite_scheduled(&self, is_wanted: bool) -> bool {
        self.is_scheduled || is_wanted && self.log.is_none()
    }

    /// Takes the sizes from the files that are listed.
    fn measure(&mut self) {
        let total_bytes = self.directory.as_ref().map_or(0, Directory::size_bytes);
        let listed = self.log.as_ref().filter(|log| log.is_listed);
        self.closed_bytes =
            total_bytes.saturating_sub(listed.map_or(0, |log| log.appender.file_bytes));
    }
}

/// Whether [`feed`] has a use for commands.
pub(crate) fn reads_log(node: &Node) -> bool {
    node.persistence.aof.log.is_some()
}

/// Adds a command, in RESP.
#[inline]
pub(crate) fn feed(node: &mut Node, db: usize, command: &[u8]) {
    if let Some(log) = &mut node.persistence.aof.log {
        let second = node.settings.aof_timestamp_enabled.then(|| node.clock.unix_ms() / 1000);
        log.appender.append(db, command, second);
    }
}

/// Says in the AOF that [commands may fail](failures) from here on, before the running unit.
#[cold]
pub(crate) fn note_may_fail(node: &mut Node) {
    node.persistence.aof.log.iter_mut().for_each(|log| log.appender.note_may_fail());
}

/// The replication offset up to which the AOF is on disk, or `None` if there is no whole AOF.
pub(crate) fn fsynced_offset(node: &Node) -> Option<u64> {
    let log = node.persistence.aof.log.as_ref().filter(|log| log.is_listed)?;
    Some(log.appender.durability.offset())
}

/// The memory of the buffer, which eviction must not try to win back.
pub(crate) fn buffered_bytes(node: &Node) -> usize {
    node.persistence.aof.appender().map_or(0, |appender| appender.buffer.capacity())
}

/// Goes on with the AOF that was loaded, or writes a new one.
pub(super) fn open_at_start(node: &mut Node) -> Result<(), Error> {
    // `appendonly` or `dir` may have been set during the load, and lead to an AOF of other data.
    let is_loaded = node.persistence.is_from_aof && !node.persistence.aof.may_have_moved;
    let mut directory = Directory::open(&node.settings)?;
    let path = directory.path.clone();
    let mut open = || {
        if !is_loaded || !directory.has_manifest() || directory.is_marked_unsynced() {
            rewrite::write_now(node, &mut directory)?;
        }
        let (part, file) = match directory.manifest.increments.last() {
            Some(part) => (
                part.clone(),
                OpenOptions { append: true, ..Default::default() }.open(directory.path_of(part))?,
            ),
            None => add_increment(&mut directory)?,
        };
        directory.check_synced()?;
        let appender = Appender::new(file, node.net.waker(), node.clock.now())?;
        io::Result::Ok(Log { appender, part, is_listed: true })
    };
    let log = open().map_err(|cause| Error::file(path, cause))?;
    let aof = &mut node.persistence.aof;
    (aof.directory, aof.log) = (Some(directory), Some(log));
    aof.measure();
    aof.rewritten_bytes = aof.size_bytes();
    node.refresh_rules();
    Ok(())
}

fn add_increment(directory: &mut Directory) -> io::Result<(Part, File)> {
    let (part, file) = directory.create_increment()?;
    let mut manifest = directory.manifest.clone();
    manifest.increments.push(part.clone());
    directory.commit(manifest)?;
    Ok((part, file))
}

#[inline]
fn note_place(node: &mut Node) {
    if let Some(log) = &mut node.persistence.aof.log {
        log.appender.note_place(node.replication.place(), node.clock.now());
    }
}

/// Writes this turn's commands, and syncs them as `appendfsync` says.
#[inline]
pub(super) fn flush(node: &mut Node) {
    if node.persistence.aof.log.is_none() {
        return;
    }
    note_place(node);
    let (offset, settings, state) =
        (replication::offset(node), &node.settings, &mut node.persistence);
    let is_disk_busy = state.saves.running.is_some() || state.aof.rewrite.is_some();
    let skips_sync = settings.no_appendfsync_on_rewrite && is_disk_busy;
    let Some(Log { appender, is_listed, .. }) = &mut state.aof.log else { return };
    let synced_before = appender.durability.offset();
    let written = appender.write(offset);
    if settings.appendfsync == AppendFsync::Always && *is_listed {
        if let Err(cause) =
            written.and_then(|()| if skips_sync { Ok(()) } else { appender.sync_now() })
        {
            // The writes are made and their replies are ready, but the promise cannot be kept.
            tracing::error!(%cause, "Exiting, as appendfsync is always and the AOF cannot be written");
            state.aof.mark_directory();
            process::exit(1);
        }
    } else if appender.failure().is_some() || settings.appendfsync != AppendFsync::No && !skips_sync
    {
        appender.sync_if_due(node.clock.now());
    }
    if appender.durability.offset() != synced_before {
        // For `WAITAOF`, which may have been looked at already in this turn.
        node.net.wake_at(node.clock.now());
    }
    if appender.buffer.len() > MAX_UNWRITTEN_BYTES && !node.unit.is_open() {
        restart(node);
    }
}

pub(super) fn turn(node: &mut Node) {
    if std::mem::take(&mut node.persistence.aof.may_have_moved) {
        follow_dir(node);
    }
    if let Some(log) = &mut node.persistence.aof.log {
        log.appender.collect_reports();
        if !node.settings.appendonly {
            stop(node);
        }
    }
    rewrite::turn(node);
    node.persistence.aof.mark_directory();
}

/// Starts the AOF afresh where a restart would look for it.
fn follow_dir(node: &mut Node) {
    let (aof, path) = (&mut node.persistence.aof, Directory::path_for(&node.settings));
    if aof.directory.as_ref().is_some_and(|directory| directory.path != path) {
        tracing::warn!(?path, "Moving the AOF, as dir has changed");
        aof.is_scheduled |= aof.rewrite.is_some();
        stop(node);
    }
}

/// Follows `CONFIG SET appendonly` at once, so that an error reaches the operator. Behind other
/// writes of a transaction, that is left to [`turn`].
pub(super) fn reconfigure(node: &mut Node, name: &str) -> Result<(), String> {
    node.persistence.aof.may_have_moved |= name == "dir";
    let must_wait =
        node.data.effects().has_log() || node.data.is_provisional() || super::is_loading(node);
    if name != "appendonly" || must_wait || node.settings.appendonly == reads_log(node) {
        return Ok(());
    }
    stop(node);
    if node.settings.appendonly {
        rewrite::begin(node).map_err(|cause| format!("Unable to turn on AOF: {cause}"))?;
    }
    Ok(())
}

pub(super) fn tick(node: &mut Node) {
    rewrite::schedule_if_due(node);
}

/// Starts the AOF afresh, as the data no longer follows from it. The old files stay listed, and
/// load, until the new ones are whole.
pub(super) fn restart(node: &mut Node) {
    if node.persistence.aof.log.is_some() {
        stop(node);
    }
}

fn stop(node: &mut Node) {
    rewrite::cancel(node);
    note_place(node);
    let offset = replication::offset(node);
    let aof = &mut node.persistence.aof;
    if let (Some(mut log), Some(directory)) = (aof.log.take(), aof.directory.take()) {
        if log.is_listed {
            // A failure is logged.
            let _ = log.appender.write(offset);
            log.appender.sync_in_background();
        } else {
            let _ = fs::remove_file(directory.path_of(&log.part));
        }
        node.data.reaper().discard(log);
    }
    node.refresh_rules();
}

/// Leaves the AOF whole and on disk. One that still lacks its base gets it now, if `may_save`.
pub(super) fn close(node: &mut Node, may_save: bool) -> io::Result<()> {
    rewrite::cancel(node);
    note_place(node);
    let offset = replication::offset(node);
    if let Some(Log { appender, is_listed: true, .. }) = &mut node.persistence.aof.log {
        appender.write(offset)?;
        let outcome = appender.sync_now().or_else(|_| rewrite::rewrite_now(node));
        node.persistence.aof.mark_directory();
        return outcome;
    }
    restart(node);
    if node.settings.appendonly && may_save {
        let mut directory = Directory::open(&node.settings).map_err(io::Error::other)?;
        rewrite::write_now(node, &mut directory)?;
    }
    Ok(())
}
