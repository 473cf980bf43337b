//! nodes.conf on disk: locked against other processes, and replaced in one step.
//!
//! What must be on disk before it is sent, such as a vote, is written on the node's thread: it is
//! rare, and nothing may overtake it. All else is gathered for a moment and left to another thread.

use std::fs::TryLockError;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use slotmesh_cluster::{Cluster, Save};
use slotmesh_host::fs::OpenOptions;
use slotmesh_host::fs::{self, File};
use slotmesh_host::thread::{self, JoinHandle};
use slotmesh_host::time;

const GATHER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct NodesFile {
    writer: Arc<Mutex<Writer>>,
    version: u64,
    /// A save that is owed, and when to make it.
    owed: Option<(Save, Instant)>,
    background: Option<JoinHandle<io::Result<()>>>,
    failure: Option<String>,
}

struct Writer {
    path: PathBuf,
    /// The file that has the name at present, which holds the lock.
    locked: File,
    version: u64,
}

impl NodesFile {
    /// Locks the file, creating it if need be, and returns its text.
    pub(super) fn open(path: &Path) -> io::Result<(NodesFile, String)> {
        let mut locked =
            OpenOptions { read: true, append: true, create: true, ..Default::default() }
                .open(path)?;
        lock(&locked)?;
        let mut text = String::new();
        locked.read_to_string(&mut text)?;
        let writer = Arc::new(Mutex::new(Writer { path: path.to_owned(), locked, version: 0 }));
        Ok((NodesFile { writer, version: 0, owed: None, background: None, failure: None }, text))
    }

    /// Why the last save failed, if it did.
    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Whether the disk lacks something that nobody may hear of before it is there.
    pub(super) fn is_behind(&self) -> bool {
        matches!(self.owed, Some((Save::First, _)))
    }

    /// Notes a wish to save, and makes the save that is due. Returns when to call again.
    pub(super) fn keep_up(
        &mut self,
        wish: Option<Save>,
        view: &Cluster,
        now: Instant,
    ) -> Option<Instant> {
        if let Some(wish) = wish.filter(|&wish| self.owed.is_none_or(|(owed, _)| owed < wish)) {
            self.owed = Some((wish, if wish == Save::First { now } else { now + GATHER }));
        }
        if let Some(finished) = self.background.take_if(|thread| thread.is_finished()) {
            let outcome = finished.join().flatten();
            self.note_outcome(&outcome, Save::Soon);
        }
        match self.owed? {
            (_, time) if time > now => {}
            (Save::First, _) => drop(self.save_now(view)),
            (Save::Soon, _) if self.background.is_some() => {
                self.owed = Some((Save::Soon, now + GATHER))
            }
            (Save::Soon, _) => self.save_in_background(view),
        }
        self.owed.map(|(_, time)| time)
    }

    pub(super) fn save_now(&mut self, view: &Cluster) -> io::Result<()> {
        let urgency = self.owed.map_or(Save::Soon, |(urgency, _)| urgency);
        let outcome = self.job(view)();
        self.note_outcome(&outcome, urgency);
        outcome
    }

    pub(super) fn save_if_owed(&mut self, view: &Cluster) -> io::Result<()> {
        if self.owed.is_some() || self.background.is_some() { self.save_now(view) } else { Ok(()) }
    }

    fn save_in_background(&mut self, view: &Cluster) {
        match thread::spawn("nodes.conf", self.job(view)) {
            Ok(thread) => self.background = Some(thread),
            Err(cause) => self.note_outcome(&Err(cause), Save::Soon),
        }
    }

    fn job(&mut self, view: &Cluster) -> impl FnOnce() -> io::Result<()> + use<> {
        self.owed = None;
        self.version += 1;
        let (writer, version, text) = (Arc::clone(&self.writer), self.version, view.nodes_file());
        move || writer.lock().unwrap_or_else(PoisonError::into_inner).write(version, &text)
    }

    fn note_outcome(&mut self, outcome: &io::Result<()>, urgency: Save) {
        let failure = outcome.as_ref().err().map(io::Error::to_string);
        if let Some(cause) = &failure {
            if self.failure.is_none() {
                tracing::error!(%cause, "Cannot save the cluster's state; trying again every second");
            }
            self.owed = self.owed.max(Some((urgency, time::now() + RETRY)));
        }
        self.failure = failure;
    }
}

impl Writer {
    fn write(&mut self, version: u64, text: &str) -> io::Result<()> {
        if version < self.version {
            return Ok(());
        }
        let mut staging = self.path.clone().into_os_string();
        staging.push(".tmp");
        let mut file = File::create(&staging)?;
        lock(&file)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&staging, &self.path)?;
        (self.locked, self.version) = (file, version);
        let directory = self.path.parent().filter(|path| !path.as_os_str().is_empty());
        File::open(directory.unwrap_or(Path::new(".")))?.sync_all()
    }
}

/// A file system without locks is not a reason to stop.
fn lock(file: &File) -> io::Result<()> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other(
            "another node is using it; give each node its own dir or cluster-config-file",
        )),
        _ => Ok(()),
    }
}
