//! `MESH STEP`: runs a coordinator's commands on the draft of its locked keys.

use slotmesh_commands::{Args, CommandResult, Draft, Error, Scope, handler, pack, pack_stand_in};
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::resp::{Protocol, Reply, ReplyBudget};
use slotmesh_store::{Entry, Key};

use super::{Hold, holder, try_again};
use crate::dispatch::{self, Call, Caller, Intent, Nesting, Request};
use crate::memory::{self, Room};
use crate::mesh::exec::inner_request;
use crate::mesh::locks::Footprint;
use crate::mesh::reach::Reach;
use crate::mesh::wire::{Action, Checks, Op};
use crate::node::Node;
use crate::pubsub::{self, Space};

/// Replies with one string for each op: a command's own reply, or a parcel. An error of the step
/// as a whole means that the operation cannot go on.
pub(in crate::mesh) fn step(node: &mut Node, call: &mut Call) -> CommandResult {
    let (holder, now_ms) = (holder(call.caller)?, call.args.count()? as u64);
    let checks = Checks::parse(&mut call.args)?;
    let holds = &mut node.mesh.holds;
    let mut hold = holds.all.remove(&holder).ok_or(try_again("the lock has lapsed"))?;
    let spare = || holds.spare_drafts.pop().unwrap_or_else(|| Draft::new(&node.data));
    let mut draft = hold.draft.take().unwrap_or_else(spare);
    let nesting = if checks.in_script { Nesting::Script } else { Nesting::Transaction };
    let room = Room::of(node, call.args.argv().iter().map(<[u8]>::len).sum(), hold.received_bytes);
    let (caller, protocol) = (hold.actor(call.caller, nesting), call.reply.protocol());

    let mut step =
        Step { node, hold: &mut hold, draft: &mut draft, caller, protocol, now_ms, checks, room };
    let result = step.run_all(call);
    if result.is_err() {
        // Freed now, or the next command would evict keys to make room for a refused value.
        draft.clear(&node.data);
    }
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
    checks: Checks,
    /// What `maxmemory` leaves for values from other shards, if it is set.
    room: Option<Room>,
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
                self.note_read(key);
                Ok(Some(self.in_draft(|node, scope| match op.action {
                    Action::Fetch => pack(node.data.db(scope).peek_entry(key)),
                    _ => pack_stand_in(node.data.db(scope).find(key)),
                })))
            }
            Action::Borrow => {
                self.draft.borrow(op.db, key, parcel, &self.node.data.rules.packing).map(|()| None)
            }
            Action::Return => Ok(self.draft.give_back(op.db, key)),
            Action::Put => {
                self.check_state(Cmd::Restore, Flags::WRITE)?;
                self.include(key)?;
                self.within_room(&[key], |step| {
                    step.draft.put(op.db, key, parcel, &step.node.data)
                })?;
                Ok(None)
            }
        }
    }

    fn run_command(&mut self, request: Request, action: Action) -> CommandResult<Vec<u8>> {
        self.check_state(request.spec.id, request.spec.flags)?;
        let (mut reply, mut caller) = (Reply::new(self.protocol), self.caller);
        match Reach::of(request) {
            Reach::Keys | Reach::Undeclared => {
                let (borrowed, own): (Vec<_>, Vec<_>) =
                    request.keys().partition(|key| self.draft.is_borrowed(key));
                own.iter().try_for_each(|key| self.include(key))?;
                own.iter().filter(|_| action == Action::Run).for_each(|key| self.note_read(key));
                let growing = if borrowed.is_empty() { &[] } else { &own[..] };
                self.within_room(growing, |step| {
                    step.run_on_keys(request, action, &mut reply);
                    Ok(())
                })?;
            }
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

    fn run_on_keys(&mut self, request: Request, action: Action, reply: &mut Reply) {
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
    }

    /// Does `work`, which stores values from other shards in `keys`, and refuses them if they do not fit.
    ///
    /// `RENAME` takes no memory on one Redis, so its flags do not stop it on a full node. And a parcel
    /// may be far smaller than its value, so only the outcome can be judged.
    fn within_room(
        &mut self,
        keys: &[&[u8]],
        work: impl FnOnce(&mut Self) -> CommandResult,
    ) -> CommandResult {
        if keys.is_empty() || self.room.is_none() || self.checks.exempt.contains(Flags::DENYOOM) {
            return work(self);
        }
        let before = self.drafted_bytes(keys);
        work(self)?;
        let growth = self.drafted_bytes(keys).saturating_sub(before);
        self.hold.received_bytes += growth;
        self.room.as_mut().map_or(Ok(()), |room| room.take(growth))
    }

    fn drafted_bytes(&mut self, keys: &[&[u8]]) -> usize {
        self.in_draft(|node, _| {
            let keyspace = node.data.keyspace();
            let bytes_in = |db| {
                let entries = keys.iter().filter_map(|key| keyspace.get(db, Key::new(key)));
                entries.map(Entry::memory_bytes).sum::<usize>()
            };
            (0..keyspace.databases()).map(bytes_in).sum()
        })
    }

    /// Once an operation has written here it may go on, as a script does in Redis.
    fn check_state(&mut self, cmd: Cmd, flags: Flags) -> CommandResult {
        let intent = Intent(flags - self.checks.exempt);
        if self.draft.is_clean() {
            dispatch::check_state(self.node, cmd, intent)
        } else if self.checks.always_memory {
            memory::make_room(self.node, intent)
        } else {
            Ok(())
        }
    }

    fn note_read(&mut self, key: &[u8]) {
        if self.checks.counts_as_read {
            crate::tracking::report_read(self.node, &self.caller, key);
        }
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
