//! The RDB file: saving it on command, at save points and at shutdown, and loading it.

use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::time::Duration;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::fs::File;

use super::history::History;
use super::load::{self, Loaded, Loader};
use super::snapshot::{Header, Keys, SnapshotJob};
use super::staged_file::StagedFile;
use crate::dispatch::{Call, Nesting};
use crate::node::Node;
use crate::replication;

const IN_PROGRESS: Error = Error::new("ERR Background save already in progress");
const LONGEST_RETRY: Duration = Duration::from_secs(5);
pub(super) const READ_BUFFER_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub(super) struct Saves {
    /// With the count of changes at which it began.
    pub(super) running: Option<(SnapshotJob<()>, u64)>,
    is_scheduled: bool,
    /// `FLUSHALL` has run, and the file is to be emptied before it is answered.
    pub(super) is_flushed: bool,
    pub(super) history: History,
    pub(super) saved_changes: u64,
    pub(super) saved_at_ms: u64,
}

pub(super) fn path(node: &Node) -> PathBuf {
    node.settings.dir.join(&node.settings.dbfilename)
}

/// All that is needed to write the file, on any thread.
struct Plan {
    header: Header,
    path: PathBuf,
    syncs_incrementally: bool,
}

impl Plan {
    fn new(node: &Node) -> Plan {
        let header = Header::new(node, replication::position(node));
        let syncs_incrementally = node.settings.rdb_save_incremental_fsync;
        Plan { header, path: path(node), syncs_incrementally }
    }

    fn write(self, keys: impl Keys) -> io::Result<()> {
        let file = StagedFile::create(self.path, self.syncs_incrementally)?;
        self.header.write_rdb(file, keys)?.commit().map(drop)
    }
}

pub(super) fn save(node: &mut Node, call: &mut Call) -> CommandResult {
    if node.persistence.saves.running.is_some() {
        return Err(IN_PROGRESS);
    }
    save_now(node).map_err(|cause| Error::text(format!("ERR Cannot save: {cause}")))?;
    call.reply.ok();
    Ok(())
}

pub(super) fn bgsave(node: &mut Node, call: &mut Call) -> CommandResult {
    // A save never has to wait for a rewrite, so there is nothing to schedule.
    call.args.accept("SCHEDULE");
    call.args.end()?;
    if node.persistence.saves.running.is_some() {
        return Err(IN_PROGRESS);
    }
    if call.caller.nesting == Nesting::None {
        begin(node).map_err(|cause| Error::text(format!("ERR Cannot save: {cause}")))?;
        call.reply.status("Background saving started");
    } else {
        node.persistence.saves.is_scheduled = true;
        call.reply.status("Background saving scheduled");
    }
    Ok(())
}

pub(super) fn lastsave(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.integer((node.persistence.saves.saved_at_ms / 1000) as i64);
    Ok(())
}

/// Saves on this thread, in place of any save in the background.
pub(super) fn save_now(node: &mut Node) -> io::Result<()> {
    cancel(node);
    node.persistence.saves.history.begin(node.clock.now());
    let outcome = Plan::new(node).write(node.data.keyspace());
    record(node, &outcome, node.data.changed_items());
    outcome
}

pub(super) fn cancel(node: &mut Node) {
    if let Some((job, _)) = node.persistence.saves.running.take() {
        let _ = job.cancel(node).join();
        node.persistence.saves.history.running_since = None;
    }
}

fn begin(node: &mut Node) -> io::Result<()> {
    let (plan, changes) = (Plan::new(node), node.data.changed_items());
    let job = SnapshotJob::start(node, None, |feed| plan.write(feed))?;
    tracing::info!("Saving in the background");
    let saves = &mut node.persistence.saves;
    (saves.running, saves.is_scheduled) = (Some((job, changes)), false);
    saves.history.begin(node.clock.now());
    Ok(())
}

fn record(node: &mut Node, outcome: &io::Result<()>, changes: u64) {
    let path = path(node);
    let saves = &mut node.persistence.saves;
    saves.history.end(node.clock.read(), outcome.is_ok());
    match outcome {
        Ok(()) => {
            (saves.saved_changes, saves.saved_at_ms) = (changes, node.clock.unix_ms());
            tracing::info!(?path, "Saved");
        }
        Err(cause) => tracing::error!(?path, %cause, "Cannot save"),
    }
}

pub(super) fn turn(node: &mut Node) {
    if let Some((mut job, changes)) = node.persistence.saves.running.take() {
        match job.poll(node) {
            Some(outcome) => record(node, &outcome, changes),
            None => node.persistence.saves.running = Some((job, changes)),
        }
    }
    let saves = &mut node.persistence.saves;
    if std::mem::take(&mut saves.is_flushed) && !node.settings.save.is_empty() {
        // A failure is logged, and refuses later writes.
        let _ = save_now(node);
    } else if saves.is_scheduled && saves.running.is_none() {
        // It stays scheduled until a snapshot can start.
        let _ = begin(node);
    }
}

pub(super) fn tick(node: &mut Node) {
    let saves = &mut node.persistence.saves;
    let changes = node.data.changed_items() - saves.saved_changes;
    let seconds = node.clock.unix_ms().saturating_sub(saves.saved_at_ms) / 1000;
    // After a failure no write may come to reach a save point, so any point will do.
    let has_failed = saves.history.failures > 0;
    let mut points = node.settings.save.iter();
    saves.is_scheduled |= saves.running.is_none()
        && points.any(|point| has_failed || changes >= point.changes && seconds >= point.seconds)
        && saves.history.may_retry(node.clock.now(), LONGEST_RETRY);
}

/// Reads the file, if there is one, while clients are told `LOADING`.
pub(super) fn load_at_start(node: &mut Node) -> Result<(), crate::Error> {
    let (path, mut loader) = (path(node), Loader::new(node));
    loader.drops_expired = node.settings.replicaof.is_none() && !replication::is_replica(node);
    let file = match File::open(&path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => file.map_err(|cause| crate::Error::file(&path, cause))?,
    };
    super::begin_loading(node, file.size()?);
    let source = BufReader::with_capacity(READ_BUFFER_BYTES, file);
    let loaded = loader.read(source, |offset| super::serve_while_loading(node, offset));
    let mut loaded = loaded.map_err(|cause| crate::Error::file(&path, cause))?;
    node.persistence.loaded_position = loaded.position.take();
    tracing::info!(?path, keys = loaded.keyspace.total_len(), "Loaded");
    load::replace_data(node, loaded).map_err(|cause| crate::Error::file(&path, cause))
}

/// Saves, unless told `NOSAVE`, and loads the file. An error leaves the data as it was.
pub(super) fn debug_reload(node: &mut Node, call: &mut Call) -> CommandResult {
    let saves_first = !call.args.accept("NOSAVE");
    if !call.args.is_empty() {
        return Err(Error::new("ERR DEBUG RELOAD only supports the NOSAVE option"));
    }
    let read = |path: &Path, loader: Loader| -> Result<Loaded, Box<dyn std::error::Error>> {
        Ok(loader.read(BufReader::with_capacity(READ_BUFFER_BYTES, File::open(path)?), |_| {})?)
    };
    if saves_first {
        save_now(node).map_err(|cause| Error::text(format!("ERR Cannot save: {cause}")))?;
    }
    let install = if saves_first { load::replace_data } else { load::install };
    read(&path(node), Loader::new(node))
        .map_err(|cause| cause.to_string())
        .and_then(|loaded| install(node, loaded))
        .map_err(|cause| Error::text(format!("ERR Error trying to load the RDB dump: {cause}")))?;
    node.persistence.saves.saved_changes = node.data.changed_items();
    call.reply.ok();
    Ok(())
}
