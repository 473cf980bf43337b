//! Makes one view out of the nodes' reports, which differ while gossip spreads.
//!
//! A node that answers is believed about its own role and
//! slots, and the best-informed report speaks for those that do not. Where claims to a slot then
//! collide, the higher config epoch wins, as it will in the cluster.

use std::collections::BTreeMap;

use slotmesh_protocol::slot::{Slot, SlotSet};
use slotmesh_protocol::topology::{Address, Node, NodeFlags, NodeId, Topology, settle_claims};

use super::membership::Membership;
use super::poller::{Outcome, Report};
use super::view::{ClusterView, NodeView, Role, SlotRange, State, Stats};
use slotmesh_operations::member::{Info, is_from_standalone};
use slotmesh_operations::refusal::WriteRefusal;

/// Of the members that answer.
pub(super) type Reports<'a> = BTreeMap<NodeId, &'a Report>;

/// Brings the members up to date, and describes them.
pub(super) fn merge<'a>(
    membership: &mut Membership,
    outcomes: &'a BTreeMap<Address, Outcome>,
) -> (ClusterView, Reports<'a>) {
    let full = outcomes.values().flatten().filter(|report| !report.is_outsider);
    let mut reports: Reports = full.map(|report| (report.myself.id, &**report)).collect();
    membership.update(outcomes);
    let members = &mut membership.members;
    reports.retain(|id, _| members.node(*id).is_some());
    for node in &mut members.nodes {
        if let Some(report) = reports.get(&node.id) {
            *node = Node { address: node.address.clone(), ..report.myself.clone() };
        }
    }
    let assigned = settle_claims(&mut members.nodes);
    members.nodes.sort_by(|a, b| (&a.address, a.id).cmp(&(&b.address, b.id)));

    let nodes: Vec<NodeView> =
        members.nodes.iter().map(|node| describe(node, members, &reports, outcomes)).collect();
    let slots_served = nodes.iter().filter(|node| !node.is_lost()).map(NodeView::slot_count).sum();
    let stats = || nodes.iter().filter_map(|node| node.stats.as_ref());
    let failures = outcomes
        .iter()
        .filter_map(|(seed, outcome)| Some(format!("{seed}: {}", outcome.as_ref().err()?)));
    let cluster = ClusterView {
        state: match (
            stats().count(),
            stats().filter(|stats| stats.cluster_state == State::Ok).count(),
        ) {
            (0, _) => State::Unknown,
            (answering, content) if content * 2 > answering => State::Ok,
            _ => State::Fail,
        },
        current_epoch: stats()
            .map(|stats| stats.current_epoch)
            .fold(members.highest_epoch().0, u64::max),
        slots_served,
        unassigned_slots: ranges(&Slot::all().filter(|slot| !assigned.contains(*slot)).collect()),
        seed_errors: if nodes.is_empty() { failures.collect() } else { Vec::new() },
        moves: reports.values().flat_map(|report| report.moves.clone()).collect(),
        nodes,
        ..ClusterView::default()
    };
    (cluster, reports)
}

fn describe(
    node: &Node,
    members: &Topology,
    reports: &Reports,
    outcomes: &BTreeMap<Address, Outcome>,
) -> NodeView {
    let flagged_by = |flag| -> Vec<String> {
        let flags = |report: &Report| {
            report.topology.node(node.id).is_some_and(|seen| seen.flags.contains(flag))
        };
        reports.iter().filter(|(_, report)| flags(report)).map(|(id, _)| id.to_string()).collect()
    };
    let (pfail_by, fail_by) = (flagged_by(NodeFlags::PFAIL), flagged_by(NodeFlags::FAIL));
    let flags = [
        ("fail", !fail_by.is_empty()),
        ("pfail", fail_by.is_empty() && !pfail_by.is_empty()),
        ("noaddr", node.flags.contains(NodeFlags::NO_ADDRESS)),
        ("nofailover", node.flags.contains(NodeFlags::NO_FAILOVER)),
    ];
    let report = reports.get(&node.id);
    let outcome = outcomes.get(&node.address).filter(|_| report.is_none());
    let stranger = outcome.and_then(|outcome| match outcome {
        Ok(other) => (other.myself.id != node.id).then_some("another node"),
        Err(error) => is_from_standalone(error).then_some("a server that is not in cluster mode"),
    });
    NodeView {
        id: node.id.to_string(),
        addr: node.address.to_string(),
        metrics_addr: report.and_then(|report| report.metrics).map(|it| it.to_string()),
        role: if node.is_master() { Role::Master } else { Role::Replica },
        master_id: node.master_id.map(|id| id.to_string()),
        config_epoch: node.config_epoch.0,
        flags: flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect(),
        slots: ranges(&node.slots),
        migrating_slots: node.migrating.iter().map(|(slot, _)| slot.get()).collect(),
        pfail_by,
        fail_by,
        error: match (stranger, outcome) {
            (Some(stranger), _) => Some(format!("{stranger} answers at its address")),
            (_, Some(Err(problem))) => Some(problem.clone()),
            _ if report.is_none() && !node.is_addressable() => {
                Some("its address is unknown".into())
            }
            _ => None,
        },
        replaced: stranger.is_some(),
        last_seen_ms: report.map(|report| report.at_ms),
        stats: report.map(|report| {
            let master = node.master_id.and_then(|id| reports.get(&id));
            let stats = Stats::new(&report.info, same_owners(members, &report.topology));
            let master = master.filter(|_| stats.is_in_sync());
            let shares_port = members.nodes.iter().any(|it| {
                it.id != node.id
                    && it.master_id == node.master_id
                    && it.address.port == node.address.port
            });
            Stats {
                lacks_replicas: report.refusal == Some(WriteRefusal::TooFewReplicas),
                write_refusal: report.refusal.as_ref().map(WriteRefusal::to_string),
                extended: report.journal.is_some(),
                lag_bytes: master
                    .and_then(|master| lag_bytes(&master.info, &node.address, shares_port)),
                ..stats
            }
        }),
    }
}

/// What a master has written and a replica has not acknowledged. Both come from one reading of the
/// master, as offsets that were read at different moments cannot be compared.
///
/// A master may see a replica under another IP than the cluster does, so the port alone is enough
/// if no other replica has it.
fn lag_bytes(master: &Info, replica: &Address, shares_port: bool) -> Option<u64> {
    fn field<'a>(line: &'a str, name: &str) -> Option<&'a str> {
        line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }
    let port = replica.port.to_string();
    let lines = master.replica_lines();
    let lines = Vec::from_iter(lines.filter(|line| field(line, "port") == Some(&port)));
    let is_only_one = lines.len() == 1 && !shares_port;
    let line = lines.iter().find(|it| is_only_one || field(it, "ip") == Some(&replica.host))?;
    let offset = field(line, "offset").filter(|_| field(line, "state") == Some("online"))?;
    Some(master.number::<u64>("master_repl_offset").saturating_sub(offset.parse().ok()?))
}

fn same_owners(a: &Topology, b: &Topology) -> bool {
    fn owners(topology: &Topology) -> BTreeMap<NodeId, &SlotSet> {
        topology
            .nodes
            .iter()
            .filter(|node| !node.slots.is_empty())
            .map(|node| (node.id, &node.slots))
            .collect()
    }
    owners(a) == owners(b)
}

fn ranges(slots: &SlotSet) -> Vec<SlotRange> {
    slots.ranges().map(|(first, last)| (first.get(), last.get())).collect()
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{FAILED_OVER, STEADY, observe, observe_with};
    use super::*;

    #[test]
    fn the_higher_epoch_wins_a_slot_from_a_master_that_has_not_heard() {
        let view = observe(&[(1, STEADY), (2, FAILED_OVER), (3, FAILED_OVER), (4, STEADY)]);
        assert_eq!(view.nodes[0].slots, []);
        assert_eq!(
            (view.nodes[2].role, &view.nodes[2].slots[..]),
            (Role::Master, &[(0, 8191)][..])
        );
        let agreeing: Vec<bool> =
            view.nodes.iter().map(|node| node.stats.as_ref().unwrap().agrees).collect();
        assert_eq!(agreeing, [false, true, true, false]);
    }

    #[test]
    fn a_replica_is_never_given_the_lag_of_its_sibling() {
        const SIBLINGS: &str = "1 master - 1 0-16383; 2 slave 1 1; 3 slave 1 1";
        let lags = |streams_to: &str, third_port: u16, link: &str| {
            let view =
                observe_with(&[(1, SIBLINGS), (2, SIBLINGS), (3, SIBLINGS)], |node, report| {
                    report.topology.nodes[2].address =
                        Address { host: "i".into(), port: third_port };
                    report.info = Info::parse(&match node {
                        1 => format!(
                            "master_repl_offset:9\nslave0:{streams_to},state=online,offset=2"
                        ),
                        2 => "role:slave\nmaster_link_status:up".into(),
                        _ => format!("role:slave\nmaster_link_status:{link}"),
                    });
                });
            [1, 2].map(|index| view.nodes[index].stats.as_ref().unwrap().lag_bytes)
        };
        assert_eq!(lags("ip=h,port=2", 2, "down"), [Some(7), None]);
        assert_eq!(lags("ip=h,port=2", 2, "up"), [Some(7), None]);
        assert_eq!(lags("ip=i,port=2", 2, "down"), [None, None]);
        assert_eq!(lags("ip=nat,port=2", 2, "up"), [None, None]);
        assert_eq!(lags("ip=nat,port=2", 3, "up"), [Some(7), None]);
    }

    #[test]
    fn a_seed_of_another_cluster_is_outvoted() {
        let view = observe(&[(1, STEADY), (2, STEADY), (9, "9 master - 99 0-16383")]);
        assert_eq!((view.nodes.len(), view.current_epoch), (4, 2));
    }
}
