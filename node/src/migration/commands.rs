//! The operator's commands on moves of whole slots.

use slotmesh_cluster::HandOffError;
use slotmesh_commands::{Args, CommandResult, Error};
use slotmesh_protocol::slot::SlotSet;

use super::record::{Ending, Record, Stage};
use super::{export, import};
use crate::cluster;
use crate::dispatch::Call;
use crate::node::Node;

/// `CLUSTER MOVESLOTS target [RATE bytes] [HOLD stage] SLOTS (first last)...`
pub(super) fn start(node: &mut Node, call: &mut Call) -> CommandResult {
    let (view, args) = (cluster::enabled_view(node)?, &mut call.args);
    let (source, target) = (view.myself().id, cluster::node_id(args)?);
    let (mut rate, mut hold) = (0, None);
    loop {
        match args.keyword().ok_or(Error::SYNTAX)?.upper() {
            b"RATE" => rate = args.count()?,
            b"HOLD" => hold = stage(args)?,
            b"SLOTS" => break,
            _ => return Err(Error::SYNTAX),
        }
    }
    let slots = ranges(args)?;
    if node.migration.running().is_some() || view.transit().is_some() {
        return Err(refusal(HandOffError::Busy));
    }
    view.check_move(&slots, source, target).map_err(refusal)?;
    let id = format!("{:016x}", node.rng.u64(..));
    call.reply.bulk(&id);
    let mut record = Record::new(id, (source, target), slots, node.clock.now());
    record.rate = rate;
    export::begin(node, record, hold);
    Ok(())
}

fn refusal(cause: HandOffError) -> Error {
    match cause {
        HandOffError::Busy | HandOffError::Unsteady => Error::text(format!("TRYAGAIN {cause}")),
        _ => Error::text(format!("ERR {cause}")),
    }
}

/// One or more pairs of a first and a last slot.
pub(super) fn ranges(args: &mut Args) -> CommandResult<SlotSet> {
    if args.is_empty() { Err(args.arity_error()) } else { cluster::slot_list(args, true) }
}

fn stage(args: &mut Args) -> CommandResult<Option<Stage>> {
    if args.accept("NONE") {
        return Ok(None);
    }
    let word = args.bytes()?;
    Stage::parse(word).map(Some).ok_or_else(|| Error::joined(&[b"ERR Unknown stage ", word]))
}

/// `CLUSTER MOVES`, the oldest first.
pub(super) fn list(node: &mut Node, call: &mut Call) -> CommandResult {
    let me = cluster::enabled_view(node)?.myself().id;
    let records = Vec::from_iter(node.migration.ended.iter().chain(node.migration.running()));
    call.reply.array(records.len());
    records.iter().for_each(|it| it.write(it.source == me, node.clock.now(), call.reply));
    Ok(())
}

/// `CLUSTER CANCELMOVE id|ALL`
pub(super) fn cancel(node: &mut Node, call: &mut Call) -> CommandResult {
    cluster::enabled_view(node)?;
    let id = call.args.bytes()?;
    let is_named = |record: &&Record| id.eq_ignore_ascii_case(b"ALL") || id == record.id.as_bytes();
    let cancels =
        node.migration.running().filter(is_named).is_some_and(|it| it.stage <= Stage::Paused);
    if cancels {
        export::cancel(node);
        import::end(node, Ending::Cancelled);
    }
    call.reply.count(cancels.into());
    Ok(())
}

/// `CLUSTER HOLDMOVE id stage|NONE`
pub(super) fn hold(node: &mut Node, call: &mut Call) -> CommandResult {
    cluster::enabled_view(node)?;
    let (id, stage) = (call.args.bytes()?, stage(&mut call.args)?);
    let export = node.migration.export.as_mut().filter(|export| export.record.id.as_bytes() == id);
    export.ok_or(Error::new("ERR No such move is running from this node"))?.hold = stage;
    call.reply.ok();
    Ok(())
}
