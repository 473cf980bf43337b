//! Made-up reports for tests. A node is a digit, and a view is `NODE FLAGS MASTER EPOCH SLOTS; ...`.

use std::collections::BTreeMap;
use std::sync::Arc;

use slotmesh_protocol::topology::{Address, Topology};

use super::membership::Membership;
use super::poller::{Outcome, Report};
use super::{ClusterView, Health, merge};
use slotmesh_operations::member::Info;

pub const STEADY: &str = "1 master - 1 0-8191; 2 master - 2 8192-16383; 3 slave 1 1; 4 slave 2 2";
pub const FAILING: &str =
    "1 master,fail - 1 0-8191; 2 master - 2 8192-16383; 3 slave 1 1; 4 slave 2 2";
pub const FAILED_OVER: &str =
    "1 master,fail - 1; 2 master - 2 8192-16383; 3 master - 3 0-8191; 4 slave 2 2";

/// What the dashboard makes of these nodes reporting these views, when the others are down.
pub fn observe(views: &[(u16, &str)]) -> ClusterView {
    observe_with(views, |_, _| {})
}

/// The same, after each node's report has been edited.
pub fn observe_with(views: &[(u16, &str)], edit: impl Fn(u16, &mut Report)) -> ClusterView {
    let mut outcomes = outcomes(views);
    for (address, outcome) in &mut outcomes {
        if let Ok(report) = outcome {
            edit(address.port, Arc::get_mut(report).unwrap());
        }
    }
    let mut view = merge::merge(&mut Membership::default(), &outcomes).0;
    view.health = Health::of(&view);
    view
}

pub fn address(port: u16) -> Address {
    Address { host: "h".into(), port }
}

pub fn outcomes(views: &[(u16, &str)]) -> BTreeMap<Address, Outcome> {
    let down = (1..=4).map(|node| (address(node), Err("down".into())));
    let up = views.iter().map(|&(node, view)| (address(node), Ok(Arc::new(report(node, view)))));
    let mut outcomes = BTreeMap::from_iter(down);
    outcomes.extend(up);
    outcomes
}

fn report(reporter: u16, view: &str) -> Report {
    let line = |entry: &str| {
        let words: Vec<&str> = entry.split_whitespace().collect();
        let [node, flags, master, epoch, slots @ ..] = &words[..] else {
            panic!("bad entry {entry}")
        };
        let id = |node: &str| if node == "-" { node.into() } else { node.repeat(40) };
        let myself = if *node == reporter.to_string() { "myself," } else { "" };
        format!(
            "{} h:{node}@1 {myself}{flags} {} 0 0 {epoch} connected {}\n",
            id(node),
            id(master),
            slots.join(" ")
        )
    };
    let topology = Topology::parse(&view.split(';').map(line).collect::<String>()).unwrap();
    let myself = topology.myself().unwrap().clone();
    let role = if myself.is_master() { "master" } else { "slave" };
    let info = Info::parse(&format!("cluster_state:ok\nrole:{role}\nmaster_link_status:up"));
    Report { at_ms: 0, is_outsider: false, info, ..Report::of_outsider(topology, myself) }
}
