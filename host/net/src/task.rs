//! Async tasks and timers: tokio's, or in a simulation one simulated thread for each task.
//!
//! tokio's channels and `select!` need no runtime and work in both. Give `select!` the word `biased`,
//! or it picks a branch at random and a seed no longer replays.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use slotmesh_host::simulation::{Machine, machine};
use slotmesh_host::time::now;
use tokio::sync::oneshot;

use crate::socket::unless_blocked;

/// Runs tasks on the thread that calls [`Runtime::run_until`].
pub struct Runtime(Option<tokio::runtime::Runtime>);

/// Starts tasks on a [`Runtime`] from any thread.
pub struct Handle(Option<tokio::runtime::Handle>);

impl Runtime {
    pub fn new() -> io::Result<Runtime> {
        let real = || tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Runtime(machine().is_none().then(real).transpose()?))
    }

    pub fn handle(&self) -> Handle {
        Handle(self.0.as_ref().map(|runtime| runtime.handle().clone()))
    }

    /// Runs the tasks until `end` is ready. They are not waited for after that.
    pub fn run_until(self, end: impl Future) {
        if let Some(runtime) = self.0 {
            runtime.block_on(end);
            runtime.shutdown_background();
        } else if let Some(machine) = machine() {
            run_simulated(machine, end);
        }
    }
}

impl Handle {
    /// Calls `work` as if from a task, so that it can start tasks and register sockets.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _context = self.0.as_ref().map(tokio::runtime::Handle::enter);
        work()
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Task {
        self.enter(|| spawn(work))
    }
}

/// A task that was started. Dropping this lets it run on.
pub struct Task {
    stop: oneshot::Sender<()>,
    ended: oneshot::Receiver<()>,
}

/// Starts a task from within another.
pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Task {
    let ((stop, stopped), (running, ended)) = (oneshot::channel(), oneshot::channel::<()>());
    let task = async move {
        let _running = running;
        tokio::select! {
            biased;
            Ok(()) = stopped => {}
            () = work => {}
        }
    };
    match machine() {
        Some(machine) => machine.spawn(Box::new(move || run_simulated(machine, task))),
        None => drop(tokio::spawn(task)),
    }
    Task { stop, ended }
}

impl Task {
    /// Ends the task at the point where it waits. It takes no further step.
    pub fn abort(self) {
        // It may have ended already.
        let _ = self.stop.send(());
    }

    pub async fn end(self) {
        // The sender never sends; it is dropped.
        let _ = self.ended.await;
    }
}

pub async fn sleep(time: Duration) {
    if !is_simulated() {
        return tokio::time::sleep(time).await;
    }
    let deadline = now().checked_add(time);
    poll_fn(|_| match deadline {
        Some(deadline) if now() >= deadline => Poll::Ready(()),
        _ => {
            NEXT_TIMER.set(NEXT_TIMER.get().into_iter().chain(deadline).min());
            Poll::Pending
        }
    })
    .await;
}

/// The outcome of `work`, or `None` if that takes longer than `time`.
pub async fn timeout<T>(time: Duration, work: impl Future<Output = T>) -> Option<T> {
    if machine().is_none() {
        return tokio::time::timeout(time, work).await.ok();
    }
    tokio::select! {
        biased;
        outcome = work => Some(outcome),
        () = sleep(time) => None,
    }
}

/// The addresses of a host.
pub async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    match machine() {
        Some(_) => crate::socket::resolve(host, port),
        None => Ok(tokio::net::lookup_host((host, port)).await?.collect()),
    }
}

/// Whether sockets must be driven by [`when_ready`], because tokio cannot see simulated ones.
pub fn is_simulated() -> bool {
    machine().is_some()
}

/// Repeats a call on a simulated socket until it no longer fails with `WouldBlock`.
pub async fn when_ready<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    // It needs no waker: whatever arrives for a simulated process has all its tasks polled.
    poll_fn(|_| unless_blocked(call()).map_or(Poll::Pending, Poll::Ready)).await
}

thread_local! {
    /// The earliest timer that the simulated task being polled waits for.
    static NEXT_TIMER: Cell<Option<Instant>> = const { Cell::new(None) };
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
        machine().into_iter().for_each(|machine| machine.notify());
    }
}

fn run_simulated(machine: &dyn Machine, task: impl Future) {
    let (mut task, woken) = (pin!(task), Arc::new(Woken(AtomicBool::new(false))));
    let waker = Waker::from(Arc::clone(&woken));
    while task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        let timer = NEXT_TIMER.take();
        if !woken.0.swap(false, Relaxed) {
            machine.park(timer);
        }
    }
    NEXT_TIMER.set(None);
}
