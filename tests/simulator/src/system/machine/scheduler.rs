//! Runs the simulated threads one at a time, and moves the time on when all of them wait.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::{Duration, Instant};

use slotmesh_host::simulation::Scheduler;

use super::fiber::{self, Fiber};
use super::network::EndId;
use super::{HostId, Kernel, State, Status};

/// What reading a clock takes, so that a loop which watches the clock comes to its end.
const CLOCK_READ: Duration = Duration::from_nanos(200);
const MILLION: i128 = 1_000_000;

/// Never used again, and in the order of the threads' starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ThreadId(HostId, u64);

struct Thread {
    /// Taken while it runs.
    fiber: Option<Fiber>,
    is_runnable: bool,
    /// The true time of its timer. An entry of the agenda for another time is out of date.
    wakes_at: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Due {
    Timer(ThreadId),
    /// What this end of a connection has sent may arrive.
    Arrival(EndId),
}

#[derive(Default)]
pub(super) struct Threads {
    all: BTreeMap<ThreadId, Thread>,
    runnable: Vec<ThreadId>,
    running: Option<ThreadId>,
    started: u64,
    agenda: BinaryHeap<Reverse<(Duration, Due)>>,
}

impl Threads {
    pub(super) fn remove_all_of(&mut self, host: HostId) {
        self.all.retain(|id, _| id.0 != host);
        self.runnable.retain(|id| id.0 != host);
    }

    pub(super) fn schedule(&mut self, at: Duration, due: Due) {
        self.agenda.push(Reverse((at, due)));
    }
}

impl State {
    /// The host whose thread is running.
    pub(super) fn here(&self) -> HostId {
        self.threads.running.expect("only a simulated thread calls the kernel").0
    }

    pub(super) fn spawn(&mut self, host: HostId, work: Box<dyn FnOnce()>) {
        let threads = &mut self.threads;
        threads.started += 1;
        let id = ThreadId(host, threads.started);
        threads.all.insert(
            id,
            Thread { fiber: Some(Fiber::new(work)), is_runnable: true, wakes_at: None },
        );
        threads.runnable.push(id);
    }

    /// Has every thread of a host look again at what it waits for, but for the one that is running.
    pub(super) fn wake_host(&mut self, host: HostId) {
        let Threads { all, runnable, running, .. } = &mut self.threads;
        for (id, thread) in all.range_mut(ThreadId(host, 0)..=ThreadId(host, u64::MAX)) {
            if *running != Some(*id) && !std::mem::replace(&mut thread.is_runnable, true) {
                runnable.push(*id);
            }
        }
    }

    /// How far the clocks of the running thread's host have moved since the simulation began.
    fn read_clock(&mut self) -> Duration {
        self.now += CLOCK_READ;
        let rate = MILLION + i128::from(self.hosts[self.here().0].drift_ppm);
        Duration::from_nanos((self.now.as_nanos() as i128 * rate / MILLION) as u64)
    }

    /// The next thread to run, or `None` if nothing will ever happen again.
    fn next_thread(&mut self) -> Option<(ThreadId, Fiber)> {
        loop {
            while let Some(&Reverse((at, due))) = self.threads.agenda.peek()
                && (at <= self.now || self.threads.runnable.is_empty())
            {
                self.threads.agenda.pop();
                self.now = self.now.max(at);
                match due {
                    Due::Arrival(end) => self.deliver(end),
                    Due::Timer(id) => self.ring(id, at),
                }
            }
            let runnable = &mut self.threads.runnable;
            let id = runnable.swap_remove(self.rng.choice(0..runnable.len())?);
            let thread = self.threads.all.get_mut(&id)?;
            thread.is_runnable = false;
            if self.hosts[id.0.0].status == Status::Running {
                self.threads.running = Some(id);
                return Some((id, thread.fiber.take()?));
            }
        }
    }

    fn ring(&mut self, id: ThreadId, at: Duration) {
        if let Some(thread) = self.threads.all.get_mut(&id)
            && thread.wakes_at.take_if(|wakes_at| *wakes_at == at).is_some()
            && !std::mem::replace(&mut thread.is_runnable, true)
        {
            self.threads.runnable.push(id);
        }
    }
}

impl Kernel {
    /// Runs all hosts until `is_done`, and says whether that came before the true time `limit`.
    pub(in crate::system) fn run(&self, limit: Duration, is_done: impl Fn() -> bool) -> bool {
        while !is_done() {
            let next = self.state().next_thread();
            let Some((id, fiber)) = next.filter(|_| self.true_time() < limit) else { return false };
            let paused = fiber.resume();
            let mut state = self.state();
            state.threads.running = None;
            match state.threads.all.get_mut(&id) {
                Some(thread) if paused.is_some() => thread.fiber = paused,
                _ => {
                    state.threads.all.remove(&id);
                    state.wake_host(id.0);
                }
            }
        }
        true
    }

    /// The host whose thread is running, if any is.
    pub(in crate::system) fn running_host(&self) -> Option<HostId> {
        self.state().threads.running.map(|id| id.0)
    }
}

impl Scheduler for Kernel {
    fn now(&self) -> Instant {
        self.origin + self.state().read_clock()
    }

    fn unix_time(&self) -> Duration {
        let mut state = self.state();
        state.read_clock() + state.hosts[state.here().0].wall_start
    }

    fn random(&self) -> u64 {
        self.state().rng.u64(..)
    }

    fn spawn(&self, work: Box<dyn FnOnce()>) {
        let mut state = self.state();
        let host = state.here();
        state.spawn(host, work);
    }

    fn park(&self, deadline: Option<Instant>) {
        let mut state = self.state();
        let rate = MILLION + i128::from(state.hosts[state.here().0].drift_ppm);
        let true_time = |deadline: Instant| {
            let nanos = deadline.saturating_duration_since(self.origin).as_nanos() as i128;
            Duration::from_nanos(u64::try_from(nanos * MILLION / rate + 1).unwrap_or(u64::MAX))
        };
        let (threads, at) = (&mut state.threads, deadline.map(true_time));
        if let Some(id) = threads.running
            && let Some(thread) = threads.all.get_mut(&id)
            && std::mem::replace(&mut thread.wakes_at, at) != at
            && let Some(at) = at
        {
            threads.schedule(at, Due::Timer(id));
        }
        drop(state);
        fiber::pause();
    }

    fn notify(&self) {
        let mut state = self.state();
        let host = state.here();
        state.wake_host(host);
    }

    fn exit(&self, status: i32) -> ! {
        tracing::info!("exits with status {status}");
        let host = self.state().here();
        self.kill(host);
        fiber::pause();
        unreachable!("a thread of an ended process was resumed")
    }

    fn is_sabotaged(&self, rule: &str) -> bool {
        self.sabotage == Some(rule)
    }
}
