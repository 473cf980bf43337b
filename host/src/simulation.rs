//! What a simulator provides in place of the operating system.
//!
//! All simulated threads take turns on one real thread, and change over only in
//! [`Scheduler::park`]. So code must not hold a mutex while it waits.

use std::ffi::OsString;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::fs::OpenOptions;

/// Each call is on behalf of the simulated thread that is running, and of its process.
pub trait Machine: Scheduler + Disk + Network {}

pub trait Scheduler {
    fn now(&self) -> Instant;
    fn unix_time(&self) -> Duration;
    fn random(&self) -> u64;
    fn spawn(&self, work: Box<dyn FnOnce()>);
    /// Lets others run until the deadline, until something arrives for this process, or until one
    /// of its threads calls [`Scheduler::notify`] or ends.
    fn park(&self, deadline: Option<Instant>);
    /// Has the other threads of this process look again at what they wait for.
    fn notify(&self);
    fn exit(&self, status: i32) -> !;
    fn is_sabotaged(&self, rule: &str) -> bool;
}

/// An open file of a [`Disk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId(pub usize);

pub trait Disk {
    fn current_dir(&self) -> PathBuf;
    fn set_current_dir(&self, path: &Path) -> io::Result<()>;
    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<FileId>;
    fn read_at(&self, file: FileId, buffer: &mut [u8], offset: u64) -> usize;
    fn write_at(&self, file: FileId, bytes: &[u8], offset: u64) -> io::Result<usize>;
    fn size(&self, file: FileId) -> u64;
    fn resize(&self, file: FileId, bytes: u64);
    fn sync(&self, file: FileId) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn names_in(&self, directory: &Path) -> io::Result<Vec<OsString>>;
}

/// A poll of a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PollId(pub usize);

/// What has become of a socket. A poll reports it once for each change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Readiness {
    pub readable: bool,
    pub writable: bool,
    /// The peer has closed its side, or the connection has failed.
    pub ended: bool,
}

/// TCP. No call waits: one that would, fails with `WouldBlock`.
///
/// A simulated socket goes by the descriptor of a real one that is never bound or connected. That
/// keeps the types of the callers' sockets, and holds their options, such as timeouts.
pub trait Network {
    fn listen(&self, socket: RawFd, address: SocketAddr) -> io::Result<()>;
    /// Gives a waiting connection the descriptor `socket`.
    fn accept(&self, listener: RawFd, socket: RawFd) -> io::Result<SocketAddr>;
    fn connect(&self, socket: RawFd, address: SocketAddr);
    /// Succeeds once the connection is made, and fails for good if it cannot be. For a listener it
    /// succeeds while a connection waits.
    fn check_connected(&self, socket: RawFd) -> io::Result<()>;
    fn duplicate(&self, socket: RawFd, copy: RawFd);
    fn local_address(&self, socket: RawFd) -> Option<SocketAddr>;
    fn peer_address(&self, socket: RawFd) -> Option<SocketAddr>;
    fn receive(&self, socket: RawFd, buffer: &mut [u8]) -> io::Result<usize>;
    fn send(&self, socket: RawFd, bytes: &[u8]) -> io::Result<usize>;
    fn shutdown(&self, socket: RawFd, how: Shutdown);
    fn close(&self, socket: RawFd);
    fn new_poll(&self) -> PollId;
    fn register(&self, poll: PollId, socket: RawFd, token: usize);
    fn wake(&self, poll: PollId, token: usize);
    fn next_event(&self, poll: PollId) -> Option<(usize, Readiness)>;
}

#[cfg(feature = "simulation")]
thread_local! {
    static MACHINE: std::cell::Cell<Option<&'static dyn Machine>> = const { std::cell::Cell::new(None) };
}

/// Has `machine` take every later call from this thread.
#[cfg(feature = "simulation")]
pub fn install(machine: &'static dyn Machine) {
    MACHINE.set(Some(machine));
}

/// The simulator, if one is installed. Without the feature the compiler drops all that follows it.
#[inline(always)]
pub fn machine() -> Option<&'static dyn Machine> {
    #[cfg(feature = "simulation")]
    return MACHINE.get();
    #[cfg(not(feature = "simulation"))]
    None
}

/// Whether the simulator wants this rule broken, to prove that its checks would notice.
#[inline(always)]
pub fn is_sabotaged(rule: &str) -> bool {
    machine().is_some_and(|machine| machine.is_sabotaged(rule))
}

/// Blocks a simulated thread until `attempt` gives something, or until `timeout` is over.
pub fn wait_for<T>(
    machine: &dyn Machine,
    timeout: Option<Duration>,
    mut attempt: impl FnMut() -> Option<T>,
) -> Option<T> {
    let deadline = timeout.and_then(|timeout| machine.now().checked_add(timeout));
    // Whatever this thread has done since it last waited may be what another waits for.
    machine.notify();
    loop {
        let outcome = attempt();
        if outcome.is_some() || deadline.is_some_and(|deadline| machine.now() >= deadline) {
            return outcome;
        }
        machine.park(deadline);
    }
}
