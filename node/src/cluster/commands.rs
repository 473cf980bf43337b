//! The `CLUSTER` subcommands that change something or look at keys, and a client's routing flags.

use std::fmt::Display;
use std::net::IpAddr;

use slotmesh_cluster::{FailoverMode, Reset};
use slotmesh_commands::{Args, CommandResult, Error};
use slotmesh_config::BUS_PORT_OFFSET;
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::slot::{Slot, SlotSet};
use slotmesh_protocol::topology::{Epoch, NodeId};

use super::driver::{self, Access};
use super::{ClientRouting, Cluster, reports, scan};
use crate::dispatch::{Call, Family, Nesting};
use crate::node::Node;
use crate::persistence;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Asking, asking),
    (Cmd::ClusterAddslots, add_slots),
    (Cmd::ClusterAddslotsrange, add_slots),
    (Cmd::ClusterBumpepoch, bump_epoch),
    (Cmd::ClusterCountFailureReports, reports::count_failure_reports),
    (Cmd::ClusterCountkeysinslot, count_keys_in_slot),
    (Cmd::ClusterDelslots, delete_slots),
    (Cmd::ClusterDelslotsrange, delete_slots),
    (Cmd::ClusterFailover, failover),
    (Cmd::ClusterFlushslots, flush_slots),
    (Cmd::ClusterForget, forget),
    (Cmd::ClusterGetkeysinslot, get_keys_in_slot),
    (Cmd::ClusterInfo, reports::info),
    (Cmd::ClusterKeyslot, key_slot),
    (Cmd::ClusterLinks, reports::links),
    (Cmd::ClusterMeet, meet),
    (Cmd::ClusterMyid, reports::my_id),
    (Cmd::ClusterMyshardid, reports::my_shard_id),
    (Cmd::ClusterNodes, reports::nodes),
    (Cmd::ClusterReplicas, reports::replicas),
    (Cmd::ClusterReplicate, replicate),
    (Cmd::ClusterReset, reset),
    (Cmd::ClusterSaveconfig, save_config),
    (Cmd::ClusterSetConfigEpoch, set_config_epoch),
    (Cmd::ClusterSetslot, set_slot),
    (Cmd::ClusterShards, reports::shards),
    (Cmd::ClusterSlaves, reports::replicas),
    (Cmd::ClusterSlots, reports::slots),
    (Cmd::MeshLocal, scan::local),
    (Cmd::MeshScan, scan::scan),
    (Cmd::Readonly, set_readonly),
    (Cmd::Readwrite, set_readonly),
];

const DISABLED: Error = Error::new("ERR This instance has cluster support disabled");

pub(super) fn enabled(node: &Node) -> CommandResult<&Cluster> {
    node.cluster.as_deref().ok_or(DISABLED)
}

pub(super) fn refusal(cause: impl Display) -> Error {
    Error::text(format!("ERR {cause}"))
}

/// Makes a change, and has it on disk before the reply.
fn change<T>(
    node: &mut Node,
    call: &mut Call,
    edit: impl FnOnce(&mut slotmesh_cluster::Cluster, &mut Args) -> CommandResult<T>,
) -> CommandResult<T> {
    driver::observe(node);
    let result = edit(&mut node.cluster.as_mut().ok_or(DISABLED)?.view, &mut call.args)?;
    let is_free = call.caller.nesting == Nesting::None && !persistence::is_loading(node);
    driver::settle(node, if is_free { Access::Free } else { Access::Occupied });
    let file = &enabled(node)?.file;
    file.failure().filter(|_| file.is_behind()).map_or(Ok(result), |cause| Err(unsaved(cause)))
}

/// As [`change`], for a command that answers `OK`.
fn command(
    node: &mut Node,
    call: &mut Call,
    edit: impl FnOnce(&mut slotmesh_cluster::Cluster, &mut Args) -> CommandResult,
) -> CommandResult {
    change(node, call, edit).map(|()| call.reply.ok())
}

fn unsaved(cause: impl Display) -> Error {
    refusal(format_args!("error saving the cluster node config: {cause}"))
}

fn slot(args: &mut Args) -> CommandResult<Slot> {
    slot_of(parse_i64(args.bytes()?)).ok_or(Error::new("ERR Invalid or out of range slot"))
}

fn slot_of(number: Option<i64>) -> Option<Slot> {
    Slot::new(u16::try_from(number?).ok()?)
}

pub(crate) fn node_id(args: &mut Args) -> CommandResult<NodeId> {
    let text = args.bytes()?;
    NodeId::parse(text).ok_or_else(|| Error::joined(&[b"ERR Unknown node ", text]))
}

fn named_slots(args: &mut Args) -> CommandResult<SlotSet> {
    slot_list(args, matches!(args.spec().id, Cmd::ClusterAddslotsrange | Cmd::ClusterDelslotsrange))
}

/// Reads slots one by one, or as pairs of first and last.
pub(crate) fn slot_list(args: &mut Args, in_pairs: bool) -> CommandResult<SlotSet> {
    if in_pairs && !args.len().is_multiple_of(2) {
        return Err(args.arity_error());
    }
    let mut slots = SlotSet::new();
    while !args.is_empty() {
        let first = slot(args)?;
        let last = if in_pairs { slot(args)? } else { first };
        if first > last {
            return Err(refusal(format_args!(
                "start slot number {first} is greater than end slot number {last}"
            )));
        }
        let mut range = (first.get()..=last.get()).filter_map(Slot::new);
        if let Some(again) = range.find(|&slot| !slots.insert(slot)) {
            return Err(refusal(format_args!("Slot {again} specified multiple times")));
        }
    }
    Ok(slots)
}

fn add_slots(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, args| view.add_slots(&named_slots(args)?).map_err(refusal))
}

fn delete_slots(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, args| view.delete_slots(&named_slots(args)?).map_err(refusal))
}

fn flush_slots(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, _| view.flush_slots().map_err(refusal))
}

fn forget(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, args| view.forget(node_id(args)?).map_err(refusal))
}

fn replicate(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, args| view.replicate(node_id(args)?).map_err(refusal))
}

fn meet(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, args| {
        if args.len() > 3 {
            return Err(args.subcommand_error());
        }
        let (host, port_text) = (args.bytes()?, args.bytes()?);
        let invalid =
            |what: &[u8], text| Error::joined(&[b"ERR Invalid ", what, b" specified: ", text]);
        let port = parse_i64(port_text).ok_or_else(|| invalid(b"base port", port_text))?;
        let bus_port = match args.optional() {
            Some(text) => parse_i64(text).ok_or_else(|| invalid(b"bus port", text))?,
            None => port.saturating_add(BUS_PORT_OFFSET.into()),
        };
        let ip = str::from_utf8(host).ok().and_then(|host| host.parse::<IpAddr>().ok());
        let valid = |port: i64| u16::try_from(port).ok().filter(|&port| port != 0);
        let (Some(ip), Some(port), Some(bus_port)) = (ip, valid(port), valid(bus_port)) else {
            return Err(Error::joined(&[
                b"ERR Invalid node address specified: ",
                host,
                b":",
                port_text,
            ]));
        };
        view.meet(ip, port, bus_port);
        Ok(())
    })
}

fn set_config_epoch(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, args| {
        let epoch = args.integer()?;
        let invalid = |_| refusal(format_args!("Invalid config epoch specified: {epoch}"));
        view.set_config_epoch(Epoch(epoch.try_into().map_err(invalid)?)).map_err(refusal)
    })
}

fn bump_epoch(node: &mut Node, call: &mut Call) -> CommandResult {
    let bump = |view: &mut slotmesh_cluster::Cluster, _: &mut Args| {
        let outcome = if view.bump_epoch() { "BUMPED" } else { "STILL" };
        Ok(format!("{outcome} {}", view.config_epoch(view.myself())))
    };
    change(node, call, bump).map(|text| call.reply.status(&text))
}

fn failover(node: &mut Node, call: &mut Call) -> CommandResult {
    command(node, call, |view, args| {
        let mode = match args.len() {
            0 => FailoverMode::Graceful,
            1 if args.accept("FORCE") => FailoverMode::Force,
            1 if args.accept("TAKEOVER") => FailoverMode::Takeover,
            1 => return Err(Error::SYNTAX),
            _ => return Err(args.subcommand_error()),
        };
        view.failover(mode).map_err(refusal)
    })
}

fn reset(node: &mut Node, call: &mut Call) -> CommandResult {
    let was_replica = !enabled(node)?.view.myself().is_master();
    command(node, call, |view, args| {
        let reset = match args.len() {
            0 => Reset::Soft,
            1 if args.accept("SOFT") => Reset::Soft,
            1 if args.accept("HARD") => Reset::Hard,
            1 => return Err(Error::SYNTAX),
            _ => return Err(args.subcommand_error()),
        };
        view.reset(reset).map_err(refusal)
    })?;
    crate::access::forget_version(node);
    if was_replica {
        let scope = node.scope(0);
        let mut db = node.data.db(scope);
        (0..node.settings.databases).for_each(|index| db.flush(index));
        db.replicate_as(&[b"FLUSHALL"]);
    }
    Ok(())
}

fn set_slot(node: &mut Node, call: &mut Call) -> CommandResult {
    enabled(node)?;
    let (slot, keyspace) = (slot(&mut call.args)?, node.data.keyspace());
    let has_keys = (0..keyspace.databases()).any(|db| keyspace.slot_len(db, slot) > 0);
    let is_exported = crate::migration::is_exporting(node, slot);
    command(node, call, |view, args| {
        if is_exported || view.transit().is_some_and(|transit| transit.slots.contains(slot)) {
            return Err(refusal(format_args!("Slot {slot} is part of a move; see CLUSTER MOVES")));
        }
        let outcome = match args.len() {
            1 if args.accept("STABLE") => view.set_slot_stable(slot),
            2 if args.accept("MIGRATING") => view.set_slot_migrating(slot, node_id(args)?),
            2 if args.accept("IMPORTING") => view.set_slot_importing(slot, node_id(args)?),
            2 if args.accept("NODE") => view.set_slot_owner(slot, node_id(args)?, has_keys),
            _ => {
                return Err(refusal(
                    "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
                ));
            }
        };
        outcome.map_err(refusal)
    })
}

fn save_config(node: &mut Node, call: &mut Call) -> CommandResult {
    let cluster = node.cluster.as_mut().ok_or(DISABLED)?;
    cluster.file.save_now(&cluster.view).map(|()| call.reply.ok()).map_err(unsaved)
}

fn key_slot(node: &mut Node, call: &mut Call) -> CommandResult {
    enabled(node)?;
    call.args.bytes().map(|key| call.reply.count(Slot::of(key).index()))
}

/// The database in which to look for a slot's keys: the selected one, as in Valkey.
///
/// Redis's tools know only database 0, and close a move once that is empty. So in a slot that is
/// open, it then stands for the next database that has keys, and `MIGRATE` follows suit.
fn database_of(node: &Node, selected: usize, slot: Slot) -> Option<usize> {
    let keyspace = node.data.keyspace();
    let view = super::view(node)?;
    let is_open = view.migrating_to(slot).or(view.importing_from(slot)).is_some();
    let end = if selected == 0 && is_open { keyspace.databases() } else { selected + 1 };
    let is_hidden = node.data.rules.hidden.as_ref().is_some_and(|slots| slots.contains(slot));
    (selected..end).find(|&db| keyspace.slot_len(db, slot) > 0).filter(|_| !is_hidden)
}

fn count_keys_in_slot(node: &mut Node, call: &mut Call) -> CommandResult {
    enabled(node)?;
    let slot = slot_of(Some(call.args.integer()?)).ok_or(Error::new("ERR Invalid slot"))?;
    let db = database_of(node, call.caller.db, slot);
    call.reply.count(db.map_or(0, |db| node.data.keyspace().slot_len(db, slot)));
    Ok(())
}

fn get_keys_in_slot(node: &mut Node, call: &mut Call) -> CommandResult {
    enabled(node)?;
    let (slot, wanted) = (call.args.integer()?, call.args.integer()?);
    let (Some(slot), Ok(wanted)) = (slot_of(Some(slot)), usize::try_from(wanted)) else {
        return Err(Error::new("ERR Invalid slot or number of keys"));
    };
    let (keyspace, db) = (node.data.keyspace(), database_of(node, call.caller.db, slot));
    let (db, wanted) = db.map_or((0, 0), |db| (db, wanted));
    call.reply.array(keyspace.slot_len(db, slot).min(wanted));
    keyspace.keys_in_slot(db, slot).take(wanted).for_each(|entry| call.reply.bulk(entry.key()));
    Ok(())
}

fn asking(node: &mut Node, call: &mut Call) -> CommandResult {
    change_routing(node, call, |routing| routing.is_asking = true)
}

fn set_readonly(node: &mut Node, call: &mut Call) -> CommandResult {
    let is_readonly = call.args.spec().id == Cmd::Readonly;
    change_routing(node, call, |routing| routing.is_readonly = is_readonly)
}

/// A script changes nothing about its caller's connection, which other clients may share.
fn change_routing(
    node: &mut Node,
    call: &mut Call,
    change: impl FnOnce(&mut ClientRouting),
) -> CommandResult {
    enabled(node)?;
    if call.caller.nesting != Nesting::Script {
        change(&mut node.clients[call.caller.client].routing);
    }
    call.reply.ok();
    Ok(())
}
