//! What is told of a move: in `CLUSTER MOVES`, the log and the metrics.

use std::time::{Duration, Instant};

use slotmesh_cluster::describe_ranges;
use slotmesh_protocol::monitoring::Metrics;
use slotmesh_protocol::resp::Reply;
use slotmesh_protocol::slot::SlotSet;
use slotmesh_protocol::topology::NodeId;

use super::Migration;
use crate::admin::{Info, Part, Section};
use crate::cluster;
use crate::insight::{self, Happening};
use crate::node::Node;

const ENDED_KEPT: usize = 64;

pub(crate) const PART: Part = Part { info, metrics, ..Part::NONE };

fn info(node: &Node, section: Section, info: &mut Info) {
    if section == Section::Stats {
        info.field("migrate_cached_sockets", node.migration.errands.connection_count());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Connecting,
    Copying,
    Following,
    Paused,
    Switching,
    Cleaning,
    Done,
    Failed,
    Cancelled,
}

impl Stage {
    pub(super) fn word(self) -> &'static str {
        match self {
            Stage::Connecting => "connecting",
            Stage::Copying => "copying",
            Stage::Following => "following",
            Stage::Paused => "paused",
            Stage::Switching => "switching",
            Stage::Cleaning => "cleaning",
            Stage::Done => "done",
            Stage::Failed => "failed",
            Stage::Cancelled => "cancelled",
        }
    }

    /// The stage of a running move that has this name.
    pub(super) fn parse(word: &[u8]) -> Option<Stage> {
        use Stage::*;
        let running = [Connecting, Copying, Following, Paused, Switching, Cleaning];
        running.into_iter().find(|stage| word.eq_ignore_ascii_case(stage.word().as_bytes()))
    }
}

/// How a move ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Done,
    Failed(String),
    Cancelled,
}

impl Ending {
    pub(super) fn failed(cause: impl ToString) -> Ending {
        Ending::Failed(cause.to_string())
    }
}

/// Keys, and the memory that they take.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Amount {
    pub(super) keys: usize,
    pub(super) bytes: usize,
}

pub(super) struct Record {
    pub(super) id: String,
    pub(super) source: NodeId,
    pub(super) target: NodeId,
    pub(super) slots: SlotSet,
    pub(super) stage: Stage,
    pub(super) done: Amount,
    pub(super) total: Amount,
    /// In bytes per second, or 0.
    pub(super) rate: usize,
    pub(super) paused: Duration,
    pub(super) error: String,
    started: Instant,
    ended: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Totals {
    /// Moves that are done, failed and cancelled.
    endings: [u64; 3],
    paused: Duration,
}

impl Record {
    pub(super) fn new(id: String, ends: (NodeId, NodeId), slots: SlotSet, now: Instant) -> Record {
        Record {
            id,
            source: ends.0,
            target: ends.1,
            slots,
            stage: Stage::Connecting,
            done: Amount::default(),
            total: Amount::default(),
            rate: 0,
            paused: Duration::ZERO,
            error: String::new(),
            started: now,
            ended: None,
        }
    }

    pub(super) fn log_start(&self) {
        let Record { id, source, target, .. } = self;
        tracing::info!(id, %source, %target, slots = self.slots.len(), "Moving slots");
    }

    /// Puts the move's start or end in the journal of its source.
    pub(super) fn note(&self, node: &mut Node) {
        if cluster::my_id(node) != Some(self.source) {
            return;
        }
        let count = self.slots.len();
        let slots = format!("{count} slot{}", if count == 1 { "" } else { "s" });
        let (happening, text) = match self.stage {
            Stage::Done => (Happening::MoveDone, slots),
            Stage::Failed => (Happening::MoveFailed, format!("{slots}: {}", self.error)),
            Stage::Cancelled => (Happening::MoveCancelled, slots),
            _ => (Happening::MoveStarted, slots),
        };
        insight::note(node, happening, Some(self.target), text);
    }

    pub(super) fn write(&self, is_source: bool, now: Instant, reply: &mut Reply) {
        let texts = [
            ("id", self.id.as_str()),
            ("direction", if is_source { "out" } else { "in" }),
            ("source", self.source.as_str()),
            ("target", self.target.as_str()),
            ("slots", &describe_ranges(&self.slots)),
            ("stage", self.stage.word()),
            ("error", &self.error),
        ];
        let is_counted = self.stage > Stage::Copying && self.stage <= Stage::Done;
        let total = |done: usize, total: usize| if is_counted { done } else { total.max(done) };
        let numbers = [
            ("keys-done", self.done.keys),
            ("keys-total", total(self.done.keys, self.total.keys)),
            ("bytes-done", self.done.bytes),
            ("bytes-total", total(self.done.bytes, self.total.bytes)),
            ("rate", self.rate),
            ("elapsed-ms", (self.ended.unwrap_or(now) - self.started).as_millis() as usize),
            ("paused-ms", self.paused.as_millis() as usize),
        ];
        reply.map(texts.len() + numbers.len());
        for (name, text) in texts {
            reply.bulk(name);
            reply.bulk(text);
        }
        for (name, number) in numbers {
            reply.bulk(name);
            reply.count(number);
        }
    }
}

impl Migration {
    pub(super) fn running(&self) -> Option<&Record> {
        let export = self.export.as_ref().map(|export| &export.record);
        export.or(self.import.as_ref().map(|import| &import.record))
    }
}

/// Logs the end of a move, and keeps its record.
pub(super) fn file(node: &mut Node, mut record: Record, ending: Ending) {
    let (id, stage) = (&record.id, record.stage.word());
    let (stage, index) = match ending {
        Ending::Done => {
            tracing::info!(id, keys = record.done.keys, "The slots have moved");
            (Stage::Done, 0)
        }
        Ending::Failed(cause) => {
            tracing::warn!(id, stage, cause, "A move of slots has failed");
            record.error = cause;
            (Stage::Failed, 1)
        }
        Ending::Cancelled => {
            tracing::info!(id, stage, "A move of slots was cancelled");
            (Stage::Cancelled, 2)
        }
    };
    (record.stage, record.ended) = (stage, Some(node.clock.now()));
    record.note(node);
    let Migration { ended, totals, is_spoiled, .. } = &mut node.migration;
    *is_spoiled = false;
    totals.endings[index] += 1;
    totals.paused += record.paused;
    if ended.len() == ENDED_KEPT {
        ended.pop_front();
    }
    ended.push_back(record);
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    if node.cluster.is_none() {
        return;
    }
    let (totals, running) = (&node.migration.totals, node.migration.running());
    let slots = running.map_or(0, |record| record.slots.len()) as f64;
    metrics.gauge("slotmesh_node_moving_slots", "Slots in the running move.", &[], slots);
    for (outcome, count) in ["done", "failed", "cancelled"].into_iter().zip(totals.endings) {
        let (name, help) = ("slotmesh_node_slot_moves_total", "Moves to or from this node.");
        metrics.counter(name, help, &[("outcome", outcome)], count as f64);
    }
    let (name, help) = ("slotmesh_node_slot_pause_seconds_total", "Time that moves paused slots.");
    metrics.counter(name, help, &[], totals.paused.as_secs_f64());
}
