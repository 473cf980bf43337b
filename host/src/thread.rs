//! Background threads, and the ways in which one waits for another.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvError, RecvTimeoutError, TryRecvError};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::simulation::{Machine, machine, wait_for};

/// A thread that was started. Dropping this lets it run on.
pub struct JoinHandle<T>(Handle<T>);

enum Handle<T> {
    Real(std::thread::JoinHandle<T>),
    Simulated { outcome: Receiver<T>, running: Weak<()> },
}

pub fn spawn<T: Send + 'static>(
    name: impl Into<String>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let Some(machine) = machine() else {
        let thread = std::thread::Builder::new().name(name.into()).spawn(work)?;
        return Ok(JoinHandle(Handle::Real(thread)));
    };
    let ((report, outcome), token) = (mpsc::channel(), Arc::new(()));
    let running = Arc::downgrade(&token);
    machine.spawn(Box::new(move || {
        let _token = token;
        // Nobody listens if the handle was dropped.
        let _ = report.send(work());
    }));
    Ok(JoinHandle(Handle::Simulated { outcome, running }))
}

impl<T> JoinHandle<T> {
    pub fn is_finished(&self) -> bool {
        match &self.0 {
            Handle::Real(thread) => thread.is_finished(),
            Handle::Simulated { running, .. } => running.strong_count() == 0,
        }
    }

    /// Waits for what the thread returns. It fails if the thread has panicked.
    pub fn join(self) -> io::Result<T> {
        let outcome = match self.0 {
            Handle::Real(thread) => thread.join().ok(),
            Handle::Simulated { outcome, .. } => receive(&outcome).ok(),
        };
        outcome.ok_or_else(|| io::Error::other("the thread has panicked"))
    }
}

pub fn sleep(time: Duration) {
    match machine() {
        Some(machine) => drop(wait_for(machine, Some(time), || None::<()>)),
        None => std::thread::sleep(time),
    }
}

/// Waits for the next message of a channel.
pub fn receive<T>(channel: &Receiver<T>) -> Result<T, RecvError> {
    match machine() {
        Some(machine) => receive_simulated(machine, channel, None).or(Err(RecvError)),
        None => channel.recv(),
    }
}

/// As [`receive`], for at most `timeout`.
pub fn receive_within<T>(channel: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    match machine() {
        Some(machine) => receive_simulated(machine, channel, Some(timeout)),
        None => channel.recv_timeout(timeout),
    }
}

fn receive_simulated<T>(
    machine: &dyn Machine,
    channel: &Receiver<T>,
    timeout: Option<Duration>,
) -> Result<T, RecvTimeoutError> {
    let attempt = || match channel.try_recv() {
        Ok(message) => Some(Ok(message)),
        Err(TryRecvError::Disconnected) => Some(Err(RecvTimeoutError::Disconnected)),
        Err(TryRecvError::Empty) => None,
    };
    wait_for(machine, timeout, attempt).unwrap_or(Err(RecvTimeoutError::Timeout))
}

/// The messages of a channel until it is closed, each of which is waited for.
pub fn messages<T>(channel: Receiver<T>) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || receive(&channel).ok())
}
