//! A stopping node's last steps in the cluster: a master hands its slots to a replica.

use std::time::{Duration, Instant};

use slotmesh_cluster::Handover;

use super::Cluster;
use super::driver::{self, Access};
use crate::node::Node;
use crate::shutdown::Shutdown;

/// A former master stays until it has redirected nobody for this long. A write that is on its way
/// when the process ends would leave its client not knowing the outcome.
const QUIET: Duration = Duration::from_millis(150);
const LONGEST_LINGER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) enum Departure {
    #[default]
    Staying,
    Leaving,
    Lingering {
        redirects: u64,
        quiet_at: Instant,
        end: Instant,
    },
}

/// Asked on each turn of a shutdown: whether no hand-over to a replica is left to wait for.
pub(crate) fn hand_over(node: &mut Node) -> bool {
    let Some(cluster) = &mut node.cluster else { return true };
    if matches!(cluster.departure, Departure::Staying) {
        cluster.departure = Departure::Leaving;
        cluster.view.leave();
        driver::settle(node, Access::Free);
    }
    let Some(cluster) = &mut node.cluster else { return true };
    match cluster.view.handover() {
        Handover::Underway => return false,
        Handover::Done => {
            let end = linger(cluster, node.clock.now());
            if end > node.clock.now() {
                node.net.wake_at(end);
                return false;
            }
        }
        Handover::None => {}
    }
    // A failure is logged, and what had to be on disk is there already.
    let _ = cluster.file.save_if_owed(&cluster.view);
    true
}

/// Returns when the node may go.
fn linger(cluster: &mut Cluster, now: Instant) -> Instant {
    let count = cluster.counters.redirects();
    let (quiet_at, end) = match cluster.departure {
        Departure::Lingering { redirects, quiet_at, end } if redirects == count => (quiet_at, end),
        Departure::Lingering { end, .. } => (now + QUIET, end),
        _ => (now + QUIET, now + LONGEST_LINGER),
    };
    cluster.departure = Departure::Lingering { redirects: count, quiet_at, end };
    quiet_at.min(end)
}

/// Notices a shutdown that was called off.
pub(super) fn turn(node: &mut Node) {
    if let Some(cluster) = &mut node.cluster
        && !matches!(cluster.departure, Departure::Staying)
        && matches!(node.shutdown, Shutdown::NotAsked)
    {
        cluster.departure = Departure::Staying;
        cluster.view.stay();
    }
}
