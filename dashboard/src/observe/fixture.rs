//! Made-up reports for tests. A node is a digit, and a view is `NODE FLAGS MASTER EPOCH SLOTS; ...`.

use std::collections::BTreeMap;
use std::sync::Arc;

use slotmesh_protocol::topology::{Address, Topology};

use super::poller::Report;
use super::{ClusterView, Health, merge};
use crate::member::Info;

pub const STEADY: &str = "1 master - 1 0-8191; 2 master - 2 8192-16383; 3 slave 1 1; 4 slave 2 2";
pub const FAILING: &str =
    "1 master,fail - 1 0-8191; 2 master - 2 8192-16383; 3 slave 1 1; 4 slave 2 2";
pub const FAILED_OVER: &str =
    "1 master,fail - 1; 2 master - 2 8192-16383; 3 master - 3 0-8191; 4 slave 2 2";

/// What the dashboard makes of these nodes reporting these views, when the others are down.
pub fn observe(views: &[(u16, &str)]) -> ClusterView {
    let address = |port| Address { host: "h".into(), port };
    let mut outcomes: BTreeMap<_, _> =
        (1..=4).map(|node| (address(node), Err("down".into()))).collect();
    outcomes.extend(
        views.iter().map(|&(node, view)| (address(node), Ok(Arc::new(report(node, view))))),
    );
    let mut view = merge::merge(&mut Topology::default(), &outcomes).0;
    view.health = Health::of(&view);
    view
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
    let (metrics, totals, journal, proxies, moves) = Default::default();
    Report { topology, myself, info, metrics, totals, journal, proxies, moves }
}
