//! Files: the part of `std::fs` that a node needs, under the same names.

use std::ffi::OsString;
use std::fs::TryLockError;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::simulation::{FileId, Machine, machine};

/// How a file is opened. Each field means what the method of `std::fs::OpenOptions` does.
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub read: bool,
    pub write: bool,
    pub append: bool,
    pub create: bool,
    pub create_new: bool,
    pub truncate: bool,
}

impl OpenOptions {
    pub fn open(self, path: impl AsRef<Path>) -> io::Result<File> {
        if let Some(machine) = machine() {
            let (id, position) = (machine.open(path.as_ref(), &self)?, AtomicU64::new(0));
            return Ok(File(Handle::Simulated(Simulated { id, position, appends: self.append })));
        }
        let mut options = std::fs::File::options();
        options.read(self.read).write(self.write).append(self.append);
        options.create(self.create).create_new(self.create_new).truncate(self.truncate);
        options.open(path).map(|file| File(Handle::Real(file)))
    }
}

pub struct File(Handle);

enum Handle {
    Real(std::fs::File),
    Simulated(Simulated),
}

struct Simulated {
    id: FileId,
    position: AtomicU64,
    appends: bool,
}

fn disk() -> &'static dyn Machine {
    machine().expect("only a simulated thread has a simulated file")
}

impl File {
    /// Opens a file, or a directory that is to be synced, for reading.
    pub fn open(path: impl AsRef<Path>) -> io::Result<File> {
        OpenOptions { read: true, ..OpenOptions::default() }.open(path)
    }

    /// Opens a file for writing, and empties it if it exists.
    pub fn create(path: impl AsRef<Path>) -> io::Result<File> {
        OpenOptions { write: true, create: true, truncate: true, ..OpenOptions::default() }
            .open(path)
    }

    pub fn size(&self) -> io::Result<u64> {
        match &self.0 {
            Handle::Real(file) => Ok(file.metadata()?.len()),
            Handle::Simulated(file) => Ok(disk().size(file.id)),
        }
    }

    pub fn set_len(&self, bytes: u64) -> io::Result<()> {
        match &self.0 {
            Handle::Real(file) => file.set_len(bytes)?,
            Handle::Simulated(file) => disk().resize(file.id, bytes),
        }
        Ok(())
    }

    pub fn sync_all(&self) -> io::Result<()> {
        match &self.0 {
            Handle::Real(file) => file.sync_all(),
            Handle::Simulated(file) => disk().sync(file.id),
        }
    }

    pub fn sync_data(&self) -> io::Result<()> {
        match &self.0 {
            Handle::Real(file) => file.sync_data(),
            Handle::Simulated(file) => disk().sync(file.id),
        }
    }

    /// A simulated process has its disk to itself, so there it always succeeds.
    pub fn try_lock(&self) -> Result<(), TryLockError> {
        match &self.0 {
            Handle::Real(file) => file.try_lock(),
            Handle::Simulated(_) => Ok(()),
        }
    }

    pub fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.0 {
            Handle::Real(file) => file.read_exact_at(buffer, offset),
            Handle::Simulated(file) if disk().read_at(file.id, buffer, offset) == buffer.len() => {
                Ok(())
            }
            Handle::Simulated(_) => Err(ErrorKind::UnexpectedEof.into()),
        }
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.0 {
            Handle::Real(file) => file.read(buffer),
            Handle::Simulated(Simulated { id, position, .. }) => {
                let count = disk().read_at(*id, buffer, *position.get_mut());
                *position.get_mut() += count as u64;
                Ok(count)
            }
        }
    }
}

impl Write for &File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &self.0 {
            Handle::Real(file) => { file }.write(bytes),
            Handle::Simulated(Simulated { id, position, appends }) => {
                let offset = if *appends { disk().size(*id) } else { position.load(Relaxed) };
                let count = disk().write_at(*id, bytes, offset)?;
                position.store(offset + count as u64, Relaxed);
                Ok(count)
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match &mut self.0 {
            Handle::Real(file) => file.seek(to),
            Handle::Simulated(Simulated { id, position, .. }) => {
                let target = match to {
                    SeekFrom::Start(offset) => Some(offset),
                    SeekFrom::Current(step) => position.get_mut().checked_add_signed(step),
                    SeekFrom::End(step) => disk().size(*id).checked_add_signed(step),
                };
                *position.get_mut() = target.ok_or(ErrorKind::InvalidInput)?;
                Ok(*position.get_mut())
            }
        }
    }
}

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes).map(|_| bytes)
}

pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> io::Result<()> {
    File::create(path)?.write_all(bytes.as_ref())
}

/// The size of the file at `path`.
pub fn size(path: impl AsRef<Path>) -> io::Result<u64> {
    match machine() {
        Some(_) => File::open(path)?.size(),
        None => Ok(std::fs::metadata(path)?.len()),
    }
}

pub fn exists(path: impl AsRef<Path>) -> bool {
    size(path).is_ok()
}

pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    match machine() {
        Some(machine) => machine.rename(from.as_ref(), to.as_ref()),
        None => std::fs::rename(from, to),
    }
}

pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    match machine() {
        Some(machine) => machine.remove(path.as_ref()),
        None => std::fs::remove_file(path),
    }
}

pub fn create_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    match machine() {
        Some(machine) => machine.create_directory(path.as_ref()),
        None => std::fs::create_dir_all(path),
    }
}

/// The names of a directory's entries, without those that cannot be read.
pub fn names_in(directory: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
    match machine() {
        Some(machine) => machine.names_in(directory.as_ref()),
        None => Ok(std::fs::read_dir(directory)?.flatten().map(|it| it.file_name()).collect()),
    }
}
