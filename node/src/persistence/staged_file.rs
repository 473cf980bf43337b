//! A file that takes its name only once it is whole and on disk.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use slotmesh_host::fs::OpenOptions;
use slotmesh_host::fs::{self, File};

/// With incremental syncing, at most this much waits in the kernel, so that the final sync does
/// not hold up the disk.
const SYNC_BYTES: usize = 4 << 20;

/// Dropped before [`StagedFile::commit`], it is removed.
pub(super) struct StagedFile {
    file: File,
    staging: PathBuf,
    target: PathBuf,
    /// `None` without incremental syncing.
    unsynced_bytes: Option<usize>,
}

impl StagedFile {
    /// The same for each attempt, so that what a crash leaves behind is overwritten.
    pub(super) fn staging_path(target: &Path) -> PathBuf {
        let mut name = std::ffi::OsString::from("temp-");
        name.push(target.file_name().unwrap_or_default());
        target.with_file_name(name)
    }

    pub(super) fn create(target: PathBuf, syncs_incrementally: bool) -> io::Result<Self> {
        let staging = Self::staging_path(&target);
        let file =
            OpenOptions { write: true, create: true, ..Default::default() }.open(&staging)?;
        // Nodes that are set to share a file must not interleave their saves.
        if matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            return Err(io::Error::other(format!(
                "another process is writing {}",
                staging.display()
            )));
        }
        let unsynced_bytes = syncs_incrementally.then_some(0);
        let staged = StagedFile { file, staging, target, unsynced_bytes };
        staged.file.set_len(0)?;
        Ok(staged)
    }

    /// Returns the file's size.
    pub(super) fn commit(mut self) -> io::Result<u64> {
        self.file.sync_all()?;
        fs::rename(&self.staging, &self.target)?;
        self.staging.clear();
        sync_directory_of(&self.target)?;
        self.file.size()
    }
}

pub(super) fn sync_directory_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
}

impl Write for StagedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= Some(SYNC_BYTES) {
            self.file.sync_data()?;
            self.unsynced_bytes = Some(0);
        }
        let count = self.file.write(bytes)?;
        self.unsynced_bytes = self.unsynced_bytes.map(|unsynced| unsynced + count);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        if !self.staging.as_os_str().is_empty() {
            let _ = fs::remove_file(&self.staging);
        }
    }
}
