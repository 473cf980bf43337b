//! What happened, as far as comparing a view with the one before can tell.
//!
//! Elections, restarts and resyncs leave epochs, run IDs and counters behind, so they are seen even
//! when they begin and end between two polls.

use super::health::Level;
use super::timeline::{Change, Kind, Severity};
use super::view::{ClusterView, NodeView, Role, State, Stats, counted};

/// All but the flags, which are the narrator's.
pub(super) fn changes(before: &ClusterView, now: &ClusterView) -> Vec<Change> {
    let mut changes = Vec::new();
    for node in &now.nodes {
        let findings = match before.node(&node.id) {
            Some(old) => {
                let found = [contact(old, node), role(old, node, before, now)];
                Vec::from_iter(found.into_iter().flatten().chain(syncs(old, node)))
            }
            None if before.nodes.is_empty() => Vec::new(),
            None => vec![(Kind::Joined, "joined the cluster".into())],
        };
        changes.extend(findings.into_iter().map(|(kind, what)| Change::about(node, kind, what)));
    }
    let left = before.nodes.iter().filter(|node| now.node(&node.id).is_none());
    changes.extend(left.map(|node| Change::about(node, Kind::Left, "left the cluster".into())));
    if now.state != State::Unknown {
        changes.extend(proxies(before, now));
    }
    if before.health.level != now.health.level {
        let prefix = if before.health.level == Level::Starting { "Started watching. " } else { "" };
        let severity = match now.health.level {
            Level::Starting | Level::Healthy => Severity::Good,
            Level::Degraded => Severity::Warning,
            Level::Down | Level::Unreachable => Severity::Critical,
        };
        let gravest = now.health.reasons.first().map(|reason| format!(": {}", reason.text));
        let gravest = gravest.as_deref().unwrap_or_default().trim_end_matches('.');
        let text = format!("{prefix}{}{gravest}", now.health.summary);
        changes.push(Change { severity, ..Change::new(Kind::Health, text) });
    }
    changes
}

fn proxies(before: &ClusterView, now: &ClusterView) -> impl Iterator<Item = Change> {
    now.proxies.iter().filter_map(|proxy| {
        let old = before.proxies.iter().find(|old| old.addr == proxy.addr);
        let (kind, what) = match (old, proxy.up) {
            (None, true) if before.health.level != Level::Starting => (Kind::ProxyUp, "appeared"),
            (Some(old), true) if !old.up => (Kind::ProxyUp, "reports again"),
            (Some(old), true) if proxy.run_id != old.run_id => (Kind::ProxyUp, "was restarted"),
            (Some(old), false) if old.up => (Kind::ProxyLost, "stopped reporting"),
            _ => return None,
        };
        Some(Change::new(kind, format!("Proxy {} {what}", proxy.addr)))
    })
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

fn role(old: &NodeView, new: &NodeView, before: &ClusterView, now: &ClusterView) -> Finding {
    let gained = new.slot_count().saturating_sub(old.slot_count());
    if old.role == Role::Replica && gained > 0 {
        let former = before.master_of(old);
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
