//! A stack of its own for each simulated thread, so that code which blocks can be paused.
//!
//! Invariant: `RUNNING` points to the yielder of the fiber that is running, and is null otherwise. A
//! yielder lives on its fiber's stack for as long as that fiber has not returned.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ptr;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

/// Only the pages that are touched take memory.
const STACK_BYTES: usize = 4 << 20;

thread_local! {
    static RUNNING: Cell<*const Yielder<(), ()>> = const { Cell::new(ptr::null()) };
}

/// One that is dropped unfinished is leaked. As after `SIGKILL`, none of its destructors run.
pub(super) struct Fiber(ManuallyDrop<Coroutine<(), (), ()>>);

impl Fiber {
    pub(super) fn new(work: Box<dyn FnOnce()>) -> Fiber {
        let stack = DefaultStack::new(STACK_BYTES).expect("no memory for a stack");
        Fiber(ManuallyDrop::new(Coroutine::with_stack(stack, |yielder, ()| {
            RUNNING.set(yielder);
            work();
        })))
    }

    /// Runs the fiber until it pauses, and gives it back unless it has finished.
    pub(super) fn resume(mut self) -> Option<Fiber> {
        let progress = self.0.resume(());
        RUNNING.set(ptr::null());
        if let CoroutineResult::Yield(()) = progress {
            return Some(self);
        }
        drop(ManuallyDrop::into_inner(self.0));
        None
    }
}

/// Returns from the [`Fiber::resume`] that runs the caller, until the next one.
pub(super) fn pause() {
    let yielder = RUNNING.get();
    // SAFETY: see the invariant.
    unsafe { yielder.as_ref() }.expect("only a fiber can pause").suspend(());
    RUNNING.set(yielder);
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::rc::Rc;

    use super::*;

    #[test]
    fn fibers_take_turns_and_a_dropped_one_runs_no_destructor() {
        let log = Rc::new(RefCell::new(String::new()));
        let [a, b] = ['a', 'b'].map(|name| {
            let log = Rc::clone(&log);
            Fiber::new(Box::new(move || {
                log.borrow_mut().push(name);
                pause();
                log.borrow_mut().push(name.to_ascii_uppercase());
            }))
        });
        let (a, _unfinished) = (a.resume().unwrap(), b.resume().map(drop));
        assert!(a.resume().is_none());
        assert_eq!((log.borrow().as_str(), Rc::strong_count(&log)), ("abA", 2));
    }
}
