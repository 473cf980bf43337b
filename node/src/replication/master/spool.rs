//! Keeps on disk the writes that pile up for a replica during its full sync.
//!
//! Dropping the replica when they outgrow memory would only make it ask again, and fail again.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender, TrySendError};

use slotmesh_host::fs::OpenOptions;
use slotmesh_host::fs::{self, File};
use slotmesh_host::thread;
use slotmesh_net::poll::Waker;

/// A replica that falls this far behind will not catch up.
const MAX_SPOOL_BYTES: u64 = 16 << 30;
/// Blocks of the backlog on their way to the disk.
const MAX_QUEUED_BLOCKS: usize = 256;
const READ_BYTES: usize = 64 * 1024;

pub(super) struct Spool {
    file: Arc<File>,
    blocks: SyncSender<Vec<u8>>,
    accepted: u64,
    written: Arc<AtomicU64>,
    read: u64,
}

impl Spool {
    pub(super) fn new(waker: Arc<Waker>) -> io::Result<Self> {
        let (file, written) = (Arc::new(nameless_file()?), Arc::<AtomicU64>::default());
        let (blocks, queue) = mpsc::sync_channel::<Vec<u8>>(MAX_QUEUED_BLOCKS);
        let (target, count) = (Arc::clone(&file), Arc::clone(&written));
        thread::spawn("spool", move || {
            for block in thread::messages(queue) {
                if let Err(cause) = target.as_ref().write_all(&block) {
                    return tracing::warn!(%cause, "Cannot spool a replica's stream");
                }
                count.fetch_add(block.len() as u64, Ordering::Release);
                let _ = waker.wake();
            }
        })?;
        Ok(Spool { file, blocks, accepted: 0, written, read: 0 })
    }

    /// Takes the bytes, unless the disk is behind.
    pub(super) fn offer(&mut self, bytes: &[u8]) -> io::Result<bool> {
        if self.accepted > MAX_SPOOL_BYTES {
            return Err(io::Error::other("its spooled stream has reached the limit"));
        }
        match self.blocks.try_send(bytes.to_vec()) {
            Ok(()) => self.accepted += bytes.len() as u64,
            Err(TrySendError::Full(_)) => return Ok(false),
            Err(TrySendError::Disconnected(_)) => {
                return Err(io::Error::other("its spool cannot be written"));
            }
        }
        Ok(true)
    }

    /// Some of the bytes that are next, as far as they are written.
    pub(super) fn peek(&self) -> io::Result<Vec<u8>> {
        let ready = self.written.load(Ordering::Acquire) - self.read;
        let mut bytes = vec![0; READ_BYTES.min(ready as usize)];
        self.file.read_exact_at(&mut bytes, self.read).map(|()| bytes)
    }

    pub(super) fn consume(&mut self, count: usize) {
        self.read += count as u64;
    }

    pub(super) fn is_drained(&self) -> bool {
        self.read == self.accepted
    }
}

/// A file in the node's directory that goes away with its last descriptor.
pub(super) fn nameless_file() -> io::Result<File> {
    let name = format!("temp-sync-{:016x}", slotmesh_host::random::generator().u64(..));
    let file = OpenOptions { read: true, write: true, create_new: true, ..Default::default() }
        .open(&name)?;
    fs::remove_file(name).map(|()| file)
}
