//! The target's side of a move: `MESH IMPORT verb id argument...`.
//!
//! The keys go into the keyspace as ordinary writes, so that replicas and the AOF get them with no
//! help from here. They are hidden, and safe from expiry and eviction, until the slots are owned.

use std::time::Duration;

use slotmesh_commands::{Args, CommandResult, Error, ExpiredKeys, Scope};
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::resp::{Reply, RequestLimits, RequestParser};
use slotmesh_protocol::slot::{Slot, SlotSet};
use slotmesh_protocol::topology::Epoch;
use slotmesh_store::heap;

use super::record::{self, Amount, Ending, Record, Stage};
use super::{SPOILED, custody};
use crate::clients::ClientId;
use crate::dispatch::{Call, Request};
use crate::node::Node;
use crate::{cluster, replication};

/// The code of the error that tells the source of a `CLUSTER CANCELMOVE` here.
pub(super) const CANCELLED: &str = "CANCELLED";
const MAX_TEXT_BYTES: usize = 256;

pub(super) struct Import {
    pub(super) record: Record,
    link: ClientId,
    /// The offset that replicas must reach, once they have been asked to say so.
    awaited_offset: Option<u64>,
}

fn try_again(cause: impl std::fmt::Display) -> Error {
    Error::text(format!("TRYAGAIN {cause}"))
}

fn text(args: &mut Args) -> CommandResult<String> {
    let bytes = args.bytes()?;
    Ok(String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_TEXT_BYTES)]).into())
}

pub(super) fn receive(node: &mut Node, call: &mut Call) -> CommandResult {
    cluster::enabled_view(node)?;
    let (verb, id) = (call.args.bytes()?, text(&mut call.args)?);
    if verb == b"BEGIN" {
        return begin(node, call, id).map(|()| call.reply.ok());
    }
    turn(node);
    let is_it = |it: &&mut Box<Import>| {
        it.record.id == id && it.link == call.caller.client && it.record.stage < Stage::Switching
    };
    let Some(import) = node.migration.import.as_mut().filter(is_it) else {
        return Err(why_not_running(node, &id));
    };
    match verb {
        b"DATA" => {
            import.record.done = Amount { keys: call.args.count()?, bytes: call.args.count()? };
            let commands = call.args.bytes()?;
            import.awaited_offset.take_if(|_| !commands.is_empty());
            apply(node, commands).inspect_err(|error| end(node, Ending::failed(error)))?;
        }
        b"SYNC" => {
            let stage = Stage::parse(call.args.bytes()?).filter(|stage| *stage <= Stage::Paused);
            import.record.stage = stage.ok_or(Error::SYNTAX)?;
            call.reply.count(is_replicated(node).into());
            return Ok(());
        }
        b"COMMIT" => commit(node, Epoch(call.args.count()? as u64))?,
        b"CANCEL" => end(node, Ending::Cancelled),
        b"FAIL" => end(node, Ending::Failed(text(&mut call.args)?)),
        _ => return Err(Error::SYNTAX),
    }
    call.reply.ok();
    Ok(())
}

fn why_not_running(node: &Node, id: &str) -> Error {
    match node.migration.ended.iter().rfind(|record| record.id == id) {
        Some(record) if record.stage == Stage::Cancelled => {
            Error::text(format!("{CANCELLED} The move was cancelled"))
        }
        Some(record) if record.stage == Stage::Failed => {
            Error::text(format!("ERR {}", record.error))
        }
        _ => Error::new("ERR No such move is running to this node"),
    }
}

/// `BEGIN id source bitmap databases keys bytes rate`
fn begin(node: &mut Node, call: &mut Call, id: String) -> CommandResult {
    let (args, target) = (&mut call.args, cluster::enabled_view(node)?.myself().id);
    let source = cluster::node_id(args)?;
    let slots = args.bytes()?.try_into().ok().map(SlotSet::from_bytes);
    let slots = slots.filter(|slots| !slots.is_empty()).ok_or(Error::SYNTAX)?;
    let (databases, total) = (args.count()?, Amount { keys: args.count()?, bytes: args.count()? });
    let mut record = Record::new(id, (source, target), slots, node.clock.now());
    (record.stage, record.total, record.rate) = (Stage::Copying, total, args.count()?);

    let view = cluster::enabled_view(node)?;
    if node.migration.running().is_some() || view.transit().is_some() {
        return Err(try_again(slotmesh_cluster::HandOffError::Busy));
    }
    view.check_move(&record.slots, source, target).map_err(try_again)?;
    check_fit(node, &record, databases).map_err(|cause| Error::text(format!("ERR {cause}")))?;
    cluster::update(node, |view| view.expect_slots(&record.slots, source))
        .transpose()
        .map_err(try_again)?;
    custody::refresh_hidden(node);
    record.log_start();
    let import = Import { record, link: call.caller.client, awaited_offset: None };
    node.migration.import = Some(Box::new(import));
    Ok(())
}

fn check_fit(node: &Node, record: &Record, databases: usize) -> Result<(), String> {
    let (keyspace, needed) = (node.data.keyspace(), record.total.bytes);
    let used = Vec::from_iter(keyspace.databases_in_use());
    let has_keys = |slot: &Slot| used.iter().any(|&db| keyspace.slot_len(db, *slot) > 0);
    if keyspace.databases() < databases {
        Err(format!("it has {} databases, and the source {databases}", keyspace.databases()))
    } else if let Some(slot) = record.slots.iter().find(has_keys) {
        Err(format!("it has keys of slot {slot} already"))
    } else if let Some(room) = room_below_maxmemory(node).filter(|room| *room < needed) {
        Err(format!(
            "not enough memory: the slots take {needed} bytes, and maxmemory leaves {room}"
        ))
    } else if let Some(room) = room_on_machine().filter(|room| *room < needed) {
        Err(format!("not enough memory: the slots take {needed} bytes, and its machine has {room}"))
    } else {
        Ok(())
    }
}

fn room_below_maxmemory(node: &Node) -> Option<usize> {
    let limit = node.settings.maxmemory as usize;
    let used = || heap::used_bytes().saturating_sub(replication::buffered_bytes(node));
    (limit > 0).then(|| limit.saturating_sub(used()))
}

fn room_on_machine() -> Option<usize> {
    let text = String::from_utf8(slotmesh_host::fs::read("/proc/meminfo").ok()?).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    line.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(1024)
}

/// Runs a chunk's commands as a replica would, unseen by subscribers.
fn apply(node: &mut Node, mut commands: &[u8]) -> CommandResult {
    const MALFORMED: Error =
        Error::new("ERR the source sent something other than writes to the slots");
    if !commands.is_empty() && room_below_maxmemory(node) == Some(0) {
        return Err(Error::new("ERR not enough memory: the target has reached maxmemory"));
    }
    let (mut parser, mut reply, mut db) = (RequestParser::default(), Reply::default(), 0);
    while !commands.is_empty() {
        let len =
            parser.parse(commands, &RequestLimits::default()).ok().flatten().ok_or(MALFORMED)?;
        let argv = parser.argv(commands);
        let request = Request::parse(argv).or(Err(MALFORMED))?;
        let mut args = Args::new(request.spec, argv);
        commands = &commands[len..];
        if request.spec.id == Cmd::Select {
            db = args.integer_or(0..=node.settings.databases as i64 - 1, Error::NO_SUCH_DB)?
                as usize;
            continue;
        }
        let is_allowed = request.has(Flags::WRITE | Flags::MAY_REPLICATE)
            && request.spec.has_keys()
            && request.keys().all(|key| node.data.rules.hides(key));
        let handler = slotmesh_commands::handler(request.spec.id).filter(|_| is_allowed);
        let scope = Scope { expired: ExpiredKeys::Keep, ..node.scope(db) };
        let outcome = node.data.run(handler.ok_or(MALFORMED)?, args, scope, &mut reply);
        node.data.effects().clear_changes();
        reply.clear();
        outcome?;
    }
    Ok(())
}

/// Whether the replicas have all that has been imported. If not, they are asked to say when.
fn is_replicated(node: &mut Node) -> bool {
    let awaited = node.migration.import.as_ref().and_then(|import| import.awaited_offset);
    let offset = awaited.unwrap_or_else(|| replication::request_acks(node));
    node.migration.import.iter_mut().for_each(|import| import.awaited_offset = Some(offset));
    custody::replicas_hold(node, offset)
}

fn commit(node: &mut Node, epoch: Epoch) -> CommandResult {
    let source = node.migration.running().map(|record| record.source);
    let source = source.filter(|_| is_replicated(node));
    let source = source.ok_or_else(|| try_again("a replica of the target is behind"))?;
    cluster::update(node, |view| view.accept_slots(source, epoch))
        .transpose()
        .map_err(try_again)?;
    node.migration.import.iter_mut().for_each(|import| import.record.stage = Stage::Switching);
    custody::refresh_hidden(node);
    Ok(())
}

pub(super) fn end(node: &mut Node, ending: Ending) {
    if let Some(import) = node.migration.import.take() {
        cluster::update(node, |view| view.abandon_move());
        record::file(node, import.record, ending);
        node.net.wake_at(node.clock.now());
    }
}

#[inline]
pub(super) fn turn(node: &mut Node) {
    if let Some(ending) = node.migration.import.as_ref().and_then(|import| import.outcome(node)) {
        end(node, ending);
    }
}

impl Import {
    fn outcome(&self, node: &Node) -> Option<Ending> {
        let (view, now) = (cluster::view(node)?, node.clock.now());
        let timeout = Duration::from_millis(node.settings.cluster_node_timeout);
        let link = node.clients.get(self.link);
        if !view.myself().is_master() {
            Some(Ending::failed("the target is no longer a master"))
        } else if view.transit().is_none() {
            let is_owner = self.record.slots.iter().any(|slot| view.owns(slot));
            Some(if is_owner { Ending::Done } else { Ending::failed("the source kept the slots") })
        } else if self.record.stage == Stage::Switching {
            None
        } else if cluster::is_unsaved(node) {
            // Its replicas would get the keys without hearing that they are another shard's.
            Some(Ending::failed("the target cannot save nodes.conf"))
        } else if node.migration.is_spoiled {
            Some(Ending::failed(SPOILED))
        } else if link.is_none_or(|link| now - link.last_active > timeout) {
            Some(Ending::failed("the link from the source was lost"))
        } else {
            None
        }
    }
}
