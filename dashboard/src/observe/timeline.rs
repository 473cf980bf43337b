//! The events of `/api/events`.

use std::collections::VecDeque;

use serde::Serialize;

use super::view::{ClusterView, NodeView};

/// Older events are forgotten.
const MAX_EVENTS: usize = 1000;

/// Events that are found together are told in this order: causes before their effects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Action,
    Joined,
    Left,
    Unreachable,
    Reachable,
    Restarted,
    Pfail,
    Fail,
    Recovered,
    Election,
    Elected,
    Replicating,
    Move,
    SlotsGained,
    FullSync,
    PartialSync,
    ProxyUp,
    ProxyLost,
    Warning,
    Health,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Severity {
    Info,
    Good,
    Warning,
    Critical,
}

/// An event that has yet to be recorded.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Change {
    pub kind: Kind,
    pub severity: Severity,
    pub node_id: Option<String>,
    pub text: String,
    /// When it happened, if that is known better than by the poll that found it.
    #[serde(skip)]
    pub at_ms: Option<u64>,
    #[serde(skip)]
    pub epoch: Option<u64>,
}

impl Change {
    pub fn new(kind: Kind, text: String) -> Self {
        use Kind::*;
        let severity = match kind {
            Fail => Severity::Critical,
            Unreachable | Restarted | Pfail | ProxyLost | Warning => Severity::Warning,
            Reachable | Recovered | Elected => Severity::Good,
            _ => Severity::Info,
        };
        Change { kind, severity, node_id: None, text, at_ms: None, epoch: None }
    }

    pub(super) fn about(node: &NodeView, kind: Kind, what: String) -> Self {
        let text = format!("{} {what}", node.addr);
        Change { node_id: Some(node.id.clone()), ..Change::new(kind, text) }
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Event {
    /// Counts from 1 in each run of the dashboard.
    pub id: u64,
    at_ms: u64,
    current_epoch: u64,
    #[serde(flatten)]
    change: Change,
}

#[derive(Clone, Default)]
pub(crate) struct Timeline {
    events: VecDeque<Event>,
}

impl Timeline {
    /// The events later than the one with this ID, oldest first.
    pub fn after(&self, id: u64) -> Vec<&Event> {
        self.events.range(self.events.partition_point(|event| event.id <= id)..).collect()
    }

    pub fn last_id(&self) -> u64 {
        self.events.back().map_or(0, |event| event.id)
    }

    pub(super) fn record(&mut self, changes: Vec<Change>, cluster: &ClusterView) {
        for change in changes {
            tracing::info!("{}", change.text.escape_debug());
            let at_ms = change.at_ms.unwrap_or(u64::MAX).min(cluster.observed_at_ms);
            let current_epoch = change.epoch.unwrap_or(cluster.current_epoch);
            self.events.push_back(Event { id: self.last_id() + 1, at_ms, current_epoch, change });
        }
        self.events.drain(..self.events.len().saturating_sub(MAX_EVENTS));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_events_are_kept() {
        let mut timeline = Timeline::default();
        let change = Change::new(Kind::Health, String::new());
        timeline.record(vec![change; MAX_EVENTS + 5], &ClusterView::default());
        assert_eq!((timeline.after(0).len(), timeline.after(0)[0].id), (MAX_EVENTS, 6));
        assert_eq!(timeline.after(timeline.last_id() - 2).len(), 2);
    }
}
