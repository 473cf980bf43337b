//! Which nodes make up the cluster, and whose word on that counts.
//!
//! Only members and seeds are polled, so members that are forgotten by mistake are lost for good.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use slotmesh_protocol::topology::{Address, Node, NodeFlags, NodeId, Topology};

use super::poller::{MemberIds, Outcome, Report};

#[derive(Default)]
pub(super) struct Membership {
    pub seeds: Vec<Address>,
    /// As last known, which outlasts a time when none answers.
    pub members: Topology,
    /// Set once the first round of polls has ended. Until then every report counts.
    pub is_settled: bool,
    /// Seeds that were seen to lead out of the cluster, such as a node that was removed.
    strayed: BTreeSet<Address>,
}

impl Membership {
    pub fn new(seeds: Vec<Address>) -> Self {
        Self { seeds, ..Self::default() }
    }

    fn is_known(&self) -> bool {
        self.is_settled && !is_blank(&self.members)
    }

    pub fn ids(&self) -> MemberIds {
        self.is_known().then(|| self.members.nodes.iter().map(|node| node.id).collect())
    }

    pub fn update(&mut self, outcomes: &BTreeMap<Address, Outcome>) {
        let answers = || outcomes.iter().filter_map(|(at, it)| Some((at, &**it.as_ref().ok()?)));
        let is_known = self.is_known();
        let is_vouched_for = answers().any(|(_, report)| self.is_witness(report));
        let counted = answers().filter(|(address, report)| {
            let is_rebuilt = !is_vouched_for && self.is_successor(address, report);
            !is_known || self.is_witness(report) || is_rebuilt
        });
        let counted = counted.map(|(_, report)| (report.myself.id, report)).collect();
        // At first, the cluster is the one that most seeds belong to.
        let seeds = answers().filter(|(address, _)| !is_known && self.seeds.contains(address));
        let seeds = seeds.filter(|(_, report)| !is_blank(&report.topology));
        let seeds = seeds.map(|(_, report)| report.myself.id).collect();
        let Some(best) = best_informed(&counted, &seeds) else { return };
        let mut nodes = Vec::from_iter(full_members(&best.topology).cloned());
        // Nodes drop the address at which a stranger answers. It is kept here, to report that.
        for node in nodes.iter_mut().filter(|node| !node.is_addressable()) {
            if let Some(known) = self.members.node(node.id) {
                node.address.clone_from(&known.address);
            }
        }
        self.members.nodes = nodes;
        for (address, report) in answers().filter(|(address, _)| self.seeds.contains(address)) {
            if self.members.node(report.myself.id).is_some() {
                self.strayed.remove(address);
            } else {
                self.strayed.insert(address.clone());
            }
        }
    }

    /// Whether it comes from a member that has not been reset.
    fn is_witness(&self, report: &Report) -> bool {
        self.members.node(report.myself.id).is_some() && !is_blank(&report.topology)
    }

    /// Whether it comes from a cluster that was built in place of this one. A single address that
    /// has gone to another cluster's node, as a pod's does, is no sign of that.
    fn is_successor(&self, polled_at: &Address, report: &Report) -> bool {
        let (members, other) = (&self.members.nodes, &report.topology);
        let addresses: BTreeSet<_> = full_members(other).map(|node| &node.address).collect();
        let taken = members.iter().filter(|node| addresses.contains(&node.address)).count();
        let is_trusted_seed = self.seeds.contains(polled_at) && !self.strayed.contains(polled_at);
        let has_members_address =
            members.iter().any(|node| [polled_at, &report.myself.address].contains(&&node.address));
        has_slots(other)
            && ((taken > 1 && taken * 2 > members.len())
                || (is_trusted_seed && !has_members_address))
    }
}

/// Whether there is an address to poll, which the nodes themselves may have dropped.
pub(super) fn has_address(node: &Node) -> bool {
    node.is_addressable() || (!node.address.host.is_empty() && node.address.port != 0)
}

fn full_members(topology: &Topology) -> impl Iterator<Item = &Node> {
    topology.nodes.iter().filter(|node| !node.flags.contains(NodeFlags::HANDSHAKE))
}

fn has_slots(topology: &Topology) -> bool {
    topology.nodes.iter().any(|node| !node.slots.is_empty())
}

/// Whether it is the view of a node that is new or was reset.
fn is_blank(topology: &Topology) -> bool {
    full_members(topology).nth(1).is_none() && !has_slots(topology)
}

/// Among the reports that list the most `seeds`, and then have the most common set of members, the
/// one with the newest epochs.
fn best_informed<'a>(
    reports: &BTreeMap<NodeId, &'a Report>,
    seeds: &BTreeSet<NodeId>,
) -> Option<&'a Report> {
    let mut camps: HashMap<BTreeSet<NodeId>, Vec<&Report>> = HashMap::new();
    for report in reports.values() {
        camps
            .entry(full_members(&report.topology).map(|node| node.id).collect())
            .or_default()
            .push(report);
    }
    let ranked = camps.iter().flat_map(|(ids, camp)| {
        let support = (ids.intersection(seeds).count(), camp.len(), ids.len());
        camp.iter().map(move |report| {
            let epochs = report
                .topology
                .masters()
                .fold(0_u64, |sum, node| sum.saturating_add(node.config_epoch.0));
            ((support, report.topology.highest_epoch(), epochs, report.myself.id), *report)
        })
    });
    ranked.max_by_key(|(rank, _)| *rank).map(|(_, report)| report)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::super::fixture::{STEADY, address, outcomes};
    use super::*;

    const WITH_FIVE: &str =
        "1 master - 1 0-8191; 2 master - 2 8192-16383; 3 slave 1 1; 4 slave 2 2; 5 slave 1 1";
    const RESET: &str = "5 master - 0";
    const OTHER: &str = "6 master - 9 0-16383; 7 slave 6 9";

    fn seeded(seed: u16, view: &str) -> Membership {
        let mut membership = Membership::new(vec![address(seed)]);
        membership.update(&outcomes(&[(seed, view)]));
        membership.is_settled = true;
        membership
    }

    /// The digits of the members' IDs, after these outcomes.
    fn after(membership: &mut Membership, outcomes: BTreeMap<Address, Outcome>) -> String {
        membership.update(&outcomes);
        membership.members.nodes.iter().map(|node| node.id.to_string().remove(0)).collect()
    }

    /// Node 6 of another cluster answers at this port, and nobody else does.
    fn stranger_at(port: u16) -> BTreeMap<Address, Outcome> {
        [(address(port), outcomes(&[(6, OTHER)])[&address(6)].clone())].into()
    }

    #[test]
    fn a_removed_seed_does_not_replace_silent_members() {
        let it = &mut seeded(5, WITH_FIVE);
        assert_eq!(after(it, outcomes(&[(5, RESET)])), "12345");
        assert_eq!(after(it, outcomes(&[(1, STEADY), (5, RESET)])), "1234");
        for view in [RESET, "5 master - 9 0-16383", "5 slave 6 9; 6 master - 9 0-16383"] {
            assert_eq!(after(it, outcomes(&[(5, view)])), "1234");
        }
    }

    #[test]
    fn a_stranger_at_one_members_address_does_not_replace_them() {
        assert_eq!(after(&mut seeded(1, STEADY), stranger_at(2)), "1234");
        assert_eq!(after(&mut seeded(1, STEADY), stranger_at(1)), "1234");
        assert_eq!(after(&mut seeded(1, "1 master - 1 0-16383"), stranger_at(1)), "1");
    }

    #[test]
    fn at_first_most_seeds_outweigh_a_larger_cluster() {
        const LARGER: &str = "6 master - 9 0-16383; 7 slave 6 9; 8 slave 6 9";
        let views = [(1, STEADY), (2, STEADY), (6, LARGER), (7, LARGER), (8, LARGER)];
        let it = &mut Membership::new([6, 1, 2].map(address).into());
        assert_eq!(after(it, outcomes(&views)), "1234");
    }

    #[test]
    fn a_cluster_that_is_rebuilt_is_picked_up() {
        // Behind a seed that is no member's address, such as the name of a service.
        let it = &mut seeded(1, STEADY);
        it.seeds = vec![address(9)];
        assert_eq!(after(it, stranger_at(9)), "67");

        // At the members' addresses, with new IDs.
        let (it, mut rebuilt) = (&mut seeded(1, STEADY), outcomes(&[(1, STEADY)]));
        let report = Arc::get_mut(rebuilt.get_mut(&address(1)).unwrap().as_mut().unwrap()).unwrap();
        for node in report.topology.nodes.iter_mut().chain([&mut report.myself]) {
            node.id = NodeId::from_random([0x40 + 0x10 * node.address.port as u8; 20]);
        }
        assert_eq!(after(it, rebuilt), "5678");

        assert_eq!(after(&mut seeded(5, RESET), outcomes(&[(1, STEADY), (5, RESET)])), "1234");

        // Its only seed had been removed, and is back in the new cluster.
        let it = &mut seeded(5, WITH_FIVE);
        assert_eq!(after(it, outcomes(&[(1, STEADY), (5, RESET)])), "1234");
        assert_eq!(after(it, outcomes(&[(5, WITH_FIVE)])), "12345");
    }
}
