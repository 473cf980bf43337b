//! This node's part in operations that a coordinator leads, itself included.
//!
//! A coordinator's session *holds* keys from `MESH LOCK` to `MESH UNLOCK`, and its steps write to
//! a draft. A hold ends, with nothing written, when its link closes or falls silent.

mod step;
mod wait;

use slotmesh_commands::{CommandResult, Draft, Error};
use slotmesh_host::hash::HashMap;
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::resp::{OwnedArgv, Reply};
pub(super) use step::step;
pub(super) use wait::wait;

use super::locks::{Footprint, Ticket};
use super::wire::{self, Ending, Lock, Manner, Verdict, try_again};
use super::{Claimant, layout};
use crate::clients::{self, ClientId, Suspension};
use crate::dispatch::{self, Call, Caller, Nesting, Origin, Request};
use crate::node::Node;
use crate::transaction::{self, Watcher};
use crate::{blocking, cluster, migration};

/// How many emptied drafts are kept for reuse.
const SPARE_DRAFTS: usize = 64;

/// A session on a coordinator's link.
pub(super) type Holder = (ClientId, u64);

struct Hold {
    ticket: Ticket,
    /// The proxy's session that the operation is for.
    author: u64,
    /// The request to answer when the lock is granted.
    asked: Option<(Caller, Lock)>,
    draft: Option<Draft>,
    /// By how much values from other shards have grown the draft. Counted only under `maxmemory`.
    received_bytes: usize,
    /// Messages to publish once the writes are real.
    messages: Vec<OwnedArgv>,
}

impl Hold {
    /// Who its commands run as, when they come from the coordinator that is `caller`.
    fn actor(&self, caller: &Caller, nesting: Nesting) -> Caller {
        let mut actor = Caller { nesting, is_part: true, ..*caller };
        if let Origin::Session { session, .. } = &mut actor.origin {
            *session = self.author;
        }
        actor
    }
}

#[derive(Default)]
pub(super) struct Holds {
    all: HashMap<Holder, Hold>,
    spare_drafts: Vec<Draft>,
}

impl Holds {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn includes(&self, caller: &Caller) -> bool {
        holder(caller).is_ok_and(|holder| self.all.contains_key(&holder))
    }

    pub(super) fn links(&self) -> impl Iterator<Item = ClientId> {
        self.all.keys().map(|(link, _)| *link)
    }
}

pub(super) fn holder(caller: &Caller) -> CommandResult<Holder> {
    match caller.origin {
        Origin::Session { link, session } => Ok((link, session)),
        _ => Err(Error::new("ERR this command needs a link")),
    }
}

/// Whether a coordinator holds any key that passes a test.
pub(crate) fn holds_any(node: &Node, test: impl Fn(&[u8]) -> bool) -> bool {
    let granted = node.mesh.holds.all.values().filter(|hold| hold.asked.is_none());
    let mut footprints = granted.filter_map(|hold| node.mesh.locks.footprint(hold.ticket));
    footprints.any(|it| *it == Footprint::Everything || it.keys().any(&test))
}

/// `MESH LOCK`
pub(super) fn lock(node: &mut Node, call: &mut Call) -> CommandResult {
    node.cluster.as_ref().ok_or(Error::new("ERR This instance has cluster support disabled"))?;
    let (holder, lock) = (holder(call.caller)?, Lock::parse(&mut call.args)?);
    if lock.manner == Manner::Drain {
        drain(node, call);
        return Ok(());
    }
    // Its coordinator gave up on it while a pause or a script kept it from being read.
    let is_withdrawn = super::link::has_left(&node.clients[call.caller.client]);
    let (locks, is_paused) = (&mut node.mesh.locks, node.pause.holds_writes());
    let is_granted = match node.mesh.holds.all.get(&holder) {
        Some(hold) => locks.extend(hold.ticket, &lock.footprint),
        None if is_withdrawn => false,
        None if lock.manner == Manner::Try
            && (is_paused || locks.is_contended(lock.footprint.keys())) =>
        {
            false
        }
        None => {
            let (ticket, is_granted) = locks.claim(Claimant::Hold(holder), lock.footprint.clone());
            let mut hold = Hold {
                ticket,
                author: lock.watcher,
                asked: None,
                draft: None,
                received_bytes: 0,
                messages: Vec::new(),
            };
            if !is_granted {
                let client = clients::suspend(node, call.caller, Suspension::Work, None);
                hold.asked = Some((Caller { client, ..*call.caller }, lock));
                node.mesh.holds.all.insert(holder, hold);
                return Ok(());
            }
            node.mesh.holds.all.insert(holder, hold);
            true
        }
    };
    let verdict = if is_granted { judge(node, call.caller, &lock)? } else { Verdict::Contended };
    call.reply.status(verdict.word());
    Ok(())
}

fn drain(node: &mut Node, call: &mut Call) {
    if node.mesh.locks.is_empty() {
        return call.reply.ok();
    }
    let client = clients::suspend(node, call.caller, Suspension::Work, None);
    node.mesh.locks.after_earlier(Claimant::Drain(client));
}

/// Takes a `MESH LOCK` that still waits out of the queue.
pub(super) fn withdraw(node: &mut Node, holder: Holder) {
    let asked = node.mesh.holds.all.get_mut(&holder).and_then(|hold| hold.asked.take());
    if let Some((caller, _)) = asked {
        release(node, holder);
        clients::resume(node, caller.client, |reply| reply.status(Verdict::Contended.word()));
    }
}

/// Answers a `MESH LOCK` that had to wait.
pub(super) fn on_granted(node: &mut Node, holder: Holder) {
    let asked = node.mesh.holds.all.get_mut(&holder).and_then(|hold| hold.asked.take());
    let Some((caller, lock)) = asked else { return };
    let verdict = judge(node, &caller, &lock);
    clients::resume(node, caller.client, |reply| match verdict {
        Ok(verdict) => reply.status(verdict.word()),
        Err(error) => reply.error(error.as_bytes()),
    });
}

/// Looks at keys that have just been locked.
fn judge(node: &mut Node, caller: &Caller, lock: &Lock) -> CommandResult<Verdict> {
    check_service(node, caller, lock.footprint.keys())?;
    let is_moving = match &lock.footprint {
        Footprint::Everything => migration::has_frozen(node),
        keys => keys.keys().any(|key| migration::is_frozen(node, key)),
    };
    if is_moving {
        // The move waits for holds on its keys, and must not wait for this one.
        release(node, holder(caller)?);
        return Err(try_again("a key is moving"));
    }
    let watched = Vec::from_iter(lock.watched.iter().map(|(db, key)| (*db, key.as_slice())));
    let is_reserved = |key| node.blocking.is_reserved(caller.db, key);
    Ok(if lock.manner == Manner::Yield && lock.footprint.keys().any(is_reserved) {
        Verdict::Reserved
    } else if watched.is_empty()
        || transaction::is_intact(node, Watcher::Session(lock.watcher), &watched)
    {
        Verdict::Held
    } else {
        Verdict::Changed
    })
}

/// Checks that this node may write the keys now, as it would for a `DEL` of them.
pub(crate) fn check_service<'a>(
    node: &mut Node,
    caller: &Caller,
    keys: impl Iterator<Item = &'a [u8]>,
) -> CommandResult {
    if !layout::is_master(node) {
        return Err(try_again("a shard has a new master"));
    }
    let probe = OwnedArgv::from_iter([&b"DEL"[..]].into_iter().chain(keys));
    let request = Request::new(Cmd::Del.spec(), probe.argv());
    match cluster::route(node, caller, &[request], dispatch::Intent(Flags::WRITE)) {
        Ok(cluster::Placement::Here) => Ok(()),
        Ok(cluster::Placement::Spanning) => Err(try_again("a key has moved")),
        Err(error) => Err(try_again(&error.to_string())),
    }
}

/// `MESH UNLOCK COMMIT|ABORT [watcher]`. Naming a watcher ends its watches.
pub(super) fn unlock(node: &mut Node, call: &mut Call) -> CommandResult {
    let (holder, ending) = (holder(call.caller)?, Ending::parse(call.args.bytes()?)?);
    if !call.args.is_empty() {
        transaction::unwatch(node, Watcher::Session(wire::session(&mut call.args)?));
    }
    let outcome = if ending == Ending::Commit { commit(node, call.caller, holder) } else { Ok(()) };
    release(node, holder);
    outcome.map(|()| call.reply.ok())
}

fn commit(node: &mut Node, caller: &Caller, holder: Holder) -> CommandResult {
    let hold = node.mesh.holds.all.get(&holder).ok_or(try_again("the lock has lapsed"))?;
    let footprint = node.mesh.locks.footprint(hold.ticket);
    let owns_all = footprint.is_some_and(|it| it.keys().all(|key| layout::owns(node, key)));
    if !owns_all || !layout::is_master(node) {
        return Err(try_again("a shard has a new master"));
    }
    let Some(hold) = node.mesh.holds.all.get_mut(&holder) else { return Ok(()) };
    hold.draft.iter_mut().for_each(|draft| draft.commit(&mut node.data));
    let messages = std::mem::take(&mut hold.messages);
    let mut actor = hold.actor(caller, Nesting::Transaction);
    crate::effects::pass_on_changes(node, Some(&actor));
    for request in messages.iter().flat_map(|message| Request::parse(message.argv())) {
        dispatch::execute(node, &mut actor, request, &mut Reply::default());
    }
    Ok(())
}

fn release(node: &mut Node, holder: Holder) {
    let Some(hold) = node.mesh.holds.all.remove(&holder) else { return };
    node.mesh.locks.release(hold.ticket);
    blocking::after_unlock(node);
    if let Some(mut draft) = hold.draft {
        draft.clear(&node.data);
        if node.mesh.holds.spare_drafts.len() < SPARE_DRAFTS {
            node.mesh.holds.spare_drafts.push(draft);
        }
    }
}

pub(super) fn forget_link(node: &mut Node, link: ClientId) {
    let holders = node.mesh.holds.all.keys().filter(|holder| holder.0 == link);
    holders.copied().collect::<Vec<_>>().into_iter().for_each(|holder| release(node, holder));
}
