//! One verdict on the cluster, with its reasons in words.

use serde::Serialize;

use super::view::{ClusterView, NodeView, Role, State, Stats, counted, slot_count};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Level {
    /// The dashboard has not finished its first look.
    #[default]
    Starting,
    Healthy,
    /// Serving, but it needs attention.
    Degraded,
    /// Some requests fail.
    Down,
    /// No node answers.
    Unreachable,
}

#[derive(Debug, Serialize)]
pub(crate) struct Reason {
    pub level: Level,
    pub text: String,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Health {
    pub level: Level,
    pub summary: String,
    /// The gravest first.
    pub reasons: Vec<Reason>,
}

impl Health {
    pub fn of(cluster: &ClusterView) -> Self {
        let mut health = Self::default();
        if cluster.state == State::Unknown {
            let errors = cluster
                .nodes
                .iter()
                .filter_map(|node| Some(format!("{}: {}", node.addr, node.error.as_ref()?)));
            errors
                .chain(cluster.seed_errors.clone())
                .for_each(|error| health.add(Level::Unreachable, error));
            health.level = Level::Unreachable;
        } else {
            cluster.nodes.iter().for_each(|node| health.check_node(node, cluster));
            health.check_cluster(cluster);
            health.reasons.sort_by_key(|reason| std::cmp::Reverse(reason.level));
            health.level = health.reasons.first().map_or(Level::Healthy, |reason| reason.level);
        }
        health.summary = match health.level {
            Level::Starting | Level::Unreachable => "No node answers the dashboard",
            Level::Healthy => "Every slot is served and every node is well",
            Level::Degraded => "The cluster is up, but needs attention",
            Level::Down => "Requests are failing",
        }
        .into();
        health
    }

    fn add(&mut self, level: Level, text: String) {
        self.reasons.push(Reason { level, text });
    }

    fn check_cluster(&mut self, cluster: &ClusterView) {
        if let unassigned @ 1.. = slot_count(&cluster.unassigned_slots) {
            self.add(Level::Down, format!("No master owns {}.", counted(unassigned, "slot")));
        }
        let voters = || cluster.nodes.iter().filter(|node| !node.slots.is_empty());
        let (all, lost) = (voters().count(), voters().filter(|node| node.is_lost()).count());
        if lost > 0 && (all - lost) * 2 <= all {
            let text =
                format!("With {lost} of {all} masters lost, too few are left to elect a replica.");
            self.add(Level::Down, text);
        }
        if !cluster.proxies.is_empty() && cluster.proxies.iter().all(|proxy| !proxy.up) {
            self.add(Level::Degraded, "Every proxy has stopped reporting.".into());
        }
        let stats = || cluster.stats();
        if let refusing @ 1.. = stats().filter(|stats| stats.cluster_state != State::Ok).count() {
            let level = if cluster.state == State::Ok { Level::Degraded } else { Level::Down };
            self.add(
                level,
                format!("Requests are refused with CLUSTERDOWN by {}.", counted(refusing, "node")),
            );
        }
        if let dissenting @ 1.. = stats().filter(|stats| !stats.agrees).count() {
            self.add(
                Level::Degraded,
                format!("The slot map differs on {}.", counted(dissenting, "node")),
            );
        }
    }

    fn check_node(&mut self, node: &NodeView, cluster: &ClusterView) {
        let (addr, slots) = (&node.addr, node.slot_count());
        if let Some(error) = node.error.as_ref().filter(|_| node.replaced) {
            let level = if slots > 0 { Level::Down } else { Level::Degraded };
            self.add(level, format!("{addr} is gone: {error}."));
        }
        if node.is_lost() && slots > 0 {
            let fate = if node.has_failed() { "has failed" } else { "is suspected and silent" };
            return self.add(
                Level::Down,
                format!("Master {addr} {fate}, leaving {} unserved.", counted(slots, "slot")),
            );
        }
        let is_standby = |replica: &NodeView| replica.stats.as_ref().is_some_and(Stats::is_in_sync);
        let serving = node.stats.as_ref().filter(|_| slots > 0);
        if let Some(cause) = serving.and_then(|stats| stats.write_refusal.as_ref()) {
            self.add(Level::Down, format!("Master {addr} refuses writes: {cause}."));
        }
        let standbys = Vec::from_iter(cluster.replicas_of(node).filter(|it| is_standby(it)));
        let exposed = serving.is_some() && !standbys.iter().any(|it| it.may_fail_over());
        let exposure = exposed.then(|| {
            if standbys.is_empty() {
                format!("Master {addr} has no working replica, so it cannot fail over.")
            } else {
                format!("Master {addr} cannot fail over by itself: every working replica has cluster-replica-no-failover set.")
            }
        });
        for text in ailments(node).into_iter().chain(exposure) {
            self.add(Level::Degraded, text);
        }
    }
}

fn ailments(node: &NodeView) -> Vec<String> {
    let mut found = Vec::new();
    let addr = &node.addr;
    if node.has_failed() {
        found.push(format!("{addr} has failed."));
    } else if node.is_suspected() {
        found.push(format!("{addr} is suspected by {}.", counted(node.pfail_by.len(), "node")));
    } else if let Some(error) = node.error.as_ref().filter(|_| !node.replaced) {
        found.push(format!("{addr} does not answer the dashboard: {error}."));
    }
    let Some(stats) = &node.stats else { return found };
    if stats.loading {
        found.push(format!("{addr} is loading its data."));
    } else if let Some(cause) = &stats.diverged_reason {
        found.push(format!(
            "Replica {addr} has failed to apply a write, and needs a full sync: {cause}."
        ));
    } else if node.role == Role::Replica && stats.link_up == Some(false) {
        found.push(format!("Replica {addr} is not in sync with its master."));
    }
    if !stats.disk_ok {
        found.push(format!("{addr} could not write its last snapshot or log."));
    }
    if stats.memory_is_short {
        found.push(format!("{addr} uses {}% of its maxmemory.", stats.memory_percent()));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{FAILED_OVER, FAILING, STEADY, observe, observe_with};
    use super::*;
    use slotmesh_operations::member::Info;
    use slotmesh_operations::refusal::WriteRefusal;

    const NO_VOTE: &str = "With 1 of 2 masters lost, too few are left to elect a replica.";

    fn verdict(nodes: &[u16], view: &str) -> (Level, Vec<String>) {
        let health = observe(&nodes.iter().map(|node| (*node, view)).collect::<Vec<_>>()).health;
        (health.level, health.reasons.into_iter().map(|reason| reason.text).collect())
    }

    #[test]
    fn the_verdict_follows_a_failover() {
        assert_eq!(verdict(&[1, 2, 3, 4], STEADY), (Level::Healthy, vec![]));
        assert_eq!(
            verdict(&[2, 3, 4], STEADY),
            (Level::Degraded, vec!["h:1 does not answer the dashboard: down.".into()])
        );
        assert_eq!(
            verdict(&[2, 3, 4], FAILING),
            (
                Level::Down,
                vec!["Master h:1 has failed, leaving 8192 slots unserved.".into(), NO_VOTE.into()]
            )
        );
        let silent = "Master h:1 is suspected and silent, leaving 8192 slots unserved.";
        assert_eq!(
            verdict(&[2, 3, 4], &FAILING.replace("fail", "fail?")),
            (Level::Down, vec![silent.into(), NO_VOTE.into()])
        );
        let exposed = "Master h:3 has no working replica, so it cannot fail over.";
        assert_eq!(
            verdict(&[2, 3, 4], FAILED_OVER),
            (Level::Degraded, vec!["h:1 has failed.".into(), exposed.into()])
        );
        assert_eq!(verdict(&[], STEADY).0, Level::Unreachable);
    }

    #[test]
    fn a_replica_that_will_not_fail_over_is_no_cover() {
        let view = STEADY.replace("3 slave", "3 slave,nofailover");
        let reason = "Master h:1 cannot fail over by itself: every working replica has \
                      cluster-replica-no-failover set.";
        assert_eq!(verdict(&[1, 2, 3, 4], &view), (Level::Degraded, vec![reason.into()]));
        assert_eq!(verdict(&[1, 2, 3, 4, 5], &(view + "; 5 slave 1 1")).0, Level::Healthy);
    }

    #[test]
    fn refused_writes_and_failed_saves_are_not_healthy() {
        let level = |ailing: u16, refusal: Option<WriteRefusal>, field: &str| {
            let view = observe_with(&[1, 2, 3, 4].map(|node| (node, STEADY)), |node, report| {
                if node == ailing {
                    let role = report.info.text("role");
                    let well = format!("cluster_state:ok\nrole:{role}\nmaster_link_status:up");
                    report.info = Info::parse(&format!("{well}\n{field}"));
                    report.refusal.clone_from(&refusal);
                }
            });
            view.health.level
        };
        assert_eq!(level(1, Some(WriteRefusal::TooFewReplicas), ""), Level::Down);
        assert_eq!(level(1, None, ""), Level::Healthy);
        assert_eq!(level(3, None, "replica_diverged:1"), Level::Degraded);
        for name in ["rdb_last_bgsave", "aof_last_write", "aof_last_bgrewrite"] {
            assert_eq!(level(1, None, &format!("{name}_status:err")), Level::Degraded);
        }
    }

    #[test]
    fn unassigned_slots_are_an_outage() {
        let (level, reasons) = verdict(&[1], "1 master - 1 1-16383");
        assert_eq!((level, reasons[0].as_str()), (Level::Down, "No master owns 1 slot."));
    }
}
