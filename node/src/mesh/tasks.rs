//! Polls the coordinators that run on this node.

use std::collections::{BTreeSet, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use slotmesh_host::hash::HashMap;

use super::port::{Port, Resolver};
use crate::clients::{self, ClientId, Interruption};
use crate::node::Node;

/// A task is named by the suspended client that it will answer.
pub(super) type TaskId = ClientId;

type Work = Pin<Box<dyn Future<Output = Vec<u8>>>>;

struct Task {
    port: Rc<Port>,
    /// Taken while it is polled.
    work: Option<Work>,
    is_blocking: bool,
    alarm: Option<(Instant, Resolver<()>)>,
}

#[derive(Default)]
pub(super) struct Tasks {
    all: HashMap<TaskId, Task>,
    runnable: VecDeque<TaskId>,
    alarms: BTreeSet<(Instant, TaskId)>,
}

impl Tasks {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn blocking_len(&self) -> usize {
        self.all.values().filter(|task| task.is_blocking).count()
    }

    /// Starts `work`, whose result is the client's reply.
    pub(super) fn spawn<F>(
        &mut self,
        id: TaskId,
        is_blocking: bool,
        work: impl FnOnce(Rc<Port>) -> F,
    ) where
        F: Future<Output = Vec<u8>> + 'static,
    {
        let port = Rc::new(Port::new(id));
        let work: Work = Box::pin(work(Rc::clone(&port)));
        self.all.insert(id, Task { port, work: Some(work), is_blocking, alarm: None });
        self.wake(id);
    }

    pub(super) fn wake(&mut self, id: TaskId) {
        if self.runnable.back() != Some(&id) {
            self.runnable.push_back(id);
        }
    }

    /// Tells a task that its client no longer waits, and says whether it is one that blocks.
    pub(super) fn interrupt(&mut self, id: TaskId, how: Interruption) -> bool {
        let task = self.all.get(&id).filter(|task| task.is_blocking || how == Interruption::Gone);
        let Some(task) = task else { return false };
        task.port.interruption.set(Some(how));
        let is_blocking = task.is_blocking;
        self.wake(id);
        is_blocking
    }

    /// Interrupts the slow scripts, and says whether there were any.
    pub(super) fn kill_slow_scripts(&self) -> bool {
        let ports = self.all.values().map(|task| &task.port).filter(|port| port.is_killable.get());
        ports.map(|port| port.interruption.set(Some(Interruption::Unblocked))).count() > 0
    }

    /// Replaces the task's alarm.
    pub(super) fn set_alarm(&mut self, id: TaskId, at: Instant, resolver: Resolver<()>) {
        let Some(task) = self.all.get_mut(&id) else { return };
        if let Some((earlier, _)) = task.alarm.replace((at, resolver)) {
            self.alarms.remove(&(earlier, id));
        }
        self.alarms.insert((at, id));
    }

    pub(super) fn next_alarm(&self) -> Option<Instant> {
        self.alarms.first().map(|(at, _)| *at)
    }

    pub(super) fn ring_alarms(&mut self, now: Instant) {
        while self.next_alarm().is_some_and(|at| at <= now) {
            let task = self.alarms.pop_first().and_then(|(_, id)| self.all.get_mut(&id));
            if let Some((_, resolver)) = task.and_then(|task| task.alarm.take()) {
                self.wake(resolver.resolve(()));
            }
        }
    }

    #[inline]
    pub(super) fn has_runnable(&self) -> bool {
        !self.runnable.is_empty()
    }
}

pub(super) fn run_runnable(node: &mut Node) {
    while let Some(id) = node.mesh.tasks.runnable.pop_front() {
        poll(node, id);
    }
}

fn poll(node: &mut Node, id: TaskId) {
    let Some(task) = node.mesh.tasks.all.get_mut(&id) else { return };
    let (Some(mut work), port) = (task.work.take(), Rc::clone(&task.port)) else { return };
    loop {
        let progress = work.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let errands = port.take_errands();
        let is_stuck = errands.is_empty();
        errands.into_iter().for_each(|errand| errand(node));
        match progress {
            Poll::Ready(reply) => return finish(node, id, &reply),
            Poll::Pending if is_stuck => break,
            Poll::Pending => {}
        }
    }
    if let Some(task) = node.mesh.tasks.all.get_mut(&id) {
        task.work = Some(work);
    }
}

fn finish(node: &mut Node, id: TaskId, reply: &[u8]) {
    let tasks = &mut node.mesh.tasks;
    if let Some((at, _)) = tasks.all.remove(&id).and_then(|task| task.alarm) {
        tasks.alarms.remove(&(at, id));
    }
    clients::resume(node, id, |out| out.raw(reply));
}
