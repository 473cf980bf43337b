//! `MESH STEP`: runs a coordinator's commands on the draft of its locked keys.

use slotmesh_commands::{Args, CommandResult, Draft, Error, Scope, handler, pack, pack_stand_in};
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::resp::{Protocol, Reply, ReplyBudget};

use super::{Hold, holder, try_again};
use crate::dispatch::{self, Call, Caller, Intent, Nesting, Request};
use crate::mesh::exec::inner_request;
use crate::mesh::locks::Footprint;
use crate::mesh::reach::Reach;
use crate::mesh::wire::{Action, Op};
use crate::node::Node;
use crate::pubsub::{self, Space};

/// Replies with one string for each op: a command's own reply, or a parcel. An error of the step
/// as a whole means that the operation cannot go on.
pub(in crate::mesh) fn step(node: &mut Node, call: &mut Call) -> CommandResult {
    let (holder, now_ms) = (holder(call.caller)?, call.args.count()? as u64);
    let exempt = Flags::from_bits_truncate(call.args.count()? as u32);
    let holds = &mut node.mesh.holds;
    let mut hold = holds.all.remove(&holder).ok_or(try_again("the lock has lapsed"))?;
    let spare = || holds.spare_drafts.pop().unwrap_or_else(|| Draft::new(&node.data));
    let mut draft = hold.draft.take().unwrap_or_else(spare);
    let (caller, protocol) = (call.caller.nested(Nesting::Transaction), call.reply.protocol());

    let mut step =
        Step { node, hold: &mut hold, draft: &mut draft, caller, protocol, now_ms, exempt };
    let result = step.run_all(call);
    hold.draft = Some(draft);
    node.mesh.holds.all.insert(holder, hold);
    result
}

struct Step<'a> {
    node: &'a mut Node,
    hold: &'a mut Hold,
    draft: &'a mut Draft,
    caller: Caller,
    protocol: Protocol,
    now_ms: u64,
    exempt: Flags,
}

impl Step<'_> {
    fn run_all(&mut self, call: &mut Call) -> CommandResult {
        let (open, mut count) = (call.reply.open(), 0);
        let mut budget = ReplyBudget::new(self.node.settings.max_combined_reply);
        while !call.args.is_empty() {
            let op = Op::parse(&mut call.args)?;
            if op.db >= self.node.settings.databases {
                return Err(Error::NO_SUCH_DB);
            }
            self.caller.db = op.db;
            // A parcel is no reply, and no key is shipped twice.
            let is_reply = matches!(op.action, Action::Run | Action::Rehearse);
            let result = self.run_op(op)?;
            if is_reply && !budget.spend(result.as_ref().map_or(0, Vec::len)) {
                return Err(Error::REPLY_TOO_LONG);
            }
            call.reply.bulk_or_null(result);
            count += 1;
        }
        call.reply.close_array(open, count);
        Ok(())
    }

    fn run_op(&mut self, op: Op) -> CommandResult<Option<Vec<u8>>> {
        let (key, parcel) =
            (op.argv.get(0).ok_or(Error::SYNTAX)?, op.argv.get(1).unwrap_or_default());
        match op.action {
            Action::Run | Action::Rehearse => {
                self.run_command(inner_request(op.argv)?, op.action).map(Some)
            }
            Action::Fetch | Action::Probe => {
                self.include(key)?;
                let pack = if op.action == Action::Fetch { pack } else { pack_stand_in };
                Ok(Some(self.in_draft(|node, scope| pack(node.data.db(scope).peek_entry(key)))))
            }
            Action::Borrow => {
                self.draft.borrow(op.db, key, parcel, &self.node.data.rules.packing).map(|()| None)
            }
            Action::Return => Ok(self.draft.give_back(op.db, key)),
            Action::Put => {
                self.check_state(Cmd::Restore, Flags::WRITE)?;
                self.include(key)?;
                self.draft.put(op.db, key, parcel, &self.node.data).map(|()| None)
            }
        }
    }

    fn run_command(&mut self, request: Request, action: Action) -> CommandResult<Vec<u8>> {
        self.check_state(request.spec.id, request.spec.flags)?;
        let (mut reply, mut caller) = (Reply::new(self.protocol), self.caller);
        match Reach::of(request) {
            Reach::Keys | Reach::Undeclared => self.run_on_keys(request, action, &mut reply)?,
            Reach::Subscribers(_) if request.has(Flags::MAY_REPLICATE) => {
                let space =
                    if request.spec.id == Cmd::Publish { Space::Global } else { Space::Shard };
                reply.count(pubsub::count_receivers(self.node, space, &request.argv[1]));
                self.hold.messages.push(request.argv.to_owned());
            }
            reach => {
                if reach == Reach::Keyspace {
                    // A draft has only named keys, so from here on there is no way back.
                    self.footprint()
                        .filter(|it| **it == Footprint::Everything)
                        .ok_or(NOT_LOCKED)?;
                    self.draft.commit(&mut self.node.data);
                }
                let scope = self.scope();
                dispatch::execute_in(self.node, scope, &mut caller, request, &mut reply);
            }
        }
        Ok(reply.into_bytes())
    }

    fn run_on_keys(
        &mut self,
        request: Request,
        action: Action,
        reply: &mut Reply,
    ) -> CommandResult {
        for key in request.keys() {
            if !self.draft.is_borrowed(key) {
                self.include(key)?;
            }
        }
        let mut caller = self.caller;
        self.in_draft(|node, scope| {
            if action == Action::Rehearse
                && let Some(handler) = handler(request.spec.id)
            {
                node.data.begin_trial();
                let args = Args::new(request.spec, request.argv);
                if let Err(error) = node.data.run(handler, args, scope, reply) {
                    reply.error(error.as_bytes());
                }
                node.data.undo_trial();
            } else {
                dispatch::execute_in(node, scope, &mut caller, request, reply);
            }
        });
        Ok(())
    }

    /// Once an operation has written here it may go on, as a script or transaction does in Redis.
    fn check_state(&mut self, cmd: Cmd, flags: Flags) -> CommandResult {
        if !self.draft.is_clean() {
            return Ok(());
        }
        dispatch::check_state(self.node, cmd, Intent(flags - self.exempt))
    }

    fn footprint(&self) -> Option<&Footprint> {
        self.node.mesh.locks.footprint(self.hold.ticket)
    }

    fn include(&mut self, key: &[u8]) -> CommandResult {
        self.footprint().filter(|footprint| footprint.covers(key)).ok_or(NOT_LOCKED)?;
        let is_own = crate::mesh::layout::owns(self.node, key);
        if !is_own || !crate::cluster::serves_key(self.node, self.caller.db, key) {
            return Err(try_again("a key has moved"));
        }
        self.draft.include(&self.node.data, key, self.now_ms);
        Ok(())
    }

    fn scope(&self) -> Scope<'static> {
        Scope { now_ms: self.now_ms, ..self.node.scope(self.caller.db) }
    }

    fn in_draft<R>(&mut self, work: impl FnOnce(&mut Node, Scope<'static>) -> R) -> R {
        let scope = self.scope();
        self.draft.enter(&mut self.node.data);
        let result = work(self.node, scope);
        self.draft.leave(&mut self.node.data);
        result
    }
}

const NOT_LOCKED: Error = Error::new("ERR a step names a key that is not locked");
