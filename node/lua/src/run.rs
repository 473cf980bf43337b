//! One execution of a script or function, stepped by the host, and the interpreters kept for reuse.

use std::cell::{Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use slotmesh_core::resp::{Argv, OwnedArgv, Protocol, Reply, ReplyBudget};
use slotmesh_host::time;

use crate::Error;
use crate::session::{Code, Session};
use crate::vm::{Job, Pause, Vm};

/// Interpreters kept for runs that overlap.
const MAX_IDLE_INTERPRETERS: usize = 64;
/// Memory, beyond its compiled code, with which an interpreter is still kept: the first of a pool,
/// and the others.
const MAX_IDLE_BYTES: usize = 16 << 20;
const MAX_SPARE_IDLE_BYTES: usize = 1 << 20;
/// An interpreter never forgets a script, so it is replaced after compiling this many, or once
/// they take half of what a script may use.
const MAX_COMPILED_SCRIPTS: usize = 50_000;
/// How long a dropped run may take to unwind before its interpreter is given up.
const MAX_UNWINDING_STEPS: usize = 3;

/// What a run is given.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub keys: Argv<'a>,
    pub arguments: Argv<'a>,
    /// The caller's protocol, in which the final reply is written.
    pub protocol: Protocol,
    pub memory_limit_bytes: usize,
}

bitflags::bitflags! {
    /// Where the effects of a call go, as chosen with `redis.set_repl`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Execute [`Run::call`] and give its reply to [`Run::answer`].
    Call,
    /// `redis.acl_check_cmd`: answer `:1` or `:0` for whether [`Run::call`] is allowed, or an error.
    CheckAccess,
    /// Still computing. This comes every few dozen microseconds, for the host to check the time.
    Running,
    /// Take the reply with [`Run::finish`].
    Done,
}

/// A command that a script wants executed.
pub struct Call<'a> {
    argv: Ref<'a, OwnedArgv>,
    /// The protocol in which the script wants the reply.
    pub protocol: Protocol,
    pub targets: Targets,
}

impl Call<'_> {
    /// Never empty.
    pub fn argv(&self) -> Argv<'_> {
        self.argv.argv()
    }
}

/// Idle interpreters that hold the same compiled code.
#[derive(Default)]
pub(crate) struct Pool(RefCell<Vec<Vm>>);

impl Pool {
    pub(crate) fn memory_bytes(&self) -> usize {
        self.0.borrow().iter().map(Vm::memory_bytes).sum()
    }

    fn take(&self) -> Result<Vm, Error> {
        let idle = self.0.borrow_mut().pop();
        idle.map_or_else(Vm::new, Ok)
            .map_err(|error| Error::new(format!("Cannot start a Lua interpreter: {error}")))
    }

    fn offer(&self, vm: Vm, memory_limit_bytes: usize) {
        let (mut idle, session) = (self.0.borrow_mut(), vm.session());
        let allowance = if idle.is_empty() { MAX_IDLE_BYTES } else { MAX_SPARE_IDLE_BYTES };
        // The collector lets garbage grow in proportion to what is live.
        let is_lean = vm.memory_bytes() <= allowance + 3 * session.compiled_bytes.get()
            && session.compiled_count.get() <= MAX_COMPILED_SCRIPTS
            && vm.memory_bytes() <= memory_limit_bytes / 2;
        if vm.is_idle() && is_lean && idle.len() < MAX_IDLE_INTERPRETERS {
            session.code.take();
            idle.push(vm);
        }
    }
}

/// A script or function in progress. Dropping it ends it at once, wherever it is.
pub struct Run {
    /// Only `None` while being dropped.
    vm: Option<Vm>,
    pool: Rc<Pool>,
    memory_limit_bytes: usize,
    is_waiting: bool,
    /// Why the interpreter stopped for good.
    failure: Option<String>,
}

impl Run {
    pub(crate) fn start(
        pool: &Rc<Pool>,
        job: Job,
        code: &Rc<Code>,
        name: &[u8],
        input: Input,
    ) -> Result<Run, Error> {
        let mut vm = pool.take()?;
        let session = vm.session();
        session.begin(code, name, input.protocol);
        session.input.borrow_mut().extend(input.keys.iter().chain(input.arguments));
        session.key_count.set(input.keys.len());
        let memory_limit_bytes = input.memory_limit_bytes;
        vm.start(job, memory_limit_bytes);
        Ok(Run {
            vm: Some(vm),
            pool: pool.clone(),
            memory_limit_bytes,
            is_waiting: false,
            failure: None,
        })
    }

    /// Does a job that makes no calls and replies only with an error. `None` if time runs out.
    pub(crate) fn complete(
        pool: &Rc<Pool>,
        job: Job,
        code: &Rc<Code>,
        memory_limit_bytes: usize,
        timeout: Option<Duration>,
    ) -> Result<Option<Run>, Error> {
        let (none, protocol) = (Argv::default(), Protocol::Resp2);
        let input = Input { keys: none, arguments: none, protocol, memory_limit_bytes };
        let (mut run, started) = (Run::start(pool, job, code, b"", input)?, time::now());
        while run.step() != Step::Done {
            if timeout.is_some_and(|timeout| time::since(started) > timeout) {
                return Ok(None);
            }
        }
        if let Some(failure) = run.failure.take() {
            return Err(Error(failure));
        }
        if let [b'-', message @ .., b'\r', b'\n'] = run.session().reply.borrow().as_bytes() {
            return Err(Error(String::from_utf8_lossy(message).into_owned()));
        }
        Ok(Some(run))
    }

    fn vm(&self) -> &Vm {
        self.vm.as_ref().expect("the run is alive")
    }

    pub(crate) fn session(&self) -> &Session {
        self.vm().session()
    }

    /// Has a reply beyond this budget replaced by an error.
    pub fn limit_reply(&mut self, budget: ReplyBudget) {
        self.session().reply_budget.set(budget);
    }

    /// Runs until the script needs the host.
    pub fn step(&mut self) -> Step {
        let Some(vm) = self.vm.as_mut().filter(|_| self.failure.is_none()) else {
            return Step::Done;
        };
        let pause = vm.resume();
        self.is_waiting = matches!(pause, Pause::Call | Pause::CheckAccess);
        match pause {
            Pause::Working => return Step::Running,
            Pause::Call => return Step::Call,
            Pause::CheckAccess => return Step::CheckAccess,
            Pause::Finished => {}
            Pause::Broken => self.abort("ERR Script overflowed the Lua stack"),
            Pause::OutOfMemory => self.abort(&format!(
                "ERR Script used more than its memory limit of {} bytes (lua-memory-limit)",
                self.memory_limit_bytes
            )),
        }
        Step::Done
    }

    /// The command asked for by the latest [`Step::Call`] or [`Step::CheckAccess`].
    pub fn call(&self) -> Call<'_> {
        let session = self.session();
        let (protocol, targets) = (session.protocol.get(), session.targets.get());
        Call { argv: session.request.borrow(), protocol, targets }
    }

    /// Gives that command's reply: one whole RESP value.
    pub fn answer(&mut self, reply: &[u8]) {
        reply.clone_into(&mut self.session().answer.borrow_mut());
    }

    /// As [`Run::answer`], without a copy. `reply` is left with other bytes.
    pub fn hand_answer(&mut self, reply: &mut Vec<u8>) {
        std::mem::swap(reply, &mut self.session().answer.borrow_mut());
    }

    /// Ends the run with this error, in a way that the script cannot catch. The next step is `Done`.
    pub fn abort(&mut self, error: &str) {
        self.failure = Some(error.to_owned());
    }

    /// Ends the run as SCRIPT KILL and FUNCTION KILL do.
    pub fn kill(&mut self) {
        let session = self.session();
        let name = String::from_utf8_lossy(&session.name.borrow()).into_owned();
        let source = session.code.borrow().as_ref().map_or("", |code| code.chunk_name);
        let line = self.vm().line();
        self.abort(&format!(
            "ERR Script killed by user with SCRIPT KILL... script: {name}, on {source}:{line}."
        ));
    }

    /// Whether the reply is an error that one of the script's commands gave, and so was counted in
    /// the error statistics already.
    pub fn relays_error(&self) -> bool {
        self.failure.is_none() && self.session().relays_error.get()
    }

    /// Appends the script's reply, after [`Step::Done`].
    pub fn finish(self, reply: &mut Reply) {
        match &self.failure {
            Some(failure) => reply.error(failure),
            None if self.vm().is_idle() => reply.raw(self.session().reply.borrow().as_bytes()),
            None => reply.error("ERR Script was stopped before its end"),
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let Some(mut vm) = self.vm.take() else { return };
        // Scripts that turn out to span shards are often dropped at a call. Raising an error there
        // saves the interpreter and its compiled code, unless the script catches it and goes on.
        if self.is_waiting {
            vm.session().is_cancelled.set(true);
            let _ = (0..MAX_UNWINDING_STEPS).all(|_| vm.resume() == Pause::Working);
        }
        self.pool.offer(vm, self.memory_limit_bytes);
    }
}
