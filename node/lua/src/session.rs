//! What passes between the host and a job in the interpreter, and what a run keeps outside Lua.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use slotmesh_core::resp::{OwnedArgv, Protocol, Reply, ReplyBudget};
use slotmesh_host::random;

use crate::library::Declaration;
use crate::run::Targets;
use crate::stdlib::JsonSettings;

/// Code for an interpreter, which compiles it once and finds it again by `id`.
pub(crate) struct Code {
    pub(crate) id: u64,
    /// What error positions call it.
    pub(crate) chunk_name: &'static str,
    pub(crate) text: Box<[u8]>,
}

#[derive(Default)]
pub(crate) struct Session {
    pub(crate) code: RefCell<Option<Rc<Code>>>,
    /// The script's SHA or the function's name.
    pub(crate) name: RefCell<Vec<u8>>,
    /// The keys, then the other arguments.
    pub(crate) input: RefCell<OwnedArgv>,
    pub(crate) key_count: Cell<usize>,

    /// The command that the script is waiting on, and the host's RESP answer to it.
    pub(crate) request: RefCell<OwnedArgv>,
    pub(crate) answer: RefCell<Vec<u8>>,
    /// The host has dropped the run, and the script is being unwound.
    pub(crate) is_cancelled: Cell<bool>,
    /// Set by `redis.setresp` and `redis.set_repl`.
    pub(crate) protocol: Cell<Protocol>,
    pub(crate) targets: Cell<Targets>,

    pub(crate) reply: RefCell<Reply>,
    pub(crate) reply_budget: Cell<ReplyBudget>,
    /// The reply is an error passed on from a command.
    pub(crate) relays_error: Cell<bool>,
    /// "source:line" of the error that is ending the run.
    pub(crate) error_position: RefCell<Vec<u8>>,
    /// What a library registered, while and after it loads.
    pub(crate) declarations: RefCell<Vec<Declaration>>,
    pub(crate) is_loading: Cell<bool>,

    pub(crate) random_state: Cell<u64>,
    pub(crate) json: JsonSettings,
    pub(crate) collector_was_tuned: Cell<bool>,

    /// These outlast a run.
    pub(crate) is_installed: Cell<bool>,
    pub(crate) compiled_count: Cell<usize>,
    pub(crate) compiled_bytes: Cell<usize>,
}

impl Session {
    /// Forgets the previous run, so that no script's settings reach the next.
    pub(crate) fn begin(&self, code: &Rc<Code>, name: &[u8], protocol: Protocol) {
        self.code.replace(Some(code.clone()));
        name.clone_into(&mut self.name.borrow_mut());
        self.input.borrow_mut().clear();
        self.key_count.set(0);
        self.protocol.set(Protocol::Resp2);
        self.targets.set(Targets::all());
        let mut reply = self.reply.borrow_mut();
        reply.clear();
        reply.set_protocol(protocol);
        self.reply_budget.take();
        self.is_cancelled.set(false);
        self.relays_error.set(false);
        self.error_position.borrow_mut().clear();
        self.random_state.set(random::generator().u64(..));
        self.json.reset();
    }
}
