//! Loads the AOF at start-up.

use std::cell::RefCell;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use slotmesh_aof::{Ending, scan};
use slotmesh_commands::CommandResult;
use slotmesh_host::fs::OpenOptions;
use slotmesh_host::fs::{self, File};
use slotmesh_host::process;
use slotmesh_protocol::command;
use slotmesh_protocol::resp::Argv;

use super::failures::{Failures, REWRITE_ADVICE};
use super::{Directory, place};
use crate::clients::{self, Client, ClientId, Role};
use crate::dispatch::{self, Call, Nesting, ReplayFailure};
use crate::node::Node;
use crate::persistence::load::{self, Loaded, Loader, PROGRESS_BYTES};
use crate::persistence::save::READ_BUFFER_BYTES;
use crate::persistence::staged_file::StagedFile;
use crate::persistence::{
    StreamPosition, begin_loading, databases, end_loading, serve_while_loading,
};
use crate::{Error, replication};

const MAX_LOGGED_FAILURES: u64 = 10;

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Returns false if there is no AOF. No file is changed unless all of them load.
/// `position` becomes the last place in the replication stream that the files name.
pub(in crate::persistence) fn load_at_start(
    node: &mut Node,
    position: &mut Option<StreamPosition>,
) -> Result<bool, Error> {
    let measured = |path: PathBuf| match fs::size(&path) {
        Ok(size) => Ok((path, size)),
        Err(cause) => Err(Error::file(path, cause)),
    };
    let files: Vec<_> = paths(node)?.into_iter().map(measured).collect::<Result<_, _>>()?;
    let (total_bytes, mut read_bytes) = (files.iter().map(|(_, size)| size).sum(), 0);
    let mut failures = Failures::default();
    begin_loading(node, total_bytes);
    for (path, size) in &files {
        let ending = replay(node, path, read_bytes, position, &mut failures)
            .map_err(|cause| Error::file(path, cause))?;
        read_bytes += size;
        if let Ending::Torn(offset) = ending {
            let is_tail = read_bytes == total_bytes;
            cut(node, path, offset, is_tail).map_err(|cause| Error::file(path, cause))?;
            tracing::warn!(?path, offset, bytes = size - offset, "Cut a torn tail off the AOF");
        }
    }
    if failures.skipped > 0 {
        tracing::warn!(
            count = failures.skipped,
            "Passed over commands of the AOF that failed; BGREWRITEAOF removes them from it"
        );
    }
    if !files.is_empty() {
        tracing::info!(keys = node.data.keyspace().total_len(), "Loaded the AOF");
    }
    Ok(!files.is_empty())
}

/// Loads the AOF again in place of the data, as a restart would.
pub(in crate::persistence) fn debug_loadaof(node: &mut Node, call: &mut Call) -> CommandResult {
    let refusal = |text: &str| slotmesh_commands::Error::text(format!("ERR {text}"));
    let is_alone = call.caller.nesting == Nesting::None && !replication::reads_log(node);
    if !is_alone || super::fsynced_offset(node).is_none() {
        return Err(refusal("DEBUG LOADAOF needs a whole AOF, no replication and no transaction"));
    }
    super::close(node, false).map_err(|cause| refusal(&cause.to_string()))?;
    let log = node.persistence.aof.log.take();
    node.refresh_rules();
    let loaded = load::replace_data(node, Loaded::empty(node.settings.databases))
        .and_then(|()| load_at_start(node, &mut None).map_err(|cause| cause.to_string()));
    end_loading(node);
    if let Err(cause) = loaded {
        // Going on would let a later save or rewrite make the loss permanent.
        tracing::error!(cause, "Exiting, as DEBUG LOADAOF has dropped the data and cannot load it");
        process::exit(1);
    }
    node.persistence.aof.log = log;
    node.refresh_rules();
    call.reply.ok();
    Ok(())
}

/// The files of the manifest, or else the single file that Redis 6 keeps.
fn paths(node: &Node) -> Result<Vec<PathBuf>, Error> {
    let directory = Directory::open(&node.settings)?;
    let single = node.settings.dir.join(&node.settings.appendfilename);
    if !directory.has_manifest() && fs::exists(&single) {
        tracing::warn!(path = ?single, "Upgrading a one-file AOF; it will not be read again");
        return Ok(vec![single]);
    }
    Ok(directory.manifest.parts().map(|part| directory.path_of(part)).collect())
}

fn cut(node: &Node, path: &Path, offset: u64, is_tail: bool) -> Result<(), Cause> {
    let torn = format!("at offset {offset}: the file ends inside a command or transaction");
    if !is_tail {
        return Err(format!("{torn}, and later files hold more").into());
    }
    if !node.settings.aof_load_truncated {
        return Err(format!("{torn}, and aof-load-truncated is no").into());
    }
    let mut copy = path.as_os_str().to_owned();
    copy.push(format!(".cut-{}", node.clock.unix_ms()));
    match copy_tail(path, offset, copy.clone().into()) {
        Ok(()) => tracing::warn!(path = ?copy, "Kept a copy of the AOF's torn tail"),
        // A full disk is a common cause of a tear, and must not keep the node down.
        Err(cause) => tracing::warn!(%cause, "Cannot keep a copy of the AOF's torn tail"),
    }
    let file = OpenOptions { write: true, ..Default::default() }.open(path)?;
    file.set_len(offset)?;
    Ok(file.sync_all()?)
}

fn copy_tail(path: &Path, offset: u64, target: PathBuf) -> io::Result<()> {
    let (mut source, mut copy) = (File::open(path)?, StagedFile::create(target, false)?);
    source.seek(SeekFrom::Start(offset))?;
    io::copy(&mut source, &mut copy)?;
    copy.commit().map(drop)
}

/// Loads one file, which follows `bytes_before` of others.
fn replay(
    node: &mut Node,
    path: &Path,
    bytes_before: u64,
    position: &mut Option<StreamPosition>,
    failures: &mut Failures,
) -> Result<Ending, Cause> {
    let mut source = BufReader::with_capacity(READ_BUFFER_BYTES, File::open(path)?);
    let mut start = 0;
    let is_named_rdb = path.extension().is_some_and(|ending| ending == "rdb");
    if is_named_rdb || bytes_before == 0 && matches!(source.fill_buf()?, [b'R' | b'V', ..]) {
        let loaded =
            Loader::new(node).read(&mut source, |offset| serve_while_loading(node, offset))?;
        start = loaded.bytes;
        place::follow(position, loaded.aof_place.as_bytes());
        failures.note_rdb_base(&loaded);
        load::replace_data(node, loaded)?;
    }
    let client = node.clients.add(Client::internal(Role::Loader, node.clock.now()));
    let (mut reported, mut unit_start, failures) = (start, start, RefCell::new(failures));
    let annotate = |line: &[u8]| {
        place::follow(position, line);
        failures.borrow_mut().note_annotation(line);
    };
    let ending = scan(source, start, annotate, |argv, offset| {
        if offset - reported >= PROGRESS_BYTES {
            reported = offset;
            serve_while_loading(node, bytes_before + offset);
        }
        if node.clients[client].transaction.is_none() {
            unit_start = offset;
        }
        let Some(failure) = run(node, client, argv)? else { return Ok(()) };
        let mut failures = failures.borrow_mut();
        failures.judge(node, &failure).map_err(|advice| match unit_start == offset {
            true => format!("{failure}. {advice}"),
            false => format!("in the transaction from offset {unit_start}, {failure}. {advice}"),
        })?;
        if failures.skipped <= MAX_LOGGED_FAILURES {
            tracing::warn!(?path, offset, %failure, "Passing over a command of the AOF");
        }
        Ok(())
    });
    clients::close(node, client);
    if start == 0 && path.to_string_lossy().ends_with(".base.aof") {
        failures.borrow_mut().note_plain_base();
    }
    Ok(ending?)
}

/// An error is for a command that no setting can pass over.
fn run(
    node: &mut Node,
    client: ClientId,
    argv: Argv,
) -> Result<Option<Box<ReplayFailure>>, String> {
    if let Err(error) = command::lookup(argv) {
        return Err(format!(
            "{}. {REWRITE_ADVICE}",
            ReplayFailure::new(argv, &error.message(argv))
        ));
    }
    databases::check(node, argv)?;
    Ok(dispatch::replay(node, client, argv).err())
}
