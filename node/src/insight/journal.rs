//! The latest events, numbered, so that a reader with a cursor misses none between two looks.

use std::collections::VecDeque;

use slotmesh_cluster::{Cluster, Event};
use slotmesh_commands::CommandResult;
use slotmesh_protocol::topology::{Epoch, NodeId};

use crate::cluster;
use crate::dispatch::Call;
use crate::node::Node;

const MAX_ENTRIES: usize = 1024;
const MAX_TEXT_BYTES: usize = 512;

/// What happens outside the cluster protocol.
#[derive(Clone, Copy)]
pub(crate) enum Happening {
    FullSync,
    PartialSync,
    MoveStarted,
    MoveDone,
    MoveFailed,
    MoveCancelled,
}

#[derive(Default)]
pub(crate) struct Journal {
    entries: VecDeque<Entry>,
    /// The number of the newest entry. They count from 1.
    last: usize,
}

struct Entry {
    unix_ms: u64,
    kind: &'static str,
    /// The other node that it concerns.
    subject: Option<NodeId>,
    /// Where the subject was, as it may be forgotten before the entry is read.
    address: String,
    epoch: Epoch,
    text: String,
}

impl Entry {
    fn new(kind: &'static str, subject: Option<NodeId>, view: &Cluster, unix_ms: u64) -> Self {
        let address = subject.and_then(|id| view.node(id)?.address());
        let address = address.map(|it| it.to_string()).unwrap_or_default();
        Entry { unix_ms, kind, subject, address, epoch: view.current_epoch(), text: String::new() }
    }
}

impl Journal {
    pub(crate) fn note_event(&mut self, event: Event, view: &Cluster, unix_ms: u64) {
        let (kind, subject, epoch) = match event {
            Event::Joined(node) => ("joined", Some(node), None),
            Event::Forgotten(node) => ("left", Some(node), None),
            Event::Suspected { node, .. } => ("pfail", Some(node), None),
            Event::Failed { node, .. } => ("fail", Some(node), None),
            Event::Recovered(node) => ("recovered", Some(node), None),
            Event::ElectionStarted(epoch) => ("election_started", None, Some(epoch)),
            Event::ElectionLost(epoch) => ("election_lost", None, Some(epoch)),
            Event::ElectionWon(epoch) => ("elected", None, Some(epoch)),
            Event::TookOver(epoch) => ("took_over", None, Some(epoch)),
            // Every node would say it, and its cause is an event of its own.
            Event::State(_) => return,
            _ if event.is_warning() => ("warning", None, None),
            _ => return,
        };
        let entry = Entry::new(kind, subject, view, unix_ms);
        self.push(Entry { epoch: epoch.unwrap_or(entry.epoch), text: event.to_string(), ..entry });
    }

    fn push(&mut self, mut entry: Entry) {
        if entry.text.len() > MAX_TEXT_BYTES {
            let fits = |end: &usize| entry.text.is_char_boundary(*end);
            entry.text.truncate((0..=MAX_TEXT_BYTES).rfind(fits).unwrap_or(0));
        }
        if self.entries.len() == MAX_ENTRIES {
            self.entries.pop_front();
        }
        self.entries.push_back(entry);
        self.last += 1;
    }
}

/// Records something about a move to `target`, or else about this node's link to its master.
pub(crate) fn note(node: &mut Node, happening: Happening, target: Option<NodeId>, text: String) {
    let Some(view) = cluster::view(node) else { return };
    let kind = match happening {
        Happening::FullSync => "full_sync",
        Happening::PartialSync => "partial_sync",
        Happening::MoveStarted => "move_started",
        Happening::MoveDone => "move_done",
        Happening::MoveFailed => "move_failed",
        Happening::MoveCancelled => "move_cancelled",
    };
    let entry = Entry::new(kind, target.or(view.myself().master_id()), view, node.clock.unix_ms());
    node.insight.journal.push(Entry { text, ..entry });
}

/// `MESH EVENTS after`: the node's time, then the entries with higher numbers, oldest first.
pub(super) fn report(node: &mut Node, call: &mut Call) -> CommandResult {
    let (Journal { entries, last }, after) = (&node.insight.journal, call.args.count()?);
    let count = last.saturating_sub(after).min(entries.len());
    call.reply.array(2);
    call.reply.integer(node.clock.unix_ms() as i64);
    call.reply.array(count);
    for (entry, number) in entries.range(entries.len() - count..).zip(last - count + 1..) {
        call.reply.array(7);
        call.reply.count(number);
        call.reply.integer(entry.unix_ms as i64);
        call.reply.integer(entry.epoch.0 as i64);
        call.reply.bulk(entry.kind);
        call.reply.bulk(entry.subject.as_ref().map_or("", NodeId::as_str));
        call.reply.bulk(&entry.address);
        call.reply.bulk(&entry.text);
    }
    Ok(())
}
