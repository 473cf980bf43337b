//! How many keys, how much memory and how much traffic each slot has.

use std::collections::VecDeque;
use std::time::Duration;

use slotmesh_commands::CommandResult;
use slotmesh_host::time;
use slotmesh_protocol::command::Flags;
use slotmesh_protocol::resp::Reply;
use slotmesh_protocol::slot::{SLOT_COUNT, Slot, SlotSet};
use slotmesh_store::Keyspace;

use super::commands::ranges;
use super::record::Amount;
use crate::clients::{self, ClientId, Suspension};
use crate::cluster;
use crate::dispatch::{Call, Request};
use crate::node::Node;

const SLICE: Duration = Duration::from_micros(500);
/// The keys of each slot and database that `CLUSTER SLOTUSAGE` measures.
const REPORT_SAMPLE: usize = 64;
/// A key this large counts for itself, and says nothing of the keys that were not measured.
const OUTLIER_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Usage {
    /// Reads and writes by slot. It is empty until a member of a cluster has run a command.
    traffic: Vec<[u64; 2]>,
    /// One for each client that waits for a report.
    surveys: VecDeque<(ClientId, Survey)>,
}

/// Measures slots, a few in each turn.
pub(super) struct Survey {
    /// The highest first.
    remaining: Vec<Slot>,
    sample: usize,
    found: Vec<(Slot, Amount)>,
}

impl Survey {
    pub(super) fn new(slots: &SlotSet, sample: usize) -> Survey {
        let remaining = Slot::all().rev().filter(|&slot| slots.contains(slot)).collect();
        Survey { remaining, sample, found: Vec::new() }
    }

    /// Works for a moment, and says whether every slot has been measured.
    pub(super) fn advance(&mut self, node: &mut Node) -> bool {
        let (keyspace, started) = (node.data.keyspace(), time::now());
        let used = Vec::from_iter(keyspace.databases_in_use());
        while let Some(slot) = self.remaining.pop() {
            let amounts = used.iter().map(|&db| measure(keyspace, db, slot, self.sample));
            self.found.push((slot, sum(amounts)));
            if time::since(started) > SLICE {
                node.net.wake_at(started);
                break;
            }
        }
        self.remaining.is_empty()
    }

    pub(super) fn total(&self) -> Amount {
        sum(self.found.iter().map(|(_, amount)| *amount))
    }

    fn write(&self, traffic: &[[u64; 2]], reply: &mut Reply) {
        reply.array(self.found.len());
        for (slot, amount) in &self.found {
            let [reads, writes] = traffic.get(slot.index()).copied().unwrap_or_default();
            reply.array(5);
            let row = [slot.index(), amount.keys, amount.bytes, reads as usize, writes as usize];
            row.into_iter().for_each(|number| reply.count(number));
        }
    }
}

fn sum(amounts: impl Iterator<Item = Amount>) -> Amount {
    let add = |a: Amount, b: Amount| Amount { keys: a.keys + b.keys, bytes: a.bytes + b.bytes };
    amounts.fold(Amount::default(), add)
}

/// A slot's keys are in the order of their hashes, so the first few are a fair sample.
fn measure(keyspace: &Keyspace, db: usize, slot: Slot, sample: usize) -> Amount {
    let keys = keyspace.slot_len(db, slot);
    if keys == 0 {
        return Amount::default();
    }
    let (mut bytes, mut outliers, mut outlier_bytes) = (0, 0, 0);
    for size in keyspace.keys_in_slot(db, slot).take(sample).map(|entry| entry.memory_bytes()) {
        if size < OUTLIER_BYTES {
            bytes += size;
        } else {
            (outliers, outlier_bytes) = (outliers + 1, outlier_bytes + size);
        }
    }
    // Where large keys are the rule, the rest are taken to be large too.
    let (measured, is_rule) = (keys.min(sample), outliers > 1);
    let scaled = (bytes + if is_rule { outlier_bytes } else { 0 }) * keys / measured;
    Amount { keys, bytes: scaled + if is_rule { 0 } else { outlier_bytes } }
}

/// Counts a command against the slot of its first key.
#[inline]
pub(crate) fn count_use(node: &mut Node, request: Request) {
    if node.cluster.is_none() || !request.has(Flags::READONLY | Flags::WRITE) {
        return;
    }
    let slot = request.hashed.map(|key| key.slot()).or_else(|| request.keys().next().map(Slot::of));
    if let Some(slot) = slot {
        let traffic = &mut node.migration.usage.traffic;
        if traffic.is_empty() {
            traffic.resize(SLOT_COUNT, [0; 2]);
        }
        traffic[slot.index()][usize::from(request.has(Flags::WRITE))] += 1;
    }
}

/// `CLUSTER SLOTUSAGE [first last]`
pub(super) fn report(node: &mut Node, call: &mut Call) -> CommandResult {
    let view = cluster::enabled_view(node)?;
    let wanted = if call.args.is_empty() { Slot::all().collect() } else { ranges(&mut call.args)? };
    let owned = wanted.iter().filter(|&slot| view.owns(slot)).collect();
    let mut survey = Survey::new(&owned, REPORT_SAMPLE);
    while !survey.advance(node) {
        if call.caller.may_wait() {
            let client = clients::suspend(node, call.caller, Suspension::Work, None);
            node.migration.usage.surveys.push_back((client, survey));
            return Ok(());
        }
    }
    survey.write(&node.migration.usage.traffic, call.reply);
    Ok(())
}

pub(super) fn turn(node: &mut Node) {
    let Some((client, mut survey)) = node.migration.usage.surveys.pop_front() else { return };
    node.net.wake_at(node.clock.now());
    if node.clients.get(client).is_some() && !survey.advance(node) {
        return node.migration.usage.surveys.push_front((client, survey));
    }
    let traffic = std::mem::take(&mut node.migration.usage.traffic);
    clients::resume(node, client, |reply| survey.write(&traffic, reply));
    node.migration.usage.traffic = traffic;
}
