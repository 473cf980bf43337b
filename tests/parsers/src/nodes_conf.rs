//! A node that starts from a nodes.conf can run, and can start again from what it then saves.

use slotmesh_cluster::{Clock, Cluster, Data, Settings};
use slotmesh_protocol::topology::Topology;

pub(crate) const START: Clock = Clock { monotonic_ms: 1_000_000, unix_ms: 1_800_000_000_000 };

/// The input is the file.
pub fn check(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let Ok(mut cluster) = restore(text) else { return };
    for elapsed_ms in [0, 100, 20_000] {
        cluster.advance(after(elapsed_ms), Data::default());
        crate::bus::perform(&mut cluster, &mut Vec::new());
    }
    check_saved(&cluster);
}

pub(crate) fn restore(text: &str) -> Result<Cluster, slotmesh_cluster::NodesFileError> {
    Cluster::restore(text, Settings { node_timeout_ms: 1000, ..Settings::default() }, START, 1)
}

pub(crate) fn after(elapsed_ms: u64) -> Clock {
    Clock { monotonic_ms: START.monotonic_ms + elapsed_ms, unix_ms: START.unix_ms + elapsed_ms }
}

/// The node's file opens with the same members, and a proxy can read its `CLUSTER NODES`.
pub(crate) fn check_saved(cluster: &Cluster) {
    let saved = cluster.nodes_file();
    let restored = restore(&saved).unwrap_or_else(|error| panic!("{error}:\n{saved}"));
    let members = |cluster: &Cluster| {
        let mut ids = Vec::from_iter(cluster.nodes().filter(|it| it.is_member()).map(|it| it.id));
        ids.sort();
        ids
    };
    assert_eq!(members(&restored), members(cluster), "{saved}");
    assert_eq!(restored.myself().slots(), cluster.myself().slots(), "{saved}");
    for node in cluster.nodes() {
        Topology::parse(&cluster.describe_node(node, false)).expect("a line of CLUSTER NODES");
    }
}
