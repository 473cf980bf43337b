//! One Lua interpreter, running on a native stack of its own. All `unsafe` of the crate is below here.
//!
//! Lua 5.1 cannot yield across `pcall` or a C function, so we pause the whole interpreter, C frames
//! and all, by switching stacks. That also gives a way to end a script that it cannot catch: never
//! switch back, and free the stack and the [`Heap`] whole. SCRIPT KILL, the memory limit and a dropped
//! run all end this way, so Lua never sees an allocation fail.
//!
//! Invariant: a frame on that stack may vanish, by Lua's `longjmp` or by being abandoned, so code
//! that is given a [`Lua`] owns no heap memory while it calls it. Its buffers live in [`Shared`].
#![allow(unsafe_code)]

mod arguments;
mod calls;
mod heap;
pub(crate) mod numbers;
mod stack;

use std::cell::{Cell, RefCell, UnsafeCell};
use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};
use std::rc::Rc;

use corosensei::stack::{DefaultStack, Stack};
use corosensei::{Coroutine, CoroutineResult, Yielder};
use mlua_sys::lua51::lua as ffi;

pub(crate) use calls::Native;
pub(crate) use stack::{Kind, Lua, REGISTRY, upvalue};

use crate::session::Session;
use heap::Heap;

/// Address space only; pages are touched as a script nests.
const STACK_BYTES: usize = 4 << 20;
/// Our own recursion stops this far from the stack's end. Lua's is bounded at 225 C calls, which
/// take far less than the rest.
const STACK_RESERVE_BYTES: usize = 256 << 10;
const INSTRUCTIONS_PER_PAUSE: c_int = 2000;
/// The same for work outside the instruction loop, in steps of about an instruction's cost.
const STEPS_PER_PAUSE: usize = 20_000;
const BYTES_PER_STEP: usize = 64;

/// Why the interpreter handed control back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pause {
    Working,
    Call,
    CheckAccess,
    /// Final: the interpreter is of no more use.
    OutOfMemory,
    /// Final: an error escaped the job itself.
    Broken,
    Finished,
}

/// What both sides of the stack switch can reach.
struct Shared {
    heap: UnsafeCell<Heap>,
    state: Cell<*mut ffi::lua_State>,
    yielder: Cell<*const Yielder<(), Pause>>,
    stack_floor: usize,
    memory_limit: Cell<usize>,
    largest_buffer: Cell<usize>,
    steps_left: Cell<usize>,
    line: Cell<c_int>,
    text: RefCell<Vec<u8>>,
    session: Session,
}

impl Shared {
    /// Only called on the interpreter's stack.
    fn pause(&self, why: Pause) {
        // SAFETY: set as the running job began; it lives at the base of the stack we are on.
        unsafe { &*self.yielder.get() }.suspend(why);
    }

    fn abandon(&self, why: Pause) -> ! {
        loop {
            self.pause(why);
        }
    }

    #[inline]
    fn work(&self, steps: usize) {
        match self.steps_left.get().checked_sub(steps) {
            Some(left) => self.steps_left.set(left),
            None => {
                self.steps_left.set(STEPS_PER_PAUSE);
                self.pause(Pause::Working);
            }
        }
    }

    #[inline]
    fn footprint(&self) -> usize {
        // SAFETY: the heap is only borrowed for calls that neither pause nor come back here.
        unsafe { &*self.heap.get() }.footprint()
    }

    #[inline]
    fn require(&self, bytes: usize) {
        if self.footprint().saturating_add(bytes) > self.memory_limit.get() {
            self.abandon(Pause::OutOfMemory);
        }
    }

    /// # Safety
    /// `state` belongs to a live [`Vm`].
    #[inline]
    unsafe fn of<'a>(state: *mut ffi::lua_State) -> &'a Shared {
        let mut data = null_mut();
        // SAFETY: every state is made with its `Shared` as the allocator's data.
        unsafe {
            ffi::lua_getallocf(state, &mut data);
            &*data.cast()
        }
    }
}

unsafe extern "C" fn allocate(
    data: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: `data` is the `Shared` that owns this state.
    let shared = unsafe { &*data.cast::<Shared>() };
    if new > old {
        shared.require(new - old);
        // Instructions are counted per Lua coroutine, so a tree of short ones only shows up here.
        shared.work(1 + new / BYTES_PER_STEP);
    }
    // SAFETY: Lua passes each block back with its size, and nothing else borrows the heap.
    let block = unsafe { (*shared.heap.get()).resize(block.cast(), old, new) };
    if block.is_null() && new > 0 {
        shared.abandon(Pause::OutOfMemory);
    }
    block.cast()
}

unsafe extern "C-unwind" fn count_hook(state: *mut ffi::lua_State, frame: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls hooks with a live state and a record of the running function.
    unsafe {
        let shared = Shared::of(state);
        ffi::lua_getinfo(state, c"l".as_ptr(), frame);
        shared.line.set((*frame).currentline);
        shared.pause(Pause::Working);
    }
}

/// Work to be done in an interpreter. Its input and output are in the [`Session`].
pub(crate) type Job = fn(&mut Lua);

unsafe extern "C-unwind" fn enter_job(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `run_job` passes the job as the only argument.
    unsafe {
        let job = std::mem::transmute::<*mut c_void, Job>(ffi::lua_touserdata(state, 1));
        ffi::lua_settop(state, 0);
        job(&mut Lua::enter(state));
    }
    0
}

fn run_job(shared: &Shared, job: Job) {
    // SAFETY: we are on the interpreter's stack, `shared` outlives the state, the allocator never
    // returns null, and `lua_cpcall` catches every Lua error.
    let status = unsafe {
        if shared.state.get().is_null() {
            let data = std::ptr::from_ref(shared).cast_mut().cast();
            shared.state.set(ffi::lua_newstate(allocate, data));
        }
        let state = shared.state.get();
        ffi::lua_sethook(state, Some(count_hook), ffi::LUA_MASKCOUNT, INSTRUCTIONS_PER_PAUSE);
        ffi::lua_cpcall(state, enter_job, job as *mut c_void)
    };
    if status != ffi::LUA_OK {
        shared.abandon(Pause::Broken);
    }
}

pub(crate) struct Vm {
    /// Exactly one of these two holds the stack.
    job: Option<Coroutine<(), Pause, (), DefaultStack>>,
    idle_stack: Option<DefaultStack>,
    shared: Rc<Shared>,
}

impl Vm {
    pub(crate) fn new() -> std::io::Result<Vm> {
        let stack = DefaultStack::new(STACK_BYTES)?;
        let shared = Rc::new(Shared {
            heap: UnsafeCell::new(Heap::new()),
            state: Cell::new(null_mut()),
            yielder: Cell::new(null()),
            stack_floor: stack.limit().get() + STACK_RESERVE_BYTES,
            memory_limit: Cell::new(0),
            largest_buffer: Cell::new(0),
            steps_left: Cell::new(0),
            line: Cell::new(0),
            text: RefCell::default(),
            session: Session::default(),
        });
        Ok(Vm { job: None, idle_stack: Some(stack), shared })
    }

    pub(crate) fn session(&self) -> &Session {
        &self.shared.session
    }

    /// Whether every job it was given has finished.
    pub(crate) fn is_idle(&self) -> bool {
        self.job.is_none()
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.shared.footprint() + self.shared.largest_buffer.get()
    }

    /// The line at which the script was last seen running.
    pub(crate) fn line(&self) -> i32 {
        self.shared.line.get()
    }

    /// Gives an idle interpreter a job, which begins at the next [`Vm::resume`].
    pub(crate) fn start(&mut self, job: Job, memory_limit: usize) {
        let stack = self.idle_stack.take().expect("the interpreter is idle");
        self.shared.memory_limit.set(memory_limit);
        self.shared.steps_left.set(STEPS_PER_PAUSE);
        self.shared.line.set(1);
        // Not a clone of the `Rc`, which an abandoned job would leak.
        let shared = Rc::as_ptr(&self.shared);
        self.job = Some(Coroutine::with_stack(stack, move |yielder, ()| {
            // SAFETY: the job only runs inside `resume`, while the `Vm` keeps `Shared` alive.
            let shared = unsafe { &*shared };
            shared.yielder.set(yielder);
            run_job(shared, job);
        }));
    }

    pub(crate) fn resume(&mut self) -> Pause {
        if let Some(CoroutineResult::Yield(why)) = self.job.as_mut().map(|job| job.resume(())) {
            return why;
        }
        if let Some(job) = self.job.take() {
            self.idle_stack = Some(job.into_stack());
        }
        Pause::Finished
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        if let Some(job) = &mut self.job {
            // SAFETY: nothing on that stack owns anything, or is pointed at from outside `Shared`.
            unsafe { job.force_reset() };
        }
    }
}
