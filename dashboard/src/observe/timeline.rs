//! What happened, told by comparing each view with the one before.
//!
//! Elections, restarts and resyncs leave epochs, run IDs and counters behind, so they are seen even
//! when they begin and end between two polls.

use std::collections::VecDeque;

use serde::Serialize;

use super::health::Level;
use super::view::{ClusterView, NodeView, Role, State, Stats, counted};

/// Older events are forgotten.
const MAX_EVENTS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Health,
    Joined,
    Left,
    Unreachable,
    Reachable,
    Restarted,
    Pfail,
    Fail,
    Recovered,
    Elected,
    Replicating,
    SlotsGained,
    FullSync,
    PartialSync,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Change {
    kind: Kind,
    node_id: Option<String>,
    text: String,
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
            let (at_ms, current_epoch) = (cluster.observed_at_ms, cluster.current_epoch);
            self.events.push_back(Event { id: self.last_id() + 1, at_ms, current_epoch, change });
        }
        self.events.drain(..self.events.len().saturating_sub(MAX_EVENTS));
    }
}

/// Causes come before their effects: failures, then roles, then syncs, then the verdict.
pub(super) fn changes(before: &ClusterView, now: &ClusterView) -> Vec<Change> {
    let about = |node: &NodeView, (kind, what): (Kind, String)| Change {
        kind,
        node_id: Some(node.id.clone()),
        text: format!("{} {what}", node.addr),
    };
    let mut changes = Vec::new();
    if !before.nodes.is_empty() {
        let joined = now.nodes.iter().filter(|node| before.node(&node.id).is_none());
        changes.extend(joined.map(|node| about(node, (Kind::Joined, "joined the cluster".into()))));
    }
    let left = before.nodes.iter().filter(|node| now.node(&node.id).is_none());
    changes.extend(left.map(|node| about(node, (Kind::Left, "left the cluster".into()))));

    // With nobody to ask, flags are missing and not cleared.
    let flags_are_known = now.state != State::Unknown;
    let pairs = || now.nodes.iter().filter_map(|node| Some((before.node(&node.id)?, node)));
    changes.extend(pairs().filter_map(|(old, new)| Some(about(new, contact(old, new)?))));
    changes.extend(
        pairs()
            .filter(|_| flags_are_known)
            .filter_map(|(old, new)| Some(about(new, suspicion(old, new)?))),
    );
    changes.extend(pairs().filter_map(|(old, new)| Some(about(new, role(old, new, before, now)?))));
    changes
        .extend(pairs().flat_map(|(old, new)| syncs(old, new).map(move |sync| about(new, sync))));
    if before.health.level != now.health.level {
        let prefix = if before.health.level == Level::Starting { "Started watching. " } else { "" };
        changes.push(Change {
            kind: Kind::Health,
            node_id: None,
            text: format!("{prefix}{}", now.health.summary),
        });
    }
    changes
}

type Finding = Option<(Kind, String)>;

fn contact(old: &NodeView, new: &NodeView) -> Finding {
    match (&old.error, &new.error, old.stats.as_ref().zip(new.stats.as_ref())) {
        (None, Some(error), _) => Some((Kind::Unreachable, format!("stopped answering: {error}"))),
        (Some(_), None, _) => Some((Kind::Reachable, "answers again".into())),
        (_, _, Some((old, new))) if old.run_id != new.run_id => {
            Some((Kind::Restarted, "was restarted".into()))
        }
        _ => None,
    }
}

fn suspicion(old: &NodeView, new: &NodeView) -> Finding {
    let is_flagged = |node: &NodeView| node.has_failed() || node.is_suspected();
    if new.has_failed() && !old.has_failed() {
        Some((Kind::Fail, "was marked FAIL by a majority of masters".into()))
    } else if is_flagged(new) && !is_flagged(old) {
        Some((
            Kind::Pfail,
            format!("is suspected (PFAIL) by {}", counted(new.pfail_by.len(), "node")),
        ))
    } else {
        (is_flagged(old) && !is_flagged(new))
            .then(|| (Kind::Recovered, "is no longer flagged".into()))
    }
}

fn role(old: &NodeView, new: &NodeView, before: &ClusterView, now: &ClusterView) -> Finding {
    let gained = new.slot_count().saturating_sub(old.slot_count());
    if old.role == Role::Replica && gained > 0 {
        let former = old.master_id.as_ref().and_then(|id| before.node(id));
        let former =
            former.map(|former| format!(" in place of {}", former.addr)).unwrap_or_default();
        Some((Kind::Elected, format!("was elected master{former}, at epoch {}", new.config_epoch)))
    } else if new.master_id.is_some() && new.master_id != old.master_id {
        let master = now.node(new.master_id.as_ref()?)?;
        Some((Kind::Replicating, format!("now replicates {}", master.addr)))
    } else {
        (gained > 0).then(|| {
            (
                Kind::SlotsGained,
                format!("gained {}, at epoch {}", counted(gained, "slot"), new.config_epoch),
            )
        })
    }
}

fn syncs(old: &NodeView, new: &NodeView) -> impl Iterator<Item = (Kind, String)> + use<> {
    let found = |kind, noun, counter: fn(&Stats) -> u64| {
        let count = counter(new.stats.as_ref()?).checked_sub(counter(old.stats.as_ref()?))?;
        (count > 0).then(|| (kind, format!("served {}", counted(count as usize, noun))))
    };
    let full = found(Kind::FullSync, "full resync", |stats| stats.full_syncs);
    full.into_iter().chain(found(Kind::PartialSync, "partial resync", |stats| stats.partial_syncs))
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{FAILED_OVER, STEADY, observe};
    use super::*;

    #[test]
    fn a_failover_between_two_polls_is_told_in_order() {
        let before = observe(&[1, 2, 3, 4].map(|node| (node, STEADY)));
        let after = observe(&[2, 3, 4].map(|node| (node, FAILED_OVER)));
        assert!(changes(&before, &before).is_empty());
        assert_eq!(
            changes(&before, &after).into_iter().map(|change| change.text).collect::<Vec<_>>(),
            [
                "h:1 stopped answering: down",
                "h:1 was marked FAIL by a majority of masters",
                "h:3 was elected master in place of h:1, at epoch 3",
                "The cluster is up, but needs attention",
            ]
        );
    }

    #[test]
    fn only_the_latest_events_are_kept() {
        let mut timeline = Timeline::default();
        let change = Change { kind: Kind::Health, node_id: None, text: String::new() };
        timeline.record(vec![change; MAX_EVENTS + 5], &ClusterView::default());
        assert_eq!((timeline.after(0).len(), timeline.after(0)[0].id), (MAX_EVENTS, 6));
        assert_eq!(timeline.after(timeline.last_id() - 2).len(), 2);
    }
}
