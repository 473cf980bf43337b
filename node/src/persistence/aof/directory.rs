//! The AOF's directory. Whatever happens, its manifest lists files that load.

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use slotmesh_aof::{Manifest, Part};
use slotmesh_config::NodeSettings;
use slotmesh_host::fs::OpenOptions;
use slotmesh_host::fs::{self, File};

use crate::Error;
use crate::persistence::staged_file::{StagedFile, sync_directory_of};

pub(super) struct Directory {
    pub(super) path: PathBuf,
    /// What the names of the files start with.
    stem: String,
    /// As it is on disk; empty if there is none yet.
    pub(super) manifest: Manifest,
    /// Why the manifest, though it is in place, may not outlast a power cut. It waits here for
    /// [`Self::check_synced`], which must follow each commit.
    sync_failure: Option<io::Error>,
    /// Whether the file of [`Self::mark_unsynced`] is there.
    is_marked_unsynced: bool,
}

impl Directory {
    pub(super) fn path_for(settings: &NodeSettings) -> PathBuf {
        settings.dir.join(&settings.appenddirname)
    }

    /// Reads the manifest, and changes nothing.
    pub(super) fn open(settings: &NodeSettings) -> Result<Directory, Error> {
        let (path, stem) = (Self::path_for(settings), &settings.appendfilename);
        let mut directory = Directory {
            path,
            stem: stem.clone(),
            manifest: Manifest::default(),
            sync_failure: None,
            is_marked_unsynced: false,
        };
        directory.is_marked_unsynced = fs::exists(directory.unsynced_path());
        let path = directory.manifest_path();
        match fs::read(&path) {
            Ok(text) => {
                directory.manifest =
                    Manifest::parse(&text).map_err(|cause| Error::file(path, cause))?;
            }
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                return Err(Error::file(path, cause));
            }
            Err(_)
                if directory.own_files().next().is_some()
                    && !fs::exists(directory.marker_path()) =>
            {
                return Err(Error::file(
                    path,
                    "it is missing, but the files that it lists are there",
                ));
            }
            Err(_) => {}
        }
        Ok(directory)
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.stem))
    }

    /// Exists until the first manifest does, to tell an unfinished AOF from a damaged one.
    fn marker_path(&self) -> PathBuf {
        self.path.join(format!("temp-{}.unfinished", self.stem))
    }

    fn unsynced_path(&self) -> PathBuf {
        self.path.join(format!("temp-{}.unsynced", self.stem))
    }

    /// Tells the next start whether a sync has failed since the last base. The kernel's cache would
    /// show that process whole files, which the disk may not have. The mark needs no sync, as it
    /// matters only while that cache lives.
    pub(super) fn mark_unsynced(&mut self, is_unsynced: bool) {
        if self.is_marked_unsynced != is_unsynced {
            let path = self.unsynced_path();
            // A disk that refuses the mark is asked again on the next turn.
            self.is_marked_unsynced = is_unsynced && File::create(&path).is_ok();
            if !is_unsynced {
                let _ = fs::remove_file(path);
            }
        }
    }

    pub(super) fn is_marked_unsynced(&self) -> bool {
        self.is_marked_unsynced
    }

    /// Fails if the last manifest may not outlast a power cut.
    pub(super) fn check_synced(&mut self) -> io::Result<()> {
        self.sync_failure.take().map_or(Ok(()), Err).inspect_err(|_| self.mark_unsynced(true))
    }

    pub(super) fn has_manifest(&self) -> bool {
        self.manifest.parts().next().is_some()
    }

    pub(super) fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    /// The names of the files that look like parts, listed or not.
    fn own_files(&self) -> impl Iterator<Item = String> {
        let entries = fs::names_in(&self.path).into_iter().flatten();
        entries.filter_map(|name| name.into_string().ok()).filter(|name| {
            let rest = name.strip_prefix(&self.stem).and_then(|rest| rest.strip_prefix('.'));
            rest.and_then(|rest| rest.split_once('.')).is_some_and(|(seq, ending)| {
                seq.parse::<u64>().is_ok() && matches!(ending, "base.rdb" | "base.aof" | "incr.aof")
            })
        })
    }

    /// Call before a file is made.
    pub(super) fn prepare(&self) -> io::Result<()> {
        if self.has_manifest() {
            return Ok(());
        }
        fs::create_dir_all(&self.path)?;
        File::create(self.marker_path())?;
        sync_directory_of(&self.marker_path())?;
        sync_directory_of(&self.path)
    }

    pub(super) fn next_base(&self, is_rdb: bool) -> Part {
        self.part_after(self.manifest.base.as_ref(), if is_rdb { "base.rdb" } else { "base.aof" })
    }

    /// Makes an empty file to follow the last increment. It is not listed yet.
    pub(super) fn create_increment(&self) -> io::Result<(Part, File)> {
        let part = self.part_after(self.manifest.increments.last(), "incr.aof");
        let file = OpenOptions { create: true, append: true, ..Default::default() }
            .open(self.path_of(&part))?;
        file.set_len(0)?;
        Ok((part, file))
    }

    fn part_after(&self, last: Option<&Part>, ending: &str) -> Part {
        let seq = last.map_or(1, |last| last.seq + 1);
        Part { name: format!("{}.{seq}.{ending}", self.stem), seq }
    }

    pub(super) fn commit(&mut self, manifest: Manifest) -> io::Result<()> {
        let mut file = StagedFile::create(self.manifest_path(), false)?;
        file.write_all(manifest.to_string().as_bytes())?;
        if let Err(cause) = file.commit() {
            // Only the sync of the directory can fail with the new manifest in place. The files
            // that it lists must then be kept and written, like those of any manifest.
            if fs::read(self.manifest_path()).ok() != Some(manifest.to_string().into_bytes()) {
                return Err(cause);
            }
            self.sync_failure = Some(cause);
        } else {
            let _ = fs::remove_file(self.marker_path());
        }
        self.manifest = manifest;
        Ok(())
    }

    /// The size of the listed files.
    pub(super) fn size_bytes(&self) -> u64 {
        let size = |part| fs::size(self.path_of(part)).unwrap_or(0);
        self.manifest.parts().map(size).sum()
    }

    /// Removes the parts that are not listed. Their space is freed, which can take long, only when
    /// the returned files are dropped.
    pub(super) fn remove_unlisted(&self) -> Vec<File> {
        let is_unlisted = |name: &String| self.manifest.parts().all(|part| part.name != *name);
        let remove = |name: String| {
            let file = File::open(self.path.join(&name)).ok();
            fs::remove_file(self.path.join(name)).ok().and(file)
        };
        self.own_files().filter(is_unlisted).filter_map(remove).collect()
    }
}
