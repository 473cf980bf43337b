//! A host's files, and what is left of them after a power cut.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use slotmesh_host::fs::OpenOptions;
use slotmesh_host::simulation::{Disk, FileId};

use super::Kernel;

#[derive(Default)]
struct Inode {
    bytes: Vec<u8>,
    /// How many of them a power cut leaves for sure.
    synced: usize,
    /// Its path, if it is a directory.
    directory: Option<PathBuf>,
}

pub(super) struct Volume {
    inodes: Vec<Inode>,
    /// By paths from the working directory, which is the root.
    names: BTreeMap<PathBuf, usize>,
    /// The names as of the last sync of each directory.
    synced_names: BTreeMap<PathBuf, usize>,
    pub(super) is_full: bool,
}

impl Default for Volume {
    fn default() -> Volume {
        let names = BTreeMap::from([(PathBuf::new(), 0)]);
        let root = Inode { directory: Some(PathBuf::new()), ..Inode::default() };
        Volume { inodes: vec![root], synced_names: names.clone(), names, is_full: false }
    }
}

fn from_root(path: &Path) -> PathBuf {
    path.components().filter(|part| matches!(part, Component::Normal(_))).collect()
}

impl Volume {
    /// Each file keeps some of what was appended since its last sync. The changes of names since
    /// their directory's last sync are either all kept or all lost.
    pub(super) fn lose_unsynced(&mut self, rng: &mut fastrand::Rng) {
        for inode in &mut self.inodes {
            inode.synced = rng.usize(inode.synced..=inode.bytes.len());
            inode.bytes.truncate(inode.synced);
        }
        if rng.bool() {
            self.names.clone_from(&self.synced_names);
        }
        self.synced_names.clone_from(&self.names);
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn create(&mut self, path: PathBuf, inode: Inode) -> io::Result<usize> {
        self.find(path.parent().ok_or(ErrorKind::InvalidInput)?)?;
        self.names.insert(path, self.inodes.len());
        self.inodes.push(inode);
        Ok(self.inodes.len() - 1)
    }

    fn open(&mut self, path: PathBuf, options: &OpenOptions) -> io::Result<usize> {
        let inode = match self.find(&path) {
            Ok(_) if options.create_new => Err(ErrorKind::AlreadyExists.into()),
            Err(_) if options.create || options.create_new => self.create(path, Inode::default()),
            found => found,
        }?;
        if options.truncate {
            self.resize(inode, 0);
        }
        Ok(inode)
    }

    fn resize(&mut self, inode: usize, len: usize) {
        let inode = &mut self.inodes[inode];
        inode.bytes.resize(len, 0);
        inode.synced = inode.synced.min(len);
    }

    fn sync(&mut self, inode: usize) {
        let inode = &mut self.inodes[inode];
        inode.synced = inode.bytes.len();
        let Some(directory) = inode.directory.as_deref() else { return };
        // As on a journalled file system, the directory's own name is made durable with it.
        let is_covered = |path: &PathBuf| path.parent() == Some(directory) || path == directory;
        self.synced_names.retain(|path, _| !is_covered(path));
        let names = self.names.iter().filter(|(path, _)| is_covered(path));
        self.synced_names.extend(names.map(|(path, inode)| (path.clone(), *inode)));
    }
}

impl Kernel {
    fn on_disk<T>(&self, work: impl FnOnce(&mut Volume) -> T) -> T {
        let mut state = self.state();
        let host = state.here();
        work(&mut state.hosts[host.0].disk)
    }
}

impl Disk for Kernel {
    fn current_dir(&self) -> PathBuf {
        "/".into()
    }

    fn set_current_dir(&self, path: &Path) -> io::Result<()> {
        let is_root = from_root(path).as_os_str().is_empty();
        if is_root {
            Ok(())
        } else {
            Err(io::Error::other("a simulated process stays in its root"))
        }
    }

    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<FileId> {
        self.on_disk(|disk| disk.open(from_root(path), options)).map(FileId)
    }

    fn read_at(&self, file: FileId, buffer: &mut [u8], offset: u64) -> usize {
        self.on_disk(|disk| {
            let rest = disk.inodes[file.0].bytes.get(offset as usize..).unwrap_or_default();
            let count = rest.len().min(buffer.len());
            buffer[..count].copy_from_slice(&rest[..count]);
            count
        })
    }

    fn write_at(&self, file: FileId, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.on_disk(|disk| {
            // A full disk still has the rest of the file's last block, so a write can be cut short.
            const BLOCK_BYTES: usize = 512;
            let (stored, start) = (&mut disk.inodes[file.0].bytes, offset as usize);
            let limit =
                if disk.is_full { stored.len().next_multiple_of(BLOCK_BYTES) } else { usize::MAX };
            let count = bytes.len().min(limit.saturating_sub(start));
            if count == 0 && !bytes.is_empty() {
                return Err(ErrorKind::StorageFull.into());
            }
            stored.resize(stored.len().max(start + count), 0);
            stored[start..][..count].copy_from_slice(&bytes[..count]);
            Ok(count)
        })
    }

    fn size(&self, file: FileId) -> u64 {
        self.on_disk(|disk| disk.inodes[file.0].bytes.len() as u64)
    }

    fn resize(&self, file: FileId, bytes: u64) {
        self.on_disk(|disk| disk.resize(file.0, bytes as usize));
    }

    fn sync(&self, file: FileId) -> io::Result<()> {
        self.on_disk(|disk| disk.sync(file.0));
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.on_disk(|disk| {
            let inode = disk.names.remove(&from_root(from)).ok_or(ErrorKind::NotFound)?;
            disk.names.insert(from_root(to), inode);
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let removed = self.on_disk(|disk| disk.names.remove(&from_root(path)));
        removed.map(drop).ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        let path = from_root(path);
        let inode = Inode { directory: Some(path.clone()), ..Inode::default() };
        self.on_disk(|disk| disk.find(&path).or_else(|_| disk.create(path, inode))).map(drop)
    }

    fn names_in(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let directory = from_root(directory);
        self.on_disk(|disk| {
            disk.find(&directory)?;
            let paths = disk.names.keys().filter(|path| path.parent() == Some(&directory));
            Ok(paths.filter_map(|path| Some(path.file_name()?.to_owned())).collect())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_synced_and_may_lose_the_rest() {
        let outcomes = (0..50).map(|seed| {
            let (mut disk, create) =
                (Volume::default(), OpenOptions { create: true, ..Default::default() });
            let file = disk.open("kept".into(), &create).unwrap();
            disk.resize(file, 2);
            [file, 0].into_iter().for_each(|inode| disk.sync(inode));
            disk.resize(file, 3);
            disk.open("new".into(), &create).unwrap();
            disk.lose_unsynced(&mut fastrand::Rng::with_seed(seed));
            let kept = disk.find(Path::new("kept")).unwrap();
            (disk.inodes[kept].bytes.len(), disk.find(Path::new("new")).is_ok())
        });
        let outcomes = Vec::from_iter(std::collections::BTreeSet::from_iter(outcomes));
        assert_eq!(outcomes, [(2, false), (2, true), (3, false), (3, true)]);
    }
}
