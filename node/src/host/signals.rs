//! Signals, which belong to the whole process. A simulated node gets none.

use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use slotmesh_host::simulation::machine;

pub(crate) enum Signal {
    Terminate,
    Interrupt,
}

/// Turns SIGTERM and SIGINT into an event of the loop.
pub(crate) struct Signals {
    pipe: UnixStream,
    last: Arc<AtomicUsize>,
}

impl Signals {
    pub(crate) fn install() -> io::Result<Self> {
        let ((pipe, writer), last) = (UnixStream::pair()?, Arc::default());
        pipe.set_nonblocking(true)?;
        for signal in [SIGTERM, SIGINT].into_iter().filter(|_| machine().is_none()) {
            signal_hook::flag::register_usize(signal, Arc::clone(&last), signal as usize)?;
            signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
        }
        Ok(Signals { pipe, last })
    }

    /// The last signal since the previous call.
    pub(crate) fn take(&mut self) -> Option<Signal> {
        while self.pipe.read(&mut [0; 64]).is_ok_and(|count| count > 0) {}
        match self.last.swap(0, Ordering::SeqCst) as i32 {
            SIGTERM => Some(Signal::Terminate),
            SIGINT => Some(Signal::Interrupt),
            _ => None,
        }
    }
}

impl AsRawFd for Signals {
    fn as_raw_fd(&self) -> RawFd {
        self.pipe.as_raw_fd()
    }
}

/// Has a write past `ulimit -f` fail as on a full disk, instead of ending the process.
pub(crate) fn survive_file_size_limit() -> io::Result<()> {
    signal_hook::flag::register(SIGXFSZ, Arc::default()).map(drop)
}
