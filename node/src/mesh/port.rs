//! A coordinator's window on the node.
//!
//! A coordinator is an `async fn` that the node's own loop polls, so it cannot hold the node
//! borrowed. It leaves *errands* at its port instead, which run as soon as it yields.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use super::tasks::TaskId;
use crate::clients::Interruption;
use crate::node::Node;

type Errand = Box<dyn FnOnce(&mut Node)>;

/// A value that comes later. Dropping it does not stop the work that makes it.
pub(super) struct Promise<T>(Rc<Cell<Option<T>>>);

impl<T> Promise<T> {
    pub(super) fn try_take(&self) -> Option<T> {
        self.0.take()
    }
}

impl<T> Future for Promise<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, _: &mut Context) -> Poll<T> {
        self.try_take().map_or(Poll::Pending, Poll::Ready)
    }
}

/// The end of a [`Promise`] that delivers the value.
pub(super) struct Resolver<T> {
    value: Rc<Cell<Option<T>>>,
    task: TaskId,
}

impl<T> Resolver<T> {
    /// Delivers the value, and returns the task that is to be polled.
    pub(super) fn resolve(self, value: T) -> TaskId {
        self.value.set(Some(value));
        self.task
    }
}

pub(super) struct Port {
    pub(super) task: TaskId,
    errands: RefCell<Vec<Errand>>,
    /// Set when the client has left or been unblocked.
    pub(super) interruption: Cell<Option<Interruption>>,
    /// Set by a script that has run past `busy-reply-threshold`.
    pub(super) is_killable: Cell<bool>,
}

impl Port {
    pub(super) fn new(task: TaskId) -> Self {
        Port {
            task,
            errands: RefCell::default(),
            interruption: Cell::new(None),
            is_killable: Cell::new(false),
        }
    }

    pub(super) fn promise<T>(&self) -> (Promise<T>, Resolver<T>) {
        let value = Rc::new(Cell::new(None));
        (Promise(Rc::clone(&value)), Resolver { value, task: self.task })
    }

    /// Has `errand` done, after those left before it.
    pub(super) fn leave(&self, errand: impl FnOnce(&mut Node) + 'static) {
        self.errands.borrow_mut().push(Box::new(errand));
    }

    /// Asks the node something. The answer comes before anything else happens on the node.
    pub(super) fn ask<R: 'static>(
        &self,
        work: impl FnOnce(&mut Node) -> R + 'static,
    ) -> Promise<R> {
        let (promise, resolver) = self.promise();
        self.leave(|node| {
            resolver.resolve(work(node));
        });
        promise
    }

    /// Is kept at `deadline`, and in any case not before the next turn of the loop.
    pub(super) fn sleep_until(&self, deadline: Instant) -> Promise<()> {
        let (promise, resolver) = self.promise();
        let task = self.task;
        self.leave(move |node| node.mesh.tasks.set_alarm(task, deadline, resolver));
        promise
    }

    pub(super) fn take_errands(&self) -> Vec<Errand> {
        self.errands.take()
    }
}
