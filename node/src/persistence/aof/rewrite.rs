//! Replaces the AOF's files by a new base.
//!
//! At the moment of the snapshot the log moves on to a new increment. So the old files with that
//! increment are a whole AOF, and so is the new base with it. Renaming the manifest goes from the
//! one to the other.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::Duration;

use slotmesh_aof::{Manifest, Part};
use slotmesh_commands::{CommandResult, Error};

use super::failures::STRICT;
use super::{Appender, Directory, Log, PositionRef, add_increment, plain};
use crate::dispatch::{Call, Nesting};
use crate::node::Node;
use crate::persistence::StreamPosition;
use crate::persistence::load::{PLACE_FIELD, STRICT_FIELD};
use crate::persistence::snapshot::{Header, Keys, SnapshotJob};
use crate::persistence::staged_file::StagedFile;
use crate::replication;

/// Each attempt adds an increment, so they must not come often.
const LONGEST_RETRY: Duration = Duration::from_secs(3600);
/// While writes are refused for a failed sync.
const LONGEST_REPAIR_RETRY: Duration = Duration::from_secs(60);
/// While there is no AOF at all, a retry is urgent and leaves nothing behind.
const LONGEST_FIRST_RETRY: Duration = Duration::from_secs(5);

pub(super) struct Rewrite {
    pub(super) job: SnapshotJob<()>,
    base: Part,
}

/// All that is needed to write a base, on any thread.
struct Plan {
    header: Header,
    /// The place in the stream, for a base that is written as commands.
    annotation: String,
    path: PathBuf,
    is_rdb: bool,
    syncs_incrementally: bool,
}

impl Plan {
    fn new(node: &Node, directory: &Directory) -> (Part, Plan) {
        let is_rdb = node.settings.aof_use_rdb_preamble;
        // At start-up, replication has yet to take up the place that was loaded.
        let loaded = node.persistence.loaded_position.as_ref().map(StreamPosition::place);
        let annotation =
            loaded.or(node.replication.place()).map(PositionRef::annotation).unwrap_or_default();
        let (base, mut header) = (directory.next_base(is_rdb), Header::new(node, None));
        if !annotation.is_empty() {
            header.aux.push((PLACE_FIELD, annotation.trim_end().into()));
        }
        header.aux.extend([("aof-base", "1".into()), (STRICT_FIELD, "1".into())]);
        let syncs_incrementally = node.settings.aof_rewrite_incremental_fsync;
        let plan = Plan {
            header,
            annotation,
            path: directory.path_of(&base),
            is_rdb,
            syncs_incrementally,
        };
        (base, plan)
    }

    fn write(self, keys: impl Keys) -> io::Result<()> {
        let mut file = StagedFile::create(self.path, self.syncs_incrementally)?;
        if self.is_rdb {
            self.header.write_rdb(&mut file, keys)?;
        } else {
            file.write_all(STRICT.as_bytes())?;
            plain::write(BufWriter::new(&mut file), &self.header.libraries, keys)?;
            file.write_all(self.annotation.as_bytes())?;
        }
        file.commit().map(drop)
    }
}

pub(in crate::persistence) fn bgrewriteaof(node: &mut Node, call: &mut Call) -> CommandResult {
    if node.persistence.aof.rewrite.is_some() {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    if call.caller.nesting == Nesting::None {
        let refusal = |cause| format!("ERR Can't execute an AOF background rewriting: {cause}");
        begin(node).map_err(|cause| Error::text(refusal(cause)))?;
        call.reply.status("Background append only file rewriting started");
    } else {
        node.persistence.aof.is_scheduled = true;
        call.reply.status("Background append only file rewriting scheduled");
    }
    Ok(())
}

/// Makes the data as it stands the whole AOF, on this thread.
pub(super) fn write_now(node: &Node, directory: &mut Directory) -> io::Result<()> {
    directory.prepare()?;
    let (base, plan) = Plan::new(node, directory);
    plan.write(node.data.keyspace())?;
    directory.commit(Manifest { base: Some(base), increments: Vec::new() })?;
    directory.check_synced()?;
    directory.mark_unsynced(false);
    remove_replaced(node, directory);
    Ok(())
}

/// A whole rewrite on this thread, after which the log goes on.
pub(super) fn rewrite_now(node: &mut Node) -> io::Result<()> {
    let mut directory = node.persistence.aof.directory.take().expect("a log has a directory");
    let written = move_log_on(node, &mut directory).and_then(|()| {
        let (base, plan) = Plan::new(node, &directory);
        plan.write(node.data.keyspace()).map(|()| base)
    });
    node.persistence.aof.directory = Some(directory);
    finish(node, written?)?;
    node.persistence.aof.log.iter_mut().try_for_each(|log| log.appender.sync_now())
}

/// Call it only once the manifest is on disk. Until then a power cut may bring the old one back.
fn remove_replaced(node: &Node, directory: &Directory) {
    if !node.settings.aof_disable_auto_gc {
        node.data.reaper().discard(directory.remove_unlisted());
    }
}

/// An increment is durable only if the manifest that lists it is.
fn check_manifest(log: Option<&mut Log>, directory: &mut Directory) -> io::Result<()> {
    directory.check_synced().inspect_err(|cause| {
        if let Some(Log { appender: Appender { durability, .. }, .. }) = log {
            durability.note_failure(durability.increment(), cause);
        }
    })
}

pub(super) fn begin(node: &mut Node) -> io::Result<()> {
    node.persistence.aof.is_scheduled = false;
    node.persistence.aof.history.begin(node.clock.now());
    let directory = node.persistence.aof.directory.take();
    let directory = directory.map_or_else(|| Directory::open(&node.settings), Ok);
    let outcome = directory.map_err(io::Error::other).and_then(|mut directory| {
        let rewrite = start_job(node, &mut directory);
        node.persistence.aof.directory = Some(directory);
        node.persistence.aof.rewrite = Some(rewrite?);
        Ok(())
    });
    node.persistence.aof.measure();
    node.refresh_rules();
    outcome.inspect_err(|cause| fail(node, cause))
}

fn start_job(node: &mut Node, directory: &mut Directory) -> io::Result<Rewrite> {
    move_log_on(node, directory)?;
    let (base, plan) = Plan::new(node, directory);
    let job = SnapshotJob::start(node, None, |feed| plan.write(feed))?;
    tracing::info!("Rewriting the AOF in the background");
    Ok(Rewrite { job, base })
}

/// Has the log, if there is to be one, go on in a new increment.
fn move_log_on(node: &mut Node, directory: &mut Directory) -> io::Result<()> {
    directory.prepare()?;
    super::note_place(node);
    let offset = replication::offset(node);
    match &mut node.persistence.aof.log {
        Some(log) => {
            log.appender.write(offset)?;
            if node.settings.appendfsync == slotmesh_config::AppendFsync::Always {
                log.appender.sync_now()?;
            }
            let (part, file) = add_increment(directory)?;
            log.appender.switch_to(file);
            log.part = part;
            check_manifest(Some(log), directory)?;
        }
        None if node.settings.appendonly => {
            let (part, file) = directory.create_increment()?;
            let appender = Appender::new(file, node.net.waker(), node.clock.now())?;
            node.persistence.aof.log = Some(Log { appender, part, is_listed: false });
        }
        None => {}
    }
    Ok(())
}

pub(super) fn turn(node: &mut Node) {
    if let Some(mut rewrite) = node.persistence.aof.rewrite.take() {
        match rewrite.job.poll(node) {
            None => node.persistence.aof.rewrite = Some(rewrite),
            Some(outcome) => {
                if let Err(cause) = outcome.and_then(|()| finish(node, rewrite.base)) {
                    fail(node, &cause);
                }
            }
        }
    }
    let aof = &node.persistence.aof;
    let lacks_log = node.settings.appendonly && aof.log.is_none();
    if lacks_log && aof.history.may_retry(node.clock.now(), LONGEST_FIRST_RETRY) {
        // One that began while the AOF was off has no increment to go with it.
        cancel(node);
    } else if !aof.is_scheduled || aof.rewrite.is_some() {
        return;
    }
    // A failure is logged and counted.
    let _ = begin(node);
}

fn finish(node: &mut Node, base: Part) -> io::Result<()> {
    let aof = &mut node.persistence.aof;
    let increments = aof.log.iter().map(|log| log.part.clone()).collect();
    let mut directory = aof.directory.take().expect("a rewrite has a directory");
    let adopted = directory.commit(Manifest { base: Some(base), increments }).and_then(|()| {
        aof.log.iter_mut().for_each(|log| log.is_listed = true);
        check_manifest(aof.log.as_mut(), &mut directory)
    });
    if adopted.is_ok() {
        remove_replaced(node, &directory);
    }
    let aof = &mut node.persistence.aof;
    aof.directory = aof.log.is_some().then_some(directory);
    adopted?;
    aof.log.iter_mut().for_each(|log| log.appender.durability.note_base());
    aof.measure();
    aof.rewritten_bytes = aof.size_bytes();
    aof.history.end(node.clock.now(), true);
    tracing::info!("Rewrote the AOF");
    Ok(())
}

fn fail(node: &mut Node, cause: &io::Error) {
    tracing::error!(%cause, "Cannot rewrite the AOF");
    let aof = &mut node.persistence.aof;
    aof.history.end(node.clock.now(), false);
    if aof.log.as_ref().is_none_or(|log| !log.is_listed) {
        super::stop(node);
    }
}

pub(super) fn cancel(node: &mut Node) {
    if let Some(rewrite) = node.persistence.aof.rewrite.take() {
        let _ = rewrite.job.cancel(node).join();
        node.persistence.aof.history.running_since = None;
    }
}

/// Follows a failed sync, `auto-aof-rewrite-percentage` and `auto-aof-rewrite-min-size`.
pub(super) fn schedule_if_due(node: &mut Node) {
    let (aof, settings) = (&mut node.persistence.aof, &node.settings);
    aof.is_scheduled |= aof.needs_rewrite()
        && aof.rewrite.is_none()
        && aof.history.may_retry(node.clock.now(), LONGEST_REPAIR_RETRY);
    let (size, percentage) = (aof.size_bytes(), settings.auto_aof_rewrite_percentage);
    let growth = size.saturating_sub(aof.rewritten_bytes) * 100 / aof.rewritten_bytes.max(1);
    aof.is_scheduled |= aof.log.is_some()
        && aof.rewrite.is_none()
        && percentage > 0
        && growth >= percentage
        && size > settings.auto_aof_rewrite_min_size
        && aof.history.may_retry(node.clock.now(), LONGEST_RETRY);
}
